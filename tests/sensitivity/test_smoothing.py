"""Smoothed and approximate derivatives, against closed forms and differences of barrier problems solved in NumPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import karush
from karush._driver.loop import Estimate
from karush._inputs.options import Options
from karush._inputs.task import prepare
from karush._sensitivity.smoothing import Answer, Inputs, Policy, smoothed

INF = np.inf
# Minimise x·(Q x / 2 + q) subject to A x = b, G x - h - bend * x·x >= 0 and the bounds. The origin is inside.
BASE = dict(
    Q=np.array([[2.0, 1, 0, 0], [1, 2, 0, 1], [0, 0, 1, 0], [0, 1, 0, 3]]),
    q=np.array([-4.0, 3, 1, -2]),
    A=np.array([[1.0, 2, -1, 1]]),
    b=np.zeros(1),
    G=np.array([[-1.0, 0, 1, 0], [0, 1, 1, -1], [0, 0, 0, 0]]),
    h=np.array([-1.0, -0.5, -2]),
    bend=np.array([0.0, 0, 1]),
    lower=np.array([-INF, -0.4, -1, -INF]),
    upper=np.array([INF, 1.0, 0.3, INF]),
    smoothing=np.float64(0.1),
)


@jax.jit
@partial(jax.jacrev, has_aux=True)
def slopes(data):
    """Of every output by every input. All the dense cases share this one compiled program."""
    result = karush.minimize(
        lambda x: (x @ (data["Q"] @ x / 2 + data["q"]), x.prod()),
        jnp.zeros(4),
        linear_eq=(data["A"], data["b"]),
        ineq=lambda x: data["G"] @ x - data["h"] - data["bend"] * (x @ x),
        lower=data["lower"],
        upper=data["upper"],
        has_aux=True,
        smoothing=data["smoothing"],
    )
    duals = result.multipliers
    outputs = dict(x=result.x, fun=result.fun, grad=result.grad, aux=result.aux)
    return outputs | dict(lower=duals.lower, upper=duals.upper, ineq=duals.ineq, eq=duals.linear_eq), result


def relaxed(data):
    """The barrier problem's outputs, by Newton's method on x alone, damped as for a self-concordant function."""
    Q, q, A, b, G, h, bend, lower, upper, weight = (data[name] for name in BASE)
    x = np.linalg.lstsq(A, b)[0]
    basis = scipy.linalg.null_space(A)
    for _ in range(500):
        normals = np.vstack([np.eye(4), -np.eye(4), G - 2 * bend[:, None] * x])
        duals = weight / np.r_[x - lower, upper - x, G @ x - h - bend * (x @ x)]
        slope = Q @ x + q - duals @ normals
        hessian = Q + 2 * (duals[8:] @ bend) * np.eye(4) + normals.T * duals**2 / weight @ normals
        step = -basis @ np.linalg.solve(basis.T @ hessian @ basis, basis.T @ slope)
        decrement = np.sqrt(step @ hessian @ step / weight)
        x = x + step / (1 + decrement)
        if decrement < 1e-12:
            multipliers = dict(lower=duals[:4], upper=duals[4:8], ineq=duals[8:], eq=np.linalg.lstsq(A.T, slope)[0])
            return dict(x=x, grad=Q @ x + q, aux=x.prod()) | multipliers
    raise AssertionError("The reference did not converge.")


def differences(data, name):
    shape = np.shape(data[name])
    steps = 1e-6 * np.eye(np.size(data[name])).reshape(-1, *shape)
    pairs = [[relaxed(data | {name: data[name] + sign * step}) for sign in (1, -1)] for step in steps]
    stacked = lambda output: np.stack([(up[output] - down[output]) / 2e-6 for up, down in pairs], axis=-1)
    return {output: stacked(output).reshape(np.shape(value) + shape) for output, value in pairs[0][0].items()}


@pytest.mark.parametrize(
    "change",
    [
        {},
        dict(smoothing=np.float64(10)),
        dict(Q=np.zeros((4, 4))),
        dict(h=np.array([-1e25, -0.5, -2]), upper=np.array([1e30, 1, 0.3, INF])),
    ],
    ids=["quadratic", "heavy", "linear", "far"],
)
def test_every_output_by_every_input(change):
    data = BASE | change
    found, result = slopes(data)
    exact, exact_result = slopes(data | dict(smoothing=np.float64(0)))
    jax.tree.map(np.testing.assert_array_equal, result, exact_result)
    jax.tree.map(np.testing.assert_array_equal, found["fun"], exact["fun"])
    for name in ("q", "A", "b", "G", "h", "lower", "upper", "smoothing"):
        for output, wanted in differences(data, name).items():
            assert_allclose(found[output][name], wanted, rtol=1e-5, atol=1e-6, err_msg=f"{output} by {name}")


def test_an_infinite_inequality_is_none():
    data = BASE | dict(h=np.array([-INF, -0.5, -2]))
    found, _ = slopes(data)
    for name in ("q", "G", "h"):
        assert_allclose(found["x"][name], differences(data, name)["x"], atol=1e-6)


def test_a_traced_zero_gives_the_exact_derivative():
    found, result = slopes(BASE | dict(smoothing=np.float64(0), h=np.full(3, -INF)))
    assert result.multipliers.lower[1] > 0 and result.multipliers.upper[2] > 0
    basis = scipy.linalg.null_space(np.vstack([BASE["A"], np.eye(4)[1:3]]))
    assert_allclose(found["x"]["q"], -basis @ np.linalg.solve(basis.T @ BASE["Q"] @ basis, basis.T), atol=1e-9)


PAIR = dict(G=BASE["G"][0] * np.array([[1.0], [-3], [0]]), h=np.array([0.0, 0, -2]))
OPEN = dict(lower=np.array([-INF, -INF, -1, -INF]), upper=np.array([INF, INF, 0.3, INF]))
CORNER = dict(A=np.array([[0.0, 1, 0, 2]]), lower=np.array([-INF, 0, -1, 0]))
FIXED = dict(lower=np.array([-INF, 0, -1, -INF]), upper=np.array([INF, 0, 0.3, INF]))


@pytest.mark.parametrize(
    ("posed", "as_equalities"),
    [
        (PAIR, dict(A=np.vstack([BASE["A"], BASE["G"][0]]), h=np.array([-INF, -INF, -2]))),
        (CORNER, dict(A=np.eye(4)[[1, 3]], **OPEN)),
        (FIXED, dict(A=np.vstack([BASE["A"], np.eye(4)[1]]), **OPEN)),
    ],
    ids=["opposed inequalities", "bounds and an equality", "equal bounds"],
)
def test_constraints_that_leave_no_interior_count_as_equalities(posed, as_equalities):
    wanted = differences(BASE | as_equalities | dict(b=np.zeros(2)), "q")
    assert_allclose(slopes(BASE | posed)[0]["x"]["q"], wanted["x"], atol=1e-6)


SEPARATE = dict(A=np.array([[0.0, 0, 1, 0]]), h=np.full(3, -INF), q=np.zeros(4))


@pytest.mark.parametrize(
    "change",
    [
        dict(smoothing=np.float64(-0.1)),
        dict(smoothing=np.float64(np.nan)),
        SEPARATE | dict(Q=np.diag([0.0, 1, 1, 1]), lower=np.array([0, -0.4, -1, -INF])),
        SEPARATE | dict(Q=np.diag([0.0, 1, 1, 1]), lower=np.array([0.0, 0, -1, 0]), upper=np.full(4, INF)),
        SEPARATE | dict(Q=np.diag([0.0, 1, 1, 1]), lower=np.array([-2, -0.4, -1, -INF]), smoothing=np.float64(1e-6)),
    ],
    ids=["negative", "nan", "x runs from its bound at no cost", "the same without upper bounds", "and barely smoothed"],
)
def test_an_unsolved_barrier_problem_has_the_derivative_of_a_failed_solve(change):
    found, result = slopes(BASE | change | dict(q=np.array([0.0, 3, 1, -2])))
    assert result.success
    assert_allclose(found.pop("fun")["q"], result.x)
    assert not any(leaf.any() for leaf in jax.tree.leaves(found))


def test_a_concave_objective_stays_near_its_own_vertex():
    """-x² / 2 - x / 10 - κ log(1 - x²) has a minimum near each end, and a maximum between them."""
    box = dict(lower=np.array([-1, -INF, -1, -INF]), upper=np.array([1, INF, 1, INF]))
    data = BASE | SEPARATE | box | dict(Q=np.diag([-1.0, 1, 1, 1]), q=np.array([-0.1, 0, 0, 0]))
    x = np.roots([1, 0.1, -0.8, -0.1]).max()
    assert_allclose(slopes(data)[0]["x"]["q"][0, 0], -1 / (0.2 * (1 + x * x) / (1 - x * x) ** 2 - 1), rtol=1e-7)


def ramp(p, weight):
    """The minimiser of (x - p)² / 2 - weight * log(x)."""
    return (p + jnp.sqrt(p * p + 4 * weight)) / 2


def test_second_order_in_a_batch_with_a_held_parameter_in_float32():
    def outputs(p):
        starts = jnp.stack([p, 0 * p + 1], axis=1)
        fun = lambda v: (v[1] - v[0]) ** 2 / 2
        found = karush.multistart(fun, starts, active=[False, True], lower=[None, 0], smoothing=0.1)
        return jnp.stack([found.x[:, 1], found.multipliers.lower[:, 1], found.grad[:, 0], found.fun])

    def closed_form(p):
        return jnp.stack([ramp(p, 0.1), 0.1 / ramp(p, 0.1), p - ramp(p, 0.1), jnp.minimum(p, 0) ** 2 / 2])

    p = np.array([-2, -0.1, 0.3], np.float32)
    along = lambda function: lambda p: jax.jvp(function, (p,), (jnp.ones_like(p),))[1]
    found = jax.jit(jax.jacrev(along(outputs)))(p)
    assert found.dtype == np.float32
    assert_allclose(found, jax.jit(jax.jacrev(along(closed_form)))(p), atol=2e-4)


@pytest.mark.parametrize("is_sparse", [False, True], ids=["matrix-free", "sparse"])
def test_large_problems(is_sparse):
    """The exact answer is known, so no solver need be compiled."""
    p = np.linspace(-2, 2, 600)
    x = np.maximum(p, 0)
    zeros = np.zeros_like(p)
    multipliers, bound_multipliers = (x - p, zeros) if is_sparse else (zeros[:0], x - p)
    estimate = Estimate(x, 0.0, x - p, multipliers, bound_multipliers, x[: multipliers.size], zeros, zeros, zeros + 1)
    exact = Answer(x, x - p, multipliers, bound_multipliers, bound_multipliers, [])

    def total(p, floor):
        limit = dict(ineq=lambda x: x - floor, method="interior-point") if is_sparse else dict(lower=floor)
        problem = prepare(lambda x: ((x - p) ** 2).sum() / 2, x, (), Options(**limit)).problem
        return smoothed(Policy(False, None), Inputs(problem, np.float64(1e-3)), estimate, exact, np.True_).x.sum()

    by_p, by_floor = jax.jit(jax.grad(total, (0, 1)))(p, zeros)
    wanted = (1 + p / np.sqrt(p * p + 4e-3)) / 2
    assert_allclose([by_p, by_floor], [wanted, 1 - wanted], atol=1e-8)


def test_nothing_is_traced_for_a_zero_and_no_loop_without_a_derivative():
    solve = lambda p, **more: karush.minimize(lambda x: (x - p) ** 2, 1.0, lower=0.0, **more).x
    text = lambda function: str(jax.make_jaxpr(function)(1.0))
    assert text(jax.grad(partial(solve, smoothing=0.0))) == text(jax.grad(solve))
    assert text(partial(solve, smoothing=0.1)).count("while[") == text(solve).count("while[")


@pytest.mark.parametrize("smoothing", [-0.1, np.nan, INF, np.ones(2), "0.1", None, True, 1j])
def test_bad_smoothing_is_refused(smoothing):
    with pytest.raises(ValueError, match="smoothing must be"):
        karush.minimize(lambda x: x**2, 1.0, smoothing=smoothing)


def test_approximate_derivatives():
    """At any x, the formula for exp(x) - sqrt(p) x gives dx/dp = exp(-x) / (2 sqrt(p))."""

    @jax.jit
    @jax.vmap
    @partial(jax.grad, has_aux=True)
    def slope(p, floor, limit):
        fun = lambda x: jnp.exp(x) - jnp.sqrt(p) * x
        result = karush.minimize(fun, 0.0, lower=floor, upper=9.0, max_iterations=limit, on_failure="approximate")
        return result.x, result

    cases = np.array([(81, -9, 1), (81, -9, 99), (0, -9, 1), (-1, -9, 1), (81, 10, 1)], float)
    found, results = slope(*cases.T)
    endings = ["MAX_ITERATIONS", "CONVERGED", "MAX_ITERATIONS", "NONFINITE_START", "INFEASIBLE"]
    assert [karush.Status(status).name for status in results.status.tolist()] == endings
    assert_allclose(found, [*(np.exp(-np.asarray(results.x)[:2]) / 18), 0, 0, 0])
