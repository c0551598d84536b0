"""Where arrays lie, and programs for several devices."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec

from . import jaxprs


def is_staging() -> bool:
    """Whether operations are being recorded into a program, as under `jit`, and not run."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def is_eager(operands: Any) -> bool:
    """Whether a program on these operands would run at once, on one device, so that Python can see its values."""
    if is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array)]
    if any(isinstance(array, jax.core.Tracer) or len(array.sharding.device_set) > 1 for array in arrays):
        return False
    return explicit_mesh(arrays) is None


def is_eager_on_cpu(operands: Any) -> bool:
    """The same, where that device is the default one, and a CPU."""
    if not is_eager(operands):
        return False
    arrays = [leaf for leaf in (jax.device_put(0), *jax.tree.leaves(operands)) if isinstance(leaf, jax.Array)]
    devices: set[Any] = {device for array in arrays for device in array.sharding.device_set}
    return len(devices) == 1 and devices.pop().platform == "cpu"


def explicit_mesh(arrays: Any) -> AbstractMesh | None:
    """The mesh that the type of one of these arrays names, if it has explicit axes."""
    placed = (jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays) if isinstance(array, jax.Array))
    return next((mesh for mesh in placed if mesh.explicit_axes), None)


def named_by(arrays: Any) -> AbstractContextManager[Any]:
    """Sets the explicit mesh of these arrays, so that new arrays get types that agree with theirs."""
    mesh = explicit_mesh(arrays)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def replicated(arrays: Any) -> Any:
    """Whole copies of the arrays whose types say that they are sharded. JAX refuses to index such an array."""
    return jax.tree.map(lambda array: _resharded(array, PartitionSpec()) if any(_spec(array)) else array, arrays)


def gathered_under_vmap(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for a function that is not differentiated.

    JAX fails to map loops and branches over an explicitly sharded axis. So under `vmap` each device gets all the lanes.
    """
    if explicit_mesh(arguments) is None:
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    flat = lambda *leaves: function(*jax.tree.unflatten(structure, leaves))
    guarded = jax.custom_batching.custom_vmap(flat)

    @guarded.def_vmap
    def mapped(size: int, is_mapped: list[bool], *leaves: Any) -> tuple[Any, Any]:
        pairs = list(zip(leaves, is_mapped, strict=True))
        sharding = next(jax.typeof(leaf).sharding for leaf, has_lanes in pairs if has_lanes)
        whole = [_resharded(a, PartitionSpec(None, *_spec(a)[1:])) if has_lanes else a for a, has_lanes in pairs]
        results = gathered_under_vmap(jax.vmap(flat, tuple(0 if each else None for each in is_mapped)), *whole)
        if sharding.spec[0] is not None:
            results = jax.sharding.reshard(results, sharding.update(spec=PartitionSpec(sharding.spec[0])))
        return results, jax.tree.map(lambda _: True, results)

    return guarded(*leaves)


def _spec(array: Any) -> PartitionSpec:
    return jax.typeof(array).sharding.spec if isinstance(array, jax.Array) else PartitionSpec()


def _resharded(array: Any, spec: PartitionSpec) -> Any:
    return jax.sharding.reshard(array, jax.typeof(array).sharding.update(spec=spec)) if any(_spec(array)) else array


def set_aside(mesh: Mesh | None) -> AbstractContextManager[Any]:
    """Hides the mesh that is set from a function that is traced for `on_each_device`, where it has one device."""
    return nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def on_each_device(function: Callable[..., Any], mesh: Mesh, *arguments: Any) -> Any:
    """Runs `function(number of the device, *arguments)`. Every device gets all the results, joined along axis 0."""
    if jax.sharding.get_abstract_mesh() != mesh.abstract_mesh:
        mesh = Mesh(mesh.devices.ravel(), ("starts",))
    names = mesh.axis_names
    everywhere = PartitionSpec()

    def block(*arguments: Any) -> Any:
        results = _without_empty_inputs(function, lax.axis_index(names), *arguments)
        return jax.tree.map(lambda array: lax.all_gather(array, names, tiled=True), results)

    return jax.shard_map(block, mesh=mesh, in_specs=everywhere, out_specs=everywhere, check_vma=False)(
        *replicated(arguments)
    )


def _without_empty_inputs(function: Callable[..., Any], *arguments: Any) -> Any:
    """Makes anew each empty array that the function takes or closes over. Jax 0.11 crashes if `shard_map` gets one."""
    jaxpr, constants, shapes = jaxprs.trace(function, *arguments)
    given = *constants, *jax.tree.leaves(arguments)
    inputs = [jnp.zeros(value.shape, value.dtype) if 0 in getattr(value, "shape", ()) else value for value in given]
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxprs.evaluate(jaxpr, *inputs))
