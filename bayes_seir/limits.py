"""Sizes past which input is refused. Each is far above real use."""

MAX_FILE_BYTES = 500 * 2**20
MAX_DAYS = 10_000
MAX_REGIONS = 5_000
MAX_HORIZON = 2_000
MIN_TRAINING_DAYS = 8
