"""Whether a run is on its way to minus infinity."""

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .._xla.dense import largest
from .scales import Scales
from .tolerances import horizon


def has_run_away(
    problem: Problem, start: Array, first_value: Array, point: Point, scales: Scales, has_stalled: Array
) -> Array:
    """Whether x or f is too large for any real minimum. A tiny slope at the start makes nothing look large."""
    if problem.reduction == "squares":
        return jnp.bool_(False)
    far = horizon(problem.eps)
    fall = jnp.minimum(first_value, 0) - point.value
    unbounded_x = point.x
    if problem.bounded:
        is_open = jnp.where(point.x > 0, problem.upper == jnp.inf, problem.lower == -jnp.inf)
        unbounded_x = jnp.where(is_open, point.x, 0)
    growth = largest(unbounded_x / jnp.maximum(jnp.abs(start), 1))
    # Unless f is huge too, the run may be on the way to a distant minimum, so it gets longer to arrive.
    is_far = (growth > far) & ((fall > far) | has_stalled | (growth > far * far**0.5))
    # A deep minimum may lie ahead, so the run goes on until it stalls, or until the square of f would overflow.
    is_deep = fall > far * scales.floored_objective
    overflows = -point.value > float(jnp.finfo(problem.dtype).max) ** 0.5
    return (is_far & (point.value < first_value)) | (is_deep & (has_stalled | overflows))
