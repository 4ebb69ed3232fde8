"""The options of a survey as a whole, as opposed to those of its fields."""

from __future__ import annotations

from dataclasses import dataclass

from .declaration import option, plain_switch


@dataclass(frozen=True, kw_only=True)
class SurveyOptions:
    """How frames become fields, and which earlier work is done again."""

    group_by: tuple[str, ...] = option(
        (),
        "make one field of the frames in a folder that agree in these header keywords and in band "
        "(default: each frame is a field)",
        metavar="KEYWORD[,…]",
        repeated=True,
    )
    overwrite: bool = plain_switch("replace files that this survey did not make, and other frames' skies")
    redo_older: bool = plain_switch("also redo the fields that an older release made")
