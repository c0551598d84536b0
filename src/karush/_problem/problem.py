"""The problem on a flat vector: minimise f(x) subject to c(x) == 0 or >= 0, and lower <= x <= upper."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._xla import support
from .._xla.dense import dot, finite_or_zero, largest
from .autodiff import Mode, hessian_product, linearise, value_and_jacobian
from .colouring import sweep
from .jacobian import DenseJacobian, SparseJacobian
from .structure import Structure

# How the objective follows from what the user's function returns.
Reduction = Literal["scalar", "sum", "squares"]


class Function(Protocol):
    """One of the user's functions: a pytree whose leaves are all that it depends on, besides x."""

    @property
    def size(self) -> int: ...
    @property
    def mode(self) -> Mode: ...
    @property
    def has_cheap_hessian(self) -> bool: ...
    @property
    def calls_host(self) -> bool: ...
    @property
    def narrowest_eps(self) -> float: ...
    def __call__(self, x: Array) -> Array: ...
    def auxiliary(self, x: Array) -> list[Array]: ...
    def for_solve(self, index: Array) -> "Function": ...


class SparseMatrix(NamedTuple):
    """Entries in the same place add up."""

    values: Array
    rows: Array
    columns: Array


def _affine(matrix: Array | SparseMatrix, side: Array, x: Array) -> Array:
    if isinstance(matrix, SparseMatrix):
        return jnp.negative(side).at[matrix.rows].add(matrix.values * jnp.asarray(x)[matrix.columns])
    return dot(matrix, x) - side


