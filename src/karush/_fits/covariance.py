"""The covariance of an estimate: Z inv(Z'HZ) Z', for a basis Z of the moves that the active constraints allow.

1. Z spans the null space of the active constraints' normals, and leaves out the parameters that cannot move.
2. Z is turned and scaled until Z'HZ is the identity. For least squares H = J'J, and this uses J Z's singular values.
3. Directions whose curvature is rounding error are set aside. A parameter that moves along them is not identified.
4. The covariance is C = Z inv(Z'HZ) Z', and the sandwich is C G'G C for the scores G.

The factorisations only find a basis in which Z'HZ is the identity. The answer then follows from products, so
JAX can differentiate it. Every rank is decided after scaling each parameter by its own information.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._linalg import null_space
from .._linalg.singular import decompose, triangle
from .._problem.autodiff import value_and_jacobian
from .._problem.problem import Problem
from .._verdict.tolerances import near_rounding, short_step
from .._xla.dense import dot, eigh, largest
from .objective import Objective

# Near a regular maximum one more Newton step leaves the curvature as it is. It removes the curvature of a ridge,
# divides it by e where the maximum is at infinity, and by 2.25 at a quartic one. This factor tells them apart.
STEADY = 1.5
# A parameter is not identified if the directions without information add this share to its variance.
UNIDENTIFIED_SHARE = 1e-3


class Covariance(NamedTuple):
    matrix: Array  # (n, n) for least squares, still to be scaled by the residuals' variance
    rank: Array  # the number of free and identified directions
    pinned: Array  # (n,) the constraints allow it no move
    unidentified: Array  # (n,)
    finite: Array  # false if the derivatives were not


class Holds(NamedTuple):
    """What may keep each parameter where it is."""

    fixed: Array  # (n,)
    on_bound: Array  # (n,)
    slopes: Array  # (n,) the multipliers of the bounds
    spread: Array | float  # the size of a residual, or 1 for a likelihood


class Basis(NamedTuple):
    """Columns that are not needed are zero, so that shapes are fixed."""

    kept: Array  # (n, n) directions of unit information
    lost: Array  # (n, any) directions of no information, each as long as its uncertainty at least


def needs_hessian(objective: Objective, kind: str | None) -> bool:
    return kind == "sandwich" and objective.loss is not None if objective.squares else kind in ("hessian", "sandwich")


def estimate(
    problem: Problem, objective: Objective, x: Array, multipliers: Array, holds: Holds, kind: str
) -> Covariance:
    eps = problem.eps
    uses_hessian = needs_hessian(objective, kind)
    if uses_hessian:

        def second_order(x: Array) -> tuple[Array, Array]:
            lagrangian = lambda x: objective.costs(x).sum() - dot(multipliers, problem.constraints(x))
            slope = lambda x: value_and_jacobian(lagrangian, x, 1, problem.mode)[1]
            return value_and_jacobian(slope, x, x.size, problem.mode)

        gradient, hessian = second_order(x)
        information = jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    else:
        # J'J is never formed, since that would square the condition number.
        jacobian = objective.scores(x) if kind == "opg" else objective.jacobian(x)
        information = _lengths(lax.stop_gradient(jacobian), axis=0)

    # A bound with no slope against it holds nothing: a standard deviation at zero is not known to be zero. The slope
    # over the information is how many standard errors the parameter would move without the bound.
    spread = 1 if kind == "opg" else holds.spread
    is_slopeless = jnp.isfinite(information) & (jnp.abs(holds.slopes) <= short_step(eps) * information * spread)
    is_immobile = holds.fixed | (holds.on_bound & ~is_slopeless)
    free = lambda matrix: jnp.where(is_immobile, 0, matrix)
    normals = jnp.zeros((0, x.size), x.dtype)
    if problem.rows:
        normals = value_and_jacobian(problem.constraints, x, problem.rows, problem.mode)[1]
        normals = free(jnp.where((problem.is_equality | (multipliers > 0))[:, None], normals, 0))
    moves, pullback, pushforward = _tangent_space(normals, is_immobile, _finite_constant(free(information))[0], eps)

    if uses_hessian:
        hessian = free(free(hessian).T)
        constant, finite = _finite_constant(hessian)
        hessian_at = lambda x: free(free(second_order(problem.clip(x))[1]).T)
        basis = _keep_steady(_whiten_hessian(constant, moves, eps), x, free(gradient), hessian_at)
        restrict = lambda columns: dot(columns.T, dot(hessian, columns))
    else:
        jacobian = free(jacobian)
        constant, finite = _finite_constant(jacobian)
        basis = _whiten_jacobian(constant, moves, eps)
        restrict = lambda columns: _gram(dot(jacobian, columns))

    columns = basis.kept
    is_kept = (basis.kept != 0).any(axis=0)
    if problem.rows:
        # This changes nothing in value, but makes the basis turn with the constraints, for derivatives. If the normals
        # change by E, then Z - R inv(I + L E R) L E Z is in their new null space.
        turn = dot(pullback, normals - lax.stop_gradient(normals))
        correction = dot(_inverse_near_identity(jnp.eye(x.size, dtype=x.dtype) + dot(turn, pushforward)), turn)
        columns -= dot(pushforward, dot(correction, columns))
    matrix = dot(columns, dot(_inverse_near_identity(restrict(columns) + jnp.diag(~is_kept)), columns.T))
    if kind == "sandwich":
        matrix = _gram(dot(free(objective.scores(x)), matrix))

    variances = (basis.kept**2).sum(axis=1)
    unidentified = (basis.lost**2).sum(axis=1) > UNIDENTIFIED_SHARE * variances
    return Covariance((matrix + matrix.T) / 2, is_kept.sum(), (moves == 0).all(axis=1), unidentified, finite)


def _finite_constant(matrix: Array) -> tuple[Array, Array]:
    """A copy for LAPACK, which has no derivatives here and must not see NaN."""
    finite = jnp.isfinite(matrix).all()
    return lax.stop_gradient(jnp.where(finite, matrix, 0)), finite


def _gram(matrix: Array) -> Array:
    return dot(matrix.T, matrix)


def _lengths(matrix: Array, axis: int) -> Array:
    """Safe from overflow and underflow."""
    scale = largest(matrix, axis=axis)
    return scale * jnp.linalg.norm(matrix * jnp.expand_dims(_reciprocal(scale), axis), axis=axis)


def _reciprocal(values: Array) -> Array:
    return jnp.where(values > 0, 1 / values, 0)


def _rounding(values: Array, eps: float) -> Array:
    """A singular value or eigenvalue below this is rounding error."""
    return near_rounding(eps) * jnp.maximum(largest(values), 1)


def _tangent_space(normals: Array, is_immobile: Array, information: Array, eps: float) -> tuple[Array, Array, Array]:
    """The allowed moves, as orthonormal columns in scaled units, and L and R such that L normals R is a projection."""
    normals = _finite_constant(normals)[0]
    size = is_immobile.size
    if not len(normals):
        return jnp.diag(jnp.where(is_immobile, 0, 1 / jnp.where(information > 0, information, 1))), normals.T, normals.T
    # A parameter that only the constraints mention takes its units from them.
    borrowed = largest(normals * _reciprocal(largest(normals * _reciprocal(information), axis=1))[:, None], axis=0)
    units = 1 / jnp.where(information > 0, information, jnp.where(borrowed > 0, borrowed, 1))
    found = null_space.split(normals * units, (normals != 0).any(axis=1), ~is_immobile, near_rounding(eps))
    moves = found.null_rows.T
    # The allowed moves are orthonormal, so a row of them this short is rounding error.
    is_pinned = _lengths(moves, axis=1) <= 4 * size * jnp.finfo(moves.dtype).eps
    moves = jnp.where(is_pinned[:, None], 0, moves)
    pullback = found.ownership(len(normals)) / found.rates[:, None]
    pushforward = jnp.where(found.owners >= 0, found.rows.T, 0)
    return units[:, None] * moves, pullback, units[:, None] * pushforward


def _whiten_jacobian(jacobian: Array, moves: Array, eps: float) -> Basis:
    values, vectors = decompose(triangle(dot(jacobian, moves)))
    floor = _rounding(values, eps)
    return _divide(dot(moves, vectors) / jnp.maximum(values, floor), values > floor)


def _whiten_hessian(hessian: Array, moves: Array, eps: float) -> Basis:
    values, vectors = eigh(dot(moves.T, dot(hessian, moves)))
    floor = _rounding(values, eps)
    # A slightly negative eigenvalue shows how inexact the Hessian is. A large one, at a saddle, shows no such thing.
    lengths = jnp.where(values > floor, values, jnp.clip(-values, floor, jnp.sqrt(floor)))
    return _divide(dot(moves, vectors) / jnp.sqrt(lengths), values > floor)


def _divide(directions: Array, is_kept: Array) -> Basis:
    return Basis(jnp.where(is_kept, directions, 0), jnp.where(is_kept, 0, directions))


def _keep_steady(basis: Basis, x: Array, gradient: Array, hessian_at: Callable[[Array], Array]) -> Basis:
    """Drops the directions whose curvature comes only from x not being exactly at the maximum."""
    further = x - dot(basis.kept, dot(gradient, basis.kept))
    hessian = _finite_constant(hessian_at(lax.stop_gradient(further)))[0]
    ratios, vectors = eigh(dot(basis.kept.T, dot(hessian, basis.kept)))
    steady = _divide(dot(basis.kept, vectors), (ratios > 1 / STEADY) & (ratios < STEADY))
    return Basis(steady.kept, jnp.concatenate([basis.lost, steady.lost], axis=1))


def _inverse_near_identity(matrix: Array) -> Array:
    """I + E + E² + E³ for E = I - matrix, which is exact in value and in three derivatives where E is zero."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    error = identity - matrix
    return dot(identity + error, identity + dot(error, error))
