"""One pass of the method (the paper's algorithm A).

1. Judge the trial point: accept it, or refuse it.
2. Choose the problem: start afresh, enter or leave restoration, or update the barrier parameter.
3. Propose the next trial: a shorter one along the same step, or the first along a new Newton step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._driver.method import Context, Method, Report, State, Traits
from ..._problem import newton
from ..._problem.problem import Point, Problem
from ..._verdict.tolerances import half_precision
from ..._xla.dense import Tree, dot, select
from ..recognition import is_quadratic_program
from . import barrier, filter, measures, quadratic, restoration, search, start, warm_start
from .gaps import Layout, pushed_inside
from .memory import Memory, Phase, blank
from .step import Equations, Metric, can_predict, newton_step

# Pairs of a condition and what to compute if it holds.
Cases = list[tuple[Array | bool, Callable[[], Tree]]]

# A run is stuck after this many failed searches in a row.
MOST_FAILURES = 4
# Or after this many flat steps in a row, whose slopes are within the rounding of the merit.
MOST_FLAT_STEPS = 4
# After so many of those steps the verdict may rest on the next, so it is solved for more tightly.
TIGHT_AFTER = 2


@dataclass(frozen=True)
class InteriorPoint(Method):
    """A primal-dual interior-point method for large constrained problems. It finds their structure itself.

    It takes sparse problems, such as trajectories and grids, and wide ones with up to about a hundred dense
    constraints. It has no settings, and `method=None` picks it where it is the faster.
    """

    @property
    def traits(self) -> Traits:
        return Traits("nonlinear", dense=False, patience=15)

    def first_point(self, problem: Problem, x: Array, is_warm: Array) -> Array:
        return jnp.where(is_warm, x, pushed_inside(problem, x))

    def init(self, problem: Problem, factor: Array | None) -> Memory:
        if problem.structure is None:
            raise ValueError(
                "InteriorPoint cannot be part of another method. Pass it alone, as method=InteriorPoint()."
            )
        return blank(Layout(problem))

    def step(self, problem: Problem, state: State, trial: Point, context: Context) -> tuple[State, Report]:
        layout = Layout(problem)
        memory, outcome = _judge(layout, state.memory, state.point, trial, context)
        point = select(context.fresh | outcome.accepted, trial, state.point)
        memory, upcoming = _choose_problem(layout, memory, state, point, outcome, context)
        latest = lax.cond(
            outcome.accepted | outcome.starts | outcome.corrects | outcome.retries | outcome.failed,
            lambda: _new_step(layout, memory, point, outcome, context, upcoming),
            lambda: search.shorten(memory),
        )
        # Restoration's multipliers are reported magnified. Then ∇f is lost in ∇f - J'y, and the verdict sees the slope
        # of the violation alone, from which it can prove infeasibility.
        multipliers = latest.iterate.multipliers / jnp.where(latest.is_restoring, half_precision(problem.eps), 1)
        moved = context.fresh | (outcome.accepted & (trial.x != state.point.x).any())
        return State(point, multipliers, latest.search.trial.x, latest), _report(layout, latest, point, context, moved)


class _Outcome(NamedTuple):
    """Of a trial point. If none of the five flags is set, the step is shortened."""

    accepted: Array
    starts: Array  # the method begins afresh
    corrects: Array  # a second-order correction comes next (section 2.4)
    retries: Array  # a plain Newton step takes the place of Mehrotra's
    failed: Array  # the search has run out of trials
    violation: Array  # at the iterate, after this trial
    errors: measures.Errors  # at the trial point
    residuals: Array  # (m,) likewise


class _NextStep(NamedTuple):
    """Which kind of step comes next."""

    estimates: Array  # it is a start, so it estimates the multipliers
    is_warm: Array  # that start has multipliers already


def _judge(layout: Layout, memory: Memory, before: Point, trial: Point, context: Context) -> tuple[Memory, _Outcome]:
    phase = memory.phase
    last = memory.search
    sizes = context.scales.sizes(trial.x)
    candidate = lax.cond(
        memory.is_restoring,
        lambda: restoration.completed(layout, memory, trial, last.trial),
        lambda: search.completed(layout, memory, trial, sizes),
    )
    here = measures.merit(layout, memory, before, memory.iterate.gaps)
    there = measures.merit(layout, memory, trial, candidate.gaps)
    rounding = measures.merit_rounding(layout, memory, before)
    errors = measures.errors(layout, memory, trial, candidate, sizes)
    passes, new_filter = filter.judge(
        memory.filter, here, there, last.slope, last.length, context.scales.objective, rounding
    )
    # A convex quadratic program is its own model, so the adaptive mode's test of the error is safeguard enough.
    passes |= last.is_mehrotra & memory.is_convex
    tests = {
        Phase.SEARCH: passes,
        Phase.RESTORE: filter.armijo_holds(here, there, last.slope * last.length, rounding),
        Phase.GUESS: warm_start.is_on_course(memory.guess, errors.largest, context.tol),
    }
    accepted = context.finite & jnp.select([phase == each for each in tests], list(tests.values()), True)
    starts = context.fresh | (phase == Phase.JUMP) | ((phase == Phase.GUESS) & ~accepted)
    is_refused = ~accepted & ~starts
    retries = is_refused & last.is_mehrotra
    # The constraints' curvature has spoiled the step, which was to lower the violation.
    is_curved = (there.violation >= here.violation) & (there.violation > 0) & (there.violation < new_filter.ceiling)
    outcome = _Outcome(
        accepted=accepted,
        starts=starts,
        corrects=is_refused & ~retries & is_curved & context.finite & (phase == Phase.SEARCH) & (last.refusals == 0),
        retries=retries,
        failed=is_refused & (last.refusals >= search.MOST_TRIALS),
        violation=jnp.where(accepted & ~context.fresh, there.violation, here.violation),
        errors=errors,
        residuals=layout.residuals(trial, candidate.gaps),
    )
    new_filter = select(phase == Phase.SEARCH, new_filter, start.first_filter(memory, there.violation))
    short_steps = restoration.count_short_steps(memory, here.violation, there.violation, context.scales.distance)
    has_inertia = trial.jacobian.structure.hessian is not None
    memory = memory._replace(
        iterate=select(accepted, candidate, memory.iterate),
        filter=select(accepted & ~memory.is_restoring, new_filter, memory.filter),
        guess=memory.guess._replace(steps=memory.guess.steps - (phase == Phase.GUESS)),
        least_shift=search.updated_least_shift(memory, accepted, outcome.failed, has_inertia),
        failures=jnp.where(accepted, 0, memory.failures + outcome.failed),
        short_steps=jnp.where(accepted, short_steps, memory.short_steps),
    )
    return memory, outcome


def _choose_problem(
    layout: Layout, memory: Memory, state: State, point: Point, outcome: _Outcome, context: Context
) -> tuple[Memory, _NextStep]:
    """Changes what the steps solve, if it is time to."""
    problem = layout.problem
    accepted = outcome.accepted
    is_infeasible = outcome.violation > half_precision(problem.eps) * problem.rows
    resumes = context.fresh & (memory.phase != Phase.SADDLE)
    is_restart = resumes & (context.restarts > 0)
    # A warm start keeps its multipliers: those that the user gave, or those of a run that stalled while feasible.
    is_warm = jnp.where(is_restart, ~is_infeasible, resumes & (state.multipliers != 0).any())
    is_restored = accepted & restoration.is_done(memory, outcome.violation)
    wants_restoration = outcome.failed | (accepted & restoration.is_due(memory, outcome.violation))
    sizes = context.scales.sizes(point.x)

    def begin() -> Memory:
        new = start.new_memory(layout, memory, point, context.scales, jnp.where(is_warm, state.multipliers, 0))
        # A run that stalled short of feasibility starts again with restoration.
        return new._replace(short_steps=jnp.int32(restoration.MOST_SHORT_STEPS) * (is_restart & is_infeasible))

    changes: Cases[Memory] = [
        (outcome.starts, begin),
        (is_restored, lambda: restoration.leave(memory)),
        (
            wants_restoration & is_infeasible & ~memory.is_restoring,
            lambda: restoration.enter(layout, memory, point, outcome.violation),
        ),
        (outcome.retries, lambda: barrier.stop_adapting(layout, memory)),
        (accepted, lambda: barrier.after_step(layout, memory, point, outcome.errors, sizes, context.tol)),
        (True, lambda: memory),
    ]
    new = _first(changes)
    # In restoration the slacks and the multipliers follow from the barrier parameter, which may have changed.
    iterate = lax.cond(
        new.is_restoring, lambda: restoration.completed(layout, new, point, new.iterate), lambda: new.iterate
    )
    return new._replace(iterate=iterate), _NextStep(estimates=outcome.starts | is_restored, is_warm=is_warm)


def _new_step(
    layout: Layout, memory: Memory, point: Point, outcome: _Outcome, context: Context, upcoming: _NextStep
) -> Memory:
    """Builds the equations of the present problem, solves them, and sets the next trial."""
    sizes = context.scales.sizes(point.x)
    multipliers = memory.iterate.multipliers
    product = layout.problem.hessian_product(point.x, multipliers, memory.objective_weight, sizes)
    hessian = newton.hessian(point.jacobian.structure, product, layout.free, sizes)
    unit = barrier.updated_unit(memory, newton.unit(point.gradient, hessian, layout.free, sizes))
    memory = memory._replace(unit=unit)

    dual_residual = memory.objective_weight * point.gradient - point.jacobian.transposed_times(multipliers)
    residuals = layout.residuals(point, memory.iterate.gaps)
    # A second-order correction also removes what the refused trial left (section 2.4).
    residuals = jnp.where(outcome.corrects, memory.search.length * residuals + outcome.residuals, residuals)
    predicts = memory.adaptation.is_on & ~outcome.corrects
    builders: Cases[Equations] = [
        (upcoming.estimates, lambda: start.equations(layout, memory, dual_residual)),
        (memory.is_restoring, lambda: restoration.equations(memory, dual_residual, residuals)),
        (True, lambda: barrier.equations(layout, memory, dual_residual, residuals, predicts)),
    ]
    # What to do with the solution, which is `found` below. The solve stands between the two lists, in one copy.
    uses: Cases[Memory] = [
        (upcoming.estimates, lambda: start.with_first_iterate(layout, memory, point, found, context, upcoming.is_warm)),
        (True, lambda: search.begin(layout, memory, point, found, context, outcome.corrects)),
    ]
    if can_predict(layout) and is_quadratic_program(layout.problem):
        projects = context.fresh & (context.restarts == 0) & ~upcoming.is_warm & layout.exists.any()
        builders.insert(0, (projects, lambda: quadratic.equations(layout, memory, point)))
        uses.insert(0, (projects, lambda: quadratic.jump(layout, memory, point, found, sizes)))

    metric = Metric(unit=unit, sizes=sizes, scales=memory.scales)
    is_tight = memory.flat_steps >= TIGHT_AFTER
    found = newton_step(layout, _first(builders), hessian, point.jacobian, metric, memory.last_shift, is_tight)
    return _first(uses)


def _first(cases: Cases[Tree]) -> Tree:
    """Runs the first of the cases whose condition holds."""
    index = jnp.argmax(jnp.stack([jnp.asarray(holds) for holds, _ in cases]))
    return lax.switch(index, [run for _, run in cases])


def _report(layout: Layout, memory: Memory, point: Point, context: Context, moved: Array) -> Report:
    tol = context.tol
    is_least_barrier = (memory.barrier <= barrier.least_barrier(memory, tol)) | ~layout.exists.any()
    size = jnp.maximum(jnp.abs(point.value), context.scales.capped_objective)
    # f may exceed its least value by Σ g z. Each term can pass the verdict while their sum does not.
    has_duality_gap = (dot(memory.iterate.gaps, memory.iterate.duals) > tol * size) & ~is_least_barrier
    has_gone_flat = is_least_barrier & (memory.flat_steps >= MOST_FLAT_STEPS)
    # Huge multipliers make the rounding huge, and then a step that promises nothing proves nothing.
    is_slope_small = jnp.abs(memory.search.slope) <= jnp.maximum(tol, half_precision(layout.problem.eps)) * size
    return Report(
        moved=moved,
        stuck=(memory.failures >= MOST_FAILURES) | has_gone_flat,
        direction=memory.search.step.x,
        decrement=jnp.abs(memory.search.slope),
        unsettled=has_duality_gap | (memory.phase == Phase.START) | (memory.phase == Phase.JUMP),
        at_saddle=memory.phase == Phase.SADDLE,
        exhausted=has_gone_flat & is_slope_small & memory.is_exact & ~memory.is_restoring,
    )
