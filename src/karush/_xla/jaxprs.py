"""Reads and rebuilds jaxprs in one way on every version of JAX.

Up to jax 0.10 a `ClosedJaxpr` wraps a `Jaxpr` and the values of its constants. Later they are one class. Here a
*closed* jaxpr is whichever of the two JAX hands out, and an *open* one holds no values: its constants are its first
inputs. Every other module reads a jaxpr only after `split` has opened it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

__all__ = ["Jaxpr", "JaxprEqn", "Literal", "Var"]

# An operand of an equation, or an output of a jaxpr.
Atom = Var | Literal
# A `ClosedJaxpr` or a `Jaxpr`, by the version of JAX.
Closed = Any
_IS_ONE_CLASS = hasattr(Jaxpr, "with_consts")
_CLASSES = (Jaxpr,) if _IS_ONE_CLASS else (Jaxpr, core.ClosedJaxpr)

# The primitives that only run one inner jaxpr on their operands, and the parameter in which each keeps it.
CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
}
# The primitive with which `kernel` marks a part of a program.
REGION = "karush_region"


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, _CLASSES)


def split(closed: Closed) -> tuple[Jaxpr, list[Any]]:
    """The open jaxpr, and the values of its first inputs."""
    constants = list(getattr(closed, "consts", ()))
    if _IS_ONE_CLASS:
        return closed.with_consts(()) if constants else closed, constants
    jaxpr = closed if isinstance(closed, Jaxpr) else closed.jaxpr
    return rebuilt(jaxpr, inputs=[*jaxpr.constvars, *jaxpr.invars]) if jaxpr.constvars else jaxpr, constants


def close(jaxpr: Any, constants: Sequence[Any] = ()) -> Closed:
    """The inverse of `split`."""
    if _IS_ONE_CLASS:
        return jaxpr.with_consts(constants) if constants else jaxpr
    if count := len(constants):
        names = jaxpr.debug_info.with_unknown_names()
        jaxpr = jaxpr.replace(constvars=jaxpr.invars[:count], invars=jaxpr.invars[count:], debug_info=names)
    return core.ClosedJaxpr(jaxpr, list(constants))


def rebuilt(
    jaxpr: Jaxpr,
    inputs: Sequence[Var] | None = None,
    equations: Sequence[JaxprEqn] | None = None,
    outputs: Sequence[Atom] | None = None,
) -> Jaxpr:
    """An open jaxpr with some of its parts replaced."""
    return jaxpr.replace(
        constvars=[],
        invars=jaxpr.invars if inputs is None else inputs,
        eqns=jaxpr.eqns if equations is None else equations,
        outvars=jaxpr.outvars if outputs is None else outputs,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def trace(function: Callable[..., Any], *arguments: Any) -> tuple[Jaxpr, list[Any], Any]:
    """The open jaxpr of `function`, the values that it closes over, and the shapes of its results as a pytree."""
    # JAX caches a trace by the function's identity, which would hide a change in what the function closes over.
    closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*arguments)
    return *split(closed), shapes


def evaluate(jaxpr: Jaxpr, *inputs: Any) -> list[Any]:
    """Runs an open jaxpr, under any transformation."""
    return jax.core.eval_jaxpr(jaxpr, (), *inputs)


def expanded(jaxpr: Jaxpr) -> tuple[Jaxpr, list[Any]]:
    """An open jaxpr with JAX's high-level primitives, such as `searchsorted`, written out; and its new constants."""
    if not jaxpr.is_high:
        return jaxpr, []
    return split(jax.jit(lambda *inputs: evaluate(jaxpr, *inputs)).trace(*map(type_of, jaxpr.invars)).lojax.jaxpr)


def apply(equation: JaxprEqn, *operands: Any) -> list[Any]:
    """Runs one equation on other operands."""
    with equation.ctx.manager:
        outputs = equation.primitive.bind(*operands, **equation.primitive.get_bind_params(equation.params))
    return outputs if equation.primitive.multiple_results else [outputs]


