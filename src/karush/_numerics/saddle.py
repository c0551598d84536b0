"""The linear systems of the KKT conditions, solved so that JAX can differentiate and transpose the solve."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from .dense import dot, eigh, largest

BALANCING_ROUNDS = 6


def solve(hessian: Array, rows: Array, top: Array, bottom: Array, sizes: Array) -> tuple[Array, Array]:
    """Solves [[H, A'], [A, 0]] [u, v] = [top, bottom], with the least norm where rows repeat or H is singular.

    `sizes` gives the natural size of each entry of u.
    """
    matrix = jnp.block([[hessian, rows.T], [rows, jnp.zeros((rows.shape[0],) * 2, rows.dtype)]])
    fixed, count = lax.stop_gradient(matrix), sizes.size
    scale = _balance(fixed, lax.stop_gradient(sizes))
    values, vectors = eigh(fixed * scale * scale[:, None])
    is_kept = jnp.abs(values) > 2 * jnp.sqrt(values.size) * jnp.finfo(values.dtype).eps * largest(values)
    inverses, vectors = jnp.where(is_kept, 1 / values, 0), vectors * scale[:, None]
    invert = lambda _, side: dot(vectors, inverses * dot(side, vectors))
    solution = lax.custom_linear_solve(
        lambda vector: dot(matrix, vector), jnp.concatenate([top, bottom]), invert, symmetric=True
    )
    return solution[:count], solution[count:]


def _balance(matrix: Array, sizes: Array) -> Array:
    """Scales every row to about unit length (Ruiz, 2001), so that the rank does not depend on units."""
    count = sizes.size
    reciprocal = lambda value: 1 / jnp.where(value > 0, value, 1)
    # The iteration alone cannot tell how large H is beside A, so each block is first scaled apart.
    columns = sizes * jnp.sqrt(reciprocal(largest(matrix[:count, :count] * sizes * sizes[:, None])))
    scale = jnp.concatenate([columns, reciprocal(largest(matrix[count:, :count] * columns, axis=1))])
    round_ = lambda _, scale: scale * jnp.sqrt(reciprocal(scale * largest(matrix * scale, axis=1)))
    return lax.fori_loop(0, BALANCING_ROUNDS, round_, scale)


def solve_definite(product: Callable[[Array], Array], side: Array) -> Array:
    """Conjugate gradients on a symmetric operator. NaN, not a wrong answer, if they do not converge."""
    eps = jnp.finfo(side.dtype).eps

    def invert(product: Callable[[Array], Array], side: Array) -> Array:
        size = largest(side)
        unit = side / jnp.where(size > 0, size, 1)
        solution = jax.scipy.sparse.linalg.cg(product, unit, tol=eps**0.75, maxiter=min(20 * side.size, 100_000))[0]
        return jnp.where(
            size > 0, jnp.where(largest(product(solution) - unit) <= eps ** (1 / 3), size * solution, jnp.nan), 0
        )

    return lax.custom_linear_solve(product, side, invert, symmetric=True)
