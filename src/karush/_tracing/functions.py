"""Turns a user's function into a pytree: a static program, and every value that it depends on as a leaf.

So closed-over values are differentiated like arguments, and an eager call finds its compiled solver by
what the function computes, not by which Python object it is.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._problem.autodiff import Mode
from .._xla import jaxprs, meshes, promotion, tuning
from .._xla.fingerprint import fingerprint, hashable
from .._xla.jaxprs import Jaxpr
from .._xla.precision import narrowest_eps
from .layout import Layout, Numbers, is_number_list, is_numeric, is_traced, join, take_apart

Tree = TypeVar("Tree")

# A Hessian takes n copies of all that a function computes. It is cheap up to this many numbers: 80 MB in float64.
HESSIAN_NUMBERS = 10**7
# The Hessian of a function of more operations than this takes longer to compile than Newton's method saves.
LONGEST_FOR_HESSIAN = 1000


class Signature(NamedTuple):
    """What all of one problem's functions are called with."""

    parameters: Layout
    dtype: np.dtype
    arguments: Layout
    arrays: list[Numbers]  # of `args`
    mapped: tuple[bool, ...]  # for each of them: whether its leading axis runs over the solves
    derivatives: str


@dataclass(frozen=True, eq=False)
class Program:
    jaxpr: Jaxpr  # (closed-over values), parameters, arguments -> outputs, aux
    key: Hashable  # equal for two programs only if one compiled solver serves both
    parameters: Layout
    outputs: Layout
    aux: Layout
    mapped: tuple[bool, ...]
    number_types: tuple[str, ...]  # of the literals that became inputs, in order
    mode: Mode
    primitives: frozenset[str]

    @cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    @property
    def calls_python(self) -> bool:
        return bool(self.jaxpr.effects) or jaxprs.calls_back(self.primitives)

    @cached_property
    def narrowest_eps(self) -> float:
        first = len(self.jaxpr.invars) - len(self.mapped) - len(self.parameters.shapes)
        return narrowest_eps(self.jaxpr, self.jaxpr.invars[first : first + len(self.parameters.shapes)])

    @cached_property
    def opened(self) -> Jaxpr:
        """The jaxpr with a further input in place of each of those literals."""
        jaxpr = jaxprs.with_numbers_as_inputs(self.jaxpr) if self.number_types else self.jaxpr
        return tuning.for_differentiation(jaxpr)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TracedFunction:
    program: Program = field(metadata=dict(static=True))
    closure: list[Any]  # what the function closes over, which may include random keys and mutable arrays
    arguments: list[Numbers]  # the arrays of the held parameters, and then those of `args`
    numbers: (
        Numbers | None
    )  # the Python floats in its code, as one vector, because each separate input costs an eager call time

    @property
    def size(self) -> int:
        return self.program.outputs.size

    @property
    def mode(self) -> Mode:
        return self.program.mode

    @property
    def calls_host(self) -> bool:
        primitives = self.program.primitives
        return jaxprs.calls_back(primitives) or any("ffi" in name for name in primitives)

    @property
    def narrowest_eps(self) -> float:
        """That of the narrowest floats in which it computes anything from x."""
        return self.program.narrowest_eps

    @property
    def has_cheap_hessian(self) -> bool:
        """Second derivatives surely exist, and n copies of the function's arrays fit easily in memory."""
        program = self.program
        if program.mode != "both" or self.calls_host:
            return False
        if jaxprs.length(program.jaxpr) > LONGEST_FOR_HESSIAN:
            return False
        numbers = program.parameters.size * jaxprs.numbers_computed(program.jaxpr)
        # In an export, the size of the data may not be known yet.
        return not jax.export.is_symbolic_dim(numbers) and numbers <= HESSIAN_NUMBERS

    def __call__(self, x: Array) -> Array:
        return join(self._run(x)[: len(self.program.outputs.shapes)], x.dtype)

    def auxiliary(self, x: Array) -> list[Array]:
        return self._run(x)[len(self.program.outputs.shapes) :] if self.program.aux.shapes else []

    def for_solve(self, index: Array) -> "TracedFunction":
        pairs = zip(self.arguments, self.program.mapped, strict=True)
        return replace(self, arguments=[array[index] if mapped else array for array, mapped in pairs])

    def _run(self, x: Array) -> list[Array]:
        numbers = []
        if self.numbers is not None:
            numbers = [self.numbers[index].astype(dtype) for index, dtype in enumerate(self.program.number_types)]
        inputs = *self.program.parameters.split(x), *self.arguments, *numbers
        return jaxprs.evaluate(self.program.opened, *self.closure, *inputs)


