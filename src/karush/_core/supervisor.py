"""Decides, for every method alike, when a run has stalled, when to restart it, and how it has ended."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._numerics.dense import largest
from . import kkt
from .method import Context, Report, Traits
from .problem import Point, Problem
from .scales import NOISE
from .status import RUNNING, Status

# Restarts in a row that gain nothing, before giving up.
MOST_FRUITLESS = 2
# A residual or a violation makes progress by falling to this share of its lowest value.
NEW_LOW = 0.9
# An infeasible run restarts this share of each variable's size away, in case it sits on a ridge of the violation.
KICK = 0.03


class Record(NamedTuple):
    first_value: Array  # f at the start
    first_size: Array  # the largest variable at the start, or 1
    stall_value: Array  # f at the last stall
    stall_violation: Array  # the infeasibility there
    lowest_error: Array  # of the KKT test, since f last changed
    idle: Array  # accepted steps in a row without progress
    fruitless: Array  # restarts in a row without progress


class Ruling(NamedTuple):
    status: Array
    restart: Array
    restart_at: Array  # (n,)


def blank_record(x: Array) -> Record:
    never = jnp.full((), jnp.inf, x.dtype)
    return Record(never, jnp.maximum(largest(x), 1), never, never, never, jnp.int32(0), jnp.int32(0))


def supervise(
    problem: Problem,
    traits: Traits,
    record: Record,
    before: Point,
    point: Point,
    check: kkt.Check,
    report: Report,
    context: Context,
) -> tuple[Record, Ruling]:
    """`before` is the iterate that `point` followed."""
    scales, eps = context.scales, problem.eps
    sizes, infeasibility = scales.sizes(point.x), check.infeasibility
    error = jnp.maximum(infeasibility, check.nonstationarity)
    first_value = jnp.where(record.first_value == jnp.inf, point.value, record.first_value)

    step = point.x - before.x
    changed = jnp.abs(point.value - before.value) > NOISE * eps * jnp.abs(point.value)
    travelled = context.fresh | (changed & (largest(step / sizes) > eps ** (2 / 3)))
    progressed = travelled | (error < NEW_LOW * record.lowest_error)
    idle = jnp.where(progressed, 0, record.idle + report.moved)
    stalled = report.stuck | (idle >= traits.patience)

    feasible = kkt.nearly_feasible(point, check)
    lower_value = point.value < record.stall_value - eps**0.5 * jnp.abs(point.value)
    gained = jnp.where(
        feasible, lower_value | (record.stall_violation > 1), infeasibility < NEW_LOW * record.stall_violation
    )
    # Without a gradient, the scale is only the first value, which may be near zero by chance.
    fall = (first_value - point.value) / (
        scales.objective if traits.uses_gradient else jnp.maximum(scales.objective, 1)
    )
    # Far along an endless slope, rounding swamps the gradient and would pass for a minimum.
    runaway = (fall > eps**-0.5) & (largest(check.residual * sizes) > eps**0.25 * jnp.abs(point.value))
    horizon = eps**-1.25
    escaped = (fall > horizon * record.first_size) | ((fall > 0) & (largest(point.x) > horizon * record.first_size))
    if traits.uses_gradient:
        at_resolution = stalled & feasible & ~runaway & kkt.resolved(point, check, scales, ~gained)
        converged = ((error <= 1) & ~jnp.asarray(report.unsettled)) | at_resolution
    else:
        converged = jnp.asarray(report.settled) & (fall <= eps**-0.5)

    fruitless = jnp.where(gained, 1, record.fruitless + 1)
    hopeless = stalled & (fruitless > MOST_FRUITLESS)
    infeasible = hopeless & ~feasible & kkt.least_violating(point, check, scales)
    endings = [
        (context.fresh & ~context.finite, jnp.where(context.restarts == 0, Status.NONFINITE_START, Status.STALLED)),
        (converged, Status.CONVERGED),
        (feasible & (escaped | (stalled & runaway)), Status.UNBOUNDED),
        (infeasible, Status.INFEASIBLE),
        (hopeless, Status.STALLED),
    ]
    status = jnp.int32(RUNNING)
    for happened, ending in reversed(endings):
        status = jnp.where(happened, jnp.int32(ending), status)

    record = Record(
        first_value,
        record.first_size,
        jnp.where(stalled & gained, point.value, record.stall_value),
        jnp.where(stalled & gained, jnp.where(feasible, 0, infeasibility), record.stall_violation),
        jnp.where(progressed, error, record.lowest_error),
        idle,
        jnp.where(stalled, fruitless, record.fruitless),
    )
    # A feasible run restarts just beyond rounding, so that the step back measures the stiffness.
    kick = jnp.where(feasible, 0 if traits.feasible_trials else eps**0.5, KICK) * _scatter(problem, fruitless) * sizes
    return record, Ruling(status, stalled, point.x + kick)


def _scatter(problem: Problem, attempt: Array) -> Array:
    """A fixed direction with no symmetry, reversed at every other attempt in case a bound is in its way."""
    return np.sin(2.4 * np.arange(1, problem.size + 1)).astype(problem.dtype) * jnp.where(attempt % 2 == 1, 1, -1)
