"""The one loop. Each pass evaluates one point, lets the method judge it, and tests for an ending.

run = init(start)
while the run goes on:
    trial = evaluate(the proposal)    the only place where the user's functions are called
    run = judge(run, trial)           the method's step, the first-order test, the supervisor, the observers
solution = conclude(run)
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._problem.problem import Point, Problem, is_finite
from .._verdict import guard, kkt
from .._verdict.obstacles import Obstacle, with_static_cause
from .._verdict.scales import Scales, blank_scales, learn_stiffness, measure
from .._verdict.status import RUNNING, Status, first_of
from .._xla import kernel, large_arrays
from .._xla.dense import largest, select, when
from .._xla.simplify import LARGE_ARRAY
from .method import Context, Method, Report, State, start
from .supervisor import Pass, Record, blank_record, supervise


class Estimate(NamedTuple):
    """A point with everything that a result says about it."""

    x: Array  # (n,)
    value: Array
    gradient: Array  # (n,)
    multipliers: Array  # (m,)
    bound_multipliers: Array  # (n,) positive at a lower bound, negative at an upper one
    constraints: Array  # (m,)
    residual: Array  # (n,) the gradient of the Lagrangian
    allowed: Array  # (n,) the residual that the tolerance allows
    sizes: Array  # (n,) of the variables


class Event(NamedTuple):
    """What an observer sees after each pass."""

    live: Array  # false in a lane of a batch whose solve has already ended
    arrived: Array  # at the start or at a new iterate, as opposed to a refused trial or a restart
    iterations: Array
    evaluations: Array
    status: Array  # RUNNING until the last pass
    estimate: Estimate
    before: Point  # the iterate at the previous pass
    violation: Array
    optimality: Array
    report: Report


class Observer(Protocol):
    """A stopping rule, a history or a callback: a pytree that watches the run and may end it."""

    def init(self, problem: Problem) -> Any: ...

    def update(self, memory: Any, event: Event) -> tuple[Any, Array | bool]:
        """The new memory, and whether to stop."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Settings:
    method: Method = field(metadata=dict(static=True))
    tol: Array
    max_iterations: Array
    max_evaluations: Array
    observers: tuple[Observer, ...]
    constants: Any = None  # those of the method, once they have been computed


class Start(NamedTuple):
    x: Array
    multipliers: Array | None = None
    factor: Array | None = None


class Best(NamedTuple):
    """The least violating iterate so far and, of the feasible ones, the lowest."""

    point: Point
    multipliers: Array
    infeasibility: Array  # 1 for every feasible point


class Run(NamedTuple):
    state: State
    scales: Scales
    record: Record
    best: Best
    crossed: Array  # some lower bound exceeds its upper one
    fresh: Array  # the next trial is a start or a restart
    jumps: Array  # that restart is from a lower point, and counts as a step
    moved: Array  # the last trial was accepted
    stopping: Array  # an observer has asked to stop
    restarts: Array
    iterations: Array
    evaluations: Array
    status: Array
    observed: tuple[Any, ...]  # one memory for each observer


class Solution(NamedTuple):
    estimate: Estimate
    status: Array
    iterations: Array
    evaluations: Array
    obstacle: Obstacle
    factor: Array | None
    observed: tuple[Any, ...]
    leeway: Array  # (1 + m + n,) how far the guard's own evaluation may differ


class Trial(NamedTuple):
    point: Point
    is_allowed: Array | None  # with feasible trials, false if it breaks an inequality that the iterate satisfies


class _Stepped(NamedTuple):
    state: State
    report: Report
    scales: Scales


def solve(problem: Problem, settings: Settings, begin: Start) -> Solution:
    # What no pass changes is computed outside the loop, where `vmap` leaves it unbatched if its data are shared.
    settings = replace(settings, constants=settings.method.constants(problem))
    return _with_shortcuts(_solve, problem, settings, begin)


def resume(problem: Problem, settings: Settings, run: Run) -> Solution:
    """Takes a run that has begun to its end."""
    return _with_shortcuts(_finish, problem, settings, run)


def _with_shortcuts(loop: Callable[..., Solution], problem: Problem, *arguments: Any) -> Solution:
    """On a CPU the loop is rewritten for speed, the user's functions included. `confirmation` checks its ending."""
    if is_small(problem):
        rewritten: Callable[..., Solution] = partial(kernel.as_one, loop, lane_by_lane=True)
    elif problem.calls_host and problem.structure is None:
        # The host may count its calls, or give a new value at each. So nothing is rewritten that would need a check.
        rewritten = loop
    else:
        rewritten = partial(large_arrays.call, loop)
    # Under `vmap` a CPU takes one solve after another, so that each pays only for its own passes and branches.
    return kernel.on_cpu(rewritten, rewritten, problem, *arguments)


def _solve(problem: Problem, settings: Settings, begin: Start) -> Solution:
    return _finish(problem, settings, init(problem, settings, begin))


