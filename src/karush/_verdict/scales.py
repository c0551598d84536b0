"""The sizes of things, measured from the problem so that the user's units do not matter.

size of x_j        max(|x_j|, typical_j)
scale of f         max_j |df/dx_j| size_j at the start, and likewise for each constraint
stiffness_j        |change of dL/dx_j| / (step as a share of the sizes), over recent short steps

So the stiffness is about |H_jj| size_j: a curvature, in the units of a slope.

The start may be far off, or flat. So a tolerance takes the scale of f as at most 1, and a test for a huge change takes
it as at least 1. Either way, a poor start only makes the test stricter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem
from .._xla.dense import dot, largest
from .tolerances import NOISE, central_step, difference_step, near_rounding, short_step

# A step is local if it moves no variable by more than this share of its size.
LOCAL = 0.1
# The share of the measured stiffness that survives each accepted step, so that old readings fade.
STIFFNESS_KEPT = 0.5


@jax.tree_util.register_static
@dataclass(frozen=True)
class Precision:
    """The problem's `eps`, which is coarser than the dtype's if some parameter has a narrower dtype than x."""

    eps: float


class Scales(NamedTuple):
    typical: Array  # (n,) the size of a variable that is near zero; at most 1
    objective: Array  # () the change in f from moving one variable by its size, at the start
    constraints: Array  # (m,) the same for each constraint
    stiffness: Array  # (n,) the change in the Lagrangian's gradient from moving x by its size, as seen near the iterate
    distance: Array  # () from the iterate to the trial point, as a share of the variables' sizes
    precision: Precision

    def sizes(self, x: Array) -> Array:
        return jnp.maximum(jnp.abs(x), self.typical)

    @property
    def capped_objective(self) -> Array:
        return jnp.minimum(self.objective, 1)

    @property
    def floored_objective(self) -> Array:
        return jnp.maximum(self.objective, 1)


def blank_scales(problem: Problem) -> Scales:
    ones = jnp.ones(problem.size, problem.dtype)
    zero = jnp.zeros((), problem.dtype)
    return Scales(
        typical=ones,
        objective=zero,
        constraints=jnp.zeros(problem.rows, problem.dtype),
        stiffness=0 * ones,
        distance=zero,
        precision=Precision(problem.eps),
    )


def measure(problem: Problem, point: Point, earlier: Scales) -> Scales:
    """Scales at a start. At a restart, which may be at a stationary point, the functions keep their earlier ones."""
    # These vectors have one entry for f, and then one for each constraint.
    values = jnp.abs(jnp.concatenate([point.value[None], point.constraints]))

    def change(step: Array) -> Array:
        """The most that each function changes when one variable moves by its entry of `step`."""
        return jnp.concatenate([largest(point.gradient * step)[None], point.jacobian.largest_in_rows(step)])

    # A variable is small only if every function that depends on it changes by its own magnitude within a short move:
    # needed_j = max_i magnitude_i / |slope_ij|.
    magnitudes = jnp.maximum(values, change(point.x))
    reciprocal = lambda slope: jnp.where(slope != 0, 1 / slope, 0)
    for_objective = jnp.abs(magnitudes[0] * reciprocal(point.gradient))
    needed = jnp.maximum(for_objective, point.jacobian.map(reciprocal).largest_in_columns(magnitudes[1:]))
    if problem.bounded:
        width = problem.upper - problem.lower
        needed = jnp.where(needed > 0, jnp.minimum(needed, width), width)
    typical = jnp.where((needed > 0) & (needed < LOCAL), needed / LOCAL, 1)
    # At a stationary point no variable looks small.
    typical = jnp.minimum(typical, earlier.typical)

    changes = change(jnp.maximum(jnp.abs(point.x), typical))
    changes = jnp.maximum(changes, jnp.concatenate([earlier.objective[None], earlier.constraints]))
    changes = jnp.where(changes > 0, changes, jnp.where(values > 0, values, 1))
    return earlier._replace(
        typical=typical,
        objective=changes[0],
        constraints=changes[1:],
        stiffness=jnp.zeros_like(typical),
        distance=jnp.ones_like(point.value),
    )


def learn_stiffness(scales: Scales, point: Point, trial: Point, multipliers: Array, moved: Array) -> Scales:
    """Learns the stiffness from any nearby trial, accepted or not. `moved` says whether the last one was accepted."""
    step = jnp.abs(trial.x - point.x)
    jacobian_change = trial.jacobian.map(jnp.subtract, point.jacobian)
    change = jnp.abs(trial.gradient - point.gradient - jacobian_change.transposed_times(multipliers))
    # A variable may have shrunk far below its typical size. Then a step that looks short changes f a great deal, so it
    # counts as the smaller of step / |x| and sqrt(change in f by the curvature / size of f).
    effect = jnp.sqrt(change * step / (jnp.abs(point.value) + scales.floored_objective))
    shares = jnp.maximum(
        step / scales.sizes(point.x), jnp.where(effect * jnp.abs(point.x) < step, effect, step / jnp.abs(point.x))
    )
    distance = largest(jnp.where(step > 0, shares, 0))

    # The floor on the distance stops a kink, or noise in the gradient, from passing for curvature.
    shortest = difference_step(scales.precision.eps)
    reading = change / jnp.maximum(distance, shortest)
    # Readings belong to the place where they were taken: they fade with a local step, and vanish with a longer one.
    has_left = moved & (scales.distance > shortest)
    kept = scales.stiffness * jnp.where(has_left, jnp.where(scales.distance <= LOCAL, STIFFNESS_KEPT, 0), 1)
    is_new_high = (distance <= LOCAL) & (reading > kept) & (reading < jnp.inf)
    return scales._replace(stiffness=jnp.where(is_new_high, reading, kept), distance=distance)


def objective_rounding(point: Point, eps: float) -> Array:
    """The rounding error of f, as far as its value tells."""
    return NOISE * eps * jnp.abs(point.value)


def constraint_rounding(point: Point, eps: float | None = None) -> Array:
    """How much each constraint changes when x is rounded by `eps`, which defaults to that of its dtype."""
    return (eps or jnp.finfo(point.x.dtype).eps) * point.jacobian.map(jnp.abs).times(jnp.abs(point.x))


def objective_change(point: Point, trial: Point, scales: Scales) -> Array:
    """f(trial) - f(point). Where rounding hides it, the trapezoid rule on the two gradients gives it.

    So a search can go on until the gradient, not the value, is lost in rounding (Hager and Zhang, 2005).
    """
    change = trial.value - point.value
    estimate = dot(point.gradient + trial.gradient, trial.x - point.x) / 2
    terms = jnp.abs(point.value) + dot(jnp.abs(point.gradient) + scales.stiffness, scales.sizes(point.x))
    # A value near zero may be the difference of terms as large as f was at the start.
    eps = scales.precision.eps
    terms += jnp.where(scales.distance <= short_step(eps), scales.objective, 0)
    # Over so short a step the rule's own error is below rounding. So a difference is noise in f, which may be well
    # above its last digit, as after a Cholesky factor. The limit keeps a wrong derivative from being believed.
    noise = NOISE * jnp.where(scales.distance <= central_step(eps), near_rounding(eps), eps)
    return jnp.where(jnp.abs(change - estimate) <= noise * terms, estimate, change)
