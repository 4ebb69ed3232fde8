"""Reading the problems that releases up to 0.4 stored, which kept only their wording.

That wording can no longer change, so it is safe to match. Nothing that is written today comes through here.
Paths are the user's words and not ours, so they are taken out first.
"""

from __future__ import annotations

import re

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
    "some beams are off the frame or too faint to see": ("beams-unseen", Gravity.DOUBTFUL),
    "the residual has a feature": ("residual-feature", Gravity.DOUBTFUL),
    "the sky was changed after the survey wrote it": ("sky-edited", Gravity.DOUBTFUL),
}
"""The code and gravity of each old warning, by words that only it contains."""
_FAILURES = {
    r"^unexpected \w+:": "unexpected",
    r"^the header gives no throw": "no-throw",
    r"give (--|the )?throw\b|needs a throw of its own": "bad-throw",
    r"keeps killing its worker": "workers-die",
    r"out of memory|but a worker thread has only": "out-of-memory",
    r"^cannot write": "cannot-write",
    r"pass --overwrite": "output-exists",
    r"choose with --hdu": "ambiguous-image",
    r"choose one with --plane": "ambiguous-plane",
    r"^the checkpoint|^is not a checkpoint": "bad-checkpoint",
    r"while (it was )?in use": "input-changed",
    r"^has no data|^has no valid pixel": "no-data",
    r"not a FITS file|^is empty": "not-fits",
    r"cannot open|cannot unpack|truncated|damaged|corrupt|^HDU \d+ has no valid": "damaged-file",
    r"^cannot read": "unreadable-file",
    r"^has no keyword .* to group by": "no-group-keyword",
    r"^its unit .*differs from": "units-differ",
    r"^its shape .*differs from": "shapes-differ",
    r"^its WCS differs|^lies (so|too) far": "pointings-differ",
    r"^its WCS": "bad-wcs",
    r"^has no celestial WCS": "no-wcs",
    r"the limit of": "past-limit",
    r"^is a spectrum": "spectrum",
    r"neither chopped nor nodded|^is a sky that chopnod": "not-chopped",
    r"or --throw none to take it as it is": "merged-product",
    r"^holds (no|a cube)\b.*image": "not-an-image",
    r"--method (\w+ )?(joint|needs)": "wrong-method",
}
"""The code of each old failure, by a pattern of its wording. The first that matches counts."""
_FILE_ENDING = r"\.(?:fits?|fts|fz|gz|bz2|xz|zarr)(?:\[[^\]]*\])?(?![\w./])"


def old_warning(text: str) -> Problem:
    """Return the problem that an old warning tells of."""
    file, cause, own_words = _parts(text)
    for words, (code, gravity) in _WARNINGS.items():
        if words in own_words:
            return Problem(code, gravity, cause, file=file, values=_values(own_words))
    return Problem("unknown", Gravity.DOUBTFUL, cause, file=file)


def old_note(text: str) -> Problem:
    """Return the problem that an old note tells of."""
    return Problem("unknown", Gravity.NOTE, text)


def old_failure(text: str) -> Problem:
    """Return the problem with which a survey's field failed."""
    file, message, own_words = _parts(text)
    code = next((code for pattern, code in _FAILURES.items() if re.search(pattern, own_words)), "unknown")
    cause, _, remedy = message.partition("; ") if code == "no-throw" else (message, "", "")
    return Problem(code, Gravity.ERROR, cause, remedy, file, _values(own_words))


def old_throws(text: str) -> list[tuple[float, float]]:
    """Return the throws that a survey's record spelled out, as in "7,2 px; -2,6 px"."""
    return [(float(dx), float(dy)) for dx, dy in re.findall(r"(?:^|; )(\S+),(\S+) px", text)]


def _parts(text: str) -> tuple[str, str, str]:
    """Split a message into its file, the rest, and that rest without the paths of other files."""
    named = re.match(rf"(.*?{_FILE_ENDING}[^:/]*): ", text, re.I | re.S) or re.match(r"(/.*?): ", text, re.S)
    file = named[1] if named else ""
    cause = text[named.end() :] if named else text
    return file, cause, re.sub(rf"(?<!\S)/(.*?{_FILE_ENDING}|\S*)", "", cause, flags=re.I | re.S)


def _values(words: str) -> dict[str, list[float]]:
    place = re.search(r"negative source near x, y = (-?\d+(?:\.\d+)?), (-?\d+(?:\.\d+)?)", words)
    return {"place": [float(place[1]), float(place[2])]} if place else {}