def replicated(tree: Tree) -> Tree:
    """Gives every device a whole copy of each explicitly sharded array that the solver's own code reads.

    The data that a user's function takes whole stay sharded, as they were when it was traced.
    """

    def whole(node: Any) -> Any:
        if not isinstance(node, TracedFunction):
            return meshes.replicated(node)
        pairs = zip(node.arguments, node.program.mapped, strict=True)
        return replace(node, arguments=[meshes.replicated(each) if mapped else each for each, mapped in pairs])

    return jax.tree.map(whole, tree, is_leaf=lambda node: isinstance(node, TracedFunction))


def is_argument_array(leaf: Any) -> bool:
    """Python integers and flags stay as they are, so a function may use them as shapes and in branches."""
    if isinstance(leaf, np.ndarray | np.generic):
        # Numbers that were read from text keep their labels, which a tracer would lose.
        return leaf.dtype.kind not in "OUSMm" and not hasattr(leaf, "labels")
    return isinstance(leaf, jax.Array | float | complex)


def trace(name: str, function: Any, signature: Signature, eager: bool, has_aux: bool = False) -> TracedFunction:
    """Calls `function` once. With `eager`, its Python numbers become inputs, so that new ones compile nothing."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of x, got {type(function).__name__}.")
    layouts: list[Layout] = []

    def flat_function(parameters: list[Array], arrays: list[Array]) -> list[Array]:
        x = signature.parameters.build(parameters)
        arguments = signature.arguments.build(arrays)
        aux = None
        with promotion.restored():
            outputs = function(x, *arguments)
        if has_aux:
            if not isinstance(outputs, tuple | list) or len(outputs) != 2:
                raise TypeError(
                    f"With has_aux=True, {name} must return a pair (value, aux). Return one, or drop has_aux."
                )
            outputs, aux = outputs
        outputs, output_layout = take_apart(outputs, is_leaf=is_number_list)
        _check_outputs(name, outputs, output_layout)
        aux, aux_layout = take_apart(aux, lambda leaf: is_argument_array(leaf) or is_numeric(leaf))
        layouts.extend([output_layout, aux_layout])
        return [*outputs, *aux]

    parameters = [jax.ShapeDtypeStruct(shape, signature.dtype) for shape in signature.parameters.shapes]
    pairs = zip(signature.arrays, signature.mapped, strict=True)
    arrays = [
        jax.ShapeDtypeStruct(array.shape[1:], jax.typeof(array).dtype) if mapped else array for array, mapped in pairs
    ]
    try:
        jaxpr, closure, _ = jaxprs.trace(flat_function, parameters, arrays)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(f"JAX cannot trace {name}. Write it with jax.numpy, or wrap it in karush.black_box.")
        raise

    description, literals = fingerprint(jaxpr, without_numbers=eager and not is_traced(*closure))
    primitives = jaxprs.primitives(jaxpr)
    run = lambda parameters, rest: jaxprs.evaluate(jaxpr, *rest[0], *parameters, *rest[1])[: len(layouts[0].shapes)]
    mode = _derivative_mode(signature.derivatives, primitives, run, parameters, (closure, arrays))
    program = Program(
        jaxpr=jaxpr,
        key=(description, signature.parameters.shapes, *map(hashable, layouts), signature.mapped, mode),
        parameters=signature.parameters,
        outputs=layouts[0],
        aux=layouts[1],
        mapped=signature.mapped,
        number_types=tuple(jaxprs.type_of(literal).dtype.name for literal in literals),
        mode=mode,
        primitives=primitives,
    )
    numbers = np.array([literal.val for literal in literals], float) if literals else None
    return TracedFunction(program, closure, signature.arrays, numbers)


def _check_outputs(name: str, outputs: list[Any], layout: Layout) -> None:
    if layout.others:
        leaf = layout.others[0][1]
        if getattr(leaf, "dtype", type(leaf)) in (bool, np.dtype(bool)):
            raise TypeError(
                f"{name} returned a comparison. Return a number instead: write a >= b, or a == b, as a - b."
            )
        raise TypeError(f"{name} must return numbers, got {type(leaf).__name__}.")
    if layout.structure == jax.tree.structure(None):
        raise TypeError(f"{name} returned None. It must return its value.")
    if any(jnp.iscomplexobj(output) for output in outputs):
        raise TypeError(f"{name} returned complex values. Return real ones, with jnp.real or jnp.abs.")


def _derivative_mode(
    asked: Any, primitives: frozenset[str], run: Callable[..., Any], parameters: Any, rest: Any
) -> Mode:
    """The modes of differentiation that the function allows."""
    if asked != "auto":
        return asked
    if any(name.startswith("custom_vjp") for name in primitives):
        return "reverse"
    if "while" not in primitives:
        return "both"

    def reverse(parameters: Any, rest: Any) -> Any:
        outputs, pullback = jax.vjp(lambda parameters: [1.0 * output for output in run(parameters, rest)], parameters)
        return pullback(outputs)

    try:
        jaxprs.trace(reverse, parameters, rest)
    except ValueError:
        return "forward"
    return "both"
