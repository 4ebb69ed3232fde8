"""What a survey stores between runs: the plan of the latest run, and a record of each field.

The `Identity` of a sky is its options and the contents of its files. Reading every file at every run would be
slow, so a `signature` stands in for it while the files' sizes, times and inodes stay the same.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import InputError
from ..core.old_problems import old_failure, old_throws, old_warning
from ..core.paths import split_extension
from ..core.problems import Gravity, Problem
from ..io.fingerprints import content_hash, inode_key, size_and_mtime
from ..options.declaration import given
from ..version import __version__, is_older
from .field import SurveyField, observation_times

STATES = ("done", "failed", "pending")
FLAW_CODES = ("sky-repeats", "residual-feature")
"""The codes of the warnings that a survey draws from a finished sky and its residual."""


class Identity(NamedTuple):
    """The options and files from which a sky is made."""

    options: str
    """The field's `options_hash`."""
    stats: str
    """The field's `stats_hash`."""
    files: Sequence[Sequence[str]]
    """Each file's path from the survey's folder, and the hash of its bytes if it could be read."""
    frames: int
    """The number of the files that are frames. Any unchopped map and grid follow them."""
    observed: Sequence[str]
    """The times of observation that the frames' headers give."""

    @classmethod
    def of(cls, field: SurveyField, folder: Path) -> Identity:
        """Read all the files of a field whose sky goes into `folder`."""
        stats = stats_hash(field)
        files = [(_path_from(folder, path), _digest(path)) for path in field.files]
        observed = []
        with suppress(InputError):
            observed = observation_times(field.headers())
        return cls(options_hash(field), stats, files, len(field.inputs), observed)

    @property
    def digests(self) -> list[str]:
        return [digest for _, digest in self.files]

    @property
    def frame_paths(self) -> set[str]:
        return {path for path, _ in self.files[: self.frames]}

    def shares_a_frame(self, other: Identity) -> bool:
        """Tell whether the two fields have a frame with the same bytes."""
        return any(set(self.digests[: self.frames]) & set(other.digests[: other.frames]))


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
        return [_path_from(folder, path), extension, size_and_mtime(path)]

    chosen = given(field.options.reading) | given(field.options.settings)
    chosen |= {name: identify(chosen[name]) for name in ("grid", "unchopped") if name in chosen}
    return short_hash([[*map(identify, field.inputs)], chosen])


def old_contents(field: SurveyField, identity: Identity) -> str:
    """Return the hash that releases 0.3 and 0.4 kept of a field's bytes, which left out any grid."""
    digests = identity.digests[:-1] if field.options.reading.grid else identity.digests
    return hashlib.sha256(" ".join(digests).encode()).hexdigest()[:20]


def short_hash(value: Any) -> str:
    """Hash anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def _path_from(folder: Path, path: Path) -> str:
    """Return a path that stays the same when the file and the survey's folder are moved together."""
    return os.path.relpath(os.path.realpath(path), os.path.realpath(folder))


def _digest(path: Path) -> str:
    try:
        return content_hash(path)
    except (OSError, ValueError):
        return ""


class PlanEntry(NamedTuple):
    """One field in a survey's plan."""

    name: str
    stem: str
    signature: str
    source: str
    """The folder or manifest that listed the field, since one output folder may take several."""


class SurveyPlan(NamedTuple):
    """The latest run of a survey, with all the fields that the report lists."""

    run: str
    """A random name, by which this run's failures are told from earlier ones."""
    source: str
    """The folder or manifest that this run was given."""
    fields: list[PlanEntry]
    redo_older: bool = False
    command: str = ""
    """The shell command that runs the survey again."""
    stopped: str = ""
    """The reason why the run ended early, if it could still give one."""

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> SurveyPlan:
        """Read a plan of any format."""
        values = {name: stored[name] for name in cls._fields if name in stored}
        # The entries of format 1 have no source of their own.
        values["fields"] = [PlanEntry(*[*entry, stored["source"]][:4]) for entry in stored["fields"]]
        return cls(**values)


@dataclass(frozen=True, kw_only=True)
class FieldRecord:
    """How the latest work on one field ended, with all that the report shows of it."""

    field: str
    state: str
    signature: str
    version: str = __version__
    run: str = ""
    problems: tuple[Problem, ...] = ()
    """The one error of a failed field, or the warnings and notes of a finished one."""

    stamp: tuple[int, ...] = ()
    """The size and time of the sky's file when it was written, which show quickly that it is untouched."""
    digests: tuple[str, ...] = ()
    """The hashes of the skies that this survey made and so may replace, the latest first."""
    identity: Identity | None = None
    """The options and files from which the sky in the folder was made."""
    old_identity: tuple[str, str, str] | None = None
    """What releases up to 0.4 kept instead: an `old_signature`, a hash of inodes, and any `old_contents`."""
    candidates: str = ""
    """The key of the `ThrowCandidates` with which the sky was made, if it had no throw of its own."""

    target: str = ""
    """The header's OBJECT."""
    band: str = ""
    """The wavelength in words, or else the filter's name."""
    wavelength: float | None = None
    unit: str = ""
    frames: int = 0
    shape: tuple[int, ...] = ()
    method: str = ""
    iterations: int | None = None
    chi2: float | None = None
    echo: float | None = None
    """The correlation of the sky with itself one throw away."""
    leftover: float | None = None
    """The height of the residual's strongest feature, as a share of the frame's strongest."""
    seconds: float | None = None

    throws: tuple[Sequence[float], ...] = ()
    """The frames' throws, in their own pixels. The next two give them and their origins in words."""
    throw: str = ""
    throw_from: str = ""
    borrowed: bool = False
    """Whether a frame took the throw of another band."""
    throw_missing: bool = False
    """Whether a frame was reconstructed without a throw, because none was found."""

    thumbnail: str = ""
    """A small JPEG of the sky in base 64, as `data_thumbnail` is of the first frame."""
    data_thumbnail: str = ""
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
            values["identity"] = Identity(*values["identity"])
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
    def reasons(self) -> list[Problem]:
        """The error of a failed field, or else its warnings."""
        return [self.failure] if self.failure else self.warnings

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
