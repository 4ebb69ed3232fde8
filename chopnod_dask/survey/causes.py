"""Failures by their cause, with what to do about each.

The cause is read from the message, which is all that the records of every release hold.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from .folder import LOG, MISSING_THROWS


class Cause(NamedTuple):
    title: str
    advice: str


NO_THROW = Cause("The throw is not known", "")
"""Its advice depends on the folder; see `throw_advice`."""
_USUAL_ADVICE = "Correct what the message names, or leave the field out."
_KNOWN = {
    r": unexpected \w+:": Cause(
        "An unexpected error", f"This is a fault in chopnod. Please report it, with the traceback in {LOG}."
    ),
    r"give (--|the )?throw\b|needs a throw of its own": NO_THROW,
    r"keeps killing its worker|out of memory|but a worker thread has only": Cause(
        "There is too little memory", "Give the workers more, or try a smaller --tile."
    ),
    r": cannot write": Cause(
        "A file cannot be written", "Check the free space, your quota and the folder's permissions."
    ),
    r"pass --overwrite": Cause(
        "Another file is where the sky should go", "Move it, or add --overwrite to replace it."
    ),
    r"choose with --hdu": Cause(
        "It is not clear which image is meant", "Name the extension with --hdu, or in a manifest."
    ),
    r"cannot read|cannot open|not a FITS file|truncated|cut short|damaged|corrupt": Cause(
        "A file is missing or damaged", "Check its name and permissions, or fetch it again."
    ),
}


def cause_of(reason: str) -> Cause:
    for pattern, cause in _KNOWN.items():
        if re.search(pattern, reason):
            return cause
    # Other messages run "file: what is wrong; what to do", and are alike if only their numbers differ.
    fault, _, advice = (reason.partition(": ")[2] or reason).partition("; ")
    fault = re.sub(r"(?<!\S)/\S+|(?<![\w.])[-+]?\d+(\.\d+)?(e[-+]?\d+)?", "…", fault)
    fault = re.sub(r"^(?=(is|was|has|holds|lies)\b)", "a file ", fault)
    specific = re.search(r"\d|/", advice)
    return Cause(_sentence(fault), f"{_sentence(advice)}." if advice and not specific else _USUAL_ADVICE)


def throw_advice(listed: bool) -> str:
    """For fields without a throw. `listed` is whether the file for their throws has a row for each."""
    if listed:
        return f"Fill in dx and dy, in pixels, in the folder's {MISSING_THROWS}, and run the survey again."
    return f"Run the survey again. It then lists them in {MISSING_THROWS}, where you can fill in throws."


def for_a_survey(message: str) -> str:
    """The message without any advice to give --throw or --nod, which would then hold for every field."""
    first, *clauses = message.split("; ")
    for index, clause in enumerate(clauses):
        if re.search(r"give --throw DX,DY", clause):
            clauses[index] = "it needs a throw of its own"
        elif (plain := re.sub(r"--(throw|nod)\b", r"\1", clause)) != clause:
            clauses[index] = f"{plain} (in a manifest, for this field alone)"
    return "; ".join([first, *clauses])


def brief(message: str) -> str:
    """Messages begin with a file's whole path, of which its name is enough beside that of its field."""
    return re.sub(r"^/[^:]*/", "", message)


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]
