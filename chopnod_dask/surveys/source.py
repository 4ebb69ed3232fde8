"""The fields of a survey, from a folder or a manifest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from ..core.errors import InputError, reading, usage_error
from ..core.paths import check_local
from ..core.problems import Problem
from ..io.names import FRAME_SUFFIXES
from .field import Field, Options
from .manifest import read_manifest
from .scan import scan_folder


def find_fields(
    source: Path, options: Options, group_by: Sequence[str], warn: Callable[[Problem], object]
) -> list[Field]:
    """Each entry of `group_by` is a header keyword, or several with commas between them."""
    check_local(source)
    keywords = [word.strip() for entry in group_by for word in entry.split(",")]
    with reading(source):
        if not source.exists():
            raise InputError("no such folder or manifest", code="unreadable-file", file=source)
    if source.name.lower().endswith(FRAME_SUFFIXES):
        raise usage_error(
            f"{source}: a survey takes a folder or a manifest; for frames use chopnod reconstruct"
        )
    if source.is_dir():
        return scan_folder(source, options.absolute(), keywords)
    if keywords:
        raise usage_error(f"{source}: --group-by is for a folder; a manifest groups by its field column")
    return read_manifest(source, options.absolute(), warn)
