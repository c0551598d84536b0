"""The linear systems of the KKT conditions, solved so that JAX can differentiate and transpose the solve.

    [ H   A' ] [ d ]   [ top    ]
    [ A   0  ] [ μ ] = [ bottom ]

where d has only the free variables, and A only the active rows. A regular system takes two Cholesky factorisations, by
`range_space`. One that is singular or badly conditioned takes a generalised inverse, which finds its rank.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._xla import kernel, platforms
from .._xla.dense import dot, eigh, entry, largest, replaced_if
from . import range_space
from .range_space import Choice

# Each round of Ruiz's scaling halves the logarithm of the imbalance, so these leave a factor of 2 out of 1e19.
BALANCING_ROUNDS = 6
# A smaller system goes straight to elimination, whose few steps cost less than compiling a second solver.
SMALLEST_FACTORED = 20


class System(NamedTuple):
    """The unknowns are the n variables, then one for each of the k places of `active`."""

    hessian: Array  # (n, n) with zeros in the rows and columns of the variables that are not free
    rows: Array  # (m, n) with zeros in those columns
    active: Choice
    is_free: Array  # (n,)

    def times(self, unknowns: Array) -> Array:
        step, multipliers = jnp.split(unknowns, [len(self.hessian)])
        top = dot(self.hessian, step) + dot(self.active.spread(multipliers), self.rows)
        return jnp.concatenate([top, self.active.take(dot(self.rows, step))])

    def matrix(self) -> Array:
        rows = self.active.take(self.rows)
        return jnp.block([[self.hessian, rows.T], [rows, jnp.zeros((len(rows),) * 2, rows.dtype)]])


def solve(system: System, side: Array, sizes: Array, is_added: Array | np.ndarray) -> Array:
    """Differentiable in `system` and `side`. A singular system gets one of its solutions.

    `sizes` gives the natural size of each variable. Rows that are `is_added` help to make H positive definite.
    """
    chex.assert_shape(side, (sizes.size + system.active.rows.size,))
    fixed, sizes = lax.stop_gradient((system, sizes))

    def inverse() -> Array:
        return kernel.as_one(generalised_inverse, fixed, sizes, lane_by_lane=True)

    if side.size < SMALLEST_FACTORED:
        found = inverse()
        return lax.custom_linear_solve(system.times, side, lambda _, v: dot(found, v), lambda _, v: dot(v, found))

    attempt = _factored(fixed, is_added)

    def invert(is_transposed: bool, _: object, side: Array) -> Array:
        solution, is_accurate = attempt(side)
        is_zero = (side == 0).all()
        eliminate = lambda: dot(side, inverse()) if is_transposed else dot(inverse(), side)
        return replaced_if(~is_accurate & ~is_zero, eliminate, jnp.where(is_zero, 0, solution))

    return lax.custom_linear_solve(system.times, side, partial(invert, False), partial(invert, True))


def _factored(system: System, is_added: Array | np.ndarray) -> Callable[[Array], tuple[Array, Array]]:
    """A function that gives the solution for a side, and whether that is accurate.

    Adding A' diag(w) times the second equation to the first turns H into H + A' diag(w) A, and leaves the solution.
    """
    active = system.active
    hessian, weights = range_space.augmented(system.hessian, system.rows, is_added)
    whitened = range_space.whiten(hessian + jnp.diag(~system.is_free).astype(hessian.dtype), system.rows)
    normals = active.take(whitened.normals)
    block = range_space.factor_block(dot(normals, normals.T), active)

    def solve_once(side: Array) -> tuple[Array, Array]:
        """The solution, and its largest entry in the whitened coordinates, where all entries have one unit."""
        top, bottom = jnp.split(side, [len(hessian)])
        bottom = active.spread(bottom)
        free_step = dot(whitened.inverse, top + dot(weights * bottom, system.rows))
        multipliers = block.solve(dot(whitened.normals, free_step) - bottom / whitened.lengths)
        step = free_step - dot(multipliers, whitened.normals)
        solution = jnp.concatenate([dot(step, whitened.inverse), active.take(multipliers / whitened.lengths)])
        return solution, largest(jnp.concatenate([step, multipliers]))

    def solve_and_refine(side: Array) -> tuple[Array, Array]:
        def improve(solution: Array, _: None) -> tuple[Array, Array]:
            correction, magnitude = solve_once(side - system.times(solution))
            return solution + correction, magnitude

        solution, (magnitude, error) = lax.scan(improve, jnp.zeros_like(side), length=2)
        # Refinement squares the relative error, so this leaves two thirds of the digits or more.
        return solution, whitened.is_definite & (error <= jnp.finfo(side.dtype).eps ** (1 / 3) * magnitude)

    return solve_and_refine


def generalised_inverse(system: System, sizes: Array) -> Array:
    """Of the system's matrix, with pivots or eigenvalues that are lost in rounding taken as zero."""
    matrix = system.matrix()
    scale = _balance(matrix, sizes)
    negligible = 4 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)
    # Elimination takes a step for each unknown. An accelerator does better with one batched call, unless they are few.
    invert = partial(_by_elimination, negligible)
    if len(matrix) >= SMALLEST_FACTORED:
        invert = partial(platforms.choose, invert, partial(_by_eigenvalues, negligible))
    return invert(matrix * scale * scale[:, None]) * scale * scale[:, None]


