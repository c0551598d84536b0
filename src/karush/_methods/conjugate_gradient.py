"""Not written yet."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ConjugateGradient:
    pass
