"""`karush.SQP`: the user's settings, and the parts that they name."""

from dataclasses import dataclass
from typing import Any

from .._searches.stepbt import StepBT
from .curvature import CURVATURES
from .merit import ExactPenalty
from .sqp import Iteration


@dataclass(frozen=True)
class SQP:
    curvature: str = "bfgs"
    line_search: Any = "stepbt"
    trust_radius: float | str | None = "adaptive"

    def build(self, resolve: Any) -> Iteration:
        return Iteration(CURVATURES[self.curvature], StepBT(), ExactPenalty(), self.trust_radius, False)
