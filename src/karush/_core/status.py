"""How a solve ended."""

from enum import IntEnum

RUNNING = -1


class Status(IntEnum):
    """Compare with `Result.status`. Only `CONVERGED` is a success."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE_START = 5
    STALLED = 6
    STOPPED = 7
