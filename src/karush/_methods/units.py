"""A unit for each variable: the diagonal scaling that the methods without a matrix cannot learn for themselves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.method import Context
from .._core.problem import Point, Problem
from .._numerics.dense import largest, select
from .ray import free_gradient

# Sizes within this factor of each other say little about the curvature, so they start with one unit.
SIMILAR_SIZES = 100.0
# The units are reviewed after this many steps, and this many more for each variable: enough to explore every direction.
REVIEW_STEPS, REVIEW_STEPS_EACH = 20, 3
# With more variables than this, a review would come too late to pay for its running sum.
LARGEST_REVIEWED = 2000
# A review costs the method its memory, so it must change some unit by the first factor. The second limits it.
LEAST_CHANGE, MOST_CHANGE = 10.0, 1e3


class Units(NamedTuple):
    """The method sees x / each. They are powers of two, so converting is exact."""

    each: Array  # (n,)
    inverse: Array  # (n,) kept because a product fuses with its neighbours, and a quotient does not
    diagonal: Array | None  # (n,) the sum of y² / s'y, which over conjugate steps is the Hessian's diagonal
    steps: Array  # in that sum


def blank_units(problem: Problem) -> Units:
    ones = jnp.ones(problem.size, problem.dtype)
    return Units(ones, ones, 0 * ones if problem.size <= LARGEST_REVIEWED else None, jnp.int32(0))


def observe(units: Units, change: Array, curvature: Array, wanted: Array) -> Units:
    """Counts a step, along which the gradient changed by y = `change`, with s'y = `curvature`."""
    if units.diagonal is None:
        return units
    diagonal = units.diagonal + jnp.where(wanted, change * change / curvature, 0)
    return units._replace(diagonal=diagonal, steps=units.steps + wanted)


def renew(
    problem: Problem, units: Units, stiffness: Array, point: Point, context: Context
) -> tuple[Units, Array, Array]:
    """The units from here on, the curvature to expect in them, and whether they are new."""

    def from_sizes() -> tuple[Units, Array]:
        sizes = context.scales.sizes(point.x)
        is_uniform = (context.restarts == 0) & (sizes.max() <= SIMILAR_SIZES * sizes.min())
        new = _rounded(units, jnp.where(is_uniform, sizes.max(), sizes))
        # The first step moves the steepest variable by its size.
        pull = largest(free_gradient(problem, point) * new.each * (new.each / sizes))
        return new, jnp.where(pull > 0, pull, 1)

    units, stiffness = lax.cond(context.fresh, from_sizes, lambda: (units, stiffness))
    if units.diagonal is None:
        return units, stiffness, context.fresh

    highest = units.diagonal.max()
    growth = jnp.where(units.diagonal > 0, jnp.minimum(jnp.sqrt(highest / units.diagonal), MOST_CHANGE), 1)
    # No unit exceeds its variable's size, or repeated reviews would overflow.
    excess = largest(units.each * growth / context.scales.sizes(point.x))
    expected = highest / units.steps / excess**2
    is_due = units.steps >= REVIEW_STEPS + REVIEW_STEPS_EACH * problem.size
    changes = is_due & (growth.max() > LEAST_CHANGE) & (expected > 0) & (expected < jnp.inf)
    reviewed = _rounded(units, jnp.where(changes, units.each * growth / excess, units.each))
    return select(is_due, reviewed, units), jnp.where(changes, expected, stiffness), context.fresh | changes


def _rounded(like: Units, each: Array) -> Units:
    limits = jnp.finfo(each.dtype)
    each = lax.reduce_precision(jnp.clip(each, limits.tiny, 1 / limits.tiny), limits.nexp, mantissa_bits=0)
    return Units(each, 1 / each, None if like.diagonal is None else jnp.zeros_like(each), jnp.int32(0))
