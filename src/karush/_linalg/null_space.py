"""The moves that keep some linear constraints, and for each constraint the shortest move that changes it alone.

It starts from the rows of the identity, and takes the constraints one at a time. With a the next normal, Z the rows
that span the null space so far, and r = Z a:

    u = Z'r / |r|                         the unit move in that space along which the constraint rises fastest
    Z  <-  the rest of Z, reflected       a Householder reflection turns its pivot row into u, which then leaves Z
    y  <-  y - (y . a) / |r| u            for every other row y, so that it keeps this constraint too

So Z stays orthonormal, and the rows that have left it are, up to their lengths, the columns of the pseudo-inverse
(Nocedal and Wright, 2006, section 15.3).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._xla.dense import dot, entry, largest


class Split(NamedTuple):
    """A basis of all n directions. A variable that was not free keeps a row, which moves it by 1."""

    rows: Array  # (n, n)
    is_null: Array  # (n,) the row keeps every constraint, and moves only free variables
    owners: Array  # (n,) the one constraint that changes along the row, or -1
    rates: Array  # (n,) positive: how fast it does

    @property
    def null_rows(self) -> Array:
        """(n, n) Z, padded with zeros."""
        return jnp.where(self.is_null[:, None], self.rows, 0)

    def ownership(self, count: int) -> Array:
        """(n, m) true where a row belongs to a constraint, of which there are `count`."""
        return self.owners[:, None] == jnp.arange(count)

    def of_owners(self, values: Array) -> Array:
        """(n,) for each row, its constraint's entry of the (m,) `values`, or zero."""
        return jnp.where(self.ownership(values.size), values, 0).sum(1, dtype=values.dtype)

    def move(self, changes: Array) -> Array:
        """(n,) the shortest move of the free variables that changes the independent constraints by (m,) `changes`."""
        return dot(self.of_owners(changes) / self.rates, self.rows)


class _Turn(NamedTuple):
    found: Split
    waiting: Array  # (m,) the priorities of the constraints that are still to be taken


def split(normals: Array, priorities: Array, is_free: Array, dependence: float) -> Split:
    """Takes the (m, n) `normals` in the order of falling `priorities`, and leaves out those whose priority is zero.

    A normal with no more than the share `dependence` outside the span of those before it changes nothing.
    """
    count, size = normals.shape
    index = jnp.arange(size, dtype=jnp.int32)
    whole = Split(jnp.eye(size, dtype=normals.dtype), is_free, jnp.full_like(index, -1), jnp.ones(size, normals.dtype))
    if not count:
        return whole

    def take_next(turn: _Turn) -> _Turn:
        old = turn.found
        constraint = lax.argmax(turn.waiting, 0, jnp.int32)
        normal = entry(normals, constraint)
        # Its largest free entry is scaled to 1, so that no square overflows.
        magnitude = largest(jnp.where(is_free, normal, 0))
        rates = dot(old.rows, normal) / magnitude
        null_rates = jnp.where(old.is_null, rates, 0)
        length = jnp.sqrt(dot(null_rates, null_rates))
        is_independent = length > dependence
        place = lax.argmax(jnp.abs(null_rates), 0, jnp.int32)
        pivot = entry(null_rates, place)
        steepest = dot(null_rates, old.rows) / length
        reflection = (steepest + jnp.sign(pivot) * entry(old.rows, place)) / (length + jnp.abs(pivot))
        rows = old.rows - rates[:, None] * jnp.where(old.is_null[:, None], reflection, steepest / length)
        is_pivot = is_independent & (index == place)
        new = Split(
            rows=jnp.where(is_pivot[:, None], steepest, jnp.where(is_independent, rows, old.rows)),
            is_null=old.is_null & ~is_pivot,
            owners=jnp.where(is_pivot, constraint, old.owners),
            rates=jnp.where(is_pivot, length * magnitude, old.rates),
        )
        return _Turn(new, jnp.where(jnp.arange(count) == constraint, 0, turn.waiting))

    first = _Turn(whole, priorities.astype(jnp.int32))
    return lax.while_loop(lambda turn: (turn.waiting > 0).any(), take_next, first).found
