"""The directions that an examination probes, each conjugate to those before it under the measured curvature.

With H the Hessian of the Lagrangian, directions are conjugate if d_i' H d_j = 0. A probe along d gives y = H d as a
change of the gradient, and Gram-Schmidt makes each later direction p conjugate to d:

    p  <-  p - (p . y) / (d . y) d

So a flat direction is measured by a long probe of its own, and is not lost in the rounding of a steep one (Nocedal and
Wright, 2006, section 5.1).
"""

from enum import IntEnum
from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._linalg import null_space
from .._problem.problem import Problem
from .._xla.dense import dot, entry, largest
from .doubts import Candidate
from .tolerances import RESOLUTION

# A multiplier that is below this share of the terms that cancel in it may have the wrong sign.
UNSURE_MULTIPLIER = 0.01
# The conjugate gradient method has found the Newton step once its residual has fallen to this share.
SOLVED_RESIDUAL = 1e-4
# Up to this many variables, `scatter` is a constant of the program. Beyond it, it is computed.
LARGEST_CONSTANT = 4096


class Directions(Protocol):
    def started(self, problem: Problem, candidate: Candidate) -> Self:
        """Before the first direction."""

    def following(self, candidate: Candidate) -> tuple[Self, Array, Array]:
        """Chooses the next direction, and says whether there is one."""

    def slope(self, candidate: Candidate, direction: Array) -> Array:
        """Of f along the chosen direction, after the Newton steps along those before it."""

    def is_one_sided(self) -> Array:
        """Whether the chosen direction leaves a constraint or a bound, so that only its positive side is feasible."""

    def conjugated(self, direction: Array, change: Array) -> tuple[Array, Array]:
        """The direction less its parts along the earlier ones, and the curvature that was due to those parts."""

    def closed(self, direction: Array, change: Array, curvature: Array) -> Self:
        """Records that the gradient changes by `change` along `direction`. An infinite `curvature` was not measured."""


class Role(IntEnum):
    """Of a row of a `Basis`. A higher role comes first."""

    FREE = 0  # it keeps every active constraint, and has yet to be probed
    ONE_SIDED = 1  # it leaves one inequality or bound, and keeps the others
    CLOSED = 2  # it has been probed, or would break an equality


class Basis(NamedTuple):
    """All n directions. Each active constraint changes along one of them, and is constant along the others."""

    rows: Array  # (n, n)
    roles: Array  # (n,)
    curvatures: Array  # (n,) infinite unless measured
    reactions: Array  # (n,) the slope of f along each row that the multiplier of its own constraint balances
    chosen: Array

    @staticmethod
    def blank(problem: Problem) -> "Basis":
        zeros = jnp.zeros(problem.size, problem.dtype)
        return Basis(zeros + zeros[:, None], zeros.astype(jnp.int32), zeros, zeros, jnp.int32(0))

    def started(self, problem: Problem, candidate: Candidate) -> "Basis":
        roles = jnp.full(problem.size, Role.FREE, jnp.int32)
        if problem.bounded:
            roles = jnp.where(_stays_on_bound(candidate), Role.ONE_SIDED.value, roles)
            roles = jnp.where(problem.lower == problem.upper, Role.CLOSED.value, roles)
        units = candidate.inward * candidate.sizes
        # The equalities go first, so that a one-sided row keeps them.
        kinds = jnp.where(candidate.multipliers > 0, Role.ONE_SIDED.value, Role.FREE.value)
        kinds = jnp.where(problem.is_equality, Role.CLOSED.value, kinds).astype(jnp.int32)
        normals = candidate.point.jacobian.matrix * units
        found = null_space.split(normals, kinds, roles == Role.FREE.value, RESOLUTION * problem.eps)
        basis = self._replace(
            rows=found.rows * units,
            roles=jnp.maximum(roles, found.of_owners(kinds)),
            curvatures=jnp.full_like(units, jnp.inf),
            reactions=found.of_owners(candidate.multipliers) * found.rates,
        )
        # A product of variables is flat along each axis at zero, so each direction gets a part of all the others.
        is_mixed = (basis.roles == Role.FREE.value) & candidate.stationary
        common = dot(jnp.where(is_mixed, abs(scatter(problem)) / 2, 0), basis.rows)
        return basis._replace(rows=basis.rows + jnp.where(is_mixed[:, None], common, 0))

    def following(self, candidate: Candidate) -> tuple["Basis", Array, Array]:
        """The free rows come first. The slope along a one-sided row is then its multiplier after the Newton step."""
        terms = self.rows * candidate.gradient
        is_unsure = (terms - UNSURE_MULTIPLIER * jnp.abs(terms)).sum(1) + self.reactions < 0
        is_free = self.roles == Role.FREE.value
        ranks = jnp.where(is_free, 2 + candidate.suspect, (self.roles == Role.ONE_SIDED.value) & is_unsure)
        chosen = lax.argmax(ranks, 0, jnp.int32)
        return self._replace(chosen=chosen), entry(self.rows, chosen), entry(ranks, chosen) > 0

    def slope(self, candidate: Candidate, direction: Array) -> Array:
        return dot(candidate.gradient, direction) + entry(self.reactions, self.chosen)

    def is_one_sided(self) -> Array:
        return entry(self.roles, self.chosen) == Role.ONE_SIDED.value

    def conjugated(self, direction: Array, change: Array) -> tuple[Array, Array]:
        couplings = dot(self.rows, change)
        shares = couplings / self.curvatures
        return direction - dot(shares, self.rows), dot(shares, couplings)

    def closed(self, direction: Array, change: Array, curvature: Array) -> "Basis":
        is_chosen = jnp.arange(direction.size) == self.chosen
        is_kept = (self.roles == Role.CLOSED.value) | (curvature == jnp.inf)
        shares = jnp.where(is_kept, 0, dot(self.rows, change) / curvature)
        return self._replace(
            rows=jnp.where(is_chosen[:, None], direction, self.rows - shares[:, None] * direction),
            roles=jnp.where(is_chosen, Role.CLOSED.value, self.roles),
            curvatures=jnp.where(is_chosen, curvature, self.curvatures),
        )


