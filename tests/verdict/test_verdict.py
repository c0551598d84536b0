"""Every status is true: on badly conditioned problems, at saddles, and beside what is not finite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import karush
from karush import Status
from karush._problem.jacobian import DenseJacobian
from karush._problem.problem import Point, Problem
from karush._verdict import kkt
from karush._verdict.obstacles import OBJECTIVE, UNNAMED, Cause, not_finite
from karush._verdict.scales import blank_scales

INF, NAN = np.inf, np.nan


def valley(x, matrix, centre, slopes, offset):
    return offset + ((matrix @ (x - centre)) ** 2).sum() + slopes @ (x - centre)


def draw_valley(random, hardness, digits, constrained):
    """A convex problem whose minimum is `offset`, at `centre`. If constrained, a ball and a bound are active."""
    matrix = np.logspace(0, 0.7 * digits * hardness, 4)[:, None] * np.linalg.qr(random.normal(size=(4, 4)))[0]
    centre = np.r_[-1, random.normal(0, 3, 3)]
    slopes = constrained * (random.uniform(0.1, 5) * np.eye(4)[0] - random.uniform(0.1, 5) * centre)
    offset = random.choice([-1, 0, 1]) * 10 ** random.uniform(0, digits / 2)
    return random.normal(size=4), matrix, centre, slopes, offset


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_success_is_false_under_any_conditioning_rotation_or_offset(dtype, constrained):
    random, hardness, eps = np.random.default_rng(12), np.linspace(0, 1, 200), np.finfo(dtype).eps
    drawn = [draw_valley(random, each, -np.log10(eps), constrained) for each in hardness]
    starts, *data = (np.array(column, dtype) for column in zip(*drawn, strict=True))
    limits = dict(ineq=lambda x, _, centre, *rest: centre @ centre - x @ x, lower=[-1, -INF, -INF, -INF])
    results = karush.multistart(valley, starts, tuple(data), args_axes=0, **(limits if constrained else {}))
    is_low = results.fun - data[-1] <= 0.01 + 100 * eps * np.abs(data[-1])
    assert is_low[results.success].all()
    assert not np.isin(results.status, [Status.UNBOUNDED, Status.INFEASIBLE]).any()
    assert results.success[hardness < 0.6].all()


def test_a_small_intercept_hides_no_valley_from_a_first_order_method(optimised):
    """Quadratic trends far from zero in float32, with the columns in any order. A line fits them 30 times worse."""
    random, offsets = np.random.default_rng(3), np.arange(-15.0, 15)
    designs = [np.vander(offsets + random.integers(500, 2500), 3)[:, random.permutation(3)] for _ in range(300)]
    data = 50 + 0.8 * offsets + 0.05 * offsets**2 + random.normal(0, 0.5, (300, 30))
    least = np.polyfit(offsets, data.T, 2, full=True)[1]
    fun, args = lambda p, design, y: (((design * p).sum(1) - y) ** 2).sum(), (np.float32(designs), np.float32(data))
    results = karush.multistart(fun, np.zeros((300, 3), np.float32), args, args_axes=0, method="lbfgsb")
    assert (results.fun < 1.1 * least)[results.success].all() and results.success.mean() > 0.9


YEARS = np.arange(1995.0, 2025)
TREND = 40 + 0.5 * (YEARS - 2010) + 0.06 * (YEARS - 2010) ** 2 + np.random.default_rng(1).normal(0, 0.5, 30)
LINE = np.linspace(8300.0, 8300.5, 60)
peak = lambda x: 1e6 * x[1] / (1 + ((LINE - x[0]) / x[2]) ** 2)
SIGNAL = peak([8300.27, 50, 0.02]) + np.random.default_rng(2).normal(0, 1e6, 60)

# Each has the function, the start, the lower bounds and the least value.
MINIMA = {
    "maximum_at_the_start": (lambda x: ((x * x - 1) ** 2).sum(), (0, 0, 0), -INF, 0),
    "product_of_zeros": (lambda x: (x.prod() - 2) ** 2, (0, 0, 0), -INF, 0),
    "product_of_zeros_of_the_other_sign": (lambda x: (x.prod() + 2) ** 2, (0, 0, 0), -INF, 0),
    "saddle_along_an_axis": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2 + (x[2] - 3) ** 2, (3, 0, 1), -INF, 0),
    "saddle_between_twins": (
        lambda x: (x[0] + x[1] - 3) ** 2 + ((x[0] - x[1]) ** 2 - 1) ** 2 + (x[2] - 7) ** 2,
        (1, 1, 2),
        -INF,
        0,
    ),
    # log(1 + s²) + v / (1 + s²) is least where 1 + s² = v.
    "slopeless_bound": (lambda s: (jnp.log1p(s * s) + 2 / (1 + s * s)).sum(), (3, 2, 0), 0, 3 * np.log(2) + 3),
    "slopeless_corner_that_is_a_minimum": (lambda x: x[0] * x[1] + x[2] ** 2, (0, 0, 0), 0, 0),
    "flat_minimum_at_the_start": (lambda x: (x**4).sum(), (0, 0, 0), -INF, 0),
    "well_seen_from_afar": (lambda x: -jnp.exp(-x @ x), (5, 5, -4), -INF, -1),
    "distant_sum_of_squares": (lambda x: ((x / 1e22 - 1) ** 2).sum(), (1, 2, 3), -INF, 0),
    "calendar_years": (
        lambda p: ((p[0] + p[1] * YEARS + p[2] * YEARS**2 - TREND) ** 2).sum(),
        (0, 0, 0),
        -INF,
        np.polyfit(YEARS - 2010, TREND, 2, full=True)[1][0],
    ),
}
hill = lambda x: ((1 / (1 + (np.array([0, 0.3, 3]) / x[0]) ** x[1]) - np.array([1, 0.7, 0.4])) ** 2).sum() + x[2] ** 2
OTHERS = {
    "kink": lambda x: 5 * jnp.abs(x[1] - x[0] ** 2) + (x[0] - 2) ** 2 + x[2] ** 2,
    "sharp_line": lambda x: ((peak(x) - SIGNAL) ** 2).sum(),
    "hill": hill,
    "cliff": lambda x: jnp.where(x[0] < 0, NAN, x[0]) + x[1:] @ x[1:],
    "root": lambda x: x[0] ** 2 + jnp.sqrt(x[1]) + x[2] ** 2,
    "exponential": lambda x: x[1:] @ x[1:] - jnp.exp(x[0]),
}
FUNCTIONS = {name: case[0] for name, case in MINIMA.items()} | OTHERS


@jax.jit
def shared_solver(index, offset, x0, lower, upper, most):
    fun = lambda x: offset + jax.lax.switch(index, list(FUNCTIONS.values()), x)
    return karush.minimize(fun, x0, lower=lower, upper=upper, max_evaluations=most)


def solve(name, x0, lower=-INF, upper=INF, offset=0.0, max_evaluations=60_000):
    vectors = (np.full(3, each, float) for each in (x0, lower, upper))
    return shared_solver(list(FUNCTIONS).index(name), offset, *vectors, int(max_evaluations))


@pytest.mark.parametrize("offset", [0.0, 1e6, -1e6])
@pytest.mark.parametrize("name", MINIMA)
def test_the_minimum_is_found_whatever_is_added_to_the_objective(name, offset):
    _, x0, lower, least = MINIMA[name]
    result = solve(name, x0, lower, offset=offset)
    assert result.success, result
    assert_allclose(result.fun - offset, least, atol=1e-7)


def test_only_a_doubtful_ending_costs_evaluations():
    clear, doubtful = solve("maximum_at_the_start", (2, 3, -4)), solve("maximum_at_the_start", (1, 1, -1))
    assert clear.success and doubtful.success and doubtful.iterations == 0 and 1 < doubtful.evaluations < 10
    # With no evaluation to spare, the clear ending is the same: its last evaluation was of the answer.
    earlier = solve("maximum_at_the_start", (2, 3, -4), max_evaluations=clear.evaluations - 1)
    assert earlier.iterations == clear.iterations - 1


@pytest.mark.parametrize("offset", [0.0, 1e5, 1e10])
def test_a_kink_is_named_and_is_no_success(offset):
    result = solve("kink", (-1, 0.3, 1), offset=offset)
    assert result.status == Status.STALLED and "kink" in result.message, result


def test_a_sharp_parameter_far_from_zero_converges():
    result = solve("sharp_line", (8300.25, 80, 0.04), lower=(8300.2, 0, 1e-3), upper=(8300.4, INF, 0.1))
    assert result.success, result
    assert_allclose(result.x - np.array([8300, 0, 0]), [0.27, 50, 0.02], rtol=0.05)


def test_a_steep_fall_is_unbounded_only_without_a_bound():
    assert solve("exponential", (0.5, 1, 2)).status == Status.UNBOUNDED
    boxed = solve("exponential", (0.5, 1, 2), upper=100)
    assert boxed.success and boxed.x[0] == 100, boxed


def test_a_message_says_what_is_not_finite():
    walled = solve("hill", (1, 2, 0), lower=1e-3)
    assert walled.status == Status.STALLED and walled.evaluations < 2000
    assert "A derivative of fun with respect to x[0] is NaN" in walled.message
    assert "fun is NaN or infinite just beyond x" in solve("cliff", (1, 1, 2)).message
    assert solve("root", (1, 0, 2)).message.startswith("A derivative of fun with respect to x[1] is NaN")
    assert solve("root", (1, 1, NAN)).message.startswith("x0[2] is NaN")


@pytest.mark.parametrize(
    ("matrix", "variable", "function"),
    [([[1, 1], [NAN, NAN], [1, 1]], UNNAMED, 1), ([[1, NAN]] * 3, 1, UNNAMED), ([[1, 1], [1, 1], [1, INF]], 1, 2)],
)
def test_a_nan_that_differentiation_has_spread_is_not_blamed_on_the_first_entry(matrix, variable, function):
    point = Point(jnp.ones(2), jnp.ones(()), jnp.ones(2), jnp.ones(3), DenseJacobian(jnp.array(matrix)))
    assert not_finite(point) == (Cause.NONFINITE_DERIVATIVE, variable, function)
    assert not_finite(point._replace(gradient=jnp.array([0, NAN])))[1:] == (1, OBJECTIVE)


def test_a_saddle_on_a_sphere_is_left():
    """Each axis is a KKT point, and the start has no part along the lowest."""
    weights = np.array([1.0, 2, 3, 4])
    result = karush.minimize(lambda x: weights @ x**2, np.array([0.0, 1, 2, 3]), eq=lambda x: x @ x - 1)
    assert result.success
    assert_allclose(result.fun, 1)


def test_many_variables_are_examined_without_a_matrix():
    """Half of the spreads belong on their bound of zero, where all of them start with no slope."""
    variances = np.tile([0.5, 2.0], 5000) * np.random.default_rng(0).uniform(0.9, 1.1, 10_000)
    fun = lambda s: (jnp.log1p(s * s) + variances / (1 + s * s)).sum()
    result = karush.minimize(fun, np.zeros(10_000), lower=0.0)
    assert result.success
    assert_allclose(result.x, np.sqrt(np.maximum(variances - 1, 0)), atol=1e-6)


def test_thousands_of_violated_rows_that_a_short_move_meets_are_not_infeasible():
    """The rows are x == 2, at x = 1. Each variable alone removes only a tiny share of the total violation."""
    size, ones = 2000, jnp.ones(2000)

    def is_least(upper):
        problem = Problem(None, None, None, (jnp.eye(size), 2 * ones), None, -INF * ones, upper * ones, True, "scalar")
        point, scales = Point(ones, 0 * ones[0], 0 * ones, -ones, DenseJacobian(jnp.eye(size))), blank_scales(problem)
        return kkt.least_violating(problem, point, kkt.check(problem, point, ones, scales, 1e-8), scales)

    assert not is_least(INF) and is_least(1.0)


def test_a_cast_to_float32_is_named_and_is_not_blamed_on_a_kink(optimised):
    random = np.random.default_rng(11)
    failures = []
    for design, y in zip(random.normal(size=(10, 50, 3)), random.normal(size=(10, 50)), strict=True):
        loss = lambda p, design, y: ((design @ p.astype(np.float32) - y) ** 2).sum()
        result = karush.minimize(loss, np.zeros(3), (np.float32(design), np.float32(y)))
        assert_allclose(result.x, np.linalg.lstsq(design, y)[0], atol=1e-4)
        failures += [] if result.success else [result.message]
    assert failures and all("float32" in message and "kink" not in message for message in failures)


@pytest.mark.parametrize(("size", "is_advised"), [(3, True), (3000, False)])
def test_newtons_method_is_advised_only_where_it_takes_the_problem(size, is_advised):
    result = karush.minimize(lambda x: jnp.cosh(x - 3).sum(), np.zeros(size), method="lbfgsb", max_iterations=1)
    assert result.status == Status.MAX_ITERATIONS and ("newton" in result.message) == is_advised


def test_a_variable_that_only_looks_small_does_not_make_a_problem_infeasible():
    """The row is y == 20, at (50, 0), where a start of zeros has suggested a size of 1e-6 for y."""
    x = jnp.array([50.0, 0])
    row = jnp.array([[0.0, 1]])
    problem = Problem(None, None, None, (row, jnp.full(1, 20.0)), None, x - INF, x + INF, False, "scalar")
    point = Point(x, x[1], 0 * x, jnp.full(1, -20.0), DenseJacobian(row))
    scales = blank_scales(problem)._replace(typical=jnp.full(2, 1e-6))
    assert not kkt.least_violating(problem, point, kkt.check(problem, point, jnp.ones(1), scales, 1e-8), scales)
