"""Solves the linearised KKT conditions on the active set, with the algebra that suits the problem.

With H the Hessian of the Lagrangian, J the Jacobian, λ the multipliers and z those of the bounds, the changes satisfy

    H dx - J' dλ - dz = -stationarity
    J dx = -feasibility   on the active rows,        dλ = 0 on the others
    dx = bounds           for variables on a bound,  dz = 0 for the others
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._driver.loop import Estimate
from .._linalg import krylov, range_space, saddle
from .._linalg.krylov import Linear
from .._problem import newton
from .._problem.autodiff import linearise
from .._problem.jacobian import Jacobian
from .._problem.problem import Problem
from .._verdict.tolerances import half_precision, near_rounding, negligible_step
from .._xla.dense import dot, finite_or_zero, largest, sums_before

# With bounds alone and more variables than this, no matrix is formed.
LARGEST_FORMED_HESSIAN = 500
# A constraint is weakly active if the point would pass this multiple of the tolerance without it.
WEAKLY_ACTIVE = 4
# A sparse factor of the whole system needs a few Krylov steps to remove its regularisation.
MOST_REFINEMENTS = 30
# Conjugate gradients would need one step for each variable without rounding. They get this many.
PRODUCTS_PER_VARIABLE = 20
# That is capped, so that a solve that cannot converge ends.
MOST_PRODUCTS = 20_000


class Change(NamedTuple):
    x: Array  # (n,)
    multipliers: Array  # (m,)
    bound_multipliers: Array  # (n,)


def linearised(problem: Problem, answer: Estimate, stationarity: Array, feasibility: Array, bounds: Array) -> Change:
    """How the answer must change to offset these changes in the conditions. It is NaN if that cannot be found."""
    is_on_bound = _on_bounds(problem, answer)
    bounds = jnp.where(is_on_bound, bounds, 0)
    if problem.structure is not None:
        change = _sparse(problem, answer, stationarity, feasibility, bounds)
    elif not problem.rows and problem.size > LARGEST_FORMED_HESSIAN:
        change = _matrix_free(problem, answer, stationarity, bounds)
    else:
        change = _dense(problem, answer, stationarity, feasibility, bounds)
    return change._replace(bound_multipliers=jnp.where(is_on_bound, change.bound_multipliers, 0))


def most_products(problem: Problem) -> int:
    """With the Hessian, in one solve by conjugate gradients."""
    return min(MOST_PRODUCTS, PRODUCTS_PER_VARIABLE * problem.size)


def matrix_free_product(problem: Problem, x: Array, multipliers: Array) -> Linear:
    """The product with [H J'; J 0], in a form that JAX can differentiate again."""
    size = problem.size

    def conditions(both: Array) -> Array:
        x = both[:size]
        return jnp.concatenate([problem.lagrangian_gradient(x, -both[size:]), problem.constraints(x)])

    return linearise(conditions, jnp.concatenate([x, -multipliers]), problem.mode)[1]


def _on_bounds(problem: Problem, answer: Estimate) -> Array:
    """(n,) the variables that a bound holds. One that is only weakly active counts as released."""
    if not problem.bounded:
        return jnp.zeros(problem.size, bool)
    return (jnp.abs(answer.bound_multipliers) > WEAKLY_ACTIVE * answer.allowed) | (problem.lower == problem.upper)


def _active(problem: Problem, answer: Estimate, jacobian: Jacobian) -> Array:
    """(m,) the same for the constraints."""
    return problem.is_equality | (
        jnp.abs(answer.multipliers) * jacobian.largest_in_rows(1 / answer.allowed) > WEAKLY_ACTIVE
    )


def _matrix_free(problem: Problem, answer: Estimate, stationarity: Array, bounds: Array) -> Change:
    eps = float(jnp.finfo(problem.dtype).eps)
    is_on_bound = _on_bounds(problem, answer)
    curvature = problem.hessian_product(answer.x, answer.multipliers, 1, answer.sizes)

    def reduced(vector: Array) -> Array:
        """H among the free variables, and the identity for the others."""
        return jnp.where(is_on_bound, vector, curvature(jnp.where(is_on_bound, 0, vector)))

    def solve(times: Linear, side: Array) -> Array:
        """NaN, not a wrong answer, if conjugate gradients do not converge. Scaling keeps their squares in range."""
        magnitude = largest(side)
        side /= jnp.where(magnitude > 0, magnitude, 1)
        found = krylov.projected_cg(times, lambda v: v, side, side.size, near_rounding(eps), most_products(problem))
        has_converged = largest(times(found.solution) - side) <= eps ** (1 / 3)
        return jnp.where(magnitude > 0, jnp.where(has_converged, magnitude * found.solution, jnp.nan), 0)

    side = jnp.where(is_on_bound, 0, -stationarity - curvature(bounds))
    change = bounds + lax.custom_linear_solve(reduced, side, solve, symmetric=True)
    return Change(change, jnp.zeros_like(answer.multipliers), stationarity + curvature(change))


def _sparse(problem: Problem, answer: Estimate, stationarity: Array, feasibility: Array, bounds: Array) -> Change:
    size = problem.size
    free = ~_on_bounds(problem, answer)
    system, active = _sparse_system(*lax.stop_gradient((problem, answer)))
    factor = system.factor()
    is_unknown = jnp.concatenate([free, active])
    most = MOST_REFINEMENTS if system.hessian.product is None else most_products(problem)

    def solve(_: object, side: Array) -> Array:
        outcome = system.solve(factor, side, negligible_step(problem.eps), most)
        is_short = (outcome.residual > half_precision(problem.eps) ** 0.5) & (
            (outcome.steps >= most) | outcome.has_negative_curvature
        )
        solution = jnp.where(is_short | ~system.hessian.is_finite | (factor.negatives < 0), jnp.nan, outcome.solution)
        return jnp.where((side != 0).any(), solution, 0)

    def whole(vector: Array) -> Array:
        return matrix_free_product(problem, answer.x, answer.multipliers)(vector)

    diagonal = jnp.concatenate([system.shift, -system.row_shift])
    reduced = lambda v: jnp.where(is_unknown, whole(jnp.where(is_unknown, v, 0)), diagonal * v)
    given = jnp.concatenate([stationarity, feasibility])
    known = jnp.pad(bounds, (0, problem.rows))
    side = jnp.where(is_unknown, -given - whole(known), 0)
    solution = known + jnp.where(is_unknown, lax.custom_linear_solve(reduced, side, solve, symmetric=True), 0)
    return Change(solution[:size], -solution[size:], (given + whole(solution))[:size])


def _sparse_system(problem: Problem, answer: Estimate) -> tuple[newton.System, Array]:
    """The system keeps the shape of the whole problem's: what is on a bound or inactive has a row of the identity."""
    x = answer.x
    sizes = answer.sizes
    free = ~_on_bounds(problem, answer)
    jacobian = problem.evaluate(x, with_gradient=False).jacobian
    active = _active(problem, answer, jacobian)
    product = problem.hessian_product(x, answer.multipliers, 1, sizes)
    hessian = newton.hessian(jacobian.structure, product, free, sizes)
    unit = newton.unit(answer.gradient, hessian, free, sizes)
    typical_curvature = jnp.where(unit > 0, unit, 1) / sizes**2
    shift = jnp.where(free, 0, typical_curvature)
    row_shift = jnp.where(active, 0, 1).astype(x.dtype)
    return newton.System(hessian, jacobian.only(active, free), shift, row_shift, typical_curvature), active


def _dense(problem: Problem, answer: Estimate, stationarity: Array, feasibility: Array, bounds: Array) -> Change:
    is_free = ~_on_bounds(problem, answer)
    among_free = is_free & is_free[:, None]
    hessian = problem.exact_hessian(answer.x, answer.multipliers)
    # An entry that is not finite does no harm unless it joins two free variables.
    is_finite = (jnp.isfinite(hessian) | ~among_free).all()
    hessian = finite_or_zero(hessian)
    jacobian = problem.evaluate(answer.x, with_gradient=False).jacobian.map(finite_or_zero)
    rows = jacobian.matrix

    is_active = _active(problem, answer, jacobian)
    # The QP's active inequalities are independent, so no more than n of them have a multiplier.
    most = min(problem.rows, problem.size + int(problem.is_equality.sum()))
    active = range_space.choose(sums_before(is_active.astype(jnp.int32)).astype(jnp.int32), is_active, most)
    system = saddle.System(hessian * among_free, rows * is_free, active, is_free)
    # Every active row helps to make H positive definite. But if the equalities alone are added, a batch that shares its
    # matrices can share the factor too.
    is_added = is_active if problem.bounded or problem.functions else problem.is_equality

    top = -stationarity
    bottom = -feasibility
    if problem.bounded:
        top = jnp.where(is_free, top - dot(hessian, bounds), 0)
        bottom -= dot(rows, bounds)
    solution = saddle.solve(system, jnp.concatenate([top, active.take(bottom)]), answer.sizes, is_added)
    solution *= jnp.where(is_finite, 1, jnp.nan).astype(solution.dtype)
    change = bounds + jnp.where(is_free, solution[: problem.size], 0)
    multiplier_change = -active.spread(solution[problem.size :])
    return Change(change, multiplier_change, stationarity + dot(hessian, change) - dot(multiplier_change, rows))
