"""The trial points along a step (sections 2.3 and 2.4)."""

import jax.numpy as jnp
from jax import Array, lax

from ..._driver.method import Context
from ..._problem.problem import Point
from ..._verdict.scales import constraint_rounding
from ..._verdict.tolerances import NOISE, half_precision
from ..._xla.dense import dot, largest, select
from . import filter, measures, warm_start
from .gaps import Iterate, Layout, fraction_to_boundary
from .memory import Memory, Phase, Search
from .step import Direction

# A step keeps at least this share of each gap and dual, or μ / unit if that is less (equation 8).
KEPT = 0.01
# No first trial moves a variable by more than this many times its size.
LONGEST_MOVE = 10
# A search fails after this many trials.
MOST_TRIALS = 14
# So many refusals halve the step, and the rest quarter it.
HALVINGS = 6
# A point is a saddle if the Hessian needs this much more than the least shift,
SADDLE_SHIFT = 1e-3
# and yet the step moves no variable by this share of its size.
SADDLE_STEP = 1e-4
# The multipliers' step is shortened if that lowers the dual residual by this factor.
MULTIPLIER_GAIN = 2
# The least shift first rises to this value.
FIRST_LEAST_SHIFT = 1e-2
# It rises by this factor after a step that was refused more than once.
LEAST_SHIFT_RISE = 4
# It falls by this factor after a step that was accepted at once.
LEAST_SHIFT_FALL = 8
# Below this it is dropped, so that the last steps are Newton's own.
NEGLIGIBLE_SHIFT = 1e-4
# A slack is reset to its constraint's value, unless that is less than this share of it.
SLACK_RESET = 0.1


def _along(memory: Memory, step: Iterate, length: Array) -> Iterate:
    """The iterate at this length. The duals have a length of their own, which is already in the step."""
    iterate = memory.iterate
    return Iterate(
        x=iterate.x + length * step.x,
        gaps=iterate.gaps + length * step.gaps,
        duals=iterate.duals + step.duals,
        multipliers=iterate.multipliers + length * step.multipliers,
    )


def shorten(memory: Memory) -> Memory:
    search = memory.search
    length = search.length / jnp.where(search.refusals < HALVINGS, 2, 4).astype(search.length.dtype)
    trial = _along(memory, search.step, length)
    return memory._replace(search=search._replace(length=length, trial=trial, refusals=search.refusals + 1))


def begin(layout: Layout, memory: Memory, point: Point, found: Direction, context: Context, corrects: Array) -> Memory:
    """Starts a search along a new step. If the step `corrects` the last one, it is only the next trial."""
    # The filter's entries hold for one μ only.
    new_filter = select(found.is_mehrotra, filter.cleared(memory.filter), memory.filter)
    memory = memory._replace(barrier=found.barrier, filter=new_filter)
    iterate = memory.iterate
    sizes = context.scales.sizes(point.x)
    eps = layout.problem.eps
    move = largest(found.step.x / sizes)
    step, length = _first_length(layout, memory, found, move)
    trial = _along(memory, step, length)

    slope = _slope(layout, memory, point, step)
    is_feasible = (measures.violations(layout, memory, point, iterate.gaps) <= NOISE * constraint_rounding(point)).all()
    rounding = measures.merit_rounding(layout, memory, point)
    # A value near zero may be the difference of larger terms.
    scale = context.scales.capped_objective
    is_flat = (jnp.abs(slope) <= rounding + memory.objective_weight * eps * scale) & (is_feasible | memory.is_restoring)

    # The first trial is along the step, unless a warm start guesses the active set.
    guesses = memory.guess.steps > 0
    trial = lax.cond(guesses, lambda: warm_start.next_guess(layout, memory, found.step, sizes), lambda: trial)
    # A saddle is reported only once, since a singular minimum can look the same.
    is_saddle = (found.shift > memory.least_shift + SADDLE_SHIFT) & (move * jnp.maximum(found.shift, 1) < SADDLE_STEP)
    escapes = is_saddle & ~memory.has_escaped & ~memory.is_restoring
    phases = [Phase.SADDLE, Phase.GUESS, Phase.RESTORE]
    phase = jnp.select([escapes, guesses, memory.is_restoring], phases, Phase.SEARCH)
    new = memory._replace(
        phase=phase.astype(jnp.int32),
        search=Search(
            step=step,
            length=length,
            slope=slope,
            trial=trial,
            refusals=jnp.int32(0),
            is_mehrotra=found.is_mehrotra,
            is_shifted=found.shift > memory.least_shift,
        ),
        last_shift=jnp.where(found.shift > memory.least_shift, found.shift, memory.last_shift),
        has_escaped=memory.has_escaped | escapes,
        is_exact=found.is_exact & (found.unexplained <= rounding + jnp.sqrt(context.tol) * scale),
        flat_steps=jnp.where(is_flat, memory.flat_steps + 1, 0),
    )
    corrected = memory.search._replace(trial=trial, refusals=memory.search.refusals + 1)
    return select(corrects, memory._replace(search=corrected), new)


