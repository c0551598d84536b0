"""Draws the pictures in docs/images. Run: python benchmarks/pictures.py"""

from pathlib import Path

import jax
import jax.numpy as jnp

import karush

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def in_disc_around_obstacle(x):
    return jnp.array([1.5**2 - x @ x, x[0] ** 2 + (x[1] - 0.4) ** 2 - 0.45**2, 1.75 - x[0] - x[1]])


def camel(x):
    return (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + 4 * (x[1] ** 2 - 1) * x[1] ** 2 + x[0] / 5


def main():
    jax.config.update("jax_enable_x64", True)
    IMAGES.mkdir(exist_ok=True)
    save = lambda figure, name: figure.savefig(IMAGES / f"{name}.png", dpi=130)

    result = karush.minimize(rosenbrock, jnp.array([-1.45, 1.3]), ineq=in_disc_around_obstacle, history=True)
    figure = karush.plot.path(rosenbrock, result, ineq=in_disc_around_obstacle, limits=((-2, 2), (-1.6, 1.7)))
    figure.axes[0].set_aspect("equal")
    save(figure, "path")
    save(karush.plot.convergence(result), "convergence")

    bounds = dict(lower=jnp.array([-2.2, -1.2]), upper=jnp.array([2.2, 1.2]))
    starts = karush.sample_starts(jax.random.key(0), 500, jnp.zeros(2), **bounds)
    save(karush.plot.optima(karush.multistart(camel, starts, **bounds)), "optima")


if __name__ == "__main__":
    main()