class Krylov(NamedTuple):
    """The directions of the conjugate gradient method, for many variables with bounds alone. It stores vectors."""

    residual: Array  # (n,) the gradient after the Newton steps so far
    direction: Array  # (n,) the last one
    square: Array  # of the scaled residual that gave that direction
    first_square: Array
    free: Array  # (n,)

    @staticmethod
    def blank(problem: Problem) -> "Krylov":
        zeros = jnp.zeros(problem.size, problem.dtype)
        zero = jnp.zeros((), problem.dtype)
        return Krylov(zeros, zeros, zero, zero, zeros > 0)

    def started(self, problem: Problem, candidate: Candidate) -> "Krylov":
        stays = _stays_on_bound(candidate) & (candidate.gradient * candidate.inward >= 0)
        free = ~stays & (problem.lower < problem.upper)
        # A stationary point has no gradient to start from, so a made-up one pushes the suspects inwards.
        made_up = -candidate.inward * candidate.suspect * abs(scatter(problem)) / candidate.sizes
        residual = jnp.where(free, jnp.where(candidate.stationary, made_up, candidate.gradient), 0)
        square = ((residual * candidate.sizes) ** 2).sum()
        return Krylov(residual, jnp.zeros_like(residual), square, square, free)

    def following(self, candidate: Candidate) -> tuple["Krylov", Array, Array]:
        """Fletcher and Reeves's recurrence, preconditioned by the squares of the variables' sizes."""
        scaled = self.residual * candidate.sizes
        square = dot(scaled, scaled)
        direction = square / self.square * self.direction - scaled * candidate.sizes
        is_solved = (jnp.abs(self.residual) <= candidate.allowed).all() & ~candidate.stationary
        exists = (square > SOLVED_RESIDUAL**2 * self.first_square) & ~is_solved
        normalised = direction / largest(direction / candidate.sizes)
        return self._replace(direction=direction, square=square), normalised, exists

    def slope(self, candidate: Candidate, direction: Array) -> Array:
        return dot(jnp.where(candidate.stationary, candidate.gradient, self.residual), direction)

    def is_one_sided(self) -> Array:
        return jnp.bool_(False)

    def conjugated(self, direction: Array, change: Array) -> tuple[Array, Array]:
        return direction, jnp.zeros((), direction.dtype)

    def closed(self, direction: Array, change: Array, curvature: Array) -> "Krylov":
        residual = self.residual - dot(self.residual, direction) / curvature * change
        # The recurrence cannot pass a flat direction, which shows that nothing steeper is left in the residual.
        return self._replace(residual=jnp.where(self.free & (curvature < jnp.inf), residual, 0))


def _stays_on_bound(candidate: Candidate) -> Array:
    """(n,) A bound with no multiplier does not count as active in the search for negative curvature."""
    return candidate.on_bound & ~(candidate.stationary & candidate.suspect)


def scatter(problem: Problem) -> Array:
    """(n,) a fixed direction with no symmetry. Its entries differ in size, and lie between 1/2 and 1."""
    numpy = np if problem.size <= LARGEST_CONSTANT else jnp
    wave = numpy.sin(2.4 * numpy.arange(1, problem.size + 1, dtype=problem.dtype))
    return jnp.asarray((wave + numpy.sign(wave)) / 2)
