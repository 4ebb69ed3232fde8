"""A survey's output folder, which is all the state that it has.

<field>_sky.fits, summary.csv, report.html, chopnod.log, missing-throws.csv, survey-catalogue.ecsv
field-options.csv               the user's options for single fields
.chopnod/own-files.json         the digests of the tables and the report, to tell them from a user's
.chopnod/survey.json            the format, and the fields and the command of the latest run
.chopnod/records/<field>.json   how each field ended, written by whoever worked on it
.chopnod/pictures/              the large pictures of each field, which its record names
.chopnod/missing-throws.csv     as we wrote it, to tell whether the user has edited the other
.chopnod/typed-throws.csv       as the user last edited it
.chopnod/work/                  checkpoints and unfinished skies
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.problems import Gravity, Problem
from ...version import __version__, is_older
from .identity import Identity
from .old_records import migrated
from .permissions import UNRESTRICTED, allowed_by, replacing_restricted

FORMAT = 2
FLAW_CODES = ("sky-repeats", "residual-feature")
STATES = ("done", "failed", "pending")
LOG, MISSING_THROWS, FIELD_OPTIONS = "chopnod.log", "missing-throws.csv", "field-options.csv"


@dataclass(frozen=True, kw_only=True)
class FieldRecord:
    """The last that is known of one field."""

    field: str
    state: str
    signature: str
    """The signature of the inputs and options that it is about; see `identity.signature`."""
    version: str = __version__
    """The release that worked on it."""
    run: str = ""
    problems: tuple[Problem, ...] = ()
    """The one error of a failed field, or the warnings and notes of a finished one."""
    stamp: tuple[int, ...] = ()
    """The size and time of the sky when it was written, which show quickly that it is untouched."""
    digests: tuple[str, ...] = ()
    """The digests of the skies that this survey made and so may replace, the latest first."""
    identity: Identity | None = None
    """What the sky in the folder was made from."""
    old_identity: dict[str, str] = dataclasses.field(default_factory=dict)
    """What releases up to 0.4 kept in place of `identity`."""
    candidates: str = ""
    """The key of the `ThrowCandidates` with which it was made, if it had no throw of its own."""
    target: str = ""
    band: str = ""
    wavelength: float | None = None
    unit: str = ""
    frames: int = 0
    shape: tuple[int, ...] = ()
    method: str = ""
    iterations: int | None = None
    chi2: float | None = None
    echo: float | None = None
    leftover: float | None = None
    """See `quality.Flaws`."""
    seconds: float | None = None
    throws: tuple[Sequence[float], ...] = ()
    """The frames' throws, in their own pixels."""
    throw: str = ""
    """The throws and nods in words."""
    throw_from: str = ""
    borrowed: bool = False
    throw_missing: bool = False
    thumbnail: str = ""
    """A small JPEG of the sky, in base 64."""
    data_thumbnail: str = ""
    sheet: str = ""
    """The name of the file of large pictures."""
    panels: tuple[dict[str, Any], ...] = ()

    @property
    def older(self) -> bool:
        """Whether its sky is from an earlier release."""
        return self.state == "done" and is_older(self.version)

    @property
    def failure(self) -> Problem | None:
        return self.problems[0] if self.state == "failed" else None

    @property
    def warnings(self) -> list[Problem]:
        """The reasons to doubt its sky, the gravest first."""
        return [
            p for gravity in (Gravity.WRONG, Gravity.DOUBTFUL) for p in self.problems if p.gravity is gravity
        ]

    @property
    def flaws(self) -> list[Problem]:
        """The warnings that the survey drew from the finished sky and its residual."""
        return [problem for problem in self.problems if problem.code in FLAW_CODES]

    @property
    def verdict(self) -> str:
        """The state, or for a finished field "wrong", "doubtful" or "clean"."""
        if self.state != "done":
            return self.state
        return self.warnings[0].gravity.value if self.warnings else "clean"

    @property
    def lacks_throw(self) -> bool:
        """Whether it failed for want of a throw, or was done without one."""
        return self.throw_missing or (self.failure is not None and self.failure.code == "no-throw")


class PlanEntry(NamedTuple):
    """A field in the plan of a run."""

    name: str
    stem: str
    signature: str
    source: str = ""
    """The folder or manifest that listed it, since one output folder may take several."""


class SurveyPlan(NamedTuple):
    """The latest run, and all the fields that the folder's report lists."""

    run: str
    source: str
    entries: list[PlanEntry]
    redo_older: bool = False
    command: str = ""
    """The shell command that runs it again."""
    stopped: str = ""
    """Why it ended early, if it could still say so."""


