"""`karush.NelderMead`: when to rebuild the simplex of `moves.py`, and when to believe that it has found a minimum.

A simplex can collapse where there is no minimum: on a bound, in a narrow valley, or as McKinnon (1998) showed. So:

1. Move the simplex until it has collapsed to the tolerances.
2. If f has fallen since this simplex was built, build a fresh one round the best point, and go to 1. The first
   simplex always counts as having gained.
3. Otherwise probe each variable on both sides. If a probe is lower, build a fresh simplex there, and go to 1.
4. End. It is a success unless the probes show a cliff or the edge of the domain, or the run has followed an asymptote.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._driver.method import Context, Method, Report, State, Traits
from ..._problem.problem import Point, Problem
from ..._verdict.scales import objective_rounding
from ..._verdict.tolerances import central_step, difference_step, half_precision, near_rounding, short_step
from ..._xla.dense import largest, select
from ..shared.checks import check_threshold
from . import moves
from .moves import PROBE, REFLECTION, VERTEX, Descent, Simplex

# The edges of a fresh simplex, as a share of each variable's size.
EDGE = 0.1
# A simplex no wider than this many roundings of its vertices cannot shrink further.
LEAST_WIDTH = 4
# The probes of each variable: a long one up and down, then a short one up and down.
PROBES = 4
# A run is divided into legs, in each of which the largest variable grows by this factor.
LEG_GROWTH = 100.0
# It follows an asymptote if, since its last whole leg began, f has fallen by less than this share of its size or of
# its whole fall.
NOTABLE_SHARE = 0.01


class Growth(NamedTuple):
    """Evidence that the run has no minimum to find, however its simplex ends. It outlasts restarts."""

    first_value: Array  # f at the start
    earlier_value: Array  # f where the last whole leg began; infinite before there is one
    leg_value: Array  # f where it ended
    leg_size: Array  # the largest variable there
    is_unbounded: Array  # f has been minus infinity


class Memory(NamedTuple):
    descent: Descent
    value_when_built: Array  # f when this simplex was built; infinite for the first
    side: Array  # 1 or -1: which way its edges pointed
    probe_values: Array  # (4n,) f at the probes of the first variable, then of the second, and so on
    probe_index: Array  # of the one being evaluated
    growth: Growth


@dataclass(frozen=True)
class NelderMead(Method):
    """The simplex method of Nelder and Mead (1965); SAS's NMSIMP. Takes bounds, and no derivative of `fun`.

    Its coefficients follow the dimension (Gao and Han, 2012). It succeeds when the simplex is within both
    tolerances, and a fresh one built round the best point has gained no more than `spread_tol`. The result's
    `grad` is then a finite difference; after a failure it is zero.

    Attributes:
        size_tol: On the distance of the vertices from the best, in each variable. None: `tol` times its size.
        spread_tol: On the difference between their values. None: about `tol ** 1.5`, or the rounding of the value.
    """

    size_tol: float | None = None
    spread_tol: float | None = None

    def __post_init__(self) -> None:
        for name in ("size_tol", "spread_tol"):
            check_threshold("NelderMead", name, getattr(self, name))

    @property
    def traits(self) -> Traits:
        # The method judges its own progress, and most of its steps are tiny.
        return Traits("bounds", uses_gradient=False, patience=2**30, iterations=20_000)

    def init(self, problem: Problem, factor: Array | None) -> Memory:
        size = problem.size
        zeros = lambda *shape: jnp.zeros(shape, problem.dtype)
        simplex = Simplex(vertices=zeros(size + 1, size), values=zeros(size + 1), pending=jnp.zeros(size + 1, bool))
        return Memory(
            descent=Descent(simplex, phase=jnp.int32(VERTEX), reflected=zeros(size), reflected_value=zeros()),
            value_when_built=zeros(),
            side=zeros(),
            probe_values=zeros(PROBES * size),
            probe_index=jnp.int32(0),
            growth=Growth(zeros(), zeros(), zeros(), zeros(), is_unbounded=jnp.bool_(False)),
        )

    def step(self, problem: Problem, state: State, trial: Point, context: Context) -> tuple[State, Report]:
        value = jnp.where(context.finite, trial.value, jnp.inf)
        moved = context.fresh | (value < state.point.value)
        point = select(moved, trial, state.point)
        sizes = context.scales.sizes(point.x)
        was_probing = (state.memory.descent.phase == PROBE) & ~context.fresh
        memory = _absorb(problem, state.memory, trial.x, value)

        # 1. Has the simplex collapsed, to the tolerances or to the rounding of its vertices?
        simplex = memory.descent.simplex
        used = moves.in_use(problem)
        best, worst, _ = moves.rank(simplex, used)
        centre = simplex.vertices[best]
        widths = largest(jnp.where(used[:, None], simplex.vertices - centre, 0), axis=0)
        spread = simplex.values[worst] - simplex.values[best]
        size_tol, spread_tol = self._tolerances(problem, point, context)
        rounding = LEAST_WIDTH * problem.eps * jnp.maximum(jnp.abs(centre), half_precision(problem.eps) * sizes)
        is_small = ((widths <= size_tol + rounding).all() & (spread <= spread_tol)) | (widths <= rounding).all()
        collapsed = (memory.descent.phase == REFLECTION) & is_small

        # 2 and 3. Build a fresh simplex after a gain. After a collapse without one, begin to probe.
        gained = point.value < memory.value_when_built - spread_tol
        probed = was_probing & (memory.probe_index == PROBES * problem.size)
        rebuilds = context.fresh | (gained & (collapsed | probed))
        side = jnp.where(context.fresh, 1, -memory.side)
        # A large simplex would step over a gain that only a short probe could find.
        lowest_long_probe = memory.probe_values.reshape(-1, PROBES)[:, :2].min()
        needs_short_edges = probed & (lowest_long_probe >= memory.value_when_built - spread_tol)
        edge = jnp.where(needs_short_edges, near_rounding(problem.eps), EDGE).astype(problem.dtype)
        fresh = moves.fresh_simplex(problem, point, side * edge * sizes)
        rebuilt = memory._replace(
            descent=memory.descent._replace(simplex=fresh, phase=jnp.int32(VERTEX)),
            value_when_built=jnp.where(context.fresh, jnp.inf, point.value),
            side=side,
        )
        probing = memory._replace(descent=memory.descent._replace(phase=jnp.int32(PROBE)), probe_index=jnp.int32(0))
        memory = select(rebuilds, rebuilt, select(collapsed, probing, memory))

        # 4. The probes found nothing lower.
        ends = probed & ~rebuilds
        stencil = _stencil(problem, centre, context)
        point = point._replace(gradient=jnp.where(ends, _slopes(stencil, memory.probe_values), point.gradient))
        # Values that differ over distances near rounding mean a pole or a cliff, not a minimum.
        highest_short_probe = memory.probe_values.reshape(-1, PROBES)[:, 2:].max()
        rise = jnp.maximum(spread, highest_short_probe - point.value)
        is_level = rise <= spread_tol + short_step(problem.eps) * (jnp.abs(point.value) + context.scales.objective)
        # Nor is the boundary of the objective's domain one, or a dip in the rounding errors far along an asymptote.
        memory = memory._replace(growth=_track_growth(memory.growth, point, trial, context))
        settled = ends & is_level & jnp.isfinite(memory.probe_values).all() & ~_has_run_off(memory.growth, point)

        proposal = _proposal(problem, memory, point, stencil)
        report = Report(moved=moved, stuck=ends, direction=widths, decrement=spread, settled=settled)
        return state._replace(point=point, proposal=proposal, memory=memory), report

    def _tolerances(self, problem: Problem, point: Point, context: Context) -> tuple[Array | float, Array]:
        """On the simplex's width in each variable, and on the spread of its values."""
        size = context.tol * context.scales.sizes(point.x) if self.size_tol is None else float(self.size_tol)
        # Across a width w, f varies as w² at a smooth minimum and as w at a kink. The power lies between.
        default = context.tol**1.5 * context.scales.capped_objective
        spread = default if self.spread_tol is None else float(self.spread_tol)
        return size, spread + objective_rounding(point, problem.eps)


