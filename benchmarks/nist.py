"""NIST's 27 nonlinear regressions, from both of their starts: certified digits, beside SciPy's least_squares.

python benchmarks/nist.py [NAME ...]
"""

import argparse
import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import arctan, cos, exp, pi, sin

import karush

ESTIMATE_DIGITS, ERROR_DIGITS, CERTIFIED_DIGITS = 6, 4, 11
# Its residuals are at the rounding level of float64, so their variance has only two or three digits.
ERRORS_EXCEPTED = "Lanczos1"


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def gauss(b, x):
    return b[0] * exp(-b[1] * x) + sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))


def lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def rational(b, x):
    degree = len(b) // 2
    return sum(b[i] * x**i for i in range(degree + 1)) / (1 + sum(b[degree + i] * x**i for i in range(1, degree + 1)))


def enso(b, x):
    cycles = (12, b[1], b[2]), (b[3], b[4], b[5]), (b[6], b[7], b[8])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    "Chwirut1": chwirut,
    "Chwirut2": chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": gauss,
    "Gauss2": gauss,
    "Gauss3": gauss,
    "Hahn1": rational,
    "Kirby2": rational,
    "Lanczos1": lanczos,
    "Lanczos2": lanczos,
    "Lanczos3": lanczos,
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational,
}


class Regression(NamedTuple):
    residuals: object
    starts: np.ndarray
    estimates: np.ndarray
    errors: np.ndarray


def load(name):
    lines = (Path(__file__).parent / "nist_data" / f"{name}.dat").read_text().splitlines()
    # Every file lists its parameters from line 41 and its data from line 61.
    table = np.array([line.split("=")[1].split() for line in lines[40:60] if "=" in line], float).T
    response, *predictors = np.loadtxt(lines[60:]).T
    response = np.log(response) if name == "Nelson" else response
    return Regression(lambda b: MODELS[name](b, *map(jnp.asarray, predictors)) - response, table[:2], *table[2:])


def digits(found, certified):
    """The fewest correct digits of any entry."""
    error = np.max(np.abs(np.asarray(found) / certified - 1))
    return -np.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1)) + 0.0 if np.isfinite(error) else 0.0


def with_karush(residuals):
    fit = jax.jit(lambda start: karush.least_squares(residuals, start))

    def solve(start):
        found = jax.block_until_ready(fit(start))
        return found.x, found.stderr, found.success, found.result.evaluations

    return solve


def with_scipy(residuals, **settings):
    """Given exact, compiled derivatives."""
    values, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))

    def solve(start):
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(values, start, lambda b: np.array(jacobian(b)), **settings)
            _, singular, vectors = np.linalg.svd(found.jac, full_matrices=False)
            variance = 2 * found.cost / (found.fun.size - start.size)
            errors = np.sqrt(variance * ((vectors.T / singular) ** 2).sum(axis=1))
        return found.x, errors, found.success, found.nfev

    return solve


SOLVERS = {
    "karush": with_karush,
    "scipy, defaults": with_scipy,
    "scipy, tolerances 1e-15": lambda f: with_scipy(f, ftol=1e-15, xtol=1e-15, gtol=1e-15, max_nfev=10_000),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of: {', '.join(MODELS)}")
    names = parser.parse_args().names or list(MODELS)
    if unknown := set(names) - MODELS.keys():
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    print("Digits in the estimates, digits in the errors, evaluations. A star marks a miss.")
    print(" " * 12 + "".join(f"{solver:>26}" for solver in SOLVERS))
    passed, seconds = dict.fromkeys(SOLVERS, 0), {solver: [] for solver in SOLVERS}
    for name in names:
        problem = load(name)
        solvers = {solver: build(problem.residuals) for solver, build in SOLVERS.items()}
        for number, start in enumerate(problem.starts, 1):
            line = f"{name:<10} {number}"
            for solver, solve in solvers.items():
                solve(start)
                began = time.perf_counter()
                x, errors, success, evaluations = solve(start)
                seconds[solver].append(time.perf_counter() - began)
                reached = digits(x, problem.estimates), digits(errors, problem.errors)
                good = success and reached[0] >= ESTIMATE_DIGITS
                good = bool(good and (reached[1] >= ERROR_DIGITS or name == ERRORS_EXCEPTED))
                passed[solver] += good
                line += f"{reached[0]:12.1f}{reached[1]:6.1f}{evaluations:6d} {' ' if good else '*'}"
            print(line, flush=True)
    for solver in SOLVERS:
        print(f"{solver}: {passed[solver]} of {2 * len(names)}, median {1e3 * np.median(seconds[solver]):.2f} ms warm")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
