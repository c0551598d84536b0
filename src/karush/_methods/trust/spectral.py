"""A second-order model, scaled and decomposed into eigenvectors along the active constraints.

At each iterate, with B the Hessian, J'J or the outer product of the scores:

1. D is a diagonal scale, and the model's matrix is A = inv(D) B inv(D), so that the region is a ball in D x.
2. P projects onto the face: the moves that keep the active constraints.
3. P A P + c (I - P) = V diag(λ) V', where c is large enough to keep the steps on the face.
4. The slopes are V' P inv(D) g. With a ridge μ, the step along each eigenvector is then -slope / (λ + μ).

For least squares, V and λ come from the singular values of the triangle R in J = QR.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._driver.method import Context
from ..._linalg import singular
from ..._linalg.convexify import convexify
from ..._linalg.trust_steps import cut, norm
from ..._problem.problem import Point, Problem, Reduction
from ..._verdict.tolerances import NOISE, half_precision, vanishing
from ..._xla.dense import dot, eigh, largest
from ..shared import bounds
from ..shared.curvature import Move
from . import polytope
from .iteration import Plan

# The share of a variable's scale that an exact Hessian's next iterate inherits (Dennis, Gay and Welsch, 1981).
INHERITED = 0.6
# A variable that hardly matters at the start would be thrown far away. So, relative to its size, none starts with
# less than this share of the stiffest one's scale.
LEAST_FIRST_SCALE = 0.05


class Spectrum(NamedTuple):
    """All but the scale is in the coordinates `scale * x`."""

    scale: Array  # (n,)
    matrix: Array  # (n, n)
    root: Array | None  # (n, n) for least squares, the R of J = QR. Unlike J'J, it keeps the small singular values.
    face: polytope.Face
    values: Array  # (n,) ascending
    vectors: Array  # (n, n) as columns
    slopes: Array  # (n,) the gradient along each
    active: Array  # (m + n,) the guess that gave the face

    def quadratic(self, steps: Array) -> Array:
        """d'Bd for a step d in the user's units, or for each row of a matrix."""
        scaled = self.scale * steps
        if self.root is None:
            return (dot(scaled, self.matrix) * scaled).sum(-1)
        return jnp.square(dot(scaled, self.root.T)).sum(-1)


@dataclass(frozen=True)
class SpectralRule:
    """All of a `Rule` but the choice of the ridge."""

    reduction: Reduction = "scalar"
    uses_hessian: ClassVar[bool] = True

    def blank(self, problem: Problem, factor: Array | None) -> Spectrum:
        size = problem.size
        zeros = lambda *shape: jnp.zeros(shape, problem.dtype)
        face = polytope.Face(jnp.ones(size, bool), zeros(size, size) if problem.rows else None, zeros(size))
        return Spectrum(
            scale=zeros(size),
            matrix=zeros(size, size),
            root=zeros(size, size) if self.reduction == "squares" else None,
            face=face,
            values=zeros(size),
            vectors=zeros(size, size),
            slopes=zeros(size),
            active=jnp.zeros(problem.rows + size, bool),
        )

    def factor(self, model: Spectrum) -> None:
        return None

    def curvature(self, model: Spectrum, step: Array) -> Array:
        return model.quadratic(step)

    def update(self, problem: Problem, model: Spectrum, move: Move, context: Context) -> Spectrum:
        point = move.after
        movable = problem.lower != problem.upper
        matrix, root = self._second_order(problem, point.x, move.multipliers, movable)
        scale = self._scale(matrix, jnp.where(movable, point.gradient, 0), point.x, model.scale, context)
        matrix = matrix / scale / scale[:, None]
        root = None if root is None else root / scale

        is_blocked = bounds.is_blocked(problem, point.x, -point.gradient)
        active = jnp.where(context.fresh, jnp.concatenate([jnp.zeros(problem.rows, bool), is_blocked]), move.active)
        face = polytope.face(problem, point, active, scale, context)
        values, vectors = _decompose(matrix, root, face if problem.rows or problem.bounded else None)
        gradient = face.project(point.gradient / scale)
        slopes = dot(gradient, vectors)

        # Where both the curvature and the slope are rounding errors, their ratio is no step to take.
        highest = largest(values)
        is_flat = values < NOISE * problem.eps * highest
        if self.reduction == "scalar":
            is_flat &= values > -NOISE * problem.eps * highest
        noise = NOISE * problem.eps * (largest(gradient) + jnp.sqrt(highest * jnp.abs(point.value)))
        is_noise = is_flat & (jnp.abs(slopes) <= noise)
        values = jnp.where(is_flat, jnp.maximum(values, vanishing(problem.eps) * highest), values)
        slopes = jnp.where(is_noise, 0, slopes)
        return Spectrum(
            scale=scale,
            matrix=matrix,
            root=root,
            face=face,
            values=values,
            vectors=vectors,
            slopes=slopes,
            active=active,
        )

    def _second_order(
        self, problem: Problem, x: Array, multipliers: Array, movable: Array
    ) -> tuple[Array, Array | None]:
        """The model's matrix over the movable variables and, for least squares, its root."""
        if self.reduction == "squares":
            jacobian = problem.term_jacobian(x)
            root = singular.triangle(jnp.where(movable & jnp.isfinite(jacobian), jacobian, 0))
            # A column whose squares overflow counts as no curvature, as an infinite entry does.
            root = jnp.where(jnp.isfinite((root * root).sum(0)), root, 0)
            return dot(root.T, root), root
        matrix = problem.hessian(x, multipliers) if self.reduction == "scalar" else problem.outer_product(x)
        return jnp.where(movable & movable[:, None] & jnp.isfinite(matrix), matrix, 0), None

    def _scale(self, matrix: Array, gradient: Array, x: Array, earlier: Array, context: Context) -> Array:
        """The roots of the diagonal, which for an outer product are the lengths of the Jacobian's columns."""
        sizes = context.scales.sizes(x)
        squares = jnp.abs(jnp.diagonal(matrix))
        if self.reduction == "scalar":
            # An indefinite Hessian may have nothing on its diagonal, so B_ii is raised to max_j B_ij² / r_j, where r_j
            # is the largest entry of row j in the variables' sizes. A definite one has B_ij² <= B_ii B_jj already.
            rows = largest(matrix * sizes, axis=1) / sizes
            coupling = largest(matrix * (matrix / jnp.where(rows > 0, rows, 1)), axis=1)
            squares = jnp.maximum(jnp.maximum(squares, coupling), jnp.abs(gradient) / sizes)
            earlier = INHERITED * earlier
        scale = jnp.maximum(jnp.sqrt(squares), jnp.where(context.fresh, 0, earlier))
        stiffest = largest(scale * sizes)
        least = jnp.where(stiffest > 0, LEAST_FIRST_SCALE * stiffest, jnp.sqrt(context.scales.objective)) / sizes
        # Later a variable may have shrunk far below its typical size, and would then freeze all the others.
        is_first = context.fresh & (context.restarts == 0)
        return jnp.where(is_first | (scale**2 == 0), jnp.maximum(scale, least), scale)


