"""Kinds of model that defeat a plain barrier method. One linear program serves most, so that little is compiled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import karush
from karush import Status

HOURS = 150
PRICE = 0.2 + 0.1 * np.sin(np.arange(HOURS) / 4) + 0.04 * np.random.default_rng(0).normal(size=HOURS)
OPEN = np.full((3, HOURS), np.inf)


def balance(x, demand):
    """A store is filled by buying, and emptied by selling and by the demand."""
    bought, sold, stored = x
    return jnp.diff(stored, prepend=0) - 0.95 * bought + sold / 0.95 + demand


def solver(is_recognised):
    """Unless it is recognised as a linear program, the model is solved as any nonlinear one would be."""

    @jax.jit
    def solve(cost, demand, upper):
        hidden = (lambda value: value) if is_recognised else (lambda value: value + 0 * jnp.sin(value))
        fun = lambda x: hidden(cost * x).sum()
        limits = dict(eq=lambda x: balance(x, demand), lower=0.0, upper=upper)
        return karush.minimize(fun, jnp.zeros((3, HOURS)), **limits, method="interior-point", max_iterations=300)

    return solve


@pytest.fixture(scope="module", params=[True, False], ids=["linear", "general"])
def solve(request):
    return solver(request.param)


def assert_solves(solve, cost, demand, upper, most_iterations):
    rows = np.kron([-0.95, 1 / 0.95, 0], np.eye(HOURS)) + np.kron([0, 0, 1], np.eye(HOURS) - np.eye(HOURS, k=-1))
    peer = optimize.linprog(cost.ravel(), A_eq=rows, b_eq=-demand, bounds=np.c_[np.zeros(upper.size), upper.ravel()])
    result = solve(cost, demand, upper)
    assert result.success and result.iterations <= most_iterations
    assert_allclose(result.fun, peer.fun, rtol=1e-7)
    return result


def limits(*values):
    return np.repeat(np.array(values, float)[:, None], HOURS, axis=1)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_a_start_of_zeros_says_nothing_of_the_units(solve, unit):
    cost = np.stack([PRICE, -PRICE, 0 * PRICE]) / unit
    assert_solves(solve, cost, np.zeros(HOURS), unit * limits(500, 500, 2000), 100)


def test_a_feasible_set_without_an_interior(solve):
    """Nothing can be bought in the first 30 hours, so the equalities hold the store and the sales at zero."""
    upper = limits(1, 1, 4)
    upper[0, :30] = 0
    result = assert_solves(solve, np.stack([PRICE, -PRICE, 0 * PRICE]), np.zeros(HOURS), upper, 40)
    assert np.abs(result.multipliers.eq).max() < 1e8


def test_variables_with_one_bound_and_no_cost_do_not_run_away(solve):
    """In the last 30 hours buying and selling are free, so the barrier alone would raise both for ever."""
    cost = np.stack([PRICE + 1, 0 * PRICE, 0 * PRICE])
    cost[0, -30:] = 0
    assert assert_solves(solve, cost, np.ones(HOURS), OPEN, 40).x.max() < 1e8


def test_infeasible_and_unbounded_models_are_told_apart(solve):
    cost = np.stack([PRICE, -PRICE, 0 * PRICE])
    assert solve(cost, np.ones(HOURS), limits(1, 1, 4)).status == Status.INFEASIBLE
    assert solve(cost, np.ones(HOURS), OPEN).status == Status.UNBOUNDED


def test_limits_on_squares_that_are_flat_at_the_start():
    """Power flows along a line of buses to meet a load at each. A line's limit has almost no slope at a flat start.

    The cheap generator at one end sends what the first line can carry, and the dear one at the other end the rest.
    """
    buses = 40
    flows = lambda x: 30 * jnp.sin(x["angle"][:-1] - x["angle"][1:] + 1e-7)

    def mismatch(x):
        supplied = jnp.zeros(buses).at[np.array([0, -1])].set(x["power"])
        return jnp.append(supplied - 0.1 - jnp.diff(flows(x), prepend=0, append=0), x["angle"][0])

    result = karush.minimize(
        lambda x: 1000 * x["power"][0] + 3000 * x["power"][1],
        dict(angle=np.zeros(buses), power=np.zeros(2)),
        eq=mismatch,
        ineq=lambda x: 2.5**2 - flows(x) ** 2,
        lower=dict(power=0.0),
        method="interior-point",
    )
    assert result.success and result.iterations <= 20
    assert_allclose(result.x["power"], [2.6, 1.4], atol=1e-7)


def test_a_barrier_that_pushes_the_objective_uphill_does_not_rise(optimised):
    """The barrier stretches a rising curve, and a robust loss hardly resists. The fit must find the stairs."""
    size = 20_000
    noise = np.random.default_rng(0).standard_t(3, size) / 2
    data = np.floor(4 * np.linspace(0, 1, size)) + noise
    limits = lambda x: jnp.concatenate([jnp.diff(x), 1e-3 - jnp.diff(x, 2), 1e-3 + jnp.diff(x, 2)])
    loss = lambda x: jnp.sqrt(1 + (x - data) ** 2).sum()
    result = karush.minimize(loss, np.zeros(size), ineq=limits, max_iterations=100)
    assert result.success
    assert np.abs(result.x - (data - noise)).mean() < 0.05
