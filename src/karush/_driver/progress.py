"""Notices that a method has stalled, and keeps count of what its restarts have gained."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .._verdict.kkt import Check
from .._verdict.scales import objective_rounding
from .._verdict.tolerances import negligible_step
from .._xla.dense import dot
from .method import Context, Traits

# A residual or a violation makes progress by falling to this share of its lowest value.
NEW_LOW = 0.9
# A change in f is a real gain if it is this many times the rounding error of f.
REAL_GAIN = 10


class Progress(NamedTuple):
    lowest_error: Array  # of the first-order test, since f last changed
    idle_steps: Array  # accepted steps in a row that changed neither f nor that error


class Stalls(NamedTuple):
    """The best point at which the run has stalled, and the stalls that followed it."""

    value: Array
    infeasibility: Array  # zero if that point was feasible
    fruitless: Array  # the stalls since then, itself included


def no_progress(problem: Problem) -> Progress:
    return Progress(lowest_error=jnp.full((), jnp.inf, problem.dtype), idle_steps=jnp.int32(0))


def no_stalls(problem: Problem) -> Stalls:
    never = jnp.full((), jnp.inf, problem.dtype)
    return Stalls(value=never, infeasibility=never, fruitless=jnp.int32(0))


def after_pass(
    problem: Problem,
    traits: Traits,
    progress: Progress,
    before: Point,
    after: Point,
    error: Array,
    moved: Array,
    context: Context,
) -> Progress:
    """A step makes progress if it changes both x and f by more than rounding, or takes the `error` to a new low."""
    change = jnp.abs(after.value - before.value)
    if traits.uses_gradient:
        # The noise in f may be many roundings. The trapezoid rule on the gradients does not share it.
        change = jnp.minimum(change, jnp.abs(dot(before.gradient + after.gradient, after.x - before.x)) / 2)
    f_changed = change > objective_rounding(after, problem.eps)
    x_changed = context.scales.distance > negligible_step(problem.eps)
    progressed = context.fresh | (f_changed & x_changed) | (error < NEW_LOW * progress.lowest_error)
    return Progress(
        lowest_error=jnp.where(progressed, error, progress.lowest_error),
        idle_steps=jnp.where(progressed, 0, progress.idle_steps + moved),
    )


def real_gain(problem: Problem, point: Point) -> Array:
    """The least fall in f that is plainly no rounding error."""
    return REAL_GAIN * objective_rounding(point, problem.eps)


def after_stall(problem: Problem, stalls: Stalls, point: Point, check: Check, feasible: Array) -> Stalls:
    gain = stalls.value - point.value
    is_new_low = check.infeasibility < NEW_LOW * stalls.infeasibility
    is_more_feasible = jnp.where(feasible, stalls.infeasibility > 0, is_new_low)
    has_gained = is_more_feasible | (feasible & (gain > real_gain(problem, point)))
    return Stalls(
        value=jnp.where(has_gained, point.value, stalls.value),
        infeasibility=jnp.where(has_gained, jnp.where(feasible, 0, check.infeasibility), stalls.infeasibility),
        fruitless=jnp.where(has_gained, 1, stalls.fruitless + 1),
    )
