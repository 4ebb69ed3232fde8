"""What a survey stores between runs: the plan of the latest run, and a record of each field."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...core.old_problems import old_failure, old_throws, old_warning
from ...core.problems import Gravity, Problem
from ...version import __version__, is_older
from .identity import Identity, OldIdentity

STATES = ("done", "failed", "pending")
FLAW_CODES = ("sky-repeats", "residual-feature")
"""The codes of the warnings that a survey draws from a finished sky and its residual."""


class PlanEntry(NamedTuple):
    """One field in a survey's plan."""

    name: str
    stem: str
    """The field's name as the names of its files spell it."""
    signature: str
    """The hash of the field's options and files; see `identity.signature`."""
    source: str
    """The folder or manifest that listed the field, since one output folder may take several."""


class SurveyPlan(NamedTuple):
    """The latest run of a survey, with all the fields that the report lists."""

    run: str
    """A random name, by which this run's failures are told from earlier ones."""
    source: str
    """The folder or manifest that this run was given."""
    entries: list[PlanEntry]
    redo_older: bool = False
    """Whether the run makes again the skies of older releases."""
    command: str = ""
    """The shell command that runs the survey again."""
    stopped: str = ""
    """The reason why the run ended early, if it could still give one."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> SurveyPlan:
        """Read a plan of any format."""
        # The entries of format 1 have no source of their own.
        entries = [PlanEntry(*[*entry, stored["source"]][:4]) for entry in stored["fields"]]
        optional = {name: stored[name] for name in cls._field_defaults if name in stored}
        return cls(stored["run"], stored["source"], entries, **optional)

    def as_json(self) -> dict[str, Any]:
        values = self._asdict()
        values["fields"] = values.pop("entries")
        return values


@dataclass(frozen=True, kw_only=True)
class FieldRecord:
    """How the latest work on one field ended, with all that the report shows of it."""

    field: str
    state: str
    """One of the `STATES`."""
    signature: str
    """The hash of the options and files that the record is about; see `identity.signature`."""
    version: str = __version__
    """The release that worked on the field."""
    run: str = ""
    """The name of the run that worked on the field."""
    problems: tuple[Problem, ...] = ()
    """The one error of a failed field, or the warnings and notes of a finished one."""

    stamp: tuple[int, ...] = ()
    """The size and time of the sky's file when it was written, which show quickly that it is untouched."""
    digests: tuple[str, ...] = ()
    """The hashes of the skies that this survey made and so may replace, the latest first."""
    identity: Identity | None = None
    """The options and files from which the sky in the folder was made."""
    old_identity: OldIdentity | None = None
    """The hashes that releases up to 0.4 kept in place of an `identity`."""
    candidates: str = ""
    """The key of the `ThrowCandidates` with which the sky was made, if it had no throw of its own."""

    target: str = ""
    """The header's OBJECT."""
    band: str = ""
    """The wavelength in words, or else the filter's name."""
    wavelength: float | None = None
    """The wavelength in µm."""
    unit: str = ""
    frames: int = 0
    shape: tuple[int, ...] = ()
    """The sky's numbers of rows and columns."""
    method: str = ""
    iterations: int | None = None
    chi2: float | None = None
    echo: float | None = None
    """The correlation of the sky with itself one throw away."""
    leftover: float | None = None
    """The height of the residual's strongest feature, as a share of the frame's strongest."""
    seconds: float | None = None

    throws: tuple[Sequence[float], ...] = ()
    """The frames' throws, in their own pixels."""
    throw: str = ""
    """The throws and nods in words."""
    throw_from: str = ""
    """The origins of the throws in words."""
    borrowed: bool = False
    """Whether a frame took the throw of another band."""
    throw_missing: bool = False
    """Whether a frame was reconstructed without a throw, because none was found."""

    thumbnail: str = ""
    """A small JPEG of the sky, in base 64."""
    data_thumbnail: str = ""
    """A small JPEG of the first frame, in base 64."""
    sheet: str = ""
    """The name of the JPEG file that holds the large pictures side by side."""
    panels: tuple[dict[str, Any], ...] = ()
    """The place of each large picture on the sheet, with its scale and the marks to draw on it."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> FieldRecord:
        """Read a record of any format."""
        if stored["format"] == 1:
            stored = stored | _entries_of_format_1(stored)
        values = {each.name: stored[each.name] for each in dataclasses.fields(cls) if each.name in stored}
        values |= {name: tuple(value) for name, value in values.items() if isinstance(value, list)}
        values["problems"] = tuple(map(Problem.from_json, stored["problems"]))
        if values.get("identity"):
            values["identity"] = Identity.from_json(values["identity"])
        if values.get("old_identity"):
            values["old_identity"] = OldIdentity(*values["old_identity"])
        return cls(**values)

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"problems": [problem.as_json() for problem in self.problems]}

    @property
    def older(self) -> bool:
        """Whether an earlier release made the field's sky."""
        return self.state == "done" and is_older(self.version)

    @property
    def failure(self) -> Problem | None:
        """The error of a failed field."""
        return self.problems[0] if self.state == "failed" else None

    @property
    def warnings(self) -> list[Problem]:
        """The reasons to doubt the field's sky, the gravest first."""
        gravities = Gravity.WRONG, Gravity.DOUBTFUL
        return [problem for gravity in gravities for problem in self.problems if problem.gravity is gravity]

    @property
    def flaws(self) -> list[Problem]:
        """The warnings that the survey drew from the finished sky and its residual."""
        return [problem for problem in self.problems if problem.code in FLAW_CODES]

    @property
    def verdict(self) -> str:
        """The state of an unfinished field, or else "wrong", "doubtful" or "clean"."""
        if self.state != "done":
            return self.state
        return self.warnings[0].gravity.value if self.warnings else "clean"

    @property
    def lacks_throw(self) -> bool:
        """Whether the field failed for want of a throw, or was done without one."""
        return self.throw_missing or (self.failure is not None and self.failure.code == "no-throw")


def _entries_of_format_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the entries that releases up to 0.4 kept only in words or under other names."""
    problems = [old_warning(text) for text in stored.get("warnings", ())]
    if stored["state"] == "failed":
        problems = [old_failure(stored["reason"])]
    return {
        "problems": [problem.as_json() for problem in problems],
        "throws": old_throws(stored.get("throw", "")),
        "candidates": stored.get("offer", ""),
        "old_identity": [stored.get(name, "") for name in ("signature", "marks", "contents")],
    }
