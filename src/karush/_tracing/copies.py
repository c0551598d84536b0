"""JAX may return from an eager call while its program still reads the caller's NumPy arrays."""

from typing import Any, TypeVar

import jax
import numpy as np

from .._xla.meshes import is_staging

Tree = TypeVar("Tree")


def with_own_arrays(tree: Tree) -> Tree:
    """With a copy of each NumPy array, so that the caller may refill the original once the call has returned."""
    if is_staging():
        return tree
    copies: dict[int, np.ndarray] = {}

    def own(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array | np.generic) or not hasattr(leaf, "__array__"):
            return leaf
        if not leaf.ndim and type(leaf) is not np.ndarray:
            return leaf
        # The functions of one problem share their `args`.
        if id(leaf) not in copies:
            copies[id(leaf)] = np.array(leaf)
        return copies[id(leaf)]

    return jax.tree.map(own, tree)
