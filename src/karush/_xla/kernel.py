"""Compiles a function of small arrays to one CPU kernel.

XLA runs each fused group of operations as a kernel of its own. For an iteration on a few variables,
launching and compiling some two hundred kernels costs several times what the arithmetic does. XLA can
compile a whole call to one native function instead, as it does by itself for tiny loops, if the call
carries an attribute. The choice is made when the program is lowered. Any function that does not fit, any
other platform, and a program that XLA is to spread over several devices get the ordinary program, which
computes the same thing.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import jaxprs, platforms, support, tuning
from .jaxprs import Jaxpr
from .promotion import lenient
from .simplify import simplify

# Operations in one kernel. The time to compile one function grows faster than its length.
LONGEST = 5000


def fits(function: Callable[..., Any], *arguments: Any) -> bool:
    if not support.makes_kernels():
        return False
    jaxpr, constants, _ = jaxprs.trace(function, *arguments)
    return _is_self_contained(jaxpr, constants) and _Region(jaxpr, lane_by_lane=True).simplified is not None


def as_one(function: Callable[..., Any], *arguments: Any, lane_by_lane: bool) -> Any:
    """`function(*arguments)`, for a function that is not differentiated.

    Under `vmap`, `lane_by_lane` runs the kernel once for each lane, so that none waits for another.
    Without it, the ordinary program is vectorised.
    """
    if not support.makes_kernels():
        return function(*arguments)
    jaxpr, constants, shapes = jaxprs.trace(function, *arguments)
    inputs = *constants, *jax.tree.leaves(arguments)
    if _is_self_contained(jaxpr, constants):
        outputs = _primitive().bind(*inputs, choice=_Region(jaxpr, lane_by_lane))
    else:
        outputs = jaxprs.evaluate(jaxpr, *inputs)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def on_cpu(function: Callable[..., Any], elsewhere: Callable[..., Any], *arguments: Any) -> Any:
    """`function` where there can be kernels. `elsewhere` is traced only if a program is lowered where there cannot.

    Under `vmap`, `function` runs for one lane after another, unless it calls Python, which serves all lanes at once.
    """
    if not support.makes_kernels():
        return elsewhere(*arguments)
    with platforms.as_cpu():
        jaxpr, constants, shapes = jaxprs.trace(function, *arguments)
    if not _is_self_contained(jaxpr, constants):
        return elsewhere(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    count = len(leaves)
    ordinary = lambda *inputs: jax.tree.leaves(elsewhere(*jax.tree.unflatten(structure, inputs[-count:])))
    outputs = _primitive().bind(*constants, *leaves, choice=_Alternatives(jaxpr, ordinary))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _is_self_contained(jaxpr: Jaxpr, constants: list[Any]) -> bool:
    """The primitive below has no rule for side effects, nor for derivatives by a value that a function closes over."""
    return not jaxpr.effects and not any(isinstance(value, jax.core.Tracer) for value in constants)


class _Region:
    """A jaxpr that is to be one kernel if it can be. Inside a larger kernel it is simply written out."""

    def __init__(self, jaxpr: Jaxpr, lane_by_lane: bool) -> None:
        self.jaxpr = jaxpr
        self.lane_by_lane = lane_by_lane

    @property
    def is_looped(self) -> bool:
        return self.lane_by_lane and self.simplified is not None

    @cached_property
    def simplified(self) -> Jaxpr | None:
        try:
            jaxpr = simplify(self.jaxpr)
            return jaxpr if jaxprs.length(jaxpr) <= LONGEST else None
        except Exception:
            # Most often this is `DoesNotFit`. But a jaxpr that cannot be read must not cost the answer either.
            return None

    def ordinary(self, *inputs: Any) -> list[Array]:
        return jaxprs.evaluate(self.jaxpr, *inputs)

    def lower(self, context: Any, *inputs: Any, has_kernels: bool) -> Any:
        from jax.interpreters import mlir

        if has_kernels and self.simplified is not None:
            return mlir.lower_fun(partial(_launch, tuning.for_kernel(self.simplified)))(context, *inputs)
        return _lower_call(context, *inputs, body=self.jaxpr, is_kernel=False)


class _Alternatives:
    """A jaxpr that calls kernels, and a function that computes the same where there are none."""

    def __init__(self, jaxpr: Jaxpr, ordinary: Callable[..., list[Array]]) -> None:
        self.jaxpr = jaxpr
        self.ordinary = ordinary

    @cached_property
    def is_looped(self) -> bool:
        return not jaxprs.calls_back(jaxprs.primitives(self.jaxpr))

    def lower(self, context: Any, *inputs: Any, has_kernels: bool) -> Any:
        from jax.interpreters import mlir

        if has_kernels:
            return _lower_call(context, *inputs, body=self.jaxpr, is_kernel=False)
        return mlir.lower_fun(lenient(self.ordinary))(context, *inputs)


@lenient
def _batch(axis: Any, inputs: list[Array], axes: list[int | None], *, choice: Any) -> tuple[Any, list[Any]]:
    if all(each is None for each in axes):
        return _primitive().bind(*inputs, choice=choice), [None] * len(choice.jaxpr.outvars)
    vectorised = jax.vmap(choice.ordinary, tuple(axes))

    def sequential(*inputs: Array) -> list[Array]:
        mapped = [
            None if each is None else jnp.moveaxis(array, each, 0) for array, each in zip(inputs, axes, strict=True)
        ]
        merged = lambda lane: (array if part is None else part for array, part in zip(inputs, lane, strict=True))
        return lax.map(lambda lane: _primitive().bind(*merged(lane), choice=choice), mapped)

    is_sharded = axis.explicit_mesh_axis is not None or axis.spmd_name is not None
    if choice.is_looped and not is_sharded:
        outputs = on_cpu(sequential, vectorised, *inputs)
    else:
        outputs = vectorised(*inputs)
    return outputs, [0] * len(outputs)


def _lower_for_cpu(context: Any, *inputs: Any, choice: Any) -> Any:
    """XLA would partition a kernel over the devices, unless `shard_map` has already given each its own part."""
    axes = context.module_context.axis_context
    is_manual = hasattr(axes, "manual_axes") and set(axes.manual_axes) == set(axes.mesh.axis_names)
    return choice.lower(context, *inputs, has_kernels=is_manual or getattr(axes, "num_devices", None) == 1)


def _lower_for_accelerator(context: Any, *inputs: Any, choice: Any) -> Any:
    with platforms.as_accelerator():
        return choice.lower(context, *inputs, has_kernels=False)


def _launch(jaxpr: Jaxpr, *inputs: Any) -> list[Array]:
    """Runs a simplified jaxpr as one kernel."""
    read = {atom for equation in jaxpr.eqns for atom in equation.invars if isinstance(atom, jaxprs.Var)}
    made = {variable for equation in jaxpr.eqns for variable in equation.outvars}
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    taken = [variable for variable in jaxpr.invars if variable in read]
    given = list(dict.fromkeys(atom for atom in jaxpr.outvars if isinstance(atom, jaxprs.Var) and atom in made))
    if given:
        # Without the barrier XLA copies a constant input into the kernel, and leaves the input itself unread.
        operands = lax.optimization_barrier([values[variable] for variable in taken])
        # XLA aborts on an input that a kernel does not read, and may find any input needless. So all are returned.
        body = jaxprs.rebuilt(jaxpr, inputs=taken, outputs=given + taken)
        values.update(zip(given, _call().bind(*operands, body=body), strict=False))
    return jaxprs.evaluate(jaxprs.rebuilt(jaxpr, inputs=list(values), equations=[]), *values.values())


def _lower_call(context: Any, *inputs: Any, body: Jaxpr, is_kernel: bool = True) -> Any:
    from jax.extend.mlir import ir
    from jax.interpreters import mlir

    if body.is_high:
        # Only `lower_fun` writes out JAX's high-level primitives. A kernel has none left.
        return mlir.lower_fun(partial(jaxprs.evaluate, body))(context, *inputs)
    name = "kernel" if is_kernel else "region"
    outputs = mlir.core_call_lowering(context, *inputs, name=name, call_jaxpr=jaxprs.close(body))
    if is_kernel:
        marks: Any = dict(xla_cpu_small_call=ir.StringAttr.get("true"), inlineable=ir.StringAttr.get("false"))
        outputs[0].owner.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marks)
    return outputs


# The primitives are made on first use, so that a version of JAX without these internals can still import this module.
@cache
def _primitive() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import batching, mlir

    primitive = Primitive(jaxprs.REGION)
    primitive.multiple_results = True
    primitive.def_impl(lambda *inputs, choice: choice.ordinary(*inputs))
    primitive.def_abstract_eval(lambda *_, choice: [atom.aval for atom in choice.jaxpr.outvars])
    batching.fancy_primitive_batchers[primitive] = _batch
    mlir.register_lowering(primitive, _lower_for_accelerator)
    mlir.register_lowering(primitive, _lower_for_cpu, platform="cpu")
    return primitive


@cache
def _call() -> Any:
    from jax.extend.core import Primitive
    from jax.interpreters import mlir

    primitive = Primitive("karush_call")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *_, body: [atom.aval for atom in body.outvars])
    mlir.register_lowering(primitive, _lower_call)
    return primitive
