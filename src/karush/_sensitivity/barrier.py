"""Solves the barrier problem, minimise f - κ Σ log(d) under the equalities, from the solution of the true one.

The distances d are x - lower, upper - x and the inequalities. Each has a slack s > 0 and a dual z > 0, and Newton's
method solves the primal-dual equations

    ∇f - Σ z ∇d - Σ λ ∇c = 0        c = 0 for the equalities        d + δ (z - z₀) = s        s z = κ

The term in δ is tiny, and z₀ is the first dual. It gives the equations a solution even if the constraints leave no
interior: a distance that must be zero gets z ≈ sqrt(κ / δ) and s / z ≈ δ, so it acts as an equality.

A step stops short of s = 0 and z = 0. It is halved until the linearised equations predict its residuals well. Where the
Hessian is not positive definite along the constraints it is shifted, and no such point is taken for a solution.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._driver.loop import Estimate, is_small
from .._linalg.complementarity import positive_root
from .._problem.jacobian import Jacobian
from .._problem.problem import Point, Problem
from .._verdict.tolerances import NOISE, central_step, horizon, negligible_step, short_step
from .._xla import kernel
from .._xla.dense import largest, select
from .._xla.indexing import opaque
from . import barrier_system
from .barrier_system import Frame

# A step goes at most this share of the way to a slack or a dual of zero.
TO_BOUNDARY = 0.99
# A trial is accepted if the error of the predicted residual is at most this share of the step's own terms.
MODEL_ERROR = 0.5
# The first shift of the Hessian, as a share of the typical curvature.
FIRST_CENTRE_SHIFT = 1e-3
# The shift rises by this factor until the Hessian is definite, and falls by it after each step.
SHIFT_FACTOR = 8
# The δ of a bound, in roundings. That of a constraint is larger, since J' J / δ must leave some digits to the Hessian.
BOUND_ROUNDINGS = 50
# At a solution no step raises a slack or a dual by more than this share, even if it is only noise.
MOST_LAST_GROWTH = 0.5
# Krylov steps on each Newton system. Newton's method itself corrects what they leave.
NEWTON_REFINEMENTS = 8
# Of trial points. A convex problem takes five to ten, or some twenty if it has no interior.
MOST_PASSES = 200
# Beyond this many times its size, a barrier's curvature κ / x² is lost in rounding, and a runaway would seem to rest.
FARTHEST_CENTRE = 1e7


class Iterate(NamedTuple):
    """A primal-dual point, or a step from one. The lower bounds come first, then the upper, then the constraints."""

    x: Array  # (n,)
    slacks: Array  # (2n + m,) one where there is no barrier term
    duals: Array  # (2n + m,) the last m are the multipliers, those of the equalities included


class Centre(NamedTuple):
    """The minimiser of the barrier problem."""

    iterate: Iterate
    frame: Frame
    has_barrier: Array  # (2n + m,) true for each finite bound of a free variable, and each inequality
    is_solved: Array


class _Barrier(NamedTuple):
    """The constants of one barrier problem."""

    problem: Problem
    frame: Frame
    smoothing: Array  # κ
    has_barrier: Array  # (2n + m,)
    regularisation: Array  # (2n + m,) δ
    first_duals: Array  # (2n + m,) z₀


class _Residuals(NamedTuple):
    stationarity: Array  # (n,)
    feasibility: Array  # (2n + m,) d + δ (z - z₀) - s, or c for an equality


class _Newton(NamedTuple):
    """A Newton step, with what is needed to judge a trial along it."""

    step: Iterate
    length: Array  # of the next trial, as a share of the step
    residuals: Array  # (n + m,) of stationarity and the constraints, where the step begins
    slopes: Array  # (n + m,) the change in them that the linearised equations predict for the whole step
    weights: Array  # (n + m,) of the norm
    allowed_error: Array  # of that prediction, for the whole step
    rounding: Array  # in the norm of the residuals
    shift: Array  # of the Hessian, for the next step
    is_last: Array


class _State(NamedTuple):
    iterate: Iterate
    newton: _Newton
    passes: Array


def parts(values: Array, size: int) -> list[Array]:
    """Those of the lower bounds, those of the upper bounds, and those of the constraints."""
    return jnp.split(values, [size, 2 * size])


def solve(problem: Problem, smoothing: Array, answer: Estimate, is_wanted: Array) -> Centre:
    """It takes no step unless `is_wanted`. None of its inputs may be differentiated."""
    if is_small(problem):
        return kernel.as_one(_solve, problem, smoothing, answer, is_wanted, lane_by_lane=True)
    return _solve(problem, smoothing, answer, is_wanted)


def _solve(problem: Problem, smoothing: Array, answer: Estimate, is_wanted: Array) -> Centre:
    chex.assert_shape(smoothing, ())
    barrier, first = _start(problem, smoothing, answer)
    is_posed = is_wanted & (smoothing > 0) & (smoothing < jnp.inf)
    has_run_away = lambda state: ~(largest(state.iterate.x / jnp.maximum(barrier.frame.sizes, 1)) < FARTHEST_CENTRE)

    def goes_on(state: _State) -> Array:
        return is_posed & ~state.newton.is_last & (state.passes < MOST_PASSES) & ~has_run_away(state)

    last = lax.while_loop(goes_on, lambda state: _advance(barrier, state), first)
    iterate = _moved(last.iterate, last.newton)
    is_solved = last.newton.is_last & ~has_run_away(last) & _is_feasible(barrier, iterate)
    return Centre(iterate._replace(x=problem.clip(iterate.x)), barrier.frame, barrier.has_barrier, is_solved)


def _start(problem: Problem, smoothing: Array, answer: Estimate) -> tuple[_Barrier, _State]:
    """Starts each pair (s, z) where it would end if its constraint were alone, and f had the typical curvature."""
    size = problem.size
    x = answer.x
    jacobian = problem.evaluate(x, with_gradient=False).jacobian
    frame = _frame(problem, smoothing, answer, jacobian)
    distances = _distances(problem, x, answer.constraints)
    is_near = distances < horizon(problem.eps) * jnp.maximum(_lengths(frame), 1)
    has_barrier = is_near & jnp.concatenate([frame.is_free, frame.is_free, ~problem.is_equality])
    frame = frame._replace(is_used=problem.is_equality | has_barrier[2 * size :])

    # A change in z alone moves d by scale * dz. So s - scale * z keeps its value, while s z rises to κ.
    scales = _scales(frame)
    duals = jnp.concatenate([answer.bound_multipliers, -answer.bound_multipliers, answer.multipliers])
    slacks = positive_root(distances - scales * jnp.maximum(duals, 0), smoothing * scales)
    to_lower, to_upper, _ = parts(jnp.where(has_barrier, distances, jnp.inf), size)
    from_lower, from_upper, _ = parts(jnp.where(has_barrier, slacks - distances, 0), size)
    row_slacks = slacks[2 * size :]
    # x moves away from its nearer bound, but not past the middle.
    push = jnp.where(to_lower < to_upper, from_lower, -from_upper)
    to_middle = jnp.where(jnp.isfinite(to_lower + to_upper), jnp.abs(to_upper - to_lower) / 2, jnp.inf)
    push = jnp.clip(push, -to_middle, to_middle)

    slacks = jnp.where(has_barrier, jnp.concatenate([to_lower, to_upper, row_slacks]), 1)
    slack_step = jnp.where(has_barrier, jnp.concatenate([push, -push, jnp.zeros_like(row_slacks)]), 0)
    of_equalities = jnp.pad(jnp.where(problem.is_equality, answer.multipliers, 0), (2 * size, 0))
    duals = jnp.where(has_barrier, smoothing / (slacks + slack_step), of_equalities)
    shares = np.repeat([BOUND_ROUNDINGS * problem.eps, negligible_step(problem.eps)], [2 * size, problem.rows])
    regularisation = jnp.where(has_barrier, opaque(shares.astype(x.dtype)) * scales, 0)
    barrier = _Barrier(problem, frame, smoothing, has_barrier, regularisation, duals)

    # The push is the first step. Only a value that is not finite can refuse it.
    zero = jnp.zeros((), x.dtype)
    zeros = jnp.zeros(size + problem.rows, x.dtype)
    newton = _Newton(
        step=Iterate(push, slack_step, jnp.zeros_like(duals)),
        length=zero + 1,
        residuals=zeros,
        slopes=zeros,
        weights=zeros,
        allowed_error=zero,
        rounding=zero,
        shift=zero,
        is_last=jnp.bool_(False),
    )
    return barrier, _State(Iterate(x, slacks, duals), newton, jnp.int32(0))


def _frame(problem: Problem, smoothing: Array, answer: Estimate, jacobian: Jacobian) -> Frame:
    is_free = problem.lower != problem.upper
    sizes = jnp.where(is_free, jnp.minimum(answer.sizes, problem.upper - problem.lower), answer.sizes)
    # One product with the Hessian shows its size. These entries have no pattern that a problem is likely to share.
    probe = jnp.where(is_free, sizes * jnp.sign(jnp.sin(jnp.arange(1, problem.size + 1, dtype=sizes.dtype) ** 1.5)), 0)
    curving = problem.hessian_product(answer.x, answer.multipliers, 1, sizes)(probe)
    # How much f changes when one variable moves by its size.
    changes = (jnp.abs(answer.gradient) + jnp.abs(curving)) * sizes
    changes = jnp.where(is_free & jnp.isfinite(changes), changes, 0)
    typical_curvature = (jnp.maximum(changes, changes.mean()) + smoothing) / sizes**2
    row_scales = jacobian.map(jnp.square).times(jnp.where(is_free, 1 / typical_curvature, 0))
    row_scales = jnp.where(row_scales > 0, row_scales, 1 / (changes.mean() + smoothing))
    return Frame(is_free, jnp.ones(problem.rows, bool), sizes, typical_curvature, row_scales)


def _distances(problem: Problem, x: Array, constraints: Array) -> Array:
    return jnp.concatenate([x - problem.lower, problem.upper - x, constraints])


def _scales(frame: Frame) -> Array:
    """(2n + m,) how far a unit of each dual moves its distance, against the typical curvature."""
    return jnp.concatenate([1 / frame.typical_curvature, 1 / frame.typical_curvature, frame.row_scales])


def _lengths(frame: Frame) -> Array:
    """(2n + m,) about how much each distance changes when the variables move by their sizes."""
    unit = (frame.typical_curvature * frame.sizes**2).mean()
    return jnp.concatenate([frame.sizes, frame.sizes, jnp.sqrt(unit * frame.row_scales)])


def _moved(iterate: Iterate, newton: _Newton) -> Iterate:
    return jax.tree.map(lambda value, step: value + newton.length * step, iterate, newton.step)


def _advance(barrier: _Barrier, state: _State) -> _State:
    """Evaluates one trial point. A new step begins there, or else the last one is halved."""
    problem = barrier.problem
    last = state.newton
    trial = _moved(state.iterate, last)
    # δ lets x leave its bounds by a trace. The functions never see that, and the constraints are extended linearly.
    point = problem.evaluate(problem.clip(trial.x))
    point = point._replace(constraints=point.constraints + point.jacobian.times(trial.x - point.x))

    predicted = last.residuals + last.length * last.slopes
    error = _norm(last.weights * (_joined(_residuals(barrier, trial, point)) - predicted))
    is_accepted = error <= last.length * last.allowed_error + last.rounding
    begin_anew = lambda: (trial, _newton(barrier, trial, point, last.shift))
    halve = lambda: (state.iterate, last._replace(length=last.length / 2))
    iterate, newton = lax.cond(is_accepted, begin_anew, halve)
    return _State(iterate, newton, state.passes + 1)


def _residuals(barrier: _Barrier, iterate: Iterate, point: Point) -> _Residuals:
    problem = barrier.problem
    of_lower, of_upper, multipliers = parts(iterate.duals, problem.size)
    stationarity = point.gradient - point.jacobian.transposed_times(multipliers) - of_lower + of_upper
    distances = _distances(problem, iterate.x, point.constraints)
    relaxed = distances + barrier.regularisation * (iterate.duals - barrier.first_duals)
    is_equality = np.pad(problem.is_equality, (2 * problem.size, 0))
    feasibility = jnp.where(barrier.has_barrier, relaxed - iterate.slacks, jnp.where(is_equality, distances, 0))
    return _Residuals(jnp.where(barrier.frame.is_free, stationarity, 0), feasibility)


def _joined(residuals: _Residuals) -> Array:
    """(n + m,) those that are not linear: all but the bounds'."""
    return jnp.concatenate([residuals.stationarity, residuals.feasibility[2 * residuals.stationarity.size :]])


