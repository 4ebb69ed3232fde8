"""The identity of a field's sky, which is its options and the contents of its files.

Reading every file at every run would be slow. So a record also keeps a hash of the files' sizes, times and
inodes, and they are read again only when that has changed.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ...core.errors import InputError
from ...core.paths import input_path, split_extension
from ...io.files import content_hash, inode_key, size_and_mtime
from ...options.declaration import given
from ..inputs.field import SurveyField
from ..inputs.pointing import observation_times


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
