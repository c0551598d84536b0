"""Recognises a quadratic or linear program from the traces of its functions."""

import math
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._linalg.range_space import DEFINITE_ROUNDINGS
from .._problem.problem import Function, Problem
from .._tracing.functions import TracedFunction
from .._xla import degree, folding
from .._xla.meshes import is_staging


def is_quadratic_program(problem: Problem) -> bool:
    """Whether the objective is at most quadratic and the constraints linear, for every value of the data."""
    # A subclass, such as a fit's objective, computes more than its trace shows.
    if type(problem.objective) is not TracedFunction or problem.reduction != "scalar":
        return False
    return _degree(problem.objective) <= 2 and all(_degree(function) <= 1 for function in problem.functions)


def has_linear_objective(problem: Problem) -> bool:
    return _degree(problem.objective) <= 1


def generic_point(problem: Problem) -> Array:
    """Where to take the constant derivatives. Any point would do, except that a norm has none where it is zero."""
    return jnp.asarray(np.sin(np.arange(1, problem.size + 1) ** 2), problem.dtype)


def _degree(function: Function) -> float:
    if not isinstance(function, TracedFunction):
        return math.inf
    program = function.program
    first = len(function.closure)
    return degree.degree(
        program.jaxpr, range(first, first + len(program.parameters.shapes)), len(program.outputs.shapes)
    )


def is_surely_definite(problem: Problem) -> bool:
    """Whether a QP's Hessian is a constant of the program being traced, and passes the test of `range_space`.

    An eager call has no such constants, because its compiled solver must serve for new numbers.
    """
    objective: Any = problem.objective
    if not is_staging() or any(objective.program.mapped):
        return False

    def hessian(objective: Function) -> Array:
        return jax.jacfwd(jax.grad(lambda x: objective(x).sum()))(generic_point(problem))

    found = folding.value_if_constant(hessian, objective)
    if found is None:
        return False
    matrix = np.asarray(found, float)
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        trace = np.square(np.linalg.inv(np.linalg.cholesky(matrix))).sum(0) @ np.diagonal(matrix)
        return bool(DEFINITE_ROUNDINGS * problem.eps * trace < 1)
    return False