def _norm(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum())


def _newton(barrier: _Barrier, iterate: Iterate, point: Point, shift: Array) -> _Newton:
    """With r the residual of d + δ (z - z₀) = s, eliminating ds leaves ∇d·dx + (s / z + δ) dz = (κ - s z) / z - r."""
    problem, frame, smoothing, has_barrier, regularisation, _ = barrier
    size = problem.size
    jacobian = point.jacobian
    residuals = _residuals(barrier, iterate, point)
    off_centre = jnp.where(has_barrier, smoothing - iterate.slacks * iterate.duals, 0)
    duals = jnp.where(has_barrier, iterate.duals, 1)
    ratios = jnp.where(has_barrier, iterate.slacks / duals + regularisation, 0)
    lower_target, upper_target, row_targets = parts(off_centre / duals - residuals.feasibility, size)
    lower_term, upper_term, _ = parts(jnp.where(has_barrier, 1 / ratios, 0), size)
    bound_terms = lower_term + upper_term
    row_terms = ratios[2 * size :]
    multipliers = iterate.duals[2 * size :]

    # The bounds' duals are eliminated too.
    top = lower_term * lower_target - upper_term * upper_target - residuals.stationarity
    shifted = bound_terms + shift * frame.typical_curvature
    solver = barrier_system.factored(
        problem, frame, point.x, multipliers, jacobian, shifted, row_terms, NEWTON_REFINEMENTS
    )
    outcome = solver.solve(jnp.concatenate([top, row_targets]), negligible_step(problem.eps))
    x_step = outcome.solution[:size]
    multiplier_step = -outcome.solution[size:]
    lower_step = lower_term * (lower_target - x_step)
    upper_step = upper_term * (upper_target + x_step)
    dual_step = jnp.concatenate([lower_step, upper_step, multiplier_step])
    slack_step = jnp.where(has_barrier, (off_centre - iterate.slacks * dual_step) / duals, 0)

    # The fraction-to-the-boundary rule.
    shares = jnp.where(has_barrier, jnp.stack([slack_step / iterate.slacks, dual_step / duals]), 0)
    length = TO_BOUNDARY / jnp.maximum(-shares.min(), TO_BOUNDARY)

    weights = barrier_system.residual_weights(frame, bound_terms, row_terms)
    joined = _joined(residuals)
    magnitudes = jacobian.map(jnp.abs)
    dual_forces = jacobian.transposed_times(multiplier_step) + lower_step - upper_step
    terms = jnp.concatenate([dual_forces, magnitudes.times(jnp.abs(x_step))])
    rounding = _rounding(barrier, iterate, point)

    # Newton's method squares the error, so a step of eps^(1/3) leaves eps^(2/3).
    tolerance = central_step(problem.eps)
    relative_step = jnp.maximum(largest(shares), largest(x_step / jnp.maximum(frame.sizes, jnp.abs(point.x))))
    is_short = (relative_step <= tolerance) & (outcome.residual <= MODEL_ERROR)
    # In a singular system the step is only noise, so the residuals must decide.
    is_rounded = (jnp.abs(jnp.concatenate(residuals)) <= jnp.concatenate(rounding)).all()
    is_rounded &= largest(off_centre) <= tolerance * smoothing
    # A slack that can grow at no cost doubles at each step, even when its dual is already lost in rounding.
    is_rounded &= shares.max() <= MOST_LAST_GROWTH
    is_definite = solver.is_definite & ~outcome.has_negative_curvature
    takes_step = is_definite & (is_short | ~is_rounded)
    step = Iterate(x_step, slack_step, dual_step)

    lowered = jnp.where(shift > FIRST_CENTRE_SHIFT, shift / SHIFT_FACTOR, 0)
    return _Newton(
        step=select(takes_step, step, jax.tree.map(jnp.zeros_like, step)),
        length=jnp.where(takes_step, length, 0),
        residuals=joined,
        slopes=jnp.where(takes_step, -joined - jnp.pad(shift * frame.typical_curvature * x_step, (0, problem.rows)), 0),
        weights=weights,
        allowed_error=jnp.where(takes_step, MODEL_ERROR * (_norm(weights * joined) + _norm(weights * terms)), 0),
        rounding=_norm(weights * _joined(rounding)),
        shift=jnp.where(is_definite, lowered, jnp.maximum(SHIFT_FACTOR * shift, FIRST_CENTRE_SHIFT)),
        is_last=is_definite & (shift == 0) & (is_short | is_rounded),
    )


def _rounding(barrier: _Barrier, iterate: Iterate, point: Point) -> _Residuals:
    """The error that rounding may leave in each residual."""
    frame = barrier.frame
    magnitudes = point.jacobian.map(jnp.abs)
    of_lower, of_upper, multipliers = parts(jnp.abs(iterate.duals), point.x.size)
    x = jnp.abs(point.x)
    # The typical curvature holds only near the answer. A variable that has gone far has none.
    curving = frame.typical_curvature * jnp.minimum(x, frame.sizes)
    forces = jnp.abs(point.gradient) + curving + magnitudes.transposed_times(multipliers)
    distances = jnp.concatenate([x, x, magnitudes.times(x)]) + jnp.where(barrier.has_barrier, iterate.slacks, 0)
    error = NOISE * barrier.problem.eps
    return _Residuals(error * (forces + of_lower + of_upper), error * distances)


def _is_feasible(barrier: _Barrier, iterate: Iterate) -> Array:
    """Whether δ (z - z₀) is small. After a capped solve the constraints may be inconsistent, and δ would hide it."""
    violations = barrier.regularisation * (iterate.duals - barrier.first_duals) - iterate.slacks
    return (violations <= short_step(barrier.problem.eps) * _lengths(barrier.frame)).all()
