"""The barrier problem's equations, and the choice of its parameter μ.

There are two modes, after Nocedal, Wächter and Waltz (2009):

    adaptive   Mehrotra's predictor chooses μ at every step, while the mean error falls
    monotone   μ stays until the barrier problem is solved to within 10 μ, and then falls (equation 7)

A cold start begins in the first, and each fall in the second returns to it. The second never begins above the μ at
which it last ended, so the two cannot alternate for ever.
"""

import jax.numpy as jnp
from jax import Array

from ..._problem.problem import Point
from ..._xla.dense import dot, largest, select
from . import filter, measures
from .gaps import Layout
from .memory import Memory, Phase
from .step import Equations, can_predict

# Equation 7: μ falls to this share of itself.
BARRIER_FACTOR = 0.2
# Or to this power if that is less, which makes the last falls superlinear.
BARRIER_POWER = 1.5
# A barrier problem counts as solved once its error is within this multiple of μ.
BARRIER_ERROR = 10
# An adaptive step must bring the mean error below this share of an earlier one.
PROGRESS = 0.9999
# The monotone mode begins at this share of the mean of g z.
MONOTONE_START = 0.8
# The predictor sees only the linearised problem, so μ stays above this share of the residuals that are left.
RESIDUAL_SHARE = 0.01
# But that floor is at most this many units.
HIGHEST_FLOOR = 0.1
# A step of less than this length shows that the iterate is too near its bounds.
BLOCKED = 0.25
# Then μ rises to this multiple of the mean of g z, and no g z stays below the reciprocal of it times μ.
RISE = 10
# It rises to at most this many units.
HIGHEST_BARRIER = 30
# The unit rises if the slope exceeds it by this factor.
STEEPER = 10
# In the monotone mode it does so only while μ is at least this share of it.
EARLY = 1e-3
# Residuals up to this share of their scales do not explain a rise in f.
SMALL_RESIDUAL = 0.1


def equations(layout: Layout, memory: Memory, dual_residual: Array, residuals: Array, predicts: Array) -> Equations:
    """Equation 13."""
    return Equations(
        iterate=memory.iterate,
        dual_residual=dual_residual,
        primal_residual=residuals,
        barrier=jnp.where(predicts, memory.adaptation.floor, memory.barrier),
        damping=memory.damping,
        hessian_weight=jnp.ones_like(memory.unit),
        least_shift=memory.least_shift,
        row_shift=measures.row_regularisation(layout, memory),
        predicts=predicts,
    )


def least_barrier(memory: Memory, tol: Array) -> Array:
    """Low enough that each gap passes the verdict as closed, or its dual as zero.

    Where both tend to zero each is about sqrt(μ), so μ must be well below tol².
    """
    return jnp.minimum(memory.unit, 1) * jnp.maximum(tol, jnp.finfo(tol.dtype).eps) ** 2.5 / 100


def may_adapt(layout: Layout, memory: Memory) -> Array:
    """The adaptive mode needs a factored Hessian and a gap, and is off in a warm start and in restoration."""
    return can_predict(layout) & layout.exists.any() & (memory.guess.steps == 0) & ~memory.is_restoring


def after_step(
    layout: Layout, memory: Memory, point: Point, errors: measures.Errors, sizes: Array, tol: Array
) -> Memory:
    """Chooses the mode and μ at a new iterate, which has these errors."""
    last = memory.adaptation
    lowered = _lowered(layout, memory, errors.largest, tol)
    has_fallen = ~last.is_on & (lowered.barrier < memory.barrier)
    is_on = may_adapt(layout, memory) & (last.is_on | has_fallen) & (errors.mean <= PROGRESS * last.errors.max())
    adaptation = last._replace(
        is_on=is_on,
        errors=jnp.where(is_on, jnp.concatenate([errors.mean[None], last.errors[:-1]]), last.errors),
        floor=_floor(memory, errors.mean_residual, tol),
        ceiling=jnp.where(has_fallen, lowered.barrier, last.ceiling),
    )
    memory = select(last.is_on, memory, lowered)._replace(adaptation=adaptation)
    memory = select(last.is_on & ~is_on, stop_adapting(layout, memory), memory)
    may_rise = ~_is_pushed_uphill(layout, memory, point) & ~memory.is_restoring
    return _unblocked(layout, _follow_slope(layout, memory, point, sizes, may_rise), may_rise)


def stop_adapting(layout: Layout, memory: Memory) -> Memory:
    """Enters the monotone mode."""
    adaptation = memory.adaptation
    barrier = MONOTONE_START * layout.complementarity(memory.iterate.gaps, memory.iterate.duals)
    return memory._replace(
        barrier=jnp.minimum(jnp.maximum(barrier, adaptation.floor), adaptation.ceiling),
        adaptation=adaptation._replace(is_on=jnp.bool_(False)),
        filter=filter.cleared(memory.filter),
    )


def _floor(memory: Memory, residual: Array, tol: Array) -> Array:
    """The least μ that the predictor may choose. Like equation 7, it falls faster than the residuals do."""
    share = residual / memory.unit
    share = jnp.minimum(RESIDUAL_SHARE * jnp.minimum(share, share**BARRIER_POWER), HIGHEST_FLOOR)
    return jnp.maximum(jnp.where(memory.is_convex, 0, share * memory.unit), least_barrier(memory, tol))


