"""The first-order test. It trusts no method's model of the problem, only values measured at the point.

With multipliers only on the active constraints, and z those of the active bounds, a point passes if

    violation of c_i                       <=  margin_i     for each constraint
    | grad f - J' multipliers - z |_j      <=  allowed_j    for each variable

where, with the sizes, scales and stiffness of `scales.py`,

    margin_i  = max(tol min(1, scale of c_i),  2 roundings of c_i)
    allowed_j = tol (min(1, 10 stiffness_j + sqrt(tol) scale of f / size_j) + the constraints' terms that cancel in it)

Both limits are `tol` on a well-scaled problem. They shrink for a constraint or a variable along which the problem is
flat in the user's units, so that rescaling cannot turn a start into a solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .._xla.dense import dot, largest
from .scales import Scales, constraint_rounding
from .tolerances import NOISE, RESOLUTION

# The limit on a residual shrinks once this multiple of the stiffness is below 1: x_j is then known to this many `tol`.
STIFFNESS_MARGIN = 10
# A problem is infeasible only if the linearised constraints cannot be met within this many times the variables' sizes.
FEASIBLE_REACH = 1e3


class Check(NamedTuple):
    multipliers: Array  # (m,) zero for an inequality that is not active
    bound_multipliers: Array  # (n,) positive at a lower bound, negative at an upper one
    residual: Array  # (n,) the gradient of the Lagrangian
    allowed: Array  # (n,) the residual that the tolerance allows
    violations: Array  # (m,)
    margins: Array  # (m,) the violation that the tolerance allows
    rounding: Array  # (m,) how much each constraint changes when x is rounded
    infeasibility: Array  # at most 1 where the point is feasible
    nonstationarity: Array  # at most 1 where the point is stationary

    @property
    def error(self) -> Array:
        """At most 1 where the point passes the test."""
        return jnp.maximum(self.infeasibility, self.nonstationarity)


def feasibility_margins(point: Point, scales: Scales, tol: Array) -> Array:
    """`tol` in the user's units, less for a constraint of small scale, and never less than rounding."""
    return jnp.maximum(tol * jnp.minimum(1, scales.constraints), 2 * constraint_rounding(point, scales.precision.eps))


def check(problem: Problem, point: Point, multipliers: Array, scales: Scales, tol: Array) -> Check:
    sizes = scales.sizes(point.x)
    margins = feasibility_margins(point, scales, tol)
    rounding = constraint_rounding(point, problem.eps)
    if not problem.is_equality.all():
        is_active = (multipliers > 0) & (point.constraints <= jnp.maximum(margins, NOISE * rounding))
        multipliers = jnp.where(problem.is_equality | is_active, multipliers, 0)
    residual = point.gradient - point.jacobian.transposed_times(multipliers)

    at_bound = jnp.zeros(point.x.shape, bool)
    if problem.bounded:
        # A bound is active if -residual points at it, and moving onto it would change neither x nor f by `tol`.
        gaps = jnp.where(residual > 0, point.x - problem.lower, problem.upper - point.x)
        nothing_to_gain = (gaps <= tol * sizes) & (gaps * jnp.abs(residual) <= tol * scales.capped_objective)
        at_bound = nothing_to_gain | (gaps <= 2 * problem.eps * jnp.abs(point.x))

    # The second term is for a variable with no curvature: its slope must be a tiny share of that at the start.
    scale = jnp.minimum(1, STIFFNESS_MARGIN * scales.stiffness + jnp.sqrt(tol) * scales.objective / sizes)
    if problem.rows:
        scale += _balanced(point, multipliers)
    allowed = jnp.maximum(tol * scale, jnp.finfo(problem.dtype).tiny)
    bound_multipliers = jnp.where(at_bound, residual, 0)
    residual = residual - bound_multipliers
    violations = problem.violations(point.constraints)
    return Check(
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        residual=residual,
        allowed=allowed,
        violations=violations,
        margins=margins,
        rounding=rounding,
        infeasibility=largest(violations / margins),
        nonstationarity=largest(residual / allowed),
    )


def _balanced(point: Point, multipliers: Array) -> Array:
    """(n,) the size of the terms that cancel in the residual. Huge multipliers must not loosen the test."""
    return jnp.minimum(point.jacobian.map(jnp.abs).transposed_times(jnp.abs(multipliers)), largest(point.gradient))


def nearly_feasible(check: Check) -> Array:
    """Feasible but for the rounding errors of a long sum."""
    return (check.violations <= jnp.maximum(check.margins, RESOLUTION * check.rounding)).all()


def least_violating(problem: Problem, point: Point, check: Check, scales: Scales) -> Array:
    """Whether the multipliers weigh the violations into a sum that, to first order, no point in reach brings to zero.

    That is Farkas's certificate: multipliers . (c + J d) < 0 for every step d within the reach and the bounds.
    The variables move together, so their shares are summed. With thousands of rows, each share alone is always small.
    """
    slope = point.jacobian.transposed_times(check.multipliers)
    # A start of zeros can make a variable look far smaller than it is, so it may also move as far as the others.
    reach = FEASIBLE_REACH * jnp.maximum(scales.sizes(point.x), jnp.minimum(largest(point.x), 1))
    if problem.bounded:
        reach = jnp.minimum(reach, jnp.where(slope > 0, problem.upper - point.x, point.x - problem.lower))
    return dot(jnp.abs(slope), reach) < -dot(check.multipliers, point.constraints)