def _first_length(layout: Layout, memory: Memory, found: Direction, move: Array) -> tuple[Iterate, Array]:
    """The step with its duals at their own length, and the longest length for the rest (equation 15)."""
    iterate = memory.iterate
    step = found.step
    level = jnp.where(found.is_mehrotra, layout.complementarity(iterate.gaps, iterate.duals), memory.barrier)
    share = 1 - jnp.clip(level / memory.unit, half_precision(layout.problem.eps), KEPT)
    length = fraction_to_boundary(iterate.gaps, step.gaps, share)
    length = jnp.where(memory.is_convex, length, jnp.minimum(length, LONGEST_MOVE / move))
    dual_length = fraction_to_boundary(iterate.duals, step.duals, share)
    # In Mehrotra's step y keeps multiplier_ratio with z, so that the dual residual falls as the predictor assumed.
    multiplier_ratio = jnp.where(found.is_mehrotra, dual_length / length, 1)
    return step._replace(duals=dual_length * step.duals, multipliers=multiplier_ratio * step.multipliers), length


def _slope(layout: Layout, memory: Memory, point: Point, step: Iterate) -> Array:
    """Of the merit's objective along the step."""
    residual_change = point.jacobian.times(step.x) - layout.split(step.gaps).slack
    of_squares = -dot(memory.iterate.multipliers, residual_change)
    of_barrier = memory.barrier * dot(memory.damping - 1 / memory.iterate.gaps, step.gaps)
    return jnp.where(memory.is_restoring, of_squares, dot(point.gradient, step.x)) + of_barrier


def completed(layout: Layout, memory: Memory, point: Point, sizes: Array) -> Iterate:
    """The trial iterate, with the slacks and the multipliers that suit the values found at its point."""
    trial = memory.search.trial
    guesses = memory.guess.steps > 0
    slacks = layout.split(trial.gaps).slack
    # The curvature of an inequality that still holds must not count as a violation. A guess keeps its slacks.
    slacks = jnp.where(~guesses & (point.constraints > SLACK_RESET * slacks), point.constraints, slacks)
    gaps = layout.reconciled(trial.gaps, point.x, slacks)
    duals = jnp.where(guesses, trial.duals, layout.safeguarded(trial.duals, gaps, memory.barrier))
    iterate = measures.with_duals(layout, memory, trial._replace(x=point.x, gaps=gaps), duals)
    if not layout.problem.is_equality.any():
        return iterate
    return _with_shorter_multipliers(layout, memory, point, iterate, sizes)


def _with_shorter_multipliers(layout: Layout, memory: Memory, point: Point, iterate: Iterate, sizes: Array) -> Iterate:
    """Takes back the share of the equalities' Δy that minimises the dual residual, if that gains much.

    A shifted Hessian inflates the multipliers, which inflate the Hessian and so the next shift.
    """
    change = jnp.where(layout.is_inequality, 0, iterate.multipliers - memory.iterate.multipliers)
    effect = jnp.where(layout.free, point.jacobian.transposed_times(change), 0) * sizes
    residual = measures.dual_residual(layout, memory, point, iterate) * sizes
    share = jnp.clip(-dot(residual, effect) / dot(effect, effect), 0, 1)
    gains = dot(residual, residual) > MULTIPLIER_GAIN**2 * ((residual + share * effect) ** 2).sum()
    applies = gains & (memory.phase == Phase.SEARCH)
    return iterate._replace(multipliers=jnp.where(applies, iterate.multipliers - share * change, iterate.multipliers))


def updated_least_shift(memory: Memory, accepted: Array, failed: Array, has_inertia: bool) -> Array:
    """The δw from which the next step's inertia correction starts.

    In restoration, and with conjugate gradients, it grows when steps prove too long, as Levenberg and Marquardt's does.
    After a failed search it jumps to at least 1, which turns the step towards steepest descent.
    """
    last = memory.least_shift
    refusals = memory.search.refusals
    lower = jnp.where(refusals > 0, last, jnp.where(last > NEGLIGIBLE_SHIFT, last / LEAST_SHIFT_FALL, 0))
    rises = (memory.is_restoring | (not has_inertia)) & (refusals > 1)
    after_success = jnp.where(rises, jnp.maximum(LEAST_SHIFT_RISE * last, FIRST_LEAST_SHIFT), lower)
    return jnp.where(failed, jnp.maximum(last / FIRST_LEAST_SHIFT, 1), jnp.where(accepted, after_success, last))