@dataclass(frozen=True)
class SurveyFolder:
    """Knows the files of a survey's output folder, and reads and writes its records."""

    path: Path

    @property
    def state(self) -> Path:
        return self.path / ".chopnod"

    @property
    def work(self) -> Path:
        return self.state / "work"

    @property
    def table(self) -> Path:
        return self.path / "summary.csv"

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    @property
    def catalogue(self) -> Path:
        return self.table.with_name("survey-catalogue.ecsv")

    @property
    def outdated_catalogue(self) -> Path:
        return self.path / "outdated-catalogue.ecsv"

    @property
    def pictures(self) -> Path:
        return self.state / "pictures"

    @property
    def log(self) -> Path:
        return self.path / LOG

    @property
    def missing_throws(self) -> Path:
        return self.path / MISSING_THROWS

    @property
    def blank_throws(self) -> Path:
        return self.state / MISSING_THROWS

    @property
    def typed_throws(self) -> Path:
        return self.state / "typed-throws.csv"

    @property
    def field_options(self) -> Path:
        return self.path / FIELD_OPTIONS

    @property
    def own_files(self) -> Path:
        return self.state / "own-files.json"

    @property
    def has_plan(self) -> bool:
        return self.read_plan() is not None

    def sheet(self, record: FieldRecord) -> Path:
        """Return the file of a field's large pictures."""
        return self.pictures / Path(record.sheet).name

    def record(self, stem: str) -> Path:
        return self.state / "records" / f"{stem}.json"

    def sky(self, stem: str) -> Path:
        return self.path / f"{stem}_sky.fits"

    def lock(self, stem: str | None = None) -> Path:
        """Return the lock of the whole survey, or of one field."""
        return self.state / "lock" if stem is None else self.work / f"{stem}.lock"

    def read_plan(self) -> SurveyPlan | None:
        """Read the plan. Return None where no survey has run."""
        path = self.state / "survey.json"
        try:
            stored = _load(path)
            # Format 1 had one source for all fields.
            entries = [PlanEntry(*[*entry, stored["source"]][:4]) for entry in stored["fields"]]
            later = {name: stored[name] for name in SurveyPlan._field_defaults if name in stored}
            return SurveyPlan(stored["run"], stored["source"], entries, **later)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read: {error.strerror}", code="unreadable-file", file=path) from error
        except (ValueError, KeyError, TypeError):
            raise InputError(
                "damaged", "remove it and run the survey with --overwrite", code="damaged-file", file=path
            ) from None

    def write_plan(self, plan: SurveyPlan) -> None:
        values = plan._asdict()
        values["fields"] = values.pop("entries")
        _store(self.state / "survey.json", values)

    def read(self, stem: str) -> FieldRecord | None:
        """Read a field's record. Return None where there is none that can be read."""
        try:
            stored = _load(self.record(stem))
            if stored["format"] == 1:
                stored = migrated(stored)
            stored["problems"] = [Problem.from_json(problem) for problem in stored["problems"]]
            known = {field.name for field in dataclasses.fields(FieldRecord)} & stored.keys()
            stored |= {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
            if stored.get("identity"):
                stored["identity"] = Identity.from_json(stored["identity"])
            return FieldRecord(**{name: stored[name] for name in known})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, stem: str, record: FieldRecord) -> None:
        problems = [problem.as_json() for problem in record.problems]
        _store(self.record(stem), vars(record) | {"problems": problems}, allowed_by(self.sky(stem)))

    def outcome(self, plan: SurveyPlan, entry: PlanEntry) -> FieldRecord:
        """Return a field's record if it is done as this run wants or failed in it; else a pending one."""
        record = self.read(entry.stem)
        if record and record.signature == entry.signature:
            outdated = plan.redo_older and record.older and entry.source in ("", plan.source)
            if record.state == "done" and not outdated and self.sky(entry.stem).exists():
                return record
            if record.state == "failed" and record.run == plan.run:
                return record
        return FieldRecord(field=entry.name, state="pending", signature=entry.signature)


def _load(path: Path) -> dict[str, Any]:
    stored = json.loads(path.read_bytes())
    if stored["format"] > FORMAT:
        raise InputError(
            f"{path}: format {stored['format']} needs a newer chopnod; this one reads {FORMAT}",
            code="newer-format",
        )
    return stored


def _store(path: Path, values: dict[str, Any], allowed: int = UNRESTRICTED) -> None:
    with replacing_restricted(path, allowed) as draft:
        draft.write_text(json.dumps({"format": FORMAT, "version": __version__, **values}))
