"""Runs one solve: as one compiled program, or, for a new eager problem, pass by pass from Python."""

from collections.abc import Hashable
from dataclasses import replace

import jax
import numpy as np
from jax import lax

from .._driver import loop, stepping
from .._driver.confirmation import confirmed
from .._driver.loop import Solution, Start
from .._driver.method import Method
from .._inputs.task import Task
from .._methods import choice
from .._problem.outline import FormulaNeeded, Outline, outline_of
from .._results.messages import cause
from .._results.result import Result
from .._tracing.functions import replicated
from .._tracing.layout import is_traced
from .._verdict.obstacles import Cause
from .._xla import meshes, platforms
from .assembly import assemble


def solve(task: Task) -> Result:
    fixed = _as_values(task)
    if fixed is None:
        return solve_compiled(task)
    leaves, structure = jax.tree.flatten(fixed)
    key = structure, tuple(map(np.shape, leaves))
    result = None
    if task.problem.structure is None and stepping.is_allowed(key, task.problem):
        try:
            result = _solve_in_passes(key, task, fixed)
        except FormulaNeeded:
            stepping.charge(key, stepping.ALLOWANCE)
    if result is None:
        result = solve_compiled(task)
    # Under `jacfwd`, even a result's integers are mapped along with its tangents.
    if is_traced(result._obstacle) or cause(result) != Cause.SHORTCUT:
        return result
    return _solve_plainly(task, fixed, result)


@jax.jit
def solve_compiled(task: Task) -> Result:
    task = replicated(task)
    problem, start = task.instance()
    solution = meshes.gathered_under_vmap(loop.solve, *lax.stop_gradient((problem, task.settings, start)))
    return assemble(task, problem, confirmed(problem, task.settings, solution))


def _as_values(task: Task) -> Task | None:
    """The task without its tangents, or None unless Python can see the values of its solve on one device."""
    if is_traced(*jax.tree.leaves(task)) and not meshes.is_staging():
        task = jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, task)
    return task if meshes.is_eager(task) else None


def _solve_in_passes(key: Hashable | None, task: Task, fixed: Task) -> Result:
    held = fixed.selection.held_by(fixed.problem.objective)
    outlined = replace(fixed, problem=outline_of(fixed.problem, held))
    outline, start = _instance(outlined)
    problem = replace(fixed.problem, lower=outline.lower, upper=outline.upper)
    is_on_cpu = all(device.platform == "cpu" for device in start.x.devices())
    with platforms.as_cpu() if is_on_cpu else platforms.as_accelerator():
        solution = stepping.solve(key, problem, outline, fixed.settings, start)
    # `aux`, the slopes by held parameters and any derivative of the result all need the formulas.
    needs_formulas = task is not fixed or held or task.layouts.aux.shapes
    return _assemble(task if needs_formulas else outlined, solution)


def _solve_plainly(task: Task, fixed: Task, refuted: Result) -> Result:
    """After the guard has refuted a shortcut. Passes from Python use no kernel, and a dense method no pattern."""
    if task.problem.structure is not None:
        if task.problem.size > choice.LARGEST_DENSE or task.problem.reduction != "scalar":
            return refuted
        method, _ = choice.choose("sqp", fixed.problem)
        has_tangents = task is not fixed
        fixed = _made_dense(fixed, method)
        task = _made_dense(task, method) if has_tangents else fixed
    try:
        return _solve_in_passes(None, task, fixed)
    except FormulaNeeded:
        return refuted


def _made_dense(task: Task, method: Method) -> Task:
    return replace(task, problem=task.problem.densified(), settings=replace(task.settings, method=method))


@jax.jit
def _instance(task: Task) -> tuple[Outline, Start]:
    outline, start = task.instance()
    assert isinstance(outline, Outline)
    return outline, start


@jax.jit
def _assemble(task: Task, solution: Solution) -> Result:
    return assemble(task, task.instance()[0], solution)
