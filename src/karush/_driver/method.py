"""The contract between the loop and a method.

The loop evaluates `state.proposal` and hands the result to `step`, which accepts or refuses it and
proposes the next point. So the user's functions appear once in the program, and a method has no
loop over evaluations, no limits and no status of its own.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from .._problem.problem import Point, Problem, Reduction, blank_point
from .._verdict.scales import Scales

# Each level includes those before it.
Reach = Literal["bounds", "linear", "nonlinear"]


class Traits(NamedTuple):
    """What the loop and the input checks need to know about a method."""

    takes: Reach
    dense: bool = True  # stores n x n matrices
    reduction: Reduction = "scalar"
    uses_gradient: bool = True
    feasible_trials: bool = False  # the objective is not evaluated where a satisfied inequality would break
    needs_constraints: bool = False  # other than bounds
    patience: int = 5  # accepted steps without measurable progress that make a stall
    iterations: int = 3000  # the default limit
    # The step calls `problem.hessian(trial.x, state.multipliers)`, or `outer_product` and `constraint_hessian` there.
    uses_hessian: bool = False
    examined: bool = True  # false if the method's own evidence replaces the examination, which is then not compiled


class State(NamedTuple):
    point: Point  # the iterate
    multipliers: Array  # (m,) their estimate at the iterate
    proposal: Array  # (n,) where to evaluate next
    memory: Any  # the method's own


class Context(NamedTuple):
    """What the loop tells a method with each trial point."""

    scales: Scales
    tol: Array
    finite: Array  # false if the trial holds a NaN or an infinity, or was refused: try a shorter step
    fresh: Array  # the trial is a start: accept it, and forget the past
    restarts: Array  # 0 at the first start, where a warm factor given to `init` applies
    constants: Any = None  # what `Method.constants` gave, or None if the loop has not asked for it


class Report(NamedTuple):
    """What a method tells the loop about one step."""

    moved: Array  # the iterate changed
    stuck: Array  # no further proposal can help; the loop restarts the method or ends the run
    direction: Array  # (n,) the model's step from the iterate
    decrement: Array  # g' inv(B) g within the active constraints: twice the fall that the model predicts
    unsettled: Array | bool = False  # do not stop here even if stationary: the method's next step will gain more
    at_saddle: Array | bool = False  # its Hessian shows one that its steps cannot leave, so the loop restarts it
    settled: Array | bool = False  # without gradients: the method's own evidence of a minimum
    # With exact second derivatives: the Newton step, on a reduced Hessian that is positive definite without
    # modification, predicts a gain within rounding. The loop relies on it where it cannot measure that itself.
    exhausted: Array | bool = False
    # The method's model is exact and convex, so a point that passes the first-order test is a minimum without probes.
    proven: Array | bool = False
    subproblem_failed: Array | bool = False  # the QP behind the last step was not solved; a failure's message says so


@runtime_checkable
class Recipe(Protocol):
    """The settings that a user gives as `method`. They are pickled, so they hold nothing but what the user chose."""

    def build(self, resolve: Callable[[object], "Method"]) -> "Method":
        """The method that they describe. `resolve` does the same for any name or settings that they contain."""


class Method(Recipe, Protocol):
    """A frozen dataclass, which inherits the defaults below. It is static under `jit`, so it must be hashable."""

    @property
    def traits(self) -> Traits: ...

    def init(self, problem: Problem, factor: Array | None) -> Any:
        """A blank memory. `factor` is the Cholesky factor of a warm start's curvature."""

    def step(self, problem: Problem, state: State, trial: Point, context: Context) -> tuple[State, Report]: ...

    def factor(self, memory: Any) -> Array | None:
        """The Cholesky factor of the curvature, if the method keeps one."""
        return None

    def build(self, resolve: Callable[[object], "Method"]) -> "Method":
        return self

    def constants(self, problem: Problem) -> Any:
        """A pytree that no pass changes, such as the factor of a quadratic's Hessian. A step must do without it too."""
        return None

    def first_point(self, problem: Problem, x: Array, is_warm: Array) -> Array:
        """Where to evaluate first, for a start `x` inside the bounds. A warm start comes with multipliers."""
        return x

    def bind(self, problem: Problem) -> "Method":
        """The method for one problem. It is called before `jit`, so it may look at the problem's structure."""
        return self


def start(problem: Problem, method: Method, x: Array, multipliers: Array | None, factor: Array | None) -> State:
    multipliers = jnp.zeros(problem.rows, x.dtype) if multipliers is None else multipliers
    x = method.first_point(problem, problem.clip(x), (multipliers != 0).any())
    return State(blank_point(problem, x), multipliers, x, method.init(problem, factor))
