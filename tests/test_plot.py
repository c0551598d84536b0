import sys

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import karush

matplotlib.use("agg")
PROBLEM = dict(ineq=lambda x: 4 - x["u"] ** 2 - x["v"] ** 2, eq=lambda x: x["v"] - x["u"] ** 2 / 4, lower=-1.5)


def wells(x):
    return (x["u"] ** 2 - 1) ** 2 + x["u"] / 4 + x["v"] ** 2


@pytest.fixture(scope="module")
def results():
    starts = {"u": jnp.array([-1.2, -0.9, 1.1, jnp.nan]), "v": jnp.array([1.0, -1.0, 2.5, 0.0])}
    yield karush.multistart(wells, starts, history=True, **PROBLEM)
    pyplot.close("all")


def test_convergence_draws_the_history(results):
    top, bottom = karush.plot.convergence(results[2]).axes
    history = results[2].history.trimmed()
    assert_array_equal(top.lines[0].get_ydata(), history.fun)
    assert [line.get_label() for line in bottom.lines] == ["KKT residual", "violation"]
    assert bottom.get_yscale() == "log" and bottom.lines[1].get_ydata()[0] == pytest.approx(1.1**2 + 2.5**2 - 4)
    assert len(karush.plot.convergence(results).axes[0].lines) == 4


def test_optima_counts_each_optimum_and_the_failures(results):
    labels = karush.plot.optima(results).axes[0].get_legend_handles_labels()[1]
    assert [label.split()[-1] for label in labels] == ["(2)", "(1)", "(1)"] and labels[-1].startswith("no success")
    assert karush.plot.optima(results[3:]).axes[0].get_title("left").startswith("0 optima")


def test_path_shades_exactly_the_infeasible_region(results):
    figure = karush.plot.path(wells, results[:3], limits=((-3, 3), (-3, 3)), **PROBLEM)
    ax = figure.axes[0]
    assert_allclose(ax.lines[-1].get_xydata()[0], [1.1, 2.5])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x['u']", "x['v']")
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[::-1].astype(int)

    def is_grey(point):
        column, row = ax.transData.transform(point).astype(int)
        red, _, blue, _ = np.median(pixels[row - 3 : row + 4, column - 3 : column + 4], axis=(0, 1))
        return red > 200 and abs(blue - red) < 15

    assert all(map(is_grey, [(-1.75, 0), (0, -1.75), (2.5, 0), (1.7, 1.7)]))
    assert not any(map(is_grey, [(0, 1.8), (1.3, -1.3), (-1.3, -1.3)]))


def test_path_finds_its_own_limits_and_takes_axes(results):
    ax = pyplot.subplots()[1]
    assert karush.plot.path(wells, results, ax=ax) is ax.figure
    assert ax.get_xlim()[0] < -1.2 and ax.get_ylim()[1] > 2.5


def test_mistakes_name_their_cure(results, monkeypatch):
    with pytest.raises(ValueError, match="history=True"):
        karush.plot.convergence(jax.eval_shape(lambda: karush.minimize(jnp.sum, jnp.ones(3))))
    with pytest.raises(TypeError, match="'inequality'"):
        karush.plot.path(wells, results, inequality=None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"karush\[plot\]"):
        karush.plot.optima(results)
