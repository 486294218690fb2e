"""Sizes past which input is refused. Each is far above real use."""

MAX_FILE_BYTES = 500 * 2**20
MAX_DAYS = 10_000
MAX_REGIONS = 5_000
MAX_HORIZON = 2_000

# Of a model file.
MAX_COMPARTMENTS = 20
MAX_FLOWS = 60
MAX_OBSERVATIONS = 12
MAX_PARAMETERS = 60
MAX_EXPRESSION_LENGTH = 300
MAX_EXPRESSION_DEPTH = 100
MAX_STEPS = 512
"""Runge–Kutta steps a day."""
