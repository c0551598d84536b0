"""The table of names, the default method, and the check that a method can take a problem."""

from collections.abc import Callable
from dataclasses import replace

import jax

from .._driver.method import Method, Recipe
from .._linalg.sparse.limits import TooLargeError
from .._problem.analysis import analyse
from .._problem.problem import Problem, SparseMatrix
from .._problem.structure import Structure
from .._xla import support
from . import open_rows
from .first_order.conjugate_gradient import ConjugateGradient
from .first_order.lbfgsb import LBFGSB
from .first_order.optax_method import OptaxMethod
from .interior.method import InteriorPoint
from .recognition import has_linear_objective, is_quadratic_program, is_surely_definite
from .shared.curvature import NewtonThenBFGS
from .simplex.nelder_mead import NelderMead
from .sqp.definite import DefiniteQP
from .sqp.quadratic import LinearSQP, QuadraticSQP
from .sqp.settings import SQP
from .trust.dogleg import DoubleDogleg
from .trust.ridge import NewtonRidge
from .trust.trust_region import TrustRegion

# The dense methods keep several n x n matrices, and each of their iterations takes up to n³ operations.
LARGEST_DENSE = 2000
# With bounds alone, the default is L-BFGS-B beyond this size.
LARGEST_DEFAULT_DENSE = 200
# With general constraints, the default starts as Newton's method from this size. Below it BFGS learns quickly enough.
SMALLEST_DEFAULT_NEWTON = 64
# From this size the interior-point method is the faster for a sparse problem.
SMALLEST_SPARSE = 64
# Or from this size for a quadratic program whose constraints are sparse matrices.
SMALLEST_SPARSE_QP = 24
# And from this size for one with a dense Hessian and few constraints.
SMALLEST_WIDE = 400
# Up to this size a quadratic program's few dense factorisations cost no more than many sparse ones.
LARGEST_ALWAYS_DENSE_QP = 128

# The loop's restarts solve as many problems as the fallback searches do, and compile to less.
DEFAULT = SQP(fallback=False).build()
DEFAULT_WITH_HESSIANS = replace(DEFAULT, curvature=NewtonThenBFGS())

NAMES: dict[str, Callable[[], Recipe]] = {
    "sqp": SQP,
    "bfgs": SQP,
    "dfp": lambda: SQP(curvature="dfp"),
    "newton": lambda: SQP(curvature="newton"),
    "bhhh": lambda: SQP(curvature="bhhh"),
    "steepest": lambda: SQP(curvature="steepest"),
    "quanew": lambda: SQP(line_search="goldstein"),
    "newrap": lambda: SQP(curvature="newrap", line_search="goldstein"),
    "trust-region": TrustRegion,
    "trureg": TrustRegion,
    "ridge": NewtonRidge,
    "nrridg": NewtonRidge,
    "dogleg": DoubleDogleg,
    "dbldog": DoubleDogleg,
    "lbfgsb": LBFGSB,
    "l-bfgs-b": LBFGSB,
    "cg": ConjugateGradient,
    "congra": ConjugateGradient,
    "interior-point": InteriorPoint,
    "nelder-mead": NelderMead,
    "nmsimp": NelderMead,
}
# For the names of SciPy that are not among those.
NEAREST = {
    **dict.fromkeys(("slsqp", "trust-constr", "cobyla", "cobyqa"), "sqp"),
    **dict.fromkeys(("trust-exact", "trust-ncg", "trust-krylov", "newton-cg", "lm", "trf"), "trust-region"),
    "tnc": "lbfgsb",
    "powell": "nelder-mead",
}


def choose(given: object, problem: Problem) -> tuple[Method, Problem]:
    """The method, and the problem in the form that it takes."""
    method = resolve(_default(problem) if given is None else given)
    traits = method.traits
    label = repr(given) if isinstance(given, str) else type(given).__name__
    is_large = problem.size > LARGEST_DENSE
    general = "Leave method=None." if is_large else "Use method='sqp'."
    if problem.functions and traits.takes != "nonlinear":
        linear = " Or pass linear ones as linear_eq and linear_ineq." * (traits.takes == "linear" and not is_large)
        raise ValueError(f"method {label} cannot take the constraints eq and ineq. {general}{linear}")
    if problem.matrices and traits.takes == "bounds":
        cure = general if is_large else "Use method='sqp' or 'trust-region'."
        raise ValueError(f"method {label} cannot take linear_eq or linear_ineq. {cure}")
    if traits.dense and is_large:
        cure = "Use method='interior-point'." if problem.rows else "With bounds alone, use method='lbfgsb'."
        if problem.rows:
            _structure(problem)  # This raises a better error if that method would refuse too.
        raise ValueError(
            f"x0 has {problem.size} parameters, and the dense methods take at most {LARGEST_DENSE}. {cure}"
        )
    if problem.rows == 0 and traits.needs_constraints:
        raise ValueError("line_search='augmented' needs constraints other than bounds. Use line_search='stepbt'.")
    shares_matrices = isinstance(method, DefiniteQP | QuadraticSQP)
    problem = open_rows.made_distant(problem) if shares_matrices else open_rows.zeroed(problem)
    if isinstance(method, InteriorPoint):
        return method, replace(problem, structure=_structure(problem))
    problem = problem.densified()
    return method.bind(problem), problem


