"""The interface behind which each instrument's conventions live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.beams import BeamPattern
from ..files.images import Image, InputFile
from ..files.keywords import Keywords
from ..options.reading import ReadOptions


@dataclass(frozen=True)
class Chopping:
    """What a header says of the beams in a difference image."""

    pattern: BeamPattern | None = None
    source: str = ""
    """The keywords that gave the pattern."""
    doubt: str = ""
    """What is unconfirmed about their convention; users are told when the pixels cannot settle it."""
    halved: bool = False
    """Whether the image holds f/2, provided that it has three beams."""


class Instrument:
    """Subclasses are listed in `registry.INSTRUMENTS`."""

    name: str

    def recognises(self, keywords: Keywords) -> bool:
        raise NotImplementedError

    def channel_period(self, image: Image) -> int | None:
        """As `Frame.channel_period`: how many columns apart the readout repeats in this image."""
        return None

    def is_raw(self, file: InputFile) -> bool:
        """Whether the file needs `reduce`, or holds a difference image already."""
        return False

    def reduce(self, files: Sequence[InputFile], options: ReadOptions, scratch: Path) -> dict[int, Image]:
        """The differences that a run's raw files make, each under the index of its first file."""
        raise NotImplementedError

    def read(self, file: InputFile) -> Image:
        """The difference image of a file that is not raw."""
        return file.image()

    def chopping(self, image: Image) -> Chopping:
        """Raises InputError for a product that has no negative beams left."""
        raise NotImplementedError
