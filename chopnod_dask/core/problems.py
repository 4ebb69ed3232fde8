"""Errors, warnings and notes as data, so that no program has to read their wording."""

from __future__ import annotations

import enum
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any


class Gravity(enum.StrEnum):
    """How much a problem matters, from the least to the most. Each member is also its name in lower case.

    Attributes
    ----------
    NOTE
        Something was done or assumed, and it gives no reason for doubt.
    DOUBTFUL
        The result may be wrong, and should be checked.
    WRONG
        The result is probably wrong. It exists only because the user insisted, or in part of the image.
    ERROR
        There is no result.

    Examples
    --------
    >>> from chopnod_dask import Gravity
    >>> [str(gravity) for gravity in Gravity]
    ['note', 'doubtful', 'wrong', 'error']
    """

    NOTE = "note"
    DOUBTFUL = "doubtful"
    WRONG = "wrong"
    ERROR = "error"


@dataclass(frozen=True)
class Problem:
    """One thing that the user should know of an input or a result.

    Attributes
    ----------
    code : str
        The kind of problem. It stays the same in later releases, while the wording may change.
    gravity : Gravity
        How much it matters.
    cause : str
        What is the matter, in words.
    remedy : str
        What the user can do about it, if anything.
    file : str
        The file or frame that it is about, if it is about one.
    values : dict
        The figures and names that the words quote, in types that JSON can hold.

    Examples
    --------
    >>> import numpy as np
    >>> import chopnod_dask
    >>> result = chopnod_dask.reconstruct(np.eye(40), (9, 0), method="cg")
    >>> "throw-unconfirmed" in [problem.code for problem in result.problems]
    True
    """

    code: str
    gravity: Gravity
    cause: str
    remedy: str = ""
    file: str = ""
    values: Mapping[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        text = f"{self.file}: {self.cause}" if self.file else self.cause
        return f"{text}; {self.remedy}" if self.remedy else text

    def about(self, file: str) -> Problem:
        """Return the same problem, as one of this file."""
        return replace(self, file=file)

    def as_json(self) -> dict[str, Any]:
        """Return the form in which outputs and a survey's records store it."""
        return asdict(self) | {"gravity": self.gravity.value}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Problem:
        """Read what `as_json` returned."""
        gravity = Gravity(stored["gravity"])
        return cls(
            stored["code"], gravity, stored["cause"], stored["remedy"], stored["file"], stored["values"]
        )


class HasProblems:
    """The base of a result that lists its problems, and also gives them in words."""

    problems: list[Problem]

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the result, in words."""
        return warning_texts(self.problems)

    @property
    def notes(self) -> list[str]:
        """What was done to the frames, and which emission cannot be told from their background."""
        return note_texts(self.problems)


def note(code: str, cause: str, remedy: str = "", *, file: str = "", **values: Any) -> Problem:
    """Make a problem that gives no reason for doubt."""
    return Problem(code, Gravity.NOTE, cause, remedy, file, values)


def doubtful(code: str, cause: str, remedy: str = "", *, file: str = "", **values: Any) -> Problem:
    """Make a warning that the result should be checked."""
    return Problem(code, Gravity.DOUBTFUL, cause, remedy, file, values)


def wrong(code: str, cause: str, remedy: str = "", *, file: str = "", **values: Any) -> Problem:
    """Make a warning that the result is probably wrong."""
    return Problem(code, Gravity.WRONG, cause, remedy, file, values)


def warning_texts(problems: Iterable[Problem]) -> list[str]:
    """Return the wording of the problems that give a reason for doubt."""
    return [str(problem) for problem in problems if problem.gravity is not Gravity.NOTE]


def note_texts(problems: Iterable[Problem]) -> list[str]:
    """Return the wording of the problems that give no reason for doubt."""
    return [str(problem) for problem in problems if problem.gravity is Gravity.NOTE]


def abridged(texts: Iterable[str], most: int, separator: str = ", ") -> str:
    """Join the first `most` texts for a message, with an ellipsis if there are more."""
    listed = list(texts)
    if len(listed) > most:
        listed[most:] = ["…"]
    return separator.join(listed)
