"""A survey's output folder, which is all the state that it has.

<field>_sky.fits, summary.csv, report.html, chopnod.log, missing-throws.csv, survey-catalogue.ecsv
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
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..files.atomic import write_text
from ..version import __version__, is_older

FORMAT = 1
STATES = ("done", "failed", "pending")
LOG, MISSING_THROWS = "chopnod.log", "missing-throws.csv"


@dataclass(frozen=True, kw_only=True)
class Record:
    """The last that is known of one field."""

    field: str
    state: str
    signature: str
    """Of the inputs and settings that it is about."""
    version: str = __version__
    """The release that worked on it."""
    run: str = ""
    reason: str = ""
    stamp: tuple[int, ...] = ()
    """Of the sky when it was written: the quick way to see that it is untouched."""
    digests: tuple[str, ...] = ()
    """Of the skies that this survey made and so may replace, the latest first."""
    marks: str = ""
    contents: str = ""
    """Of the inputs, as `Field` gives them."""
    offer: str = ""
    """The key of the `lending.Offer` under which it was made, if it had no throw of its own."""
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
    """See `doubts.Flaws`."""
    seconds: float | None = None
    warnings: tuple[str, ...] = ()
    throw: str = ""
    throw_from: str = ""
    borrowed: bool = False
    throw_missing: bool = False
    thumbnail: str = ""
    """Of the sky: a JPEG in base 64."""
    data_thumbnail: str = ""
    sheet: str = ""
    """The name of the file of large pictures."""
    panels: tuple[dict[str, Any], ...] = ()

    @property
    def older(self) -> bool:
        """Whether its sky is from an earlier release."""
        return self.state == "done" and is_older(self.version)


class Entry(NamedTuple):
    """A field in the plan of a run."""

    name: str
    stem: str
    signature: str


class Plan(NamedTuple):
    run: str
    source: str
    entries: list[Entry]
    redo_older: bool = False
    command: str = ""
    """For a shell, to run it again."""
    stopped: str = ""
    """Why it ended early, if it could still say so."""


@dataclass(frozen=True)
class SurveyFolder:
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

    def sky(self, stem: str) -> Path:
        return self.path / f"{stem}_sky.fits"

    def lock(self, stem: str | None = None) -> Path:
        """The lock of the whole survey, or of one field."""
        return self.state / "lock" if stem is None else self.work / f"{stem}.lock"

    def read_plan(self) -> Plan | None:
        """None where no survey has run."""
        path = self.state / "survey.json"
        try:
            stored = _load(path)
            entries = [Entry(*entry) for entry in stored["fields"]]
            later = {name: stored[name] for name in Plan._field_defaults if name in stored}
            return Plan(stored["run"], stored["source"], entries, **later)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{path}: cannot read: {error.strerror}", code="unreadable-file") from error
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"{path}: damaged; remove it and run the survey with --overwrite", code="damaged-file"
            ) from None

    def write_plan(self, plan: Plan) -> None:
        values = plan._asdict()
        values["fields"] = values.pop("entries")
        _store(self.state / "survey.json", values)

    def read(self, stem: str) -> Record | None:
        """None where there is no record, or none that can be read."""
        try:
            stored = _load(self._record(stem))
            known = {field.name for field in dataclasses.fields(Record)} & stored.keys()
            stored |= {name: tuple(value) for name, value in stored.items() if isinstance(value, list)}
            return Record(**{name: stored[name] for name in known})
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, stem: str, record: Record) -> None:
        _store(self._record(stem), vars(record))

    def outcome(self, plan: Plan, entry: Entry) -> Record:
        """How a field stands in a run: pending, unless it is done as that run wants it or failed in it."""
        record = self.read(entry.stem)
        if record and record.signature == entry.signature:
            outdated = plan.redo_older and record.older
            if record.state == "done" and not outdated and self.sky(entry.stem).exists():
                return record
            if record.state == "failed" and record.run == plan.run:
                return record
        return Record(field=entry.name, state="pending", signature=entry.signature)

    def _record(self, stem: str) -> Path:
        return self.state / "records" / f"{stem}.json"


def _load(path: Path) -> dict[str, Any]:
    stored = json.loads(path.read_bytes())
    if stored["format"] > FORMAT:
        raise InputError(
            f"{path}: format {stored['format']} needs a newer chopnod; this one reads {FORMAT}",
            code="newer-format",
        )
    return stored


def _store(path: Path, values: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format": FORMAT, "version": __version__, **values}))
