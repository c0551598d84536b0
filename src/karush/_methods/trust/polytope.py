"""The set that bounds and linear constraints leave, as the trust-step methods see it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._driver.method import Context
from ..._linalg import null_space, qp
from ..._problem.problem import Point, Problem
from ..._verdict.kkt import feasibility_margins
from ..._verdict.scales import constraint_rounding
from ..._verdict.tolerances import RESOLUTION, near_rounding, vanishing
from ..._xla.dense import dot, largest
from ..shared import subproblem

# While redundant rows spoil a QP, it is solved again with its tolerance this much looser.
LOOSENING = 100
# By then the tolerance has grown from rounding to about its root.
MOST_LOOSENINGS = 6


class Face(NamedTuple):
    """The constraints that a step keeps as they are. Vectors are in the coordinates `scale * x`."""

    free: Array  # (n,) the variables that no bound holds
    basis: Array | None  # (n, n) orthonormal rows that span the face, padded with zeros; None with bounds alone
    correction: Array  # (n,) the shortest step that clears the rows' drift

    def project(self, vectors: Array) -> Array:
        """A vector, or each row of a matrix, along the face."""
        vectors = jnp.where(self.free, vectors, 0)
        return vectors if self.basis is None else dot(dot(vectors, self.basis.T), self.basis)

    def across(self) -> Array:
        """(n, n) the projection onto the normals."""
        identity = jnp.eye(self.free.size, dtype=self.correction.dtype)
        return identity - self.project(identity)


class _Attempt(NamedTuple):
    solution: qp.Step
    next_tol: Array
    tries: Array


def margins(point: Point, context: Context) -> Array:
    """A row this near to zero holds with equality."""
    rounding = (
        constraint_rounding(point, context.scales.precision.eps)
        + vanishing(float(jnp.finfo(point.x.dtype).eps)) * context.scales.constraints
    )
    return jnp.maximum(feasibility_margins(point, context.scales, context.tol), RESOLUTION * rounding)


def is_outside(problem: Problem, point: Point, context: Context) -> Array:
    return (problem.violations(point.constraints) > margins(point, context)).any()


def face(problem: Problem, point: Point, active: Array, scale: Array, context: Context) -> Face:
    """Of the equalities, and of those `active` constraints that the point lies on."""
    on_bound = active[problem.rows :] & ((point.x == problem.lower) | (point.x == problem.upper))
    free = ~(on_bound | (problem.lower == problem.upper))
    if not problem.rows:
        return Face(free, None, jnp.zeros_like(point.x))
    is_on = jnp.abs(point.constraints) <= margins(point, context)
    drift = jnp.where(is_on, point.constraints, 0)
    drift = jnp.where(jnp.abs(drift) > subproblem.ignored_violations(point, context), drift, 0)
    is_kept = problem.is_equality | (active[: problem.rows] & is_on)
    found = null_space.split(point.jacobian.matrix / scale, is_kept, free, RESOLUTION * problem.eps)
    return Face(free, found.null_rows, found.move(-drift))


def shorten(problem: Problem, point: Point, step: Array, context: Context) -> Array:
    """The step as far as the first constraint in its way."""
    if not (problem.rows or problem.bounded):
        return step
    rates = point.jacobian.times(step)
    distances = jnp.maximum(point.constraints, 0)
    blocks = ~problem.is_equality & (distances + rates < -margins(point, context) / 2)
    room = jnp.where(step < 0, problem.lower, problem.upper) - point.x
    shares = jnp.where(step != 0, room / step, jnp.inf)
    share = jnp.minimum(shares.min(), jnp.min(jnp.where(blocks, -distances / rates, 1), initial=1))
    return jnp.where(shares <= share, room, share * step)


def balanced_gradient(point: Point, multipliers: Array, context: Context) -> Array:
    """A'λ over the rows that the point lies on: the part of the gradient that they balance.

    Drift across those rows changes f to first order, which would swamp the gain of the last steps along them.
    """
    is_on = jnp.abs(point.constraints) <= margins(point, context)
    return point.jacobian.transposed_times(jnp.where(is_on, multipliers, 0))


def solve(problem: Problem, point: Point, factor: Array, expected: Array, context: Context) -> qp.Step:
    """The convex model's minimiser in the set or, if that is empty, among the points of least violation."""
    scales = context.scales
    sizes = scales.sizes(point.x)
    reach = 1 + largest(problem.violations(point.constraints) / scales.constraints)
    # A bound on the model's gradient over any step that is needed, in the units of f.
    steepest = largest(point.gradient * sizes) + reach * largest(factor * sizes[:, None]) ** 2
    # Beyond any multiplier of consistent rows, yet small enough that its rounding does not spoil the others.
    caps = steepest / near_rounding(problem.eps) / scales.constraints
    attempt = lambda tol: subproblem.solve(problem, point, factor, caps, context._replace(tol=tol), expected)
    if not problem.rows:
        return attempt(context.tol)
    is_inside = ~is_outside(problem, point, context)

    def is_spoiled(last: _Attempt) -> Array:
        """The rows are consistent at a feasible point, so only rounding on redundant ones can reach a cap."""
        is_capped = (jnp.abs(last.solution.multipliers[: problem.rows]) >= caps).any()
        return (last.tries == 0) | (is_inside & is_capped & (last.tries < MOST_LOOSENINGS))

    def try_again(last: _Attempt) -> _Attempt:
        return _Attempt(attempt(last.next_tol), LOOSENING * jnp.maximum(last.next_tol, problem.eps), last.tries + 1)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, context.tol))
    return lax.while_loop(is_spoiled, try_again, _Attempt(blank, context.tol, jnp.int32(0))).solution
