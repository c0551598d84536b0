"""Decides, for every method alike, how a run ends.

A run is a success on one of two kinds of evidence, both measured at the point itself.

1. The point passes the first-order test (`kkt.py`). If it also shows a sign of a saddle (`doubts.py`), an
   examination must find nothing lower.
2. The method has stalled at a feasible point, and an examination (`examination.py`) finds that a Newton step would
   gain no more than rounding. A method that is not examined may report that of its own exact Newton step.

Any other stall restarts the method: from a lower point if the examination found one, or else from close by. That is
also how a saddle is left, whether a probe or the method's own Hessian has shown it. When restarts stop gaining, the run
is `INFEASIBLE` if no small move lowers the violations, and otherwise `STALLED`.

A method has *stalled* if it says so, or if several accepted steps change nothing (`progress.py`).
A *probe* is a trial point that the examination has asked for. It takes a pass, while the method waits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .._verdict import doubts, examination, kkt, obstacles
from .._verdict.directions import scatter
from .._verdict.divergence import has_run_away
from .._verdict.examination import Examination
from .._verdict.obstacles import Cause, Obstacle
from .._verdict.status import RUNNING, Status, first_of
from .._verdict.tolerances import half_precision
from .._xla.dense import largest, select, when
from . import progress
from .method import Context, Report, State, Traits
from .progress import Progress, Stalls

# A run gives up after this many restarts in a row that gain nothing.
MOST_FRUITLESS = 2
# Or after this many in all. With a wrong derivative, the probes alone can go on finding lower points for ever.
MOST_RESTARTS = 200
# A run is pressed against points with no finite derivative once this many short trials have met them.
MOST_UNDEFINED = 100
# A run restarts this share of each variable's size away from a saddle. So does an infeasible one, which may sit on a
# saddle of the violation.
SADDLE_MOVE = 0.03
# A step is short below this share of the variables' sizes. It will not leave a minimum of the violation.
SHORT_DISTANCE = 1e-3


class Pass(NamedTuple):
    """What one pass of the loop has found. If the trial `is_probe`, the method was not asked and nothing has moved."""

    before: Point  # the iterate at the previous pass
    trial: Point
    state: State  # after the method's step
    report: Report
    context: Context
    check: kkt.Check  # of the iterate in `state`
    is_probe: Array | bool


class Record(NamedTuple):
    """What the supervisor remembers."""

    start: Array  # (n,)
    first_value: Array  # f there; infinite until the first pass
    progress: Progress
    stalls: Stalls
    obstacle: Obstacle  # the last one, until a long step leaves it behind
    undefined: Array  # short trials with finite values and no finite derivative, since that step
    examination: Examination | None  # None if the method's own evidence takes its place
    examined_value: Array  # f where a point that passed the first-order test was last examined

    @property
    def is_examining(self) -> Array | bool:
        return False if self.examination is None else self.examination.is_running


class Decision(NamedTuple):
    status: Array
    proposal: Array  # (n,) the method's, a probe, or the point to restart from
    restarts: Array  # the method starts afresh from the proposal, if the run goes on
    jumps: Array  # the restart is from a lower point that a probe found


class _Standing(NamedTuple):
    """Of the iterate."""

    converged: Array  # it passes the first-order test, and the method has no objection
    stalled: Array
    feasible: Array  # but for rounding
    least_violating: Array  # it is not, and no small move lowers the violations


def blank_record(problem: Problem, traits: Traits, x: Array) -> Record:
    never = jnp.full((), jnp.inf, x.dtype)
    is_examined = traits.uses_gradient and traits.examined
    return Record(
        start=x,
        first_value=never,
        progress=progress.no_progress(problem),
        stalls=progress.no_stalls(problem),
        obstacle=obstacles.no_obstacle(),
        undefined=jnp.int32(0),
        examination=examination.blank(problem, traits.dense) if is_examined else None,
        examined_value=never,
    )


def supervise(problem: Problem, traits: Traits, record: Record, latest: Pass) -> tuple[Record, Decision]:
    point = latest.state.point
    context = latest.context
    record = _with_obstacle(record, latest)._replace(
        first_value=jnp.where(record.first_value == jnp.inf, point.value, record.first_value),
        progress=progress.after_pass(
            problem, traits, record.progress, latest.before, point, latest.check.error, latest.report.moved, context
        ),
    )
    standing = _standing(problem, traits, record, latest)
    failed_start = context.fresh & ~context.finite
    is_ending = (standing.converged | standing.stalled | latest.is_probe) & ~failed_start

    def decide(otherwise: tuple[Record, Decision]) -> tuple[Record, Decision]:
        record, _ = otherwise
        return _at_ending(problem, traits, record, latest, standing)

    # Most passes skip this, and keep the record and the method's proposal.
    record, decision = when(is_ending, decide, (record, _going_on(latest.state.proposal)))

    has_given_up = decision.status == Status.STALLED
    is_unbounded = has_run_away(problem, record.start, record.first_value, point, context.scales, has_given_up)
    is_hopeless = (record.undefined > MOST_UNDEFINED) | (decision.restarts & (context.restarts >= MOST_RESTARTS))
    status = first_of(
        (failed_start, jnp.where(context.restarts == 0, Status.NONFINITE_START, Status.STALLED)),
        (decision.status == Status.CONVERGED, Status.CONVERGED),
        (standing.feasible & is_unbounded, Status.UNBOUNDED),
        (is_hopeless, Status.STALLED),
        otherwise=decision.status,
    )
    return record, decision._replace(status=status)


def _standing(problem: Problem, traits: Traits, record: Record, latest: Pass) -> _Standing:
    point = latest.state.point
    report = latest.report
    scales = latest.context.scales
    if traits.uses_gradient:
        converged = (latest.check.error <= 1) & ~jnp.asarray(report.unsettled | report.at_saddle)
    else:
        # Without a gradient the scale is only the first value. After so long a fall, rounding can pass for a minimum.
        fall = record.first_value - point.value
        converged = report.settled & (fall * half_precision(problem.eps) <= scales.floored_objective)

    # A dense model may need a step for each variable before its residual falls again.
    patience = traits.patience + (problem.size if traits.dense and traits.uses_gradient else 0)
    stalled = report.stuck | report.at_saddle | (record.progress.idle_steps >= patience)
    if not problem.rows:
        return _Standing(converged, stalled, feasible=jnp.bool_(True), least_violating=jnp.bool_(False))
    feasible = kkt.nearly_feasible(latest.check)
    least_violating = ~feasible & kkt.least_violating(problem, point, latest.check, scales)
    stalled |= least_violating & report.moved & (scales.distance <= SHORT_DISTANCE)
    return _Standing(converged, stalled, feasible, least_violating)


def _at_ending(
    problem: Problem, traits: Traits, record: Record, latest: Pass, standing: _Standing
) -> tuple[Record, Decision]:
    """The run has converged, has stalled, or is being examined.

    `is_probe` is a Python bool in the eager loop, which compiles each case apart, and otherwise an array. So the tests
    `is not False` and `is not True` below only leave out code that cannot run.
    """
    point = latest.state.point
    context = latest.context
    is_stall = standing.stalled & ~standing.converged & ~jnp.asarray(latest.is_probe)
    stalls = progress.after_stall(problem, record.stalls, point, latest.check, standing.feasible)
    record = record._replace(stalls=select(is_stall, stalls, record.stalls))
    is_minimum = standing.converged | (standing.feasible & latest.report.exhausted)
    if record.examination is None:
        return record, _end_or_restart(problem, traits, record, latest, standing, is_minimum)

    candidate = doubts.survey(problem, point, latest.check, context.scales, context.tol, record.start)
    found = record.examination
    # Take in the probe. If it was the last, the examination says whether the point is a minimum.
    if latest.is_probe is not False:
        take_in = lambda old: examination.advance(problem, old, candidate, latest.trial, context.finite)
        found = take_in(found) if latest.is_probe is True else when(jnp.asarray(latest.is_probe), take_in, found)
        record = _after_probe(record, found, candidate, latest.is_probe)
        is_minimum = jnp.where(latest.is_probe, found.finds_minimum(candidate), is_minimum)
    # At a new ending, begin an examination if there is a doubt.
    if latest.is_probe is not True:
        begins = _needs_examining(problem, record, latest, standing, candidate) & ~jnp.asarray(latest.is_probe)
        found = select(begins, examination.begin(problem, found, candidate), found)
    record = record._replace(examination=found)

    decision = _end_or_restart(problem, traits, record, latest, standing, is_minimum)
    # A running examination overrules that decision. One that has found a lower point makes it the restart.
    jumps = latest.is_probe & (found.fall > 0)
    decision = decision._replace(status=jnp.where(jumps & candidate.passes, RUNNING, decision.status), jumps=jumps)
    step = jnp.where(found.is_running, found.probe.length * found.probe.direction, found.lowest)
    proposal = jnp.where(found.is_running | jumps, problem.move(point.x, step), decision.proposal)
    return record, select(found.is_running, _going_on(proposal), decision._replace(proposal=proposal))


def _needs_examining(
    problem: Problem, record: Record, latest: Pass, standing: _Standing, candidate: doubts.Candidate
) -> Array:
    """A converged point is examined if it may be a saddle, and a stalled one if it may be a minimum."""
    point = latest.state.point
    # A run that comes back to a point that passed has shown that the lower probe was a false lead.
    is_new = point.value < record.examined_value - progress.real_gain(problem, point)
    may_be_saddle = candidate.is_doubtful & is_new & ~jnp.asarray(latest.report.proven)
    may_be_minimum = standing.feasible & ~jnp.asarray(latest.report.exhausted)
    return jnp.where(standing.converged, may_be_saddle, may_be_minimum)


def _after_probe(record: Record, found: Examination, candidate: doubts.Candidate, is_probe: Array | bool) -> Record:
    """Notes what an examination that has ended says about the point."""
    has_failed = is_probe & ~found.is_running & ~candidate.passes
    return record._replace(
        examined_value=jnp.where(is_probe & candidate.passes, candidate.point.value, record.examined_value),
        obstacle=obstacles.after_examination(record.obstacle, has_failed, found.kinked),
    )


def _end_or_restart(
    problem: Problem, traits: Traits, record: Record, latest: Pass, standing: _Standing, is_minimum: Array
) -> Decision:
    """The status, which is RUNNING if none of the endings applies, and the point to restart from in that case."""
    stalls = record.stalls
    status = first_of(
        (is_minimum, Status.CONVERGED),
        (standing.least_violating & (stalls.fruitless > 1), Status.INFEASIBLE),
        (stalls.fruitless > MOST_FRUITLESS, Status.STALLED),
    )
    # Any other run restarts just beyond rounding, so that it does not repeat its last steps.
    least = 0 if traits.feasible_trials else half_precision(problem.eps)
    share = jnp.where(latest.report.at_saddle | ~standing.feasible, SADDLE_MOVE, least)
    # The direction is reversed at every other attempt, in case a bound is in its way.
    share = jnp.where(stalls.fruitless % 2 == 1, share, -share)
    x = latest.state.point.x
    proposal = x + share * scatter(problem) * latest.context.scales.sizes(x)
    return Decision(status=status, proposal=proposal, restarts=jnp.bool_(True), jumps=jnp.bool_(False))


def _going_on(proposal: Array) -> Decision:
    return Decision(status=jnp.int32(RUNNING), proposal=proposal, restarts=jnp.bool_(False), jumps=jnp.bool_(False))


def _with_obstacle(record: Record, latest: Pass) -> Record:
    """Notes why a probe or a short trial was not finite. A long trial may fail for no fault of the problem."""
    context = latest.context

    def note(known: tuple[Obstacle, Array]) -> tuple[Obstacle, Array]:
        obstacle, undefined = known
        distance = largest((latest.trial.x - latest.before.x) / context.scales.sizes(latest.before.x))
        is_near = context.fresh | (distance <= SHORT_DISTANCE)
        obstacle = select(is_near | latest.is_probe, obstacles.not_finite(latest.trial), obstacle)
        is_undefined = is_near & (obstacle.cause == Cause.NONFINITE_DERIVATIVE)
        return obstacle, undefined + is_undefined

    has_left = latest.report.moved & (context.scales.distance > SHORT_DISTANCE) & ~context.fresh
    cause = first_of(
        (latest.report.subproblem_failed, Cause.SUBPROBLEM), (has_left, Cause.UNKNOWN), otherwise=record.obstacle.cause
    )
    known = record.obstacle._replace(cause=cause), jnp.where(has_left, 0, record.undefined)
    obstacle, undefined = when(~context.finite, note, known)
    return record._replace(obstacle=obstacle, undefined=undefined)
