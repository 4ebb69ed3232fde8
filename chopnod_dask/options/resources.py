"""How a reconstruction is cut up and stored while it runs. None of this changes the result."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from .declaration import check_options, option

SMALLEST_TILE = 8


@dataclass(frozen=True, kw_only=True)
class Resources:
    """Overrides for the planner, and where working files go."""

    tile: int | None = option(
        None,
        "side of a tile in pixels (default: from the workers' memory)",
        int,
        metavar="N",
        least=SMALLEST_TILE,
    )
    parallel: str = option(
        "auto",
        "with amplitudes, each frame's step has a task of its own; with tiles, a tile's frames share one "
        "(default: auto)",
        choices=("auto", "amplitudes", "tiles"),
    )
    scratch: Path | None = option(
        None,
        "folder for working files, which every worker must see (default: beside the output)",
        Path,
        metavar="DIR",
    )
    checkpoint: Path | None = option(
        None, "where a long run saves its progress (default: OUTPUT.checkpoint)", Path, metavar="DIR"
    )
    checkpoint_every: float = option(
        120.0, "seconds between checkpoints (default: 120)", float, metavar="SECONDS", least=0, unit="s"
    )

    def __post_init__(self) -> None:
        check_options(self)
