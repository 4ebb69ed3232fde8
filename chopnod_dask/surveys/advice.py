"""Telling the user of a survey why a field failed or is in doubt, and what to do about that one field."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

from ..core.problems import Problem
from ..io.text_tables import inert
from .folder import FIELD_OPTIONS, LOG, MISSING_THROWS
from .user_tables import csv_text


class Cause(NamedTuple):
    """The title and the advice that the failures of one kind share."""

    title: str
    advice: str = "Do as the message says, or leave the field out."


NO_THROW = Cause("The throw is not known", "")
"""The cause of a field without a throw. Its advice depends on the folder, and comes from `throw_advice`."""
_FOR_ONE_FIELD = f"For some fields alone, give it in the folder's {FIELD_OPTIONS}."
_CAUSES_BY_CODES = {
    "no-throw": NO_THROW,
    "unexpected": Cause(
        "An unexpected error", f"This is a fault in chopnod. Please report it, with the traceback in {LOG}."
    ),
    "workers-die out-of-memory": Cause(
        "There is too little memory", "Give the workers more, or try a smaller --tile."
    ),
    "cannot-write no-space": Cause(
        "A file cannot be written", "Check the free space, your quota and the folder's permissions."
    ),
    "output-exists": Cause(
        "Another file is where the sky should go", "Move it, or add --overwrite to replace it."
    ),
    "ambiguous-image": Cause(
        "It is not clear which image is meant", f"Name the extension with --hdu. {_FOR_ONE_FIELD}"
    ),
    "ambiguous-plane no-such-plane": Cause(
        "It is not clear which plane is meant", f"Choose one with --plane. {_FOR_ONE_FIELD}"
    ),
    "unreadable-file not-fits damaged-file": Cause(
        "A file is missing or damaged", "Check its name and permissions, or fetch it again."
    ),
    "no-data": Cause("A frame has no data", "Fetch it again, or leave it out."),
    "scale-unknown": Cause(
        "It is not known whether a frame holds f or f/2",
        f"Add --halved if a positive beam has its source's flux, or else --no-halved. {_FOR_ONE_FIELD}",
    ),
    "mixed-bands": Cause(
        "The frames are of different bands",
        f"Give each band a field of its own, or add --mix-bands to merge them. {_FOR_ONE_FIELD}",
    ),
    "wrong-sign": Cause(
        "A frame has the wrong sign",
        f"Give its sign with --sign. {_FOR_ONE_FIELD} "
        "For one frame among several of a field, use a manifest.",
    ),
    "throw-contradicted negative-source": Cause(
        "The pixels contradict the throw",
        f"Give the right dx and dy, or none as dx, in the folder's {FIELD_OPTIONS} or in the manifest.",
    ),
    "bad-throw": Cause("The throw cannot be used"),
    "duplicate-frame": Cause("A frame is given twice", "Leave one of the two out."),
    "exposures-differ no-exposure-time": Cause("The frames' exposure times differ or are missing"),
    "pointings-differ": Cause("The frames are of different pointings"),
    "units-differ": Cause("The frames differ in unit"),
    "shapes-differ": Cause("The frames differ in size"),
    "not-an-image not-chopped spectrum merged-product": Cause("A file is not a chop-nod image"),
    "bad-raw-file incomplete-observation": Cause("A raw observation is incomplete or unusable"),
    "no-wcs bad-wcs": Cause("A WCS is missing or invalid"),
    "no-group-keyword": Cause(
        "A frame lacks a keyword of --group-by", "Add it, or group the frames in a manifest."
    ),
    "input-changed": Cause("A file changed during the run", "Run the survey again once it is final."),
    "past-limit": Cause("A field is past a limit of size"),
    "wrong-method": Cause("The method does not suit the frames"),
    "bad-checkpoint": Cause("A checkpoint cannot be used"),
    "unknown": Cause("Other causes"),
}
"""The cause for each group of problem codes, which have blanks between them."""
_CAUSES = {code: cause for codes, cause in _CAUSES_BY_CODES.items() for code in codes.split()}
_THROW = {"dx": "DX", "dy": "DY"}
_ADVISED_CELLS = {
    "ambiguous-image": {"hdu": "VALUE"},
    "ambiguous-plane": {"plane": "VALUE"},
    "bad-map-beam": {"unchopped_beam": "VALUE"},
    "bad-throw": _THROW,
    "gains-differ": {"register": "no"},
    "large-object": {"background": "0"},
    "map-unused": {"unchopped_scale": "VALUE"},
    "merged-product": {"throw": "none"},
    "mixed-bands": {"mix_bands": "yes"},
    "not-converged": {"iterations": "VALUE"},
    "out-of-memory": {"tile": "VALUE"},
    "own-stack": {"halved": "yes"},
    "pixels-differ": {"grid": "VALUE"},
    "repeats-left-out": {"register": "no"},
    "scale-unknown": {"halved": "YES_OR_NO"},
    "sky-repeats": _THROW,
    "source-beam-unknown": _THROW | {"nod_dx": "DX", "nod_dy": "DY"},
    "spectrum": _THROW,
    "stripes-too-large": {"destripe": "no"},
    "throw-contradicted": _THROW,
    "unsure-convention": _THROW,
    "unsure-scale": {"halved": "no"},
    "workers-die": {"tile": "VALUE"},
    "wrong-method": {"method": "joint"},
    "wrong-sign": {"sign": "reversed"},
}
"""The cells of field-options.csv that follow the remedy of each code. Capitals are for the user to choose.

Where a code has several remedies, a problem gives its own cells as the value `options`.
"""


def cause_of(code: str) -> Cause:
    """Return the cause under which failures with this code are listed."""
    return _CAUSES.get(code) or Cause(code.replace("-", " ").capitalize())


def throw_advice(listed: bool) -> str:
    """Advise on fields without a throw. `listed` says whether the file of missing throws lists them all."""
    if listed:
        return (
            f"Fill in dx and dy, in pixels, in the folder's {MISSING_THROWS}, and run the survey again. "
            "Write none under dx only if a source has one beam that holds its flux once: such a frame is "
            "taken at its own scale, which is twice the present one if it is in counts."
        )
    return f"Run the survey again. It then lists them in {MISSING_THROWS}, where you can fill in throws."


def for_a_survey(problem: Problem) -> Problem:
    """Withdraw the advice to give --throw to a frame that has none, since `throw_advice` takes its place."""
    if problem.code == "no-throw":
        return dataclasses.replace(problem, remedy="it needs a throw of its own")
    return problem


def worded_for_field(problem: Problem, field: str) -> str:
    """Word a field's problem. A flag would hold for every field, so the text says how to give it to one."""
    problem = for_a_survey(problem)
    lines = lines_for(problem, field)
    if not lines:
        return str(problem)
    header, row = lines
    how = f"for this field alone, give {FIELD_OPTIONS} the columns `{header}` and the row `{row}`"
    if problem.code == "wrong-sign":
        how += "; for one frame among several, use a manifest"
    return f"{problem} ({how})"


def without_folder(problem: Problem) -> Problem:
    """Shorten the problem's file to its name, which is enough beside that of its field."""
    return problem.about(problem.file.rpartition("/")[2])


def lines_for(problem: Problem, field: str) -> list[str]:
    """Return the header and the row of field-options.csv that follow the remedy, if options can."""
    cells = problem.values.get("options", _ADVISED_CELLS.get(problem.code))
    return csv_text([["field", *cells], [inert(field), *cells.values()]]).splitlines() if cells else []
