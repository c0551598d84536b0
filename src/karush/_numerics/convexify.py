"""The Cholesky factor of a Hessian that may not be positive definite."""

import jax.numpy as jnp
from jax import Array, lax

from .dense import cholesky, dot, largest

# Weights of the active normals, relative to the Hessian, tried in turn before any ridge.
NORMAL_WEIGHTS = (1.0, 100.0)
FIRST_RIDGE, RIDGE_GROWTH = 1e-4, 5.0
MOST_TRIES = 40


def convexify(hessian: Array, normals: Array, ridge: Array) -> tuple[Array, Array]:
    """Factors H + weight N'N + ridge I, for the first weight and ridge tried that make it positive definite.

    A step that keeps the rows of N active does not feel the second term. So where the reduced Hessian is
    positive definite the step remains Newton's, and no ridge is added to the one given. Rows of N have
    unit length or are zero. Returns the factor and the weight.
    """
    size, identity = largest(hessian) + ridge, jnp.eye(hessian.shape[0], dtype=hessian.dtype)
    weights = jnp.array((0.0, *NORMAL_WEIGHTS) if normals.shape[0] else (0.0,), hessian.dtype)
    spanned = dot(normals.T, normals)
    # A ridge in proportion to the diagonal leaves the soft variables of a badly scaled problem free to move.
    diagonal = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), jnp.sqrt(jnp.finfo(hessian.dtype).eps) * size)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries = carry[0]
        ridges = tries - weights.size
        weight = size * jnp.where(ridges < 0, weights[jnp.minimum(tries, weights.size - 1)], NORMAL_WEIGHTS[0])
        extra = jnp.where(ridges < 0, 0, FIRST_RIDGE * RIDGE_GROWTH ** ridges.astype(hessian.dtype))
        return tries + 1, cholesky(hessian + weight * spanned + (ridge + extra * diagonal) * identity), weight

    def failed(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < MOST_TRIES) & ~(jnp.diagonal(carry[1]) > 0).all()

    return lax.while_loop(failed, attempt, (jnp.int32(0), jnp.zeros_like(hessian), size))[1:]