def _structure(problem: Problem) -> Structure:
    try:
        return analyse(problem)
    except TooLargeError as error:
        cures = [
            "State each constraint on a few variables: make states and running sums variables, tied by equalities.",
            "Or keep to about a hundred dense constraints, by summing them or moving them into fun as a penalty.",
        ]
        if any(isinstance(leaf, jax.core.Tracer) and leaf.dtype.kind in "iub" for leaf in jax.tree.leaves(problem)):
            cures.append("Traced indices hide the structure: close over them as NumPy arrays.")
        if problem.size <= LARGEST_DENSE:
            cures.append("Or use method='sqp'.")
        size = f"{problem.size:,} parameters and {problem.rows:,} constraints"
        raise ValueError(f"The problem, of {size}, is too large: {error}. {' '.join(cures)}") from None


def resolve(given: object) -> Method:
    """A name or a method object, as the loop takes it."""
    if isinstance(given, str):
        if given.lower() not in NAMES:
            cure = f"Use one of {', '.join(NAMES)}."
            if given.lower() in NEAREST:
                cure = f"The nearest is {NEAREST[given.lower()]!r}. karush.compat.minimize takes SciPy's own names."
            raise ValueError(f"method {given!r} is unknown. {cure}")
        given = NAMES[given.lower()]()
    if isinstance(given, type):
        raise TypeError(f"method must be an instance, not a class. Write {given.__name__}().")
    if isinstance(given, Recipe):
        return given.build(resolve)
    if callable(getattr(given, "init", None)) and callable(getattr(given, "update", None)):
        return OptaxMethod(given)
    raise TypeError(
        f"method must be a name, a method object such as karush.SQP(), or an optax transformation; got {given!r}."
    )


def for_any_objective(size: int) -> Recipe:
    """The default with bounds alone, for an objective that is not known yet or may change."""
    return LBFGSB() if size > LARGEST_DEFAULT_DENSE else DEFAULT


def _default(problem: Problem) -> Recipe:
    if not problem.rows and problem.size > LARGEST_DEFAULT_DENSE:
        return LBFGSB()
    if problem.size > LARGEST_DENSE:
        return InteriorPoint()
    has_cheap_hessian = all(function.has_cheap_hessian for function in (problem.objective, *problem.functions))
    is_quadratic = has_cheap_hessian and is_quadratic_program(problem)
    if problem.rows and _prefers_interior_point(problem, is_quadratic):
        return InteriorPoint()
    starts_as_newton = has_cheap_hessian and problem.rows > 0 and problem.size >= SMALLEST_DEFAULT_NEWTON
    if not is_quadratic:
        return DEFAULT_WITH_HESSIANS if starts_as_newton else DEFAULT
    if has_linear_objective(problem):
        return LinearSQP()
    return DefiniteQP() if is_surely_definite(problem) else QuadraticSQP(starts_as_newton)


def _prefers_interior_point(problem: Problem, is_quadratic: bool) -> bool:
    """A small quadratic program stays dense, unless it is stated as sparse or has variables with no curvature.

    With those, the dense QP has only a tiny ridge for their curvature, and loses half of its digits.
    """
    if not is_quadratic or problem.size > LARGEST_ALWAYS_DENSE_QP:
        return _is_structured(problem, SMALLEST_SPARSE)
    if any(isinstance(matrix, SparseMatrix) for matrix, _ in problem.matrices):
        return _is_structured(problem, SMALLEST_SPARSE_QP)
    if has_linear_objective(problem) or not _is_structured(problem, SMALLEST_SPARSE):
        return False
    hessian = analyse(problem).hessian
    return hessian is not None and (hessian.rows == hessian.columns).sum() + hessian.dense_indices.size < problem.size


def _is_structured(problem: Problem, smallest: int) -> bool:
    """Whether the interior-point method is the faster. Functions that run on the host show no structure."""
    if problem.size < smallest or problem.mode == "forward" or problem.calls_host:
        return False
    if not support.reads_jaxprs():
        return False
    try:
        structure = analyse(problem)
    except TooLargeError:
        return False
    if not structure.has_second_derivatives or structure.plan.border.size > problem.size / 8:
        return False
    return problem.size >= SMALLEST_WIDE or (structure.hessian is not None and structure.sweeps <= problem.size / 2)
