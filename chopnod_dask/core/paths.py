"""Paths as users give them, which may be addresses, loops of links or out of their reach."""

from __future__ import annotations

import os
import re
from pathlib import Path

from .errors import InputError


def real_path(path: Path) -> Path:
    """Like `Path.resolve`, which raises where links form a loop."""
    return Path(os.path.realpath(path))


def check_local(path: Path) -> None:
    """Refuse the likes of s3://bucket/sky.zarr and host:/data, which would make a local folder `s3:`.

    A path may have been joined to another folder since it was typed, so each of its parts is looked at.
    """
    for folder in reversed(path.parents):
        typed_first = len(folder.parts) == 1 or not os.path.isdir(folder)
        if re.fullmatch(r"\S+:", folder.name) and (typed_first or folder.parent == Path.cwd()):
            address = f"{folder.name}//{path.relative_to(folder)}"
            raise InputError(
                f"{address}: is an address; only files and folders that are mounted here can be used",
                code="remote-path",
            )