class Point(NamedTuple):
    x: Array  # (n,)
    value: Array  # ()
    gradient: Array  # (n,)
    constraints: Array  # (m,)
    jacobian: Any  # (m, n) a `SparseJacobian` if the problem has a structure, and else a `DenseJacobian`


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """The m constraints come in the order of these fields. A variable with equal bounds is fixed."""

    objective: Function
    eq: Function | None
    ineq: Function | None
    linear_eq: tuple[Any, Array] | None  # an array, or a `SparseMatrix` if the problem has a structure
    linear_ineq: tuple[Any, Array] | None
    lower: Array
    upper: Array
    bounded: bool = field(metadata=dict(static=True))
    reduction: Reduction = field(metadata=dict(static=True))
    structure: Structure | None = field(default=None, metadata=dict(static=True))  # None for the dense methods
    # With mixed dtypes, the narrowest in which a variable reaches the functions.
    precision: np.dtype | None = field(default=None, metadata=dict(static=True))

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.lower.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype if self.precision is None else self.precision).eps)

    @property
    def functions(self) -> list[Function]:
        """The nonlinear constraints."""
        return [function for function in (self.eq, self.ineq) if function is not None]

    @property
    def matrices(self) -> list[tuple[Array, Array]]:
        """The linear constraints."""
        return [pair for pair in (self.linear_eq, self.linear_ineq) if pair is not None]

    @property
    def blocks(self) -> list[tuple[Callable[[Array], Array], Mode]]:
        """Each kind of constraint as a function, with the modes that it allows."""
        nonlinear: list[tuple[Callable[[Array], Array], Mode]] = [(f, f.mode) for f in self.functions]
        return nonlinear + [(partial(_affine, *pair), "both") for pair in self.matrices]

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of constraints of each of the four kinds."""
        nonlinear = [0 if function is None else function.size for function in (self.eq, self.ineq)]
        return (*nonlinear, *(0 if pair is None else pair[1].shape[-1] for pair in (self.linear_eq, self.linear_ineq)))

    @property
    def rows(self) -> int:
        return sum(self.counts)

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([True, False, True, False], self.counts)

    @property
    def mode(self) -> Mode:
        """The mode that every function allows."""
        return next((f.mode for f in (self.objective, *self.functions) if f.mode != "both"), "both")

    @property
    def calls_host(self) -> bool:
        return any(function.calls_host for function in (self.objective, *self.functions))

    def for_solve(self, index: Array) -> "Problem":
        """One problem of a batch."""
        function = lambda each: None if each is None else each.for_solve(index)
        pair = lambda each: (each[0], jnp.asarray(each[1])[index]) if each and each[1].ndim == 2 else each
        return replace(
            self,
            objective=self.objective.for_solve(index),
            eq=function(self.eq),
            ineq=function(self.ineq),
            linear_eq=pair(self.linear_eq),
            linear_ineq=pair(self.linear_ineq),
        )

    def densified(self) -> "Problem":
        """In the form that the dense methods take."""

        def dense(pair: tuple[Any, Array] | None) -> tuple[Any, Array] | None:
            if pair is None or not isinstance(pair[0], SparseMatrix):
                return pair
            (values, rows, columns), side = pair
            return jnp.zeros((side.shape[-1], self.size), self.dtype).at[rows, columns].add(values), side

        return replace(self, linear_eq=dense(self.linear_eq), linear_ineq=dense(self.linear_ineq), structure=None)

    def value(self, x: Array) -> Array:
        terms = self.objective(x)
        return (terms * terms).sum() / 2 if self.reduction == "squares" else terms.sum()

    def constraints(self, x: Array) -> Array:
        return jnp.concatenate([jnp.zeros(0, x.dtype), *(function(x) for function, _ in self.blocks)])

    def evaluate(self, x: Array, with_gradient: bool = True, objective_at: Array | None = None) -> Point:
        """Values and first derivatives. `objective_at` keeps the objective away from an `x` that was refused."""
        at = x if objective_at is None else objective_at
        if with_gradient:
            value, gradient = value_and_jacobian(self.value, at, 1, self.objective.mode)
        else:
            value = self.value(at)
            gradient = jnp.zeros_like(x)
        if self.structure is not None:
            return Point(x, value, self.finite_where_fixed(gradient), *self._sparse_constraints(x, self.structure))
        parts = [(jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype))]
        parts += [value_and_jacobian(function, x, function.size, function.mode) for function in self.functions]
        parts += [(dot(matrix, x) - side, matrix) for matrix, side in self.matrices]
        constraints, jacobian = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        return Point(
            x, value, self.finite_where_fixed(gradient), constraints, DenseJacobian(self.finite_where_fixed(jacobian))
        )

    def _sparse_constraints(self, x: Array, structure: Structure) -> tuple[Array, SparseJacobian]:
        parts = [(jnp.zeros(0, x.dtype), jnp.zeros(0, x.dtype), jnp.zeros((0, x.size), x.dtype))]
        for (function, mode), colours in zip(self.blocks, structure.blocks, strict=True):
            values, push = linearise(function, x, mode)
            pull = lambda weights: jax.vjp(function, x)[1](weights)[0]  # noqa: B023
            forward = sweep(push, colours.column_colours, values.size, x.dtype)
            reverse = sweep(pull, colours.row_colours, x.size, x.dtype)
            parts.append((values, colours.entries(forward, reverse), reverse[: colours.dense_indices.size]))
        values, entries, dense_rows = (jnp.concatenate(part) for part in zip(*parts, strict=True))
        jacobian = SparseJacobian(entries, dense_rows, structure)
        if self.rows and self.mode != "reverse" and not support.reads_jaxprs():
            # A JAX that we have not tested may have fooled the detector. Then the solve must fail, not mislead.
            probe = jnp.sin(jnp.arange(1, x.size + 1, dtype=x.dtype) ** 2)
            error = jnp.abs(jax.jvp(self.constraints, (x,), (probe,))[1] - jacobian.times(probe))
            is_wrong = largest(error) > jnp.sqrt(self.eps) * largest(jacobian.map(jnp.abs).times(jnp.abs(probe)))
            jacobian = jacobian.map(lambda part: jnp.where(is_wrong, jnp.nan, part))
        return values, jacobian.only(None, self.lower != self.upper) if self.bounded else jacobian

    def finite_where_fixed(self, derivative: Array) -> Array:
        """An infinite slope does no harm along a variable that cannot move."""
        if not self.bounded:
            return derivative
        return jnp.where((self.lower == self.upper) & ~jnp.isfinite(derivative), 0, derivative)

    def lagrangian(self, x: Array, multipliers: Array) -> Array:
        return self.value(x) - dot(multipliers, self.constraints(x))

    def lagrangian_gradient(self, x: Array, multipliers: Array) -> Array:
        return value_and_jacobian(lambda x: self.lagrangian(x, multipliers), x, 1, self.mode)[1]

    def exact_hessian(self, x: Array, multipliers: Array) -> Array:
        """Of the Lagrangian."""
        return self._hessian(lambda x: self.lagrangian(x, multipliers), x)

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """For a step, where an entry that is not finite, as for x ** 1.5 at 0, may count as no curvature."""
        return finite_or_zero(self.exact_hessian(x, multipliers))

    def hessian_product(
        self, x: Array, multipliers: Array, weight: Array | float, sizes: Array
    ) -> Callable[[Array], Array]:
        """With the Hessian of the Lagrangian in which f has this `weight`."""
        lagrangian = lambda x: weight * self.value(x) - dot(multipliers, self.constraints(x))
        gradient = lambda x: value_and_jacobian(lagrangian, x, 1, self.mode)[1]
        if self.structure is None or self.structure.has_second_derivatives:
            return hessian_product(gradient, x, self.mode)
        here = gradient(x)

        def difference(vector: Array) -> Array:
            length = jnp.sqrt(self.eps) / jnp.maximum(largest(vector / sizes), jnp.sqrt(jnp.finfo(x.dtype).tiny))
            return (gradient(self.clip(x + length * vector)) - here) / length

        return difference

    def constraint_hessian(self, x: Array, multipliers: Array) -> Array:
        """The constraints' part of the Hessian of the Lagrangian."""
        return finite_or_zero(self._hessian(lambda x: -dot(multipliers, self.constraints(x)), x))

    def _hessian(self, function: Callable[[Array], Array], x: Array) -> Array:
        gradient = lambda x: value_and_jacobian(function, x, 1, self.mode)[1]
        return value_and_jacobian(gradient, x, x.size, self.mode)[1]

    def outer_product(self, x: Array) -> Array:
        """J'J for the Jacobian J of the objective's terms: the curvature of BHHH and of Gauss-Newton."""
        jacobian = self.finite_where_fixed(self.term_jacobian(x))
        return dot(jacobian.T, jacobian)

    def term_jacobian(self, x: Array) -> Array:
        """(terms, n) of the objective's terms or residuals."""
        return value_and_jacobian(self.objective, x, self.objective.size, self.objective.mode)[1]

    def violations(self, constraints: Array) -> Array:
        """(m,) |c| for an equality, and max(-c, 0) for an inequality."""
        if self.is_equality.all():
            return jnp.abs(constraints)
        if not self.is_equality.any():
            return jnp.maximum(-constraints, 0)
        return jnp.where(self.is_equality, jnp.abs(constraints), jnp.maximum(-constraints, 0))

    def clip(self, x: Array) -> Array:
        """Into the bounds. Written so that a NaN bound does not spread to x."""
        if not self.bounded:
            return x
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def move(self, x: Array, step: Array) -> Array:
        """x + step, exactly on a bound where the step was meant to reach it."""
        if not self.bounded:
            return x + step
        return jnp.where(step <= self.lower - x, self.lower, jnp.where(step >= self.upper - x, self.upper, x + step))


def is_finite(point: Point) -> Array:
    # Zero times a value is zero unless the value is NaN or infinite, so one sum checks them all.
    per_variable = 0 * point.x + 0 * point.gradient + point.jacobian.transposed_times(0 * point.constraints)
    return jnp.isfinite(point.value + per_variable.sum())


def blank_point(problem: Problem, x: Array) -> Point:
    """Stands for the iterate until the start has been evaluated."""
    zeros = lambda *shape: jnp.zeros(shape, x.dtype)
    jacobian: Any
    if (where := problem.structure) is None:
        jacobian = DenseJacobian(zeros(problem.rows, x.size))
    else:
        jacobian = SparseJacobian(zeros(where.rows.size), zeros(where.dense_indices.size, x.size), where)
    return Point(x, zeros(), zeros(x.size), zeros(problem.rows), jacobian)
