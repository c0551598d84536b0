"""The signs that a point may pass the first-order test and yet be no minimum. Reading them costs no evaluation.

A gradient cannot break a symmetry of the start, and says nothing across a constraint whose multiplier is zero. So a
method that follows gradients ends on a saddle only if some variable

- never left its start, is zero, or mirrors another one, or
- is on a bound, or enters an active inequality, that has no multiplier.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .._xla.dense import dot
from .kkt import Check
from .scales import Scales, objective_rounding
from .tolerances import RESOLUTION

# A multiplier is weak, and a residual is small, up to this many times the residual that the tolerance allows.
WEAK = 100
# Beyond this many variables, comparing every pair of them costs more than it is worth.
MOST_COMPARED = 60


class Candidate(NamedTuple):
    """A point at which the run may end, as an examination needs to know it."""

    point: Point
    multipliers: Array  # (m,) zero for an inequality that is inactive or weak
    gradient: Array  # (n,) of the Lagrangian, without the bounds' multipliers
    rounding: Array  # of the Lagrangian, as far as its value and its slopes tell
    sizes: Array  # (n,)
    inward: Array  # (n,) -1 for a variable that is nearer to its upper bound, else 1
    on_bound: Array  # (n,)
    suspect: Array  # (n,) the variables that show one of the signs
    allowed: Array  # (n,) the residual that the tolerance allows
    passes: Array  # the first-order test, perhaps only because its multipliers are large
    stationary: Array  # it passes beyond doubt, so only negative curvature is sought

    @property
    def is_doubtful(self) -> Array:
        return self.suspect.any() | ~self.stationary


def survey(problem: Problem, point: Point, check: Check, scales: Scales, tol: Array, start: Array) -> Candidate:
    """`start` is where the run began."""
    x = point.x
    sizes = scales.sizes(x)
    suspect = _is_symmetric(x, start, near=WEAK * tol * sizes)
    on_bound = jnp.zeros(x.shape, bool)
    inward = jnp.ones_like(x)
    if problem.bounded:
        below = x - problem.lower
        above = problem.upper - x
        on_bound = (jnp.minimum(below, above) <= RESOLUTION * problem.eps * jnp.abs(x)) | (check.bound_multipliers != 0)
        inward = jnp.where(above < below, -inward, inward)
        suspect = jnp.where(on_bound, jnp.abs(check.bound_multipliers) <= WEAK * check.allowed, suspect)

    multipliers = check.multipliers
    rounding = objective_rounding(point, problem.eps)
    if not problem.is_equality.all():
        is_small = point.jacobian.largest_in_rows(1 / check.allowed) * multipliers <= WEAK
        is_active = point.constraints <= jnp.maximum(check.margins, RESOLUTION * check.rounding)
        is_weak = ~problem.is_equality & is_small & is_active
        suspect |= ~on_bound & (point.jacobian.largest_in_columns(is_weak.astype(problem.dtype)) > 0)
        multipliers = jnp.where(is_weak, 0, multipliers)
    if problem.rows:
        rounding += 2 * dot(jnp.abs(multipliers), check.rounding)
    if problem.bounded:
        suspect &= problem.lower < problem.upper

    passes = check.error <= 1
    return Candidate(
        point=point,
        multipliers=multipliers,
        gradient=point.gradient - point.jacobian.transposed_times(multipliers),
        rounding=rounding,
        sizes=sizes,
        inward=inward,
        on_bound=on_bound,
        suspect=suspect,
        allowed=jnp.minimum(check.allowed, tol),
        passes=passes,
        stationary=passes & (jnp.abs(check.residual) <= WEAK * tol).all(),
    )


def _is_symmetric(x: Array, start: Array, near: Array) -> Array:
    """(n,) Zero is among the signs because a first step, whose length is a variable's size, may land on it."""
    is_symmetric = jnp.minimum(jnp.abs(x - start), jnp.abs(x)) <= near
    if x.size > MOST_COMPARED:
        return is_symmetric
    mirrors = lambda v: jnp.abs(jnp.abs(v) - jnp.abs(v)[:, None]) <= near
    return is_symmetric | ((mirrors(x) & mirrors(start)).sum(1) > 1)
