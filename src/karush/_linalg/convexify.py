"""The Cholesky factor of a Hessian that may not be positive definite.

    B = H + weight N'N + diag(ridge),   where the rows of N are the normals of the active constraints

A step that keeps those constraints active is not changed by the second term. So weights are tried before any ridge, and
where the reduced Hessian is positive definite the step remains Newton's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._xla.dense import cholesky, dot, largest
from .schnabel_eskow import largest_addition

# Weights of the active normals, relative to the Hessian, tried in turn before any ridge.
NORMAL_WEIGHTS = (0.01, 1.0, 100.0)
# Beside a ridge the weight is modest, since it also slows a step that leaves a constraint.
RIDGED_WEIGHT = 1.0
# The first ridge for an indefinite Hessian, relative to its entries. A smaller one only costs more factorisations.
FIRST_RIDGE = 1e-4
# The ridge that succeeds is within this factor of the least that would.
RIDGE_GROWTH = 4.0
# By then the ridge is a billion times the Hessian, so only a Hessian that is not finite can still fail.
MOST_RIDGE_TRIES = 30


class _Attempt(NamedTuple):
    tries: Array
    factor: Array  # (n, n) NaN if B was not positive definite
    weight: Array


def convexify(hessian: Array, normals: Array, least: Array, uniform: bool = False) -> tuple[Array, Array]:
    """The factor of the first B that has no pivot below `least`, and its weight.

    Rows of `normals` have unit length or are zero, or they form a projection. With `uniform`, the ridge is the multiple
    of the identity that Schnabel and Eskow's factorisation finds.
    """
    magnitude = largest(hessian) + least
    identity = jnp.eye(len(hessian), dtype=hessian.dtype)
    weights = jnp.array((0.0, *NORMAL_WEIGHTS) if len(normals) else (0.0,), hessian.dtype)
    products = dot(normals.T, normals)
    if uniform:
        first_ridge = largest_addition(hessian + magnitude * RIDGED_WEIGHT * products)
    else:
        first_ridge = FIRST_RIDGE * _ridge_shape(hessian)

    def attempt(last: _Attempt) -> _Attempt:
        # After the weights comes a ridge of 2 `least`, which suits a singular Hessian, and then the growing ones.
        ridges = (last.tries - weights.size).astype(hessian.dtype)
        weight = magnitude * jnp.where(ridges < 0, weights[jnp.minimum(last.tries, weights.size - 1)], RIDGED_WEIGHT)
        growth = jnp.where(ridges < 1, 0, RIDGE_GROWTH ** (ridges - 1))
        ridge = jnp.where(ridges < 0, 0, 2 * least + growth * first_ridge)
        return _Attempt(last.tries + 1, cholesky(hessian + weight * products + ridge * identity), weight)

    def has_failed(last: _Attempt) -> Array:
        return (last.tries < MOST_RIDGE_TRIES) & ~(jnp.diagonal(last.factor) ** 2 > least).all()

    found = lax.while_loop(has_failed, attempt, _Attempt(jnp.int32(0), jnp.zeros_like(hessian), magnitude))
    return found.factor, found.weight


def _ridge_shape(hessian: Array) -> Array:
    """A diagonal D with every |H[i, j]| about sqrt(D[i] D[j]) or less, from three rounds of Ruiz's equilibration.

    A multiple of the identity would stop the soft variables of a badly scaled problem from moving.
    """
    root = jnp.ones(len(hessian), hessian.dtype)
    for _ in range(3):
        root = jnp.sqrt(root * largest(hessian / jnp.where(root > 0, root, 1), axis=1))
    return root * root
