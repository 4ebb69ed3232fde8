"""The options that say which outputs are made, and whether old ones may be replaced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from .declaration import option, optional, plain_switch

_UNNAMED = Path()
"""The value of `--plot` when no name follows it."""


@dataclass(frozen=True, kw_only=True)
class Replacing:
    """The permission to write over the outputs of an earlier run."""

    overwrite: bool = plain_switch("replace outputs that exist; an input is never replaced")


@dataclass(frozen=True, kw_only=True)
class Outputs(Replacing):
    """The options of a command that writes one file and can draw a picture of it."""

    plot: Path | None = optional(
        "also draw a picture, which is named like the output unless a name follows",
        Path,
        "PNG",
        bare=_UNNAMED,
    )

    def beside(self, output: Path | None) -> Outputs:
        """Return these options with a picture that has no name yet named after `output`."""
        if output and self.plot == _UNNAMED:
            return replace(self, plot=output.parent / f"{output.stem}.png")
        return self


@dataclass(frozen=True, kw_only=True)
class SurveyOptions:
    """How the frames of a survey become fields, and which earlier work is done again."""

    group_by: tuple[str, ...] = option(
        (),
        "make one field of the frames in a folder that agree in these header keywords and in band "
        "(default: each frame is a field)",
        metavar="KEYWORD[,…]",
        repeated=True,
    )
    overwrite: bool = plain_switch("replace files that this survey did not make, and other frames' skies")
    redo_older: bool = plain_switch("also redo the fields that an older release made")
