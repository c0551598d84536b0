"""SQP's last resort when every line search has failed: random points near the iterate."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from .._numerics.dense import select
from .._searches.search import Sample, Verdict
from .path import Path

MOST_TRIES = 100


@dataclass(frozen=True)
class RandomSearch:
    radius: float
    key: tuple[int, ...]  # the key's data, because a method must be hashable
    generator: str

    def judge(self, verdict: Verdict, sample: Sample, tries: Array) -> Verdict:
        """Overrules the line search once it has failed. `tries` counts the random points so far."""
        searching = tries > 0
        accepted = jnp.where(searching, sample.change < 0, verdict.accepted)
        return verdict._replace(
            accepted=accepted, failed=~accepted & (searching | verdict.failed), complete=~searching & verdict.complete
        )

    def propose(self, path: Path, failed: Array, tries: Array, x: Array) -> tuple[Path, Array, Array]:
        """The next path, the new count, and whether this search has failed too."""
        key = jax.random.wrap_key_data(jnp.array(self.key, jnp.uint32), impl=self.generator)
        # The iterate enters the key, so a second search does not try the points of the first.
        place = jax.lax.bitcast_convert_type(x.sum().astype(jnp.float32), jnp.uint32)
        step = jax.random.uniform(
            jax.random.fold_in(key, place + tries.astype(jnp.uint32)), x.shape, x.dtype, -self.radius, self.radius
        )
        random = path._replace(
            direction=step, bend=0 * step, length=jnp.ones_like(path.length), may_bend=jnp.bool_(False)
        )
        return select(failed, random, path), jnp.where(failed, tries + 1, 0), failed & (tries >= MOST_TRIES)
