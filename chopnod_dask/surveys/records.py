"""What a survey stores between runs: the plan of the latest run, and a record of each field."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.old_problems import old_failure, old_throws, old_warning
from ..core.paths import input_path, split_extension
from ..core.problems import Gravity, Problem
from ..io.files import content_hash, inode_key, size_and_mtime
from ..options.declaration import given
from ..version import __version__, is_older
from .field import SurveyField
from .pointing import observation_times


class HashedFile(NamedTuple):
    """One of the files from which a sky was made."""

    path: str
    """The path from the survey's folder, which stays the same when both are moved together."""
    digest: str
    """The hash of the file's bytes, which is empty if it could not be read."""


class Identity(NamedTuple):
    """The options and files of a field, as its record keeps them."""

    options: str
    """The hash of the options that can change a pixel."""
    stats: str
    """The hash of the files' sizes, times and inodes."""
    files: Sequence[HashedFile]
    """The frames, and after them any unchopped map and grid."""
    frames: int
    """The number of the files that are frames."""
    observed: Sequence[str]
    """The times of observation that the frames' headers give."""

    @classmethod
    def of(cls, field: SurveyField, folder: Path) -> Identity:
        """Read all the files of a field whose sky goes into `folder`."""
        base = os.path.realpath(folder)
        stats = stats_hash(field)
        files = [HashedFile(os.path.relpath(os.path.realpath(p), base), _digest(p)) for p in field.files]
        return cls(options_hash(field), stats, files, len(field.inputs), _times_observed(field))

    @classmethod
    def from_json(cls, stored: Sequence[Any]) -> Identity:
        options, stats, files, frames, observed = stored
        return cls(options, stats, [HashedFile(*each) for each in files], frames, observed)

    @property
    def key(self) -> str:
        """A hash that is the same for two fields if their skies are the same."""
        return short_hash([self.options, [each.digest for each in self.files]])

    def shares_a_frame(self, other: Identity) -> bool:
        """Tell whether the two fields have a frame with the same bytes."""
        ours, theirs = ({file.digest for file in each.files[: each.frames]} for each in (self, other))
        return any(ours & theirs)

    def shares_a_path(self, other: Identity) -> bool:
        """Tell whether the two fields have a frame with the same path."""
        ours, theirs = ({file.path for file in each.files[: each.frames]} for each in (self, other))
        return bool(ours & theirs)


class OldIdentity(NamedTuple):
    """The hashes that releases up to 0.4 kept of a field. They do not name its files."""

    signature: str
    """The hash of the options and of the files' paths, sizes and times."""
    inodes: str
    """The hash of the files' inodes, which is empty before release 0.3."""
    contents: str
    """The hash of the files' bytes, which is empty before release 0.3."""

    def describes(self, field: SurveyField, folder: Path) -> bool:
        """Tell whether the field still has these options and files."""
        if self.signature != old_signature(field, folder):
            return False
        # Files of one size and time may have swapped names.
        return self.inodes in ("", _old_hash(map(inode_key, _old_files(field)))) or self.has_bytes_of(field)

    def has_bytes_of(self, field: SurveyField) -> bool:
        """Tell whether the sky was made from the bytes that this field's files have now."""
        return bool(self.contents) and self.contents == _old_hash(map(_digest, _old_files(field)))


def options_hash(field: SurveyField) -> str:
    """Hash the options that can change a pixel. Of a file among them, only the choice of HDU counts."""
    # Defaults are left out, so that an option added by a later release changes nothing.
    chosen = given(field.options.reading) | given(field.options.settings)
    chosen |= {name: split_extension(value)[1] for name, value in chosen.items() if isinstance(value, Path)}
    return short_hash([[split_extension(spec)[1] for spec in field.inputs], chosen])


def stats_hash(field: SurveyField) -> str:
    """Hash the files' sizes, times and inodes. While this stays the same, so do their contents."""
    return short_hash([[size_and_mtime(path), inode_key(path)] for path in field.files])


def signature(field: SurveyField) -> str:
    """Return the quick stand-in for a field's identity, by which a run's plan finds the current records."""
    return short_hash([options_hash(field), stats_hash(field)])


def old_signature(field: SurveyField, folder: Path) -> str:
    """Return the hash that named a field's record and checkpoint in releases up to 0.4."""

    def identify(spec: str | Path) -> list[Any]:
        path, extension = split_extension(spec)
        return [
            os.path.relpath(os.path.realpath(path), os.path.realpath(folder)),
            extension,
            size_and_mtime(path),
        ]

    chosen = given(field.options.reading) | given(field.options.settings)
    chosen |= {name: identify(chosen[name]) for name in ("grid", "unchopped") if name in chosen}
    return short_hash([[*map(identify, field.inputs)], chosen])


def short_hash(value: Any) -> str:
    """Hash anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def _old_hash(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:20]


def _old_files(field: SurveyField) -> list[Path]:
    return [input_path(spec) for spec in (*field.inputs, field.options.settings.unchopped) if spec]


def _digest(path: Path) -> str:
    try:
        return content_hash(path)
    except (OSError, ValueError):
        return ""


def _times_observed(field: SurveyField) -> list[str]:
    with suppress(InputError):
        return observation_times(field.headers())
    return []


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
