"""One field of a survey: its frames, its options, and the name of its files."""

from __future__ import annotations

import dataclasses
import hashlib
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.paths import input_path
from ..core.problems import Problem
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings

if TYPE_CHECKING:
    from ..io.headers import Keywords

_LONGEST_STEM = 160
"""The most bytes of a field's name in a file's name. File systems allow 255, and drafts need some."""


@dataclass(frozen=True)
class Options:
    """The options of `reconstruct`, as the command line gives them to all fields or a table to one."""

    reading: ReadOptions = dataclasses.field(default_factory=ReadOptions)
    settings: Settings = dataclasses.field(default_factory=Settings)
    resources: Resources = dataclasses.field(default_factory=Resources)

    def changed(self, values: Mapping[str, Any]) -> Options:
        """Return these options with other values, each of which goes to the group that has its name."""
        groups: Any = self.reading, self.settings, self.resources
        own = [{name: values[name] for name in vars(group) if name in values} for group in groups]
        return Options(*(dataclasses.replace(group, **new) for group, new in zip(groups, own, strict=True)))

    def absolute(self) -> Options:
        """Return these options with no relative path, since workers may run in another folder."""
        values = vars(self.reading) | vars(self.settings) | vars(self.resources)
        return self.changed(
            {name: path.absolute() for name, path in values.items() if isinstance(path, Path)}
        )


@dataclass(frozen=True)
class SurveyField:
    """The frames that make one sky, with their options."""

    name: str
    inputs: tuple[str, ...]
    """The absolute paths of the frames, each with an optional [HDU]."""
    options: Options
    fault: Problem | None = None
    """The reason why the field cannot be reconstructed, where that is known from the start."""
    throws_from: str = ""
    """The name of the table that gives the field its throws, if one does."""

    @cached_property
    def stem(self) -> str:
        """The field's name if a file can have it, or else a similar name that a hash keeps unique."""
        safe = re.sub(r"^\.|[/\\\x00-\x1f\x7f]", "_", self.name)
        safe = os.fsencode(safe)[:_LONGEST_STEM].decode(errors="ignore")
        if safe == self.name:
            return safe
        return f"{safe}-{hashlib.sha256(os.fsencode(self.name)).hexdigest()[:8]}"

    @property
    def frame_files(self) -> list[Path]:
        return [input_path(spec) for spec in self.inputs]

    @property
    def files(self) -> list[Path]:
        """The files of the frames, and after them those of any unchopped map and grid."""
        others = self.options.settings.unchopped, self.options.reading.grid
        return [*self.frame_files, *(input_path(spec) for spec in others if spec)]

    def headers(self) -> list[Keywords]:
        """Read each frame's primary header, joined with that of its image."""
        from ..io.images import open_input  # `chopnod status` need not wait for NumPy.

        return [open_input(spec, None, self.options.reading.hdu).image_keywords() for spec in self.inputs]


def observation_times(headers: Iterable[Keywords]) -> list[str]:
    """Return the different times of observation that the headers give."""
    return sorted({header.text("DATE-OBS") or header.text("MJD-OBS") for header in headers} - {""})


def as_written(name: str) -> str:
    """Spell a name as our tables do, which escape those bytes of a file's name that are not UTF-8."""
    return name.encode(errors="backslashreplace").decode()
