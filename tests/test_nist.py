"""The worst conditioned of NIST's regressions. benchmarks/nist.py runs all 27."""

import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import karush

load = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "nist.py"))["load"]


@pytest.mark.parametrize("name", ["Bennett5", "Hahn1", "Lanczos3", "MGH09"])
def test_certified_digits_from_both_starts(name):
    problem = load(name)
    for start in problem.starts:
        fit = karush.least_squares(problem.residuals, start)
        assert fit.success and fit.identified
        assert_allclose(fit.x, problem.estimates, rtol=1e-6)
        assert_allclose(fit.stderr, problem.errors, rtol=1e-4)
