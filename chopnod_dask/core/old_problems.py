"""Reading the problems that releases up to 0.4 stored, which kept only their wording.

That wording can no longer change, so it is safe to match. Nothing that is written today comes through here.
"""

from __future__ import annotations

from .problems import Gravity, Problem

_WARNINGS = {
    "the sky is probably wrong: it repeats itself": ("sky-repeats", Gravity.WRONG),
    "is unconfirmed and probably wrong": ("throw-contradicted", Gravity.WRONG),
    "; using the former": ("throw-contradicted", Gravity.WRONG),
    "may have the wrong sign": ("wrong-sign", Gravity.WRONG),
    "the sky is too faint there": ("negative-source", Gravity.WRONG),
    "the fluxes of none": ("mixed-bands", Gravity.WRONG),
    "but by its header that beam holds": ("unsure-scale", Gravity.WRONG),
    "its throw is not known, so it is taken": ("throw-missing", Gravity.DOUBTFUL),
    "is saturated at x, y": ("saturated", Gravity.DOUBTFUL),
    "the fit explains the data no better than an empty sky": ("empty-sky", Gravity.DOUBTFUL),
    "its background is far more uneven than real ones": ("large-object", Gravity.DOUBTFUL),
    "the fit is poor": ("poor-fit", Gravity.DOUBTFUL),
    "the pixels are too faint to confirm the throw": ("throw-unconfirmed", Gravity.DOUBTFUL),
}


def old_warning(text: str) -> Problem:
    """Return the problem that an old warning tells of."""
    for words, (code, gravity) in _WARNINGS.items():
        if words in text:
            return Problem(code, gravity, text)
    return Problem("unknown", Gravity.DOUBTFUL, text)


def old_note(text: str) -> Problem:
    """Return the problem that an old note tells of."""
    return Problem("unknown", Gravity.NOTE, text)
