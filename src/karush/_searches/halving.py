"""Not written yet."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Half:
    pass


@dataclass(frozen=True)
class One:
    pass
