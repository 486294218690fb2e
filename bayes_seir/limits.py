"""Sizes past which input is refused. Each is far above real use."""

from bayes_seir.errors import InputError

MAX_FILE_BYTES = 500 * 2**20
MAX_DAYS = 10_000
MAX_REGIONS = 5_000
MAX_HORIZON = 2_000
MIN_TRAINING_DAYS = 8
USUAL_WEEKS, MAX_WEEKS = 4, 52
"""Of a forecast. The hubs take the usual four."""

# Of a model file.
MAX_COMPARTMENTS = 20
MAX_FLOWS = 60
MAX_KNOTS = 400
MAX_OBSERVATIONS = 12
MAX_PARAMETERS = 60
MAX_EXPRESSION_LENGTH = 300
MAX_EXPRESSION_DEPTH = 100
MAX_STEPS = 512
"""Runge–Kutta steps a day."""

# Of a model with groups, in all of them together.
MAX_GROUPS = 32
MAX_GROUPED_COMPARTMENTS = 144
MAX_GROUPED_FLOWS = 224
MAX_GROUPED_OBSERVATIONS = 100
MAX_GROUPED_PARAMETERS = 320

# Of runs in whole people.
MAX_RUNS = 100_000
MAX_RUN_DAYS = 20_000_000


def runs_of(stochastic: bool, runs: int | None) -> int | None:
    """How many runs in whole people these options ask for, if any."""
    if runs is not None and not (stochastic and 1 <= runs <= MAX_RUNS):
        raise InputError(f"--runs takes 1 to {MAX_RUNS:,}, and is only for --stochastic.")
    return (runs or 1000) if stochastic else None
