"""Many solves in one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ._core.lanes import Monitor, solve_all
from ._core.loop import Solution
from ._edge import observers
from ._edge.assembly import assemble
from ._edge.result import Result
from ._edge.task import Options, Task, prepare

# A CPU is fastest when the lanes' state stays in its cache. An accelerator needs width, and has memory to fill.
CPU_NUMBERS, CPU_LANES = 2**14, 64
ACCELERATOR_NUMBERS, ACCELERATOR_LANES = 2**25, 8192


def multistart(
    fun: Callable[..., Any],
    starts: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    **options: Any,
) -> Result:
    """Solves once for each entry of the leading axis of `starts`. Takes every keyword of `minimize`.

    Args:
        args_axes: As `in_axes` of `jax.vmap`: marks the `args` that differ from solve to solve.
        lanes: How many solves run side by side on each device. None chooses from the device and the problem's size.
        mesh: Devices to share the starts among.

    Returns:
        A batched `Result` in the order of `starts`, with `.best()` and `.distinct()`.
    """
    if unknown := sorted(options.keys() - Options._fields):
        raise TypeError(
            f"multistart got the unknown keyword {unknown[0]!r}. It takes args_axes, lanes, mesh, {', '.join(Options._fields)}."
        )
    if lanes is not None and (not isinstance(lanes, int | np.integer) or lanes < 1):
        raise ValueError(f"lanes must be a positive Python integer, or None to choose one; got {lanes!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), ('starts',)); got {mesh!r}."
        )
    chosen = Options(**options)
    task = prepare(fun, starts, args, chosen, batch=True, args_axes=args_axes)
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    devices = None if mesh is None else Mesh(mesh.devices.ravel(), ("starts",))
    lanes, monitor = int(lanes or _default_lanes(task, platform)), observers.monitor(chosen)
    return observers.attend(fun, chosen, lambda: _solve(task, monitor, lanes, devices))


def _default_lanes(task: Task, platform: str) -> int:
    problem = task.problem
    numbers = problem.size * (problem.size + problem.rows if task.settings.method.traits.dense else 30)
    budget, most = (CPU_NUMBERS, CPU_LANES) if platform == "cpu" else (ACCELERATOR_NUMBERS, ACCELERATOR_LANES)
    return max(1, min(most, budget // numbers))


@partial(jax.jit, static_argnums=(2, 3))
def _solve(task: Task, monitor: Monitor | None, lanes: int, mesh: Mesh | None) -> Result:
    count, fixed = len(task.x0[0]), lax.stop_gradient(task)
    if mesh is None:
        solutions = solve_all(fixed.instance, fixed.settings, count, count, min(lanes, count), monitor)
    else:
        solutions = _solve_sharded(fixed, monitor, lanes, mesh)
    return jax.vmap(lambda index, solution: assemble(task, task.instance(index)[0], solution))(
        jnp.arange(count), solutions
    )


def _solve_sharded(task: Task, monitor: Monitor | None, lanes: int, mesh: Mesh) -> Solution:
    """Each device solves one block of the starts, with no communication until all are done."""
    count = len(task.x0[0])
    share = -(-count // mesh.size)

    def solve_block(task: Task, monitor: Monitor | None) -> Solution:
        first: Array = lax.axis_index("starts") * share
        instance = lambda index: task.instance(jnp.minimum(first + index, count - 1))
        return solve_all(instance, task.settings, share, jnp.clip(count - first, 0, share), min(lanes, share), monitor)

    solve = jax.shard_map(
        solve_block, mesh=mesh, in_specs=PartitionSpec(), out_specs=PartitionSpec("starts"), check_vma=False
    )
    solutions = lax.with_sharding_constraint(solve(task, monitor), NamedSharding(mesh, PartitionSpec()))
    return jax.tree.map(lambda array: array[:count], solutions)