def _lowered(layout: Layout, memory: Memory, error: Array, tol: Array) -> Memory:
    """Equation 7, up to twice: μ <- min(0.2 μ, μ^1.5) while the error is at most 10 μ, all in f's unit."""
    least = least_barrier(memory, tol)
    # An error that no step can lower must not hold the barrier parameter up.
    error = jnp.where((memory.flat_steps > 0) | (error <= tol), 0, error)
    error = jnp.maximum(error, largest(memory.iterate.gaps * memory.iterate.duals) / memory.unit)
    first = memory.barrier / memory.unit
    share = first
    for _ in range(2):
        lower = jnp.minimum(BARRIER_FACTOR * share, share**BARRIER_POWER)
        share = jnp.where(error <= BARRIER_ERROR * share, lower, share)
    falls = (share < first) & (memory.barrier > least) & (memory.phase != Phase.START)
    return memory._replace(
        barrier=jnp.where(falls, jnp.maximum(share * memory.unit, least), memory.barrier),
        filter=select(falls & layout.exists.any(), filter.cleared(memory.filter), memory.filter),
        flat_steps=jnp.where(falls, 0, memory.flat_steps),
    )


def _is_pushed_uphill(layout: Layout, memory: Memory, point: Point) -> Array:
    """Whether the last step has ended uphill for f, although the constraints ask for little. Then μ is large enough.

    If it rose, it would push x further out, where slopes and steps are longer still, and so it would rise without end.
    """
    is_nearly_feasible = largest(layout.residuals(point, memory.iterate.gaps) / memory.scales) <= SMALL_RESIDUAL
    return is_nearly_feasible & (dot(point.gradient, memory.search.step.x) > 0)


def _unblocked(layout: Layout, memory: Memory, may_rise: Array) -> Memory:
    """After a short step, raises μ and the smallest duals, which pushes the iterate away from its bounds.

    A poor start gives a μ that is far too small for the distance to go. Then each step stops at the next bound.
    Once a barrier problem has been solved, μ is known to be large enough.
    """
    iterate = memory.iterate
    # The ceiling is infinite until the first barrier problem has been solved.
    is_early = (memory.adaptation.ceiling == jnp.inf) & (memory.guess.steps == 0) & may_rise
    is_blocked = (memory.search.length < BLOCKED) & is_early & ~memory.is_convex
    # Where the Hessian needs a shift, larger duals can add to its negative curvature, and so to the next shift.
    # Then only the adaptive mode's floor rises, and by less.
    recentres = is_blocked & ~memory.search.is_shifted
    highest = jnp.where(memory.search.is_shifted, memory.unit, HIGHEST_BARRIER * memory.unit)
    higher = jnp.minimum(RISE * layout.complementarity(iterate.gaps, iterate.duals), highest)
    # The filter is cleared only for a rise that counts, so that happens only a few times.
    rises = recentres & (higher > 2 * memory.barrier)
    barrier = jnp.where(rises, higher, memory.barrier)
    duals = jnp.maximum(iterate.duals, layout.central_duals(iterate.gaps, barrier / RISE))
    floor = jnp.maximum(memory.adaptation.floor, jnp.where(is_blocked, higher, 0))
    memory = memory._replace(
        barrier=barrier,
        adaptation=memory.adaptation._replace(floor=floor),
        filter=select(rises, filter.cleared(memory.filter), memory.filter),
    )
    return memory._replace(iterate=select(recentres, measures.with_duals(layout, memory, iterate, duals), iterate))


def _follow_slope(layout: Layout, memory: Memory, point: Point, sizes: Array, may_rise: Array) -> Memory:
    """A start where f is nearly flat gives too small a unit. It rises when the slope does, and a fixed μ with it."""
    adaptation = memory.adaptation
    is_adaptive = adaptation.is_on
    ratio = jnp.where(layout.free, jnp.abs(point.gradient) * sizes, 0).mean() / memory.unit
    rises = (ratio > STEEPER) & (is_adaptive | (memory.barrier >= EARLY * memory.unit)) & may_rise
    factor = jnp.where(rises, ratio, 1)
    return memory._replace(
        unit=factor * memory.unit,
        barrier=jnp.where(is_adaptive, 1, factor) * memory.barrier,
        # The damping's force μ d must not rise too, or it would hold back the variables that are growing.
        damping=memory.damping / factor,
        adaptation=adaptation._replace(
            errors=factor * adaptation.errors, ceiling=jnp.where(rises, jnp.inf, adaptation.ceiling)
        ),
        filter=select(rises, filter.cleared(memory.filter), memory.filter),
    )


def updated_unit(memory: Memory, measured: Array) -> Array:
    """The unit falls to the `measured` one, but not below a tenth of itself or ten times μ. Zero marks a start."""
    first = jnp.where((measured > 0) & (measured < jnp.inf), measured, 1)
    later = jnp.minimum(memory.unit, jnp.maximum(jnp.maximum(measured, memory.unit / 10), 10 * memory.barrier))
    return jnp.where(memory.unit == 0, first, jnp.where(memory.is_restoring | (measured == 0), memory.unit, later))
