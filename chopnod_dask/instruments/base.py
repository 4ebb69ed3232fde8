"""The interface behind which each instrument's conventions live."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..core.beams import BeamPattern
from ..files.images import Image, InputFile
from ..files.keywords import Keywords


@dataclass(frozen=True)
class Chopping:
    """What a header says of the beams in a difference image."""

    pattern: BeamPattern | None = None
    source: str = ""
    """The keywords that gave the pattern."""
    alternatives: tuple[tuple[BeamPattern, str], ...] = ()
    """Other readings of the same keywords, where their convention is unconfirmed, each with its name."""
    approximate: bool = False
    """Whether a throw measured from the pixels is better than the keywords', as on a distorted array."""
    halved: bool = False
    """Whether the image holds f/2."""


class Instrument:
    """Subclasses are listed in `registry.INSTRUMENTS`."""

    name: str

    def recognises(self, keywords: Keywords) -> bool:
        raise NotImplementedError

    def is_raw(self, file: InputFile) -> bool:
        """Whether the file needs `reduce`, or holds a difference image already."""
        return False

    def reduce(self, files: Sequence[InputFile], scratch: Path) -> list[Image]:
        """The chop-nod differences that all the raw files of a run make, in the order of the files."""
        raise NotImplementedError

    def read(self, file: InputFile) -> Image:
        """The difference image of a file that is not raw."""
        return file.image()

    def chopping(self, image: Image) -> Chopping:
        """Raises InputError for a product that has no negative beams left."""
        raise NotImplementedError
