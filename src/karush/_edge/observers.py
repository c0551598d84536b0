"""Builds the observers that a call asks for."""

from typing import Any

from .._core.lanes import Monitor
from .._core.loop import Observer
from .result import Layouts


def requested(options: Any, layouts: Layouts, max_iterations: Any, batch: bool) -> tuple[Observer, ...]:
    """For each solve."""
    return ()


def monitor(options: Any) -> Monitor | None:
    """For a whole multi-start."""
    return None


def history(observers: tuple[Observer, ...], observed: tuple[Any, ...]) -> Any:
    """`Result.history`, from the observers' memories."""
    return None
