"""Limits on the size of a problem, checked before anything large is allocated."""

from .._errors import InputError

MAX_HORIZON = 500
MAX_CHANNELS = 100
MAX_STATES = 2_000
MAX_SAMPLES = 1_000_000
MAX_TRAJECTORY = 4_000
MAX_SAMPLED_VALUES = 100_000_000
MAX_PAST = 100_000
MAX_TERM_ROWS = 100_000
MAX_TERM_COEFFICIENTS = 40_000_000


def check_size(
    horizon: int, outputs: int, inputs: int, samples: int = 1, source: str = "samples"
) -> None:
    """Refuse a problem that would exhaust memory."""
    trajectory = (horizon + 1) * (outputs + inputs)
    sampled = samples * trajectory
    for key, what, size, limit in (
        ("horizon", "steps ahead", horizon, MAX_HORIZON),
        ("plant", "outputs", outputs, MAX_CHANNELS),
        ("plant", "inputs", inputs, MAX_CHANNELS),
        ("horizon", "values in a trajectory (steps × channels)", trajectory, MAX_TRAJECTORY),
        (source, "samples", samples, MAX_SAMPLES),
        (source, "sampled values (samples × steps × channels)", sampled, MAX_SAMPLED_VALUES),
    ):
        if size > limit:
            raise InputError(f"expected at most {limit:,} {what}, got {size:,}", key)


def check_term_size(rows: int, trajectory: int, key: str) -> None:
    """Refuse a cost or a limit with too many ``rows``, counted over all of its steps."""
    limit = min(MAX_TERM_ROWS, MAX_TERM_COEFFICIENTS // trajectory)
    if rows > limit:
        raise InputError(f"expected at most {limit:,} rows over all steps, got {rows:,}", key)