def type_of(atom: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def dtype_of(atom: Any) -> np.dtype:
    return atom.aval.dtype


def is_array(atom: Atom) -> bool:
    """False for a reference to a mutable array, a token, and a type of the user's own."""
    return isinstance(atom.aval, jax.core.ShapedArray)


def needed(equations: Sequence[JaxprEqn], outputs: Sequence[Atom]) -> list[JaxprEqn]:
    """The equations on which the outputs depend, in their order. Side effects do not count."""
    wanted = {atom for atom in outputs if isinstance(atom, Var)}
    kept = []
    for equation in reversed(equations):
        if not wanted.isdisjoint(equation.outvars):
            wanted.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return kept[::-1]


def called(equation: JaxprEqn) -> tuple[Jaxpr, list[Any]] | None:
    """For a call, the open jaxpr that it runs, and the constants that come before the equation's operands."""
    if equation.primitive.name == REGION:
        return equation.params["choice"].jaxpr, []
    inner = equation.params.get(CALLS.get(equation.primitive.name, ""))
    return split(inner) if is_jaxpr(inner) else None


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The open body, condition or branches of an equation."""
    return (split(value)[0] for value in _inner(equation))


def _inner(equation: JaxprEqn) -> Iterator[Closed]:
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else (value,))


def with_inner(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """A loop or a branch with `change` applied to each of its open jaxprs."""

    def changed(value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            return tuple(map(changed, value))
        if not is_jaxpr(value):
            return value
        jaxpr, constants = split(value)
        return close(change(jaxpr), constants)

    settings = {name: changed(value) for name, value in equation.params.items()}
    return equation.replace(params=settings)


def length(jaxpr: Jaxpr) -> int:
    """The number of operations, at any depth."""
    return sum(map(operations, jaxpr.eqns))


def operations(equation: JaxprEqn) -> int:
    return sum(map(length, inner_jaxprs(equation))) or 1


def primitives(jaxpr: Jaxpr) -> frozenset[str]:
    """The names of the primitives, at any depth."""
    names = set()
    seen = set()
    waiting = [jaxpr]
    while waiting:
        for equation in waiting.pop().eqns:
            names.add(equation.primitive.name)
            if equation.primitive.name == REGION:
                waiting.append(equation.params["choice"].jaxpr)
            for value in filter(lambda value: value not in seen, _inner(equation)):
                seen.add(value)
                waiting.append(value)
    return frozenset(names)


def calls_back(names: frozenset[str]) -> bool:
    """Whether one of these primitives calls Python."""
    return any("callback" in name for name in names)


def with_numbers_as_inputs(jaxpr: Jaxpr) -> Jaxpr:
    """An open jaxpr with one more input in place of each of its own floating-point literals, in their order."""
    inputs: list[Var] = []

    def opened(atom: Atom) -> Atom:
        if not is_number(atom):
            return atom
        inputs.append(Var(atom.aval))
        return inputs[-1]

    equations = [equation.replace(invars=list(map(opened, equation.invars))) for equation in jaxpr.eqns]
    outputs = list(map(opened, jaxpr.outvars))
    return rebuilt(jaxpr, [*jaxpr.invars, *inputs], equations, outputs)


def numbers_computed(jaxpr: Jaxpr) -> Any:
    """The total size of all intermediate arrays, counting each trip of a `scan`. It may be symbolic."""
    own = sum(getattr(variable.aval, "size", 1) for equation in jaxpr.eqns for variable in equation.outvars)
    inner = ((equation.params.get("length", 1), each) for equation in jaxpr.eqns for each in inner_jaxprs(equation))
    return own + sum(repeats * numbers_computed(each) for repeats, each in inner)


def is_number(atom: Atom) -> bool:
    """A floating-point literal: a Python number in the user's code, or one that it closed over."""
    return isinstance(atom, Literal) and not shape_of(atom) and dtype_of(atom).kind == "f"