def _finish(problem: Problem, settings: Settings, run: Run) -> Solution:
    run = lax.while_loop(is_running, lambda run: advance(problem, settings, run), run)
    return conclude(problem, settings, run)


def may_be_one_kernel(problem: Problem, settings: Settings) -> bool:
    """A quick test, which traces only the user's functions."""
    with_gradient = settings.method.traits.uses_gradient
    x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
    return is_small(problem) and kernel.fits(lambda problem, x: problem.evaluate(x, with_gradient), problem, x)


def is_small(problem: Problem) -> bool:
    """Whether a dense method's largest array fits in a kernel."""
    return problem.size * (problem.size + problem.rows + 1) < LARGE_ARRAY


def init(problem: Problem, settings: Settings, begin: Start) -> Run:
    """Evaluates nothing: the first pass does, so the user's functions are compiled once."""
    state = start(problem, settings.method, *begin)
    zero = jnp.int32(0)
    return Run(
        state=state,
        scales=blank_scales(problem),
        record=blank_record(problem, settings.method.traits, state.point.x),
        best=Best(state.point, state.multipliers, state.point.value),
        # The barrier stops XLA from spending seconds to fold a million constant bounds.
        crossed=~lax.optimization_barrier(problem.lower <= problem.upper).all(),
        fresh=jnp.bool_(True),
        jumps=jnp.bool_(False),
        moved=jnp.bool_(False),
        stopping=jnp.bool_(False),
        restarts=zero,
        iterations=zero,
        evaluations=zero,
        status=jnp.int32(RUNNING),
        observed=tuple(observer.init(problem) for observer in settings.observers),
    )


def is_running(run: Run) -> Array:
    # The second test is always true. Without it XLA takes the status for a counter, and spends long on a trip count.
    return (run.status == RUNNING) & (run.evaluations >= 0)


def advance(problem: Problem, settings: Settings, run: Run) -> Run:
    """One pass."""
    trial = evaluate(problem, settings.method, run.state.proposal, (run.state.point, run.evaluations))
    if not is_small(problem):
        return judge(problem, settings, run, trial)
    # Even if the user's functions need the ordinary program, the solver's own work may be one kernel.
    return kernel.as_one(judge, problem, settings, run, trial, lane_by_lane=False)


def evaluate(problem: Problem, method: Method, x: Array, iterate: tuple[Point, Array] | None) -> Trial:
    """The trial at `x`. Only feasible trials need the `iterate`, with the number of evaluations so far."""
    if not method.traits.feasible_trials:
        return Trial(problem.evaluate(x, method.traits.uses_gradient), None)
    assert iterate is not None
    point, evaluations = iterate
    breaks = ~problem.is_equality & (point.constraints >= 0) & ~(problem.constraints(x) >= 0)
    is_refused = breaks.any() & (evaluations > 0)
    # A branch would not do: under `vmap` both sides of it run.
    return Trial(problem.evaluate(x, objective_at=jnp.where(is_refused, point.x, x)), ~is_refused)


def judge(problem: Problem, settings: Settings, run: Run, trial: Trial, is_probe: bool | None = None) -> Run:
    """All of a pass but the evaluation. A caller that knows whether the trial `is_probe` gets half the program."""
    traits = settings.method.traits
    if run.record.examination is None:
        is_probe = False
    probing = run.record.is_examining if is_probe is None else is_probe
    finite = is_finite(trial.point)
    if trial.is_allowed is not None:
        finite &= trial.is_allowed

    state, report, context = _step(problem, settings, run, trial.point, finite, probing)
    check = kkt.check(problem, state.point, state.multipliers, context.scales, settings.tol)
    latest = Pass(run.state.point, trial.point, state, report, context, check, probing)
    record, decision = supervise(problem, traits, run.record, latest)

    stepped = report.moved & (~run.fresh | run.jumps)
    iterations = run.iterations + stepped
    evaluations = run.evaluations + 1
    # The best point is returned. If that is feasible, so is the problem, wherever the method has gone since.
    was_feasible = (run.evaluations > 0) & (run.best.infeasibility <= 1)
    status = first_of(
        (run.crossed, Status.INFEASIBLE),
        ((decision.status == Status.INFEASIBLE) & was_feasible, Status.STALLED),
        (decision.status != RUNNING, decision.status),
        ((iterations >= settings.max_iterations) & ~jnp.asarray(record.is_examining), Status.MAX_ITERATIONS),
        (evaluations >= settings.max_evaluations, Status.MAX_EVALUATIONS),
    )
    # Whatever a method proposes, the user's functions see only finite points inside the bounds.
    proposal = problem.clip(jnp.where(jnp.isfinite(decision.proposal), decision.proposal, state.point.x))
    following = run._replace(
        state=state._replace(proposal=proposal),
        scales=context.scales,
        record=record,
        best=_best(run, latest, status),
        fresh=decision.restarts,
        jumps=decision.jumps,
        moved=report.moved,
        restarts=run.restarts + decision.restarts,
        iterations=iterations,
        evaluations=evaluations,
        status=status,
    )
    return _observed(settings.observers, run, following, latest) if settings.observers else following