def _absorb(problem: Problem, memory: Memory, x: Array, value: Array) -> Memory:
    """Takes in one value. Outside the phase PROBE, what it writes among the probes is later overwritten."""
    is_this_probe = jnp.arange(memory.probe_values.size) == memory.probe_index
    return memory._replace(
        descent=moves.absorb(problem, memory.descent, x, value),
        probe_values=jnp.where(is_this_probe, value, memory.probe_values),
        probe_index=memory.probe_index + (memory.descent.phase == PROBE),
    )


def _proposal(problem: Problem, memory: Memory, point: Point, stencil: Array) -> Array:
    # Each probe starts from the best point, so every variable that is all but on its bound ends on it.
    is_probed = jnp.arange(problem.size) == memory.probe_index // PROBES
    probe = jnp.where(is_probed, stencil[memory.probe_index % PROBES], point.x)
    return jnp.where(memory.descent.phase == PROBE, probe, moves.propose(problem, memory.descent, point.x))


def _stencil(problem: Problem, centre: Array, context: Context) -> Array:
    """(4, n) each variable's probes. The first two give a difference: central, or one-sided on a bound.

    The others are far shorter, and find a slope towards a minimum that the first two step over.
    """
    sizes = context.scales.sizes(centre)
    one_sided = difference_step(problem.eps) * sizes
    is_on_bound = jnp.minimum(centre - problem.lower, problem.upper - centre) < one_sided
    long = jnp.maximum(one_sided, jnp.where(is_on_bound, 0, central_step(problem.eps) * jnp.abs(centre)))
    short = near_rounding(problem.eps) * sizes
    return problem.clip(centre + jnp.stack([long, -long, short, -short]))


def _slopes(stencil: Array, probe_values: Array) -> Array:
    """(n,) the differences of the long probes. Zero where the bounds leave no room for them."""
    slopes = (probe_values[0::PROBES] - probe_values[1::PROBES]) / (stencil[0] - stencil[1])
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def _track_growth(growth: Growth, point: Point, trial: Point, context: Context) -> Growth:
    size = largest(context.scales.sizes(point.x))
    next_leg = growth._replace(earlier_value=growth.leg_value, leg_value=point.value, leg_size=size)
    growth = select(size > LEG_GROWTH * growth.leg_size, next_leg, growth)
    growth = growth._replace(is_unbounded=growth.is_unbounded | (trial.value == -jnp.inf))
    first = Growth(
        first_value=point.value,
        earlier_value=jnp.full_like(point.value, jnp.inf),
        leg_value=point.value,
        leg_size=size,
        is_unbounded=jnp.bool_(False),
    )
    return select(context.fresh & (context.restarts == 0), first, growth)


def _has_run_off(growth: Growth, point: Point) -> Array:
    """Whether f has no floor, or x is still far out after a leg that gained next to nothing."""
    notable = NOTABLE_SHARE * jnp.minimum(jnp.abs(point.value), growth.first_value - point.value)
    is_far = largest(point.x) > growth.leg_size / LEG_GROWTH
    return growth.is_unbounded | (is_far & (growth.earlier_value - point.value < notable))
