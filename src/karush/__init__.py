"""Constrained optimisation in JAX, under `jit`, `vmap` and `grad`."""

import importlib
from types import ModuleType

from ._as_optax import as_optax
from ._black_box import black_box
from ._core.status import Status
from ._edge.result import Multipliers, Result
from ._edge.stopping import Stop
from ._fits.estimators import least_squares, maximum_likelihood
from ._fits.fit import Fit
from ._methods.conjugate_gradient import ConjugateGradient
from ._methods.dogleg import DoubleDogleg
from ._methods.lbfgsb import LBFGSB
from ._methods.merit import Augmented
from ._methods.nelder_mead import NelderMead
from ._methods.ridge import NewtonRidge
from ._methods.sqp_settings import SQP
from ._methods.switch import Switch
from ._methods.trust_region import TrustRegion
from ._minimize import minimize
from ._multistart import multistart
from ._searches.brent import Brent
from ._searches.goldstein import Goldstein
from ._searches.halving import Half, One
from ._searches.stepbt import StepBT
from ._searches.wolfe import Wolfe
from ._starts import sample_starts

__all__ = [
    "LBFGSB",
    "SQP",
    "Augmented",
    "Brent",
    "ConjugateGradient",
    "DoubleDogleg",
    "Fit",
    "Goldstein",
    "Half",
    "Multipliers",
    "NelderMead",
    "NewtonRidge",
    "One",
    "Result",
    "Status",
    "StepBT",
    "Stop",
    "Switch",
    "TrustRegion",
    "Wolfe",
    "as_optax",
    "black_box",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "multistart",
    "sample_starts",
]


def __getattr__(name: str) -> ModuleType:
    """`karush.compat` and `karush.plot` load on first use, so that `import karush` needs no matplotlib."""
    if name in ("compat", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module 'karush' has no attribute {name!r}")
