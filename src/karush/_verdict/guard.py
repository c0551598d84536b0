"""Confirms an ending by a route that shares no shortcut with the solve.

A sparsity pattern and a rewritten kernel are claims about the user's functions. If one is wrong, the loop has judged
another problem. So the functions are evaluated once more at the returned point, as the user wrote them, and one
`vjp` gives the gradient of the Lagrangian. The vector

    ( f(x),  c(x),  grad f(x) - J(x)' multipliers )

must be the one that the loop saw, but for rounding.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._problem.autodiff import value_and_jacobian
from .._problem.problem import Point, Problem
from .._xla.dense import dot
from .kkt import Check
from .scales import Scales
from .tolerances import half_precision, near_rounding

# Two routes round differently, and a function may cancel many digits. They may differ by this many times half
# precision, relative to the terms in each entry. A wrong claim makes an error as large as some term.
HALF_PRECISIONS = 10


def stacked(value: Array, constraints: Array, gradient: Array) -> Array:
    """(1 + m + n,) the vector that is compared."""
    return jnp.concatenate([value[None], constraints, gradient])


def leeway(problem: Problem, point: Point, check: Check, scales: Scales) -> Array:
    """(1 + m + n,) how far each entry of that vector may differ between the routes."""
    sizes = scales.sizes(point.x)
    magnitudes = point.jacobian.map(jnp.abs)
    # The scale of f was measured at the start, which may be far off. So beyond 1 it counts for much less.
    share = HALF_PRECISIONS * half_precision(problem.eps)
    start = share * scales.capped_objective + near_rounding(problem.eps) * scales.objective
    slopes = jnp.abs(point.gradient) + scales.stiffness + magnitudes.transposed_times(jnp.abs(check.multipliers))
    return stacked(
        value=start + share * (jnp.abs(point.value) + dot(slopes, sizes)),
        constraints=check.margins + share * (jnp.abs(point.constraints) + magnitudes.times(sizes)),
        gradient=check.allowed + start / sizes + share * slopes,
    )


def plain(problem: Problem, x: Array, multipliers: Array, with_gradient: bool) -> tuple[Array, Array, Array]:
    """The value, the constraints and the Lagrangian's gradient. Without `with_gradient` that is zero."""
    both = lambda x: (problem.value(x), problem.constraints(x))
    if not with_gradient:
        return *both(x), jnp.zeros_like(x)
    if problem.mode == "forward":
        return *both(x), value_and_jacobian(lambda x: problem.lagrangian(x, multipliers), x, 1, "forward")[1]
    (value, constraints), pullback = jax.vjp(both, x)
    return value, constraints, pullback((jnp.ones_like(value), -multipliers))[0]
