"""Sequential quadratic programming with a line search (Nocedal and Wright, 2006, chapter 18)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.method import Context, Report, State, Traits
from .._core.problem import Point, Problem
from .._core.scales import constraint_rounding, objective_change
from .._numerics import qp
from .._numerics.dense import dot, largest, select
from .._searches.search import Line, LineSearch, Sample, blank_line
from . import subproblem
from .curvature import Curvature, Model, Move, blank_model
from .merit import Merit

# The first cap on the multipliers, in units of the objective's scale over the constraint's.
FIRST_PENALTY = 1e3
# It grows by this while a step leaves more than the share below of the linearised violation.
PENALTY_GROWTH, ENOUGH_FEASIBILITY = 10.0, 0.9
# The trust radius is this multiple of the last step, after a step that the search cut and after one that it did not.
RADIUS_AFTER_CUT, RADIUS_AFTER_FULL = 2.0, 4.0
LEAST_RADIUS = 0.1


class Path(NamedTuple):
    """The trial points are x + length direction + length² bend."""

    direction: Array  # (n,)
    bend: Array  # (n,) the second-order correction
    length: Array
    line: Line
    search: Any
    untried: Array  # no trial has been judged yet


class Memory(NamedTuple):
    model: Model
    path: Path
    weights: Any  # of the merit
    active: Array  # (m + n,) in the last QP
    penalty: Array
    radius: Array  # relative to each variable's size
    decrement: Array


@dataclass(frozen=True)
class Iteration:
    """The parts that `karush.SQP` names, joined into a method."""

    curvature: Curvature
    search: LineSearch
    merit: Merit
    trust_radius: float | str | None
    feasible_trials: bool

    @property
    def traits(self) -> Traits:
        return Traits("nonlinear", reduction=self.curvature.reduction, feasible_trials=self.feasible_trials)

    def factor(self, memory: Memory) -> Array:
        return memory.model.factor

    def init(self, problem: Problem, factor: Array | None) -> Memory:
        line, zeros = blank_line(problem.dtype), jnp.zeros(problem.size, problem.dtype)
        path = Path(zeros, zeros, line.first, line, self.search.init(line), jnp.bool_(False))
        active = jnp.zeros(problem.rows + problem.size, bool)
        return Memory(
            blank_model(problem, factor), path, self.merit.init(problem), active, line.first, line.first, line.first
        )

    def step(self, problem: Problem, state: State, trial: Point, context: Context) -> tuple[State, Report]:
        memory, path = state.memory, state.memory.path
        verdict = self.search.judge(path.line, path.search, path.length, self._sample(problem, state, trial, context))
        accepted = context.fresh | (verdict.accepted & context.finite)
        point = select(accepted, trial, state.point)
        move = Move(state.point, trial, state.multipliers, memory.active, path.length, verdict.complete)
        model = select(accepted, self.curvature.update(problem, memory.model, move, context), memory.model)

        # One QP serves a new iterate, and the correction of a step that the constraints' curvature spoiled.
        corrects, shifted = self._correction(problem, state, trial, context)
        corrects &= ~accepted
        penalty = jnp.where(
            context.fresh, FIRST_PENALTY * jnp.float32(100) ** jnp.minimum(context.restarts, 3), memory.penalty
        )
        caps = penalty * context.scales.objective / context.scales.constraints
        posed, factor = self.merit.augment(problem, memory.weights, point, model.factor, context)
        posed = posed._replace(constraints=jnp.where(accepted, point.constraints, shifted))
        solution = subproblem.solve(problem, posed, factor, caps, context, memory.active, accepted | corrects)

        advanced = self._advance(problem, state, point, model, solution, penalty, caps, context)
        bend = solution.step - path.direction
        sizes = context.scales.sizes(point.x)
        corrects &= path.length * largest(bend / sizes) <= largest(path.direction / sizes)
        shortened = path._replace(length=verdict.length, search=verdict.memory)
        path = select(corrects, path._replace(bend=bend), shortened)._replace(untried=jnp.bool_(False))
        state = select(accepted, advanced, state._replace(memory=memory._replace(path=path)))

        path = state.memory.path
        proposal = problem.move(point.x, path.length * path.direction + path.length**2 * path.bend)
        stuck = jnp.where(accepted, ~(path.line.first > path.line.shortest), verdict.failed & ~corrects)
        return state._replace(proposal=proposal), Report(accepted, stuck, path.direction, state.memory.decrement)

    def _sample(self, problem: Problem, state: State, trial: Point, context: Context) -> Sample:
        """The merit at the trial point."""
        point, path = state.point, state.memory.path
        tangent = path.direction + 2 * path.length * path.bend
        change, slope = objective_change(point, trial, context.scales), dot(trial.gradient, tangent)
        if problem.rows:
            price = lambda constraints: self.merit.price(
                problem, state.memory.weights, constraints, jnp.zeros_like(constraints)
            )
            prices, rates = jax.jvp(price, (trial.constraints,), (dot(trial.jacobian, tangent),))
            noise = 4 * jnp.abs(state.multipliers) * constraint_rounding(point)
            change, slope = change + (prices - price(point.constraints) - noise).sum(), slope + rates.sum()
        return Sample(jnp.where(context.finite, change, jnp.inf), slope)

    def _correction(self, problem: Problem, state: State, trial: Point, context: Context) -> tuple[Array, Array]:
        """Whether a second-order correction may save this step, and the constraint values that ask the QP for it."""
        point, path = state.point, state.memory.path
        if not problem.functions:
            return jnp.bool_(False), point.constraints
        linearised = point.constraints + dot(point.jacobian, trial.x - point.x)
        price = lambda constraints: self.merit.price(problem, state.memory.weights, constraints, 0).sum()
        lagrangian = trial.value - point.value - dot(state.multipliers, trial.constraints - linearised)
        saves = context.finite & (lagrangian + price(linearised) - price(point.constraints) < 0)
        return path.untried & saves, point.constraints + (trial.constraints - linearised) / path.length**2

    def _advance(
        self,
        problem: Problem,
        state: State,
        point: Point,
        model: Model,
        solution: qp.Solution,
        penalty: Array,
        caps: Array,
        context: Context,
    ) -> State:
        """The state at a new iterate, ready to search along the QP's step."""
        memory, direction, sizes = state.memory, solution.step, context.scales.sizes(point.x)
        multipliers, rates = solution.multipliers[: problem.rows], dot(point.jacobian, direction)
        weights = self.merit.reweigh(problem, memory.weights, point, multipliers, caps, context)
        decrement = dot(solution.whitened, solution.whitened)
        slope = dot(point.gradient, direction) + self.merit.promise(problem, weights, point, rates, context)

        left, had = (dot(caps, problem.violations(values)) for values in (point.constraints + rates, point.constraints))
        is_capped = (jnp.abs(multipliers) >= caps).any()
        penalty = jnp.where(
            is_capped & (left > ENOUGH_FEASIBILITY * had), jnp.minimum(PENALTY_GROWTH * penalty, 1e12), penalty
        )

        taken = largest((point.x - state.point.x) / context.scales.sizes(state.point.x))
        was_cut = memory.path.length < memory.path.line.first
        radius = jnp.maximum(jnp.where(was_cut, RADIUS_AFTER_CUT, RADIUS_AFTER_FULL) * taken, LEAST_RADIUS)
        radius = jnp.where(context.fresh, jnp.inf, radius)
        reach = largest(direction / sizes)
        longest = jnp.where(reach > radius, radius / reach, 1)
        shortest = problem.eps / 2 / largest(direction / jnp.maximum(jnp.abs(point.x), problem.eps * sizes))
        line = Line(
            jnp.minimum(slope, -decrement / 2), longest, jnp.maximum(shortest, problem.eps / reach * 0.01), longest
        )
        path = Path(direction, jnp.zeros_like(direction), line.first, line, self.search.init(line), jnp.bool_(True))

        multipliers = multipliers - jnp.where(solution.active[: problem.rows], model.normal_weights * rates, 0)
        multipliers = jnp.where(problem.is_equality, multipliers, jnp.maximum(multipliers, 0))
        return State(
            point, multipliers, point.x, Memory(model, path, weights, solution.active, penalty, radius, decrement)
        )
