"""Compiles a function of small arrays to one CPU kernel.

XLA runs each fused group of operations as a kernel of its own. For an iteration on a few variables,
launching and compiling some two hundred kernels costs several times what the arithmetic does. XLA can
compile a whole call to one native function instead, as it does by itself for tiny loops, if the call
carries an attribute. Any function that is not `plain`, any other device, and any version of XLA that this
was not tested with get the ordinary program, which computes the same thing.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir

from .plain import NotPlain, length, plain

TESTED = jaxlib.__version__ == "0.10.2"
# Operations in one kernel. The time to compile one function grows faster than its length.
LONGEST = 4000

# True while a kernel is being traced: loops are then cheap, and library calls are out of reach.
inside: ContextVar[bool] = ContextVar("inside", default=False)

Flat = Callable[..., list[Array]]


class _Versions(NamedTuple):
    """One function on flat arrays. Only the version for the platform at hand is ever lowered."""

    cpu: Flat
    ordinary: Flat


def fits(function: Callable[..., Any], *arguments: Any) -> bool:
    return _trace(function, arguments) is not None


def as_one(function: Callable[..., Any], *arguments: Any, lane_by_lane: bool) -> Any:
    """`function(*arguments)`, for a function that is not differentiated.

    Under `vmap`, `lane_by_lane` runs the kernel once for each lane, so that none waits for another.
    Without it, the ordinary program is vectorised.
    """
    traced = _trace(function, arguments)
    if traced is None:
        return function(*arguments)
    closed, shapes = traced
    return _bind(lambda *leaves: _call(closed, leaves), function, arguments, closed, shapes, lane_by_lane)


def on_cpu(function: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """Like `lax.platform_dependent`, but `elsewhere` is traced only if the program is lowered for another device."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return _bind(jaxpr_as_fun(closed), elsewhere, arguments, closed, shapes, lane_by_lane=True)


def _bind(
    cpu: Flat, elsewhere: Callable[..., Any], arguments: Any, closed: ClosedJaxpr, shapes: Any, lane_by_lane: bool
) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    versions = _Versions(cpu, lambda *leaves: jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, leaves))))
    outputs = _primitive.bind(*leaves, versions=versions, types=tuple(closed.out_avals), lane_by_lane=lane_by_lane)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[ClosedJaxpr, Any] | None:
    if not TESTED or inside.get() or jax.default_backend() != "cpu":
        return None
    mesh = jax.sharding.get_abstract_mesh()
    if not (mesh.empty or mesh.are_all_axes_manual):
        return None
    token = inside.set(True)
    try:
        closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*arguments)
        closes_over_tracers = any(isinstance(value, jax.core.Tracer) for value in closed.consts)
        return None if closes_over_tracers or length(closed.jaxpr) > LONGEST else (plain(closed), shapes)
    except NotPlain:
        return None
    finally:
        inside.reset(token)


def _call(closed: ClosedJaxpr, leaves: tuple[Array, ...]) -> list[Array]:
    """XLA aborts on an input that a kernel does not read, and may find any input needless. So a witness reads all."""
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *leaves]
    read = {id(atom) for atom in (*jaxpr.outvars, *(atom for equation in jaxpr.eqns for atom in equation.invars))}
    used = [index for index, variable in enumerate([*jaxpr.constvars, *jaxpr.invars]) if id(variable) in read]

    @jax.jit
    def kernel(passed: dict[int, Array]) -> tuple[Array, list[Array]]:
        empty = {index: jnp.zeros(inputs[index].shape, inputs[index].dtype) for index in used if index not in passed}
        full, count = list(map((passed | empty).get, range(len(inputs)))), len(closed.consts)
        witness = sum(array.ravel()[0].astype(jnp.float32) for array in passed.values())
        return jnp.asarray(witness), jax.core.eval_jaxpr(jaxpr, full[:count], *full[count:])

    # Without the barrier XLA copies a constant input into the kernel, and leaves the input itself unread.
    witness, outputs = kernel(
        lax.optimization_barrier({index: inputs[index] for index in used if jnp.size(inputs[index])})
    )
    # The attribute goes to the call that made the witness, which must therefore look needed.
    witness = set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")
    return lax.optimization_barrier((witness, outputs))[1]


def _batch(
    leaves: list[Array], axes: list[int | None], *, versions: _Versions, types: Any, lane_by_lane: bool
) -> tuple[Any, list[int]]:
    vectorised = jax.vmap(versions.ordinary, tuple(axes))
    if not lane_by_lane:
        return vectorised(*leaves), [0] * len(types)

    def sequential(*leaves: Array) -> list[Array]:
        mapped = [
            None if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes, strict=True)
        ]
        merged = lambda lane: (leaf if part is None else part for leaf, part in zip(leaves, lane, strict=True))
        return lax.map(lambda lane: versions.cpu(*merged(lane)), mapped)

    lanes = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    types = tuple(jax.core.ShapedArray((lanes, *each.shape), each.dtype) for each in types)
    return _primitive.bind(*leaves, versions=_Versions(sequential, vectorised), types=types, lane_by_lane=True), [
        0
    ] * len(types)


_primitive = Primitive("karush_kernel")
_primitive.multiple_results = True
_primitive.def_impl(lambda *leaves, versions, **_: versions.ordinary(*leaves))
_primitive.def_abstract_eval(lambda *leaves, types, **_: types)
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *leaves, versions, **_: versions.ordinary(*leaves)))
mlir.register_lowering(_primitive, mlir.lower_fun(lambda *leaves, versions, **_: versions.cpu(*leaves)), platform="cpu")
