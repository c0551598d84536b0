"""The iteration of the methods with no line search: try a step, and let its gain set the radius of the next.

    d = a step that lowers the model g'd + d'Bd / 2 within |scale * d| <= radius
    ratio = (f(x + d) - f(x)) / (g'd + d'Bd / 2)
    x moves if ratio > 1e-4; the radius shrinks if ratio <= 1/4, and grows if ratio > 3/4

A start that breaks the linear constraints first steps to the minimiser of the model on them. From then on every
trial is feasible, so the objective alone judges it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from ..._driver.method import Context, Method, Report, State, Traits
from ..._linalg.trust_steps import norm
from ..._problem.problem import Point, Problem, Reduction
from ..._verdict.scales import objective_change
from ..._verdict.tolerances import half_precision
from ..._xla.dense import dot, largest, select
from ..shared.curvature import Move
from . import polytope

# A step is accepted if it gains this share of what the model predicts (Moré, 1978).
ACCEPTABLE = 1e-4
# With no more than this share, the radius shrinks.
FAIR = 0.25
# With more than this share, it grows.
GOOD = 0.75
# After a poor step, a parabola along it picks the next radius between these shares of its length.
LEAST_CUT = 0.1
MOST_CUT = 0.5
# After a good step, the radius is at least this multiple of its length.
RADIUS_GROWTH = 2.0
# A refused step this far below the rounding of every variable's size leaves nothing to try.
NEGLIGIBLE = 0.01


class Plan(NamedTuple):
    """What a rule proposes."""

    step: Array  # (n,) feasible, if the iterate is
    length: Array  # what the next radius is a multiple of
    share: Array  # of the model's own minimiser, roughly
    restoring: Array  # (n,) the step onto the constraints
    multipliers: Array  # (m,)
    active: Array  # (m + n,) the rows, then the bounds
    decrement: Array  # g' inv(B) g along the active constraints
    solved: Array  # false if the QP behind the step failed


class Rule(Protocol):
    """A quadratic model and a way to step on it. The model has a field `scale`, which turns the region into a ball."""

    @property
    def reduction(self) -> Reduction: ...

    @property
    def uses_hessian(self) -> bool: ...

    def blank(self, problem: Problem, factor: Array | None) -> Any: ...

    def update(self, problem: Problem, model: Any, move: Move, context: Context) -> Any:
        """The model at a new iterate. The costly work belongs here, since refused trials skip it."""

    def plan(self, problem: Problem, point: Point, model: Any, radius: Array, untried: Array, context: Context) -> Plan:
        """`untried` is true until a trial from this iterate has been refused."""

    def curvature(self, model: Any, step: Array) -> Array:
        """d'Bd."""

    def factor(self, model: Any) -> Array | None: ...


class Memory(NamedTuple):
    model: Any
    length: Array  # this and the next two are those of the plan being tried
    share: Array
    active: Array
    radius: Array
    restoring_share: Array  # the share of the restoring step being tried; zero at a feasible iterate


@dataclass(frozen=True)
class TrustIteration(Method):
    rule: Rule
    initial_radius: float

    @property
    def traits(self) -> Traits:
        return Traits("linear", reduction=self.rule.reduction, uses_hessian=self.rule.uses_hessian)

    def factor(self, memory: Memory) -> Array | None:
        return self.rule.factor(memory.model)

    def init(self, problem: Problem, factor: Array | None) -> Memory:
        zero = jnp.zeros((), problem.dtype)
        active = jnp.zeros(problem.rows + problem.size, bool)
        model = self.rule.blank(problem, factor)
        return Memory(model=model, length=zero, share=zero, active=active, radius=zero, restoring_share=zero)

    def step(self, problem: Problem, state: State, trial: Point, context: Context) -> tuple[State, Report]:
        memory = state.memory
        gained, radius = self._judge(state, trial, context)
        was_restoring = memory.restoring_share > 0
        accepted = context.fresh | (context.finite & (gained | was_restoring))
        point = select(accepted, trial, state.point)
        move = Move(state.point, trial, state.multipliers, memory.active, memory.share, True)
        model = lax.cond(accepted, lambda: self.rule.update(problem, memory.model, move, context), lambda: memory.model)

        sizes = context.scales.sizes(point.x)
        first = self.initial_radius * norm(jnp.where(problem.lower == problem.upper, 0, model.scale * sizes))
        radius = jnp.where(context.fresh | was_restoring, first, radius)
        plan = self.rule.plan(problem, point, model, radius, accepted, context)

        step = plan.step
        restoring_share = memory.restoring_share
        is_inconsistent = jnp.bool_(False)
        if problem.rows:
            is_outside = polytope.is_outside(problem, point, context)
            restoring_share = jnp.where(is_outside, jnp.where(accepted, 1, MOST_CUT * restoring_share), 0)
            step = jnp.where(is_outside, restoring_share * plan.restoring, step)
            is_inconsistent = is_outside & ~_restores(problem, point, step, context)
        proposal = problem.move(point.x, step)
        is_negligible = (proposal == point.x).all() | (~accepted & (largest(step / sizes) < NEGLIGIBLE * problem.eps))
        stuck = is_inconsistent | is_negligible | ~jnp.isfinite(step).all()

        # The gain must be measurable, or the rounding errors in a singular Hessian would pass for a saddle.
        floor = half_precision(problem.eps) * norm(model.scale * step) ** 2
        floor += problem.eps * context.scales.capped_objective
        report = Report(
            moved=accepted,
            stuck=stuck,
            direction=step,
            decrement=plan.decrement,
            unsettled=self.rule.curvature(model, step) < -floor,
            subproblem_failed=~plan.solved,
        )
        memory = Memory(
            model=model,
            length=plan.length,
            share=plan.share,
            active=plan.active,
            radius=radius,
            restoring_share=restoring_share,
        )
        return State(point=point, multipliers=plan.multipliers, proposal=proposal, memory=memory), report

    def _judge(self, state: State, trial: Point, context: Context) -> tuple[Array, Array]:
        """Whether the trial gained enough of what the model promised, and the next radius."""
        point = state.point
        memory = state.memory
        step = trial.x - point.x
        # Rounding moves the step across the active rows, which changes f by λ'A d. That is no part of the gain.
        drift = dot(polytope.balanced_gradient(point, state.multipliers, context), step)
        slope = dot(point.gradient, step) - drift
        change = objective_change(point, trial, context.scales) - drift
        predicted = slope + self.rule.curvature(memory.model, step) / 2
        ratio = jnp.where(context.finite & (predicted < 0), change / predicted, 0)

        # The minimum of the parabola with this slope at 0 and this change at 1.
        vertex = slope / (2 * (slope - change))
        shrunk = jnp.where(vertex > LEAST_CUT, jnp.minimum(vertex, MOST_CUT), LEAST_CUT) * memory.length
        grown = jnp.where(ratio > GOOD, jnp.maximum(memory.radius, RADIUS_GROWTH * memory.length), memory.radius)
        return ratio > ACCEPTABLE, jnp.where(ratio > FAIR, grown, jnp.minimum(memory.radius, shrunk))


def _restores(problem: Problem, point: Point, step: Array, context: Context) -> Array:
    """False where the constraints are inconsistent, and the point already breaks them as little as it can."""
    total = lambda values: (problem.violations(values) / context.scales.constraints).sum()
    linearised = point.constraints + point.jacobian.times(step)
    return total(linearised) < (1 - half_precision(problem.eps)) * total(point.constraints)