def _step(
    problem: Problem, settings: Settings, run: Run, trial: Point, finite: Array, is_probe: Array | bool
) -> tuple[State, Report, Context]:
    """The method's step. A probe of an examination is not the method's trial, so it changes nothing here."""
    context = Context(
        scales=run.scales,
        tol=settings.tol,
        finite=finite,
        fresh=run.fresh,
        restarts=run.restarts,
        constants=settings.constants,
    )

    def step(old: _Stepped) -> _Stepped:
        scales = lax.cond(
            run.fresh,
            lambda: measure(problem, trial, old.scales),
            lambda: learn_stiffness(old.scales, old.state.point, trial, old.state.multipliers, run.moved),
        )
        state, report = settings.method.step(problem, old.state, trial, context._replace(scales=scales))
        return _Stepped(state, Report(*map(jnp.asarray, report)), scales)

    no = jnp.bool_(False)
    flags = dict.fromkeys(Report._field_defaults, no)
    idle = Report(moved=no, stuck=no, direction=jnp.zeros_like(trial.x), decrement=jnp.zeros_like(trial.value), **flags)
    unchanged = _Stepped(run.state, idle, run.scales)
    if isinstance(is_probe, bool):
        new = unchanged if is_probe else step(unchanged)
    elif is_small(problem):
        new = lax.cond(is_probe, lambda: unchanged, lambda: step(unchanged))
    else:
        # On jax 0.10 a branch would copy the method's whole memory at every pass.
        new = when(~is_probe, step, unchanged)
    return new.state, new.report, context._replace(scales=new.scales)


def _best(run: Run, latest: Pass, status: Array) -> Best:
    infeasibility = jnp.maximum(latest.check.infeasibility, 1)
    # The margin for rounding grows with x. It must not excuse a violation beyond the constraint's whole scale.
    gross = largest(latest.check.violations / jnp.maximum(latest.context.scales.constraints, 1))
    here = Best(latest.state.point, latest.state.multipliers, jnp.maximum(infeasibility, gross))
    is_better = jnp.where(
        here.infeasibility == run.best.infeasibility,
        here.point.value <= run.best.point.value,
        here.infeasibility < run.best.infeasibility,
    )
    # A restart is accepted even where nothing is finite.
    is_better &= latest.context.finite | ~run.fresh
    is_answer = (status == Status.CONVERGED) | (status == Status.UNBOUNDED)
    return select((run.evaluations == 0) | is_answer | is_better, here, run.best)


def _observed(observers: tuple[Observer, ...], before: Run, run: Run, latest: Pass) -> Run:
    """Shows the pass to each observer in turn, and ends the run if one of them asks."""
    check = latest.check
    # A stop waits for the few probes that decide whether a point that passes the first-order test is a success.
    may_stop = (run.status == RUNNING) & ~(run.record.is_examining & (check.error <= 1))
    status = lambda stopping: first_of((stopping & may_stop, Status.STOPPED), otherwise=run.status)
    stopping = run.stopping
    memories = []
    for observer, memory in zip(observers, run.observed, strict=True):
        event = Event(
            live=is_running(before),
            arrived=(before.evaluations == 0) | (run.iterations > before.iterations),
            iterations=run.iterations,
            evaluations=run.evaluations,
            status=status(stopping),
            estimate=_estimate(run.state.point, check, run.scales),
            before=latest.before,
            violation=largest(check.violations),
            optimality=largest(check.residual),
            report=latest.report,
        )
        memory, stop = observer.update(memory, event)
        stopping |= stop
        memories.append(memory)
    return run._replace(status=status(stopping), stopping=stopping, observed=tuple(memories))


def conclude(problem: Problem, settings: Settings, run: Run) -> Solution:
    point = run.best.point
    check = kkt.check(problem, point, run.best.multipliers, run.scales, settings.tol)
    return Solution(
        estimate=_estimate(point, check, run.scales),
        status=run.status,
        iterations=run.iterations,
        evaluations=run.evaluations,
        obstacle=with_static_cause(problem, run.record.obstacle, run.status, settings.method.traits.uses_hessian),
        factor=settings.method.factor(run.state.memory),
        observed=run.observed,
        leeway=guard.leeway(problem, point, check, run.scales),
    )


def _estimate(point: Point, check: kkt.Check, scales: Scales) -> Estimate:
    return Estimate(
        x=point.x,
        value=point.value,
        gradient=point.gradient,
        multipliers=check.multipliers,
        bound_multipliers=check.bound_multipliers,
        constraints=point.constraints,
        residual=check.residual,
        allowed=check.allowed,
        sizes=scales.sizes(point.x),
    )
