"""What the graph asks of a place where progress is saved."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from ..core.box import Box, Shape
from ..core.frame import Array
from ..methods.base import Choices


class SavedArray(Protocol):
    """An array of (planes, rows, columns) on disk, which any worker can use."""

    @property
    def shape(self) -> Shape: ...

    def read(self, box: Box) -> Array: ...

    def write(self, box: Box, values: Array) -> None: ...


class Saved(NamedTuple):
    array: SavedArray
    done: int
    history: Sequence[float]
    outdated: Choices | None = None
    """If an older release saved it, for a method whose state has since changed its meaning: its choices."""


class Checkpoint(Protocol):
    """Holds the latest state of each of a run's solves, by label."""

    interval: float
    """Seconds between saves."""

    def due(self, within: float = 0.0) -> bool:
        """Whether the interval ends in the next so many seconds, or has ended."""

    def latest(self, label: str, choices: Choices) -> Saved | None:
        """Raises InputError if it was saved under other choices."""

    def create(self, shape: tuple[int, ...], tile: Shape, dtype: str) -> SavedArray:
        """A new array, which counts for nothing until it is committed."""

    def commit(self, label: str, choices: Choices, saved: Saved) -> None: ...

    def forget(self, label: str) -> None: ...