def _decompose(matrix: Array, root: Array | None, face: polytope.Face | None) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors along the face. Directions off it get a curvature as large as any entry."""
    reduced = matrix if root is None else root
    if face is not None:
        reduced = face.project(face.project(matrix).T) if root is None else face.project(root)
        size = largest(reduced)
        across = jnp.where(size > 0, size, 1) * face.across()
        reduced = reduced + across if root is None else jnp.concatenate([reduced, across])
    if root is None:
        return eigh(reduced)
    singular_values, vectors = singular.decompose(reduced)
    return singular_values**2, vectors


def constrain(
    problem: Problem, point: Point, model: Spectrum, steps: list[Array], ridge: Array, radius: Array, context: Context
) -> Plan:
    """The best feasible step, from `steps` along the eigenvectors and the `ridge` that gave them.

    They keep the face and ignore the other constraints. The QP with the same ridge heeds them all, and so
    finds which to take up and which to release.
    """
    scale = model.scale
    face = model.face
    steps = [(face.project(dot(model.vectors, step)) + face.correction) / scale for step in steps]
    decrement = jnp.where(model.slopes != 0, model.slopes**2 / jnp.abs(model.values), 0).sum()
    plan = Plan(
        step=steps[0],
        length=norm(scale * steps[0]),
        share=jnp.ones_like(ridge),
        restoring=steps[0],
        multipliers=jnp.zeros_like(point.constraints),
        active=model.active,
        decrement=decrement,
        solved=jnp.bool_(True),
    )
    if not (problem.rows or problem.bounded):
        return plan

    # A step onto the constraints is taken untested, so its ridge must keep the objective's part of it short.
    steepness = norm(point.gradient / scale) / norm(scale * context.scales.sizes(point.x))
    least = half_precision(problem.eps) * (1 + steepness)
    ridge = jnp.where(polytope.is_outside(problem, point, context), steepness - jnp.minimum(model.values[0], 0), ridge)
    ridged = model.matrix + (ridge + least) * jnp.eye(problem.size, dtype=problem.dtype)
    factor = scale[:, None] * convexify(ridged, face.across(), least / 2)[0]
    solution = polytope.solve(problem, point, factor, model.active, context)
    multipliers = solution.multipliers[: problem.rows]

    steps = [cut(step, radius, scale) for step in steps]
    below = problem.lower - point.x
    above = problem.upper - point.x
    clipped = [] if problem.rows else [jnp.clip(step, below, above) for step in steps]
    shortened = [polytope.shorten(problem, point, step, context) for step in steps]
    # Of all these feasible steps, the one that lowers the model most is taken.
    choices = jnp.stack([*shortened, *clipped, cut(solution.step, radius, scale)])
    gradient = point.gradient - polytope.balanced_gradient(point, multipliers, context)
    changes = dot(choices, gradient) + model.quadratic(choices) / 2
    step = choices[jnp.argmin(jnp.where(jnp.isnan(changes), jnp.inf, changes))]
    return plan._replace(
        step=step,
        length=norm(scale * step),
        restoring=solution.step,
        multipliers=multipliers,
        active=solution.active,
        decrement=jnp.maximum(decrement, dot(solution.whitened, solution.whitened)),
        solved=solution.solved,
    )
