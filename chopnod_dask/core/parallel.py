"""How the layers below the task graphs spread independent work over whatever threads or workers there are."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

ParallelMap = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""A parallel map calls a picklable function on each item, and returns the results in order."""


def serial_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Call the function on each item in turn, in this thread."""
    return list(map(function, items))
