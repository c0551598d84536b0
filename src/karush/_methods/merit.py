"""Merit functions: the objective plus a price on the constraints, which a step must lower."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from .._core.method import Context
from .._core.problem import Point, Problem
from .._numerics.dense import dot
from .subproblem import ignored_violations

# A weight exceeds its multiplier by this factor, so that a step towards feasibility alone is downhill.
WEIGHT_MARGIN = 1.1


class Merit(Protocol):
    def init(self, problem: Problem) -> Any:
        """Blank weights."""

    def augment(
        self, problem: Problem, weights: Any, point: Point, factor: Array, context: Context
    ) -> tuple[Point, Array]:
        """The gradient (within the point) and the factor that the QP should use."""

    def reweigh(
        self, problem: Problem, weights: Any, point: Point, multipliers: Array, caps: Array, context: Context
    ) -> Any:
        """Weights for which the QP's step from `point` is downhill."""

    def price(self, problem: Problem, weights: Any, constraints: Array, ignored: Array) -> Array:
        """(m,) what each constraint adds to the objective."""

    def promise(self, problem: Problem, weights: Any, point: Point, rates: Array, context: Context) -> Array:
        """The slope of the total price as the constraints change at `rates`, or an upper bound on it."""


@dataclass(frozen=True)
class ExactPenalty:
    """The l1 merit, with the weights of Powell (1978)."""

    def init(self, problem: Problem) -> Array:
        return jnp.zeros(problem.rows, problem.dtype)

    def augment(
        self, problem: Problem, weights: Array, point: Point, factor: Array, context: Context
    ) -> tuple[Point, Array]:
        return point, factor

    def reweigh(
        self, problem: Problem, weights: Array, point: Point, multipliers: Array, caps: Array, context: Context
    ) -> Array:
        needed = WEIGHT_MARGIN * jnp.abs(multipliers)
        return jnp.minimum(jnp.where(context.fresh, needed, jnp.maximum(needed, (weights + needed) / 2)), caps)

    def price(self, problem: Problem, weights: Array, constraints: Array, ignored: Array) -> Array:
        return weights * jnp.maximum(problem.violations(constraints) - ignored, 0)

    def promise(self, problem: Problem, weights: Array, point: Point, rates: Array, context: Context) -> Array:
        return dot(weights, problem.violations(point.constraints + rates) - problem.violations(point.constraints))
