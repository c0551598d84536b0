"""Each example runs, and finds what another method finds."""

import runpy
from pathlib import Path

import jax
import numpy as np
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.stats import norm

EXAMPLES = Path(__file__).parents[1] / "examples"


def load(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_every_example_has_a_test():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


def test_galaxies(capsys, optimised):
    example = load("galaxies")
    results, optima = example["main"]()
    assert results.success.sum() >= 990 and optima.count.sum() == results.success.sum()
    assert 5 <= len(optima.count) <= 30 and optima.count[0] >= 50
    assert f"{len(optima.count)} distinct optima" in capsys.readouterr().out

    weights, means, variances = (np.asarray(optima.x[name]) for name in ("weights", "means", "variances"))
    assert_allclose(weights.sum(axis=1), 1, atol=1e-8)
    assert (variances.max(axis=1) <= example["VARIANCE_RATIO"] * variances.min(axis=1) + 1e-7).all()
    # The best optimum is a fixed point of EM in the weights and means, which the variances' limit leaves free.
    velocities = example["VELOCITIES"]
    joint = weights[0] * norm.pdf(velocities[:, None], means[0], np.sqrt(variances[0]))
    memberships = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(-optima.fun[0], np.log(joint.sum(axis=1)).sum(), rtol=1e-10)
    assert_allclose(weights[0], memberships.mean(axis=0), rtol=1e-6)
    assert_allclose(means[0], velocities @ memberships / memberships.sum(axis=0), rtol=1e-6)


def test_garch():
    """Against the benchmark of Fiorentini, Calzolari and Panattoni (1996) on these data."""
    fit = load("garch")["main"]()
    names = ("mean", "omega", "alpha", "beta")
    assert fit.success
    assert_allclose([fit.x[name] for name in names], [-0.00619041, 0.0107613, 0.153134, 0.805974], rtol=2e-5)
    assert_allclose([fit.stderr[name] for name in names], [0.00918935, 0.00649319, 0.0535317, 0.0724614], rtol=2e-5)


def test_cost_bootstrap():
    example = load("cost_bootstrap")
    original, replicates = example["main"]()
    # With capital's elasticity at zero and fuel's substituted out, the fit is ordinary least squares.
    logs = example["LOGS"]
    names = ("constant", "output", "labor")
    design = sm.add_constant(np.column_stack([logs["output"], logs["labor"] - logs["fuel"]]))
    expected = sm.OLS(logs["cost"] - logs["fuel"], design).fit()
    assert_allclose([original.x[name] for name in names], expected.params, rtol=1e-7)
    assert_allclose([original.stderr[name] for name in names], expected.HC0_se, rtol=1e-6)

    elasticities = np.array([replicates.x[name] for name in example["INPUTS"]])
    assert replicates.success.all() and (elasticities >= 0).all()
    assert_allclose(elasticities.sum(axis=0), 1, atol=1e-8)
    assert_allclose(replicates.x["output"].std(), expected.HC0_se[1], rtol=0.1)


def test_learn_through_solve():
    example = load("learn_through_solve")
    centre, shape = example["main"]()
    assert_allclose(centre, example["TRUE_CENTRE"], atol=example["NOISE"])
    assert_allclose(shape, example["TRUE_SHAPE"], atol=3 * example["NOISE"])


def test_swing_up(tmp_path):
    example = load("swing_up")
    learned, first, states, iterations, successes = example["main"](tmp_path / "picture.png")
    assert_allclose(learned, example["EXPERT"], rtol=0.25)
    assert first.success and successes.all() and abs(states[-1, 1]) < 0.05
    assert 3 * iterations.mean() <= first.iterations
    assert (tmp_path / "picture.png").stat().st_size > 0


def test_fair_network(tmp_path, optimised):
    """With narrow layers, which keeps the test quick. The KKT conditions are checked by autodiff."""
    example = load("fair_network")
    start, (free, fair) = example["main"](tmp_path / "picture.png", width=20)
    assert free.success and fair.success and example["gap"](free.x) > 0.05
    assert_allclose(example["gap"](fair.x), example["LIMITS"][1], atol=1e-8)
    lagrangian = lambda layers: example["log_loss"](layers) + fair.multipliers.ineq[0] * example["gap"](layers)
    slope, now, first = (ravel_pytree(tree)[0] for tree in (jax.jit(jax.grad(lagrangian))(fair.x), fair.x, start))
    assert_allclose(slope, -2 * example["DECAY"] * (now - first), atol=1e-6)


def test_battery(tmp_path, optimised):
    """With few steps. The best profit is checked by SciPy's LP solver."""
    regrets, best, prices = load("battery")["main"](tmp_path / "picture.png", steps=30)
    limits = dict(A_ub=np.vstack([np.tri(24), -np.tri(24)]), b_ub=np.full(48, 2), A_eq=np.ones((1, 24)), b_eq=[0])
    assert_allclose(best, np.mean([-linprog(-day, **limits, bounds=(-1, 1)).fun for day in prices]), rtol=1e-7)
    exact = regrets["exact derivatives"]
    assert_allclose(exact, exact[0], atol=1e-6)
    assert 0 < regrets["smoothed derivatives"][-1] < exact[0] / 2 and 0 < regrets["squared error"][-1] < exact[0] / 2
