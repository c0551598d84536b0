"""Applies the guard to a solution: no success, and no claim of infeasibility, rests on a shortcut alone."""

import jax.numpy as jnp
from jax import lax

from .._problem.problem import Problem
from .._verdict import guard
from .._verdict.obstacles import Cause
from .._verdict.status import Status
from .._xla import mapping, platforms
from .loop import Settings, Solution, is_small, may_be_one_kernel


def confirmed(problem: Problem, settings: Settings, solution: Solution) -> Solution:
    """The solution as it is, or `STALLED` with the true values if the plain route disagrees with it."""
    problem = lax.stop_gradient(problem)
    if problem.structure is not None:
        return _checked(problem, settings, solution)
    is_rewritten = may_be_one_kernel(problem, settings) if is_small(problem) else not problem.calls_host
    if not is_rewritten:
        return solution
    # Only a CPU's program is rewritten.
    return platforms.choose(lambda: _checked(problem, settings, solution), lambda: solution)


def _checked(problem: Problem, settings: Settings, solution: Solution) -> Solution:
    found = solution.estimate
    # A method without gradients has only an estimate of one, and its verdict does not use it.
    with_gradient = settings.method.traits.uses_gradient
    evaluate = lambda problem, x, multipliers: guard.plain(problem, x, multipliers, with_gradient)
    value, constraints, gradient = mapping.in_chunks(evaluate, problem, found.x, found.multipliers)

    seen = found.residual + found.bound_multipliers if with_gradient else gradient
    if problem.bounded:
        # The slope along a variable that cannot move is not needed, and may be infinite.
        gradient = jnp.where(problem.lower == problem.upper, seen, gradient)
    errors = guard.stacked(value - found.value, constraints - found.constraints, gradient - seen)
    is_claim = (solution.status == Status.CONVERGED.value) | (solution.status == Status.INFEASIBLE.value)
    is_refuted = is_claim & ~(jnp.abs(errors) <= solution.leeway).all() & jnp.isfinite(solution.leeway[0])
    return solution._replace(
        estimate=found._replace(
            value=jnp.where(is_refuted, value, found.value),
            constraints=jnp.where(is_refuted, constraints, found.constraints),
        ),
        status=jnp.where(is_refuted, Status.STALLED.value, solution.status),
        obstacle=solution.obstacle._replace(cause=jnp.where(is_refuted, Cause.SHORTCUT.value, solution.obstacle.cause)),
    )
