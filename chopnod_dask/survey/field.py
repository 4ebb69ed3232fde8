"""One field of a survey: its frames, its options, and what it is known by on disk."""

from __future__ import annotations

import dataclasses
import hashlib
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..files.names import split_extension
from ..files.stamp import stamp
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
        text = json.dumps([[*map(identify, self.inputs)], chosen], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def _with_absolute_paths(group: Any) -> Any:
    paths = {name: value.absolute() for name, value in vars(group).items() if isinstance(value, Path)}
    return dataclasses.replace(group, **paths)
