"""What a running reconstruction tells whoever watches it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    done: int
    """Iterations finished, those of noise realisations included."""
    total: int
    history: tuple[float, ...]
    """The misfit before each iteration so far."""


Watcher = Callable[[Progress], None]
