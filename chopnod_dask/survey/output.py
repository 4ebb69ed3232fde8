"""A field's sky file, read back."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits

from ..core.beams import NO_THROW, BeamPattern
from ..core.frame import Pixels
from ..files.images import InputFile, open_input
from ..files.keywords import Keywords


class Input(NamedTuple):
    """A row of the table INPUTS."""

    pattern: BeamPattern
    """On the sky's grid."""
    scale: float
    report: dict[str, Any]
    """As `Report.as_json` gives it."""

    @property
    def own_pattern(self) -> BeamPattern:
        """On the frame's own pixels."""
        chop, nod = self.report["throw"], self.report["nod"]
        return BeamPattern(tuple(chop), nod and tuple(nod)) if chop else NO_THROW

    @property
    def confirmed(self) -> bool:
        """Whether the pixels showed the throw. Releases before 0.3 tell only what they showed."""
        if "confirmed" in self.report:
            return bool(self.report["confirmed"])
        disagrees = any("using the former" in warning for warning in self.report["warnings"])
        return bool(self.report["measured"]) and not disagrees


class Output(NamedTuple):
    file: InputFile
    inputs: list[Input]

    @property
    def keywords(self) -> Keywords:
        return self.file.keywords

    def image(self, name: str) -> Pixels | None:
        """The first of that name, read only as it is used."""
        return next((self.file.plane(hdu) for hdu in self.file.hdus if hdu.name == name), None)


def read_output(path: Path) -> Output:
    def pattern(row: Any) -> BeamPattern:
        chop, nod = ((float(row[f"{name}DX"]), float(row[f"{name}DY"])) for name in ("CHOP", "NOD"))
        return NO_THROW if math.isnan(chop[0]) else BeamPattern(chop, None if math.isnan(nod[0]) else nod)

    file = open_input(str(path), None)
    rows = fits.getdata(path, "INPUTS", memmap=False)
    return Output(file, [Input(pattern(row), float(row["SCALE"]), json.loads(row["REPORT"])) for row in rows])