def _by_eigenvalues(negligible: float, matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return dot(vectors * jnp.where(jnp.abs(values) > negligible * largest(values), 1 / values, 0), vectors.T)


class _Elimination(NamedTuple):
    table: Array  # (k, 2k) the matrix beside the identity, under the row operations so far
    is_open: Array  # (k,) the rows that have not been a pivot's
    pivot_rows: Array  # (k,) for each column, the row of its pivot, or -1


def _by_elimination(negligible: float, matrix: Array) -> Array:
    """Gauss-Jordan elimination with complete pivoting. Unknowns that the system leaves open come out as zero."""
    count = len(matrix)
    index = jnp.arange(count)

    def eliminate(_: Array, old: _Elimination) -> _Elimination:
        candidates = jnp.where(old.is_open[:, None] & (old.pivot_rows < 0), jnp.abs(old.table[:, :count]), 0)
        row = jnp.argmax(candidates.max(1))
        column = jnp.argmax(entry(candidates, row))
        is_found = entry(entry(candidates, row), column) > negligible
        pivot_row = entry(old.table, row) / entry(entry(old.table, row), column)
        others = old.table - entry(old.table, column, axis=1)[:, None] * pivot_row
        return _Elimination(
            table=jnp.where(is_found, jnp.where((index == row)[:, None], pivot_row, others), old.table),
            is_open=old.is_open & ~(is_found & (index == row)),
            pivot_rows=jnp.where(is_found & (index == column), row, old.pivot_rows),
        )

    table = jnp.concatenate([matrix, jnp.eye(count, dtype=matrix.dtype)], axis=1)
    last = lax.fori_loop(0, count, eliminate, _Elimination(table, index >= 0, -jnp.ones_like(index)))
    return jnp.where(last.pivot_rows[:, None] >= 0, last.table[last.pivot_rows, count:], 0)


def _balance(matrix: Array, sizes: Array) -> Array:
    """Scales every row to about unit length (Ruiz, 2001), so that the rank does not depend on units."""
    count = sizes.size

    def reciprocal(value: Array) -> Array:
        return 1 / jnp.where(value > 0, value, 1)

    def one_round(_: Array, scale: Array) -> Array:
        return scale * jnp.sqrt(reciprocal(scale * largest(matrix * scale, axis=1)))

    # The iteration alone cannot tell how large H is beside A, so each block is first scaled apart.
    columns = sizes * jnp.sqrt(reciprocal(largest(matrix[:count, :count] * sizes * sizes[:, None])))
    scale = jnp.concatenate([columns, reciprocal(largest(matrix[count:, :count] * columns, axis=1))])
    return lax.fori_loop(0, BALANCING_ROUNDS, one_round, scale)
