"""What the method carries from one trial point to the next."""

from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from . import filter
from .filter import Filter
from .gaps import Iterate, Layout

# The adaptive barrier parameter must beat the largest of this many earlier errors.
REMEMBERED_ERRORS = 4


class Phase(IntEnum):
    """How the next trial point is judged."""

    SEARCH = 0  # by the filter
    START = 1  # not at all: it is the start, moved inside the bounds
    GUESS = 2  # by its error: it is a full Newton step on a guess of the active set
    RESTORE = 3  # by the squares of its residuals, after a failed search (section 3.3)
    JUMP = 4  # as a new start: it is Mehrotra's starting point
    SADDLE = 5  # likewise: the loop restarts the method away from a saddle


class Search(NamedTuple):
    step: Iterate
    length: Array
    slope: Array  # of the barrier objective along the step
    trial: Iterate  # at that length, or as a correction or a guess has changed it
    refusals: Array  # of trials along this step
    is_mehrotra: Array  # the step holds his corrector, so it need not be a direction of descent
    is_shifted: Array  # the step needed a shift of the Hessian


class Adaptation(NamedTuple):
    """The adaptive mode of `barrier.py`."""

    is_on: Array  # each step chooses its own barrier parameter
    errors: Array  # (REMEMBERED_ERRORS,) of the latest such steps
    floor: Array  # the least μ that the next such step may choose
    ceiling: Array  # the μ that the monotone mode last fell to; infinite until it has


class Restoration(NamedTuple):
    variances: Array  # (m,) the reciprocal of each square's weight; zero in the other phases
    violation: Array  # when it last began
    barrier: Array  # to return to


class Guess(NamedTuple):
    """A warm start's guessing of the active set."""

    steps: Array  # that are left; zero in a cold start
    error: Array  # of the warm start


class Memory(NamedTuple):
    phase: Array  # a `Phase`
    iterate: Iterate
    search: Search
    filter: Filter
    adaptation: Adaptation
    restoration: Restoration
    guess: Guess
    barrier: Array  # μ
    unit: Array  # how much f changes when an average variable moves by its size
    scales: Array  # (m,) of the constraints
    damping: Array  # (k,) d, the slope of the linear term on each gap (section 3.7)
    last_shift: Array  # δw, the last time that the Hessian needed one
    least_shift: Array  # of the next step
    failures: Array  # searches in a row that failed
    short_steps: Array  # in a row, that left the violation as it was
    flat_steps: Array  # in a row, that promised no gain beyond rounding
    has_escaped: Array  # from a saddle
    is_convex: Array  # the problem is a convex quadratic program
    is_exact: Array  # the step is Newton's own, and the point is no saddle

    @property
    def is_restoring(self) -> Array:
        return self.phase == Phase.RESTORE

    @property
    def objective_weight(self) -> Array:
        """Of f in the problem that the steps solve."""
        return jnp.where(self.is_restoring, 0, jnp.ones_like(self.unit))

    def entering(self, phase: Phase) -> "Memory":
        return self._replace(phase=jnp.int32(phase))


def blank(layout: Layout) -> Memory:
    problem = layout.problem
    zero = jnp.zeros((), problem.dtype)
    x = jnp.zeros(problem.size, problem.dtype)
    rows = jnp.zeros(problem.rows, problem.dtype)
    gaps = layout.join(x, x, rows)
    none = jnp.int32(0)
    no = jnp.bool_(False)
    step = Iterate(x=x, gaps=gaps, duals=gaps, multipliers=rows)
    iterate = step._replace(gaps=gaps + 1)
    return Memory(
        phase=none,
        iterate=iterate,
        search=Search(step=step, length=zero, slope=zero, trial=iterate, refusals=none, is_mehrotra=no, is_shifted=no),
        filter=filter.blank(zero),
        adaptation=Adaptation(
            is_on=no, errors=jnp.full(REMEMBERED_ERRORS, jnp.inf, problem.dtype), floor=zero, ceiling=zero + jnp.inf
        ),
        restoration=Restoration(variances=rows, violation=zero, barrier=zero),
        guess=Guess(steps=none, error=zero),
        barrier=zero,
        unit=zero,
        scales=rows + 1,
        damping=gaps,
        last_shift=zero,
        least_shift=zero,
        failures=none,
        short_steps=none,
        flat_steps=none,
        has_escaped=no,
        is_convex=no,
        is_exact=no,
    )
