"""One field of a survey: its frames, its options, and what it is known by on disk."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..files.images import open_input
from ..files.keywords import Keywords
from ..files.names import input_path, split_extension
from ..files.stamp import digest, mark, stamp
from ..options.declaration import given
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings

_LONGEST_STEM = 160
"""Bytes. File systems allow 255, and drafts and checkpoints lengthen a name."""


@dataclass(frozen=True)
class Options:
    """What the command line says for all fields, or a manifest for one."""

    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    settings: Settings = dataclasses.field(default_factory=Settings)
    resources: Resources = dataclasses.field(default_factory=Resources)

    def absolute(self) -> Options:
        """The same with no relative path, since workers may run in another folder."""
        return Options(*map(_with_absolute_paths, (self.reading, self.settings, self.resources)))


@dataclass(frozen=True)
class Field:
    name: str
    inputs: tuple[str, ...]
    """Absolute paths, each with an optional [HDU]."""
    options: Options
    fault: str | None = None
    """Why it cannot be reconstructed, where that is known from the start."""
    throws_from: str = ""
    """The file that gives it throws, if one does and not the command line."""

    @property
    def stem(self) -> str:
        """The name, where a file can have it; else a tame likeness of it that no other name shares."""
        tame = re.sub(r"^\.|[/\\\x00-\x1f\x7f]", "_", self.name)
        tame = os.fsencode(tame)[:_LONGEST_STEM].decode(errors="ignore")
        if tame == self.name:
            return tame
        return f"{tame}-{hashlib.sha256(os.fsencode(self.name)).hexdigest()[:8]}"

    def signature(self, folder: Path) -> str:
        """Changes when the pixels might. It survives a move of the inputs and `folder` together."""
        base = os.path.realpath(folder)

        def identify(spec: str | Path) -> list[Any]:
            path, extension = split_extension(spec)
            return [os.path.relpath(os.path.realpath(path), base), extension, stamp(path)]

        # Defaults are left out, so that an option added by a later release changes nothing.
        chosen = given(self.options.reading) | given(self.options.settings)
        if self.options.reading.grid:
            chosen["grid"] = identify(self.options.reading.grid)
        if self.options.settings.unchopped:
            chosen["unchopped"] = identify(self.options.settings.unchopped)
        text = json.dumps([[*map(identify, self.inputs)], chosen], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]

    @property
    def files(self) -> list[Path]:
        """Its frames, and its unchopped map."""
        return [
            input_path(str(spec)) for spec in filter(None, [*self.inputs, self.options.settings.unchopped])
        ]

    def marks(self) -> str:
        """While these stay the same, so do its `contents`, which the signature alone does not prove."""
        return _brief(map(mark, self.files))

    def contents(self) -> str:
        """A digest of every byte of its files; empty if one cannot be read."""
        try:
            return _brief(map(digest, self.files))
        except (OSError, ValueError):
            return ""

    def headers(self) -> list[Keywords]:
        """Of each file: the primary header, with the image's."""
        return [open_input(spec, None, self.options.reading.hdu).image_keywords() for spec in self.inputs]


def _brief(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:20]


def _with_absolute_paths(group: Any) -> Any:
    paths = {name: value.absolute() for name, value in vars(group).items() if isinstance(value, Path)}
    return dataclasses.replace(group, **paths)
