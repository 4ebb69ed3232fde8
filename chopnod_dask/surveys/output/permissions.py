"""Keeping the files that show a sky's pixels as private as that sky."""

from __future__ import annotations

import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...io.atomic import replacing

UNRESTRICTED = 0o777


def allowed_by(sky: Path) -> int:
    """Return the permissions that a file with this sky's pixels may have. A missing sky forbids nothing."""
    try:
        return stat.S_IMODE(sky.stat().st_mode) | stat.S_IRWXU
    except OSError:
        return UNRESTRICTED


def restrict(path: Path, allowed: int) -> None:
    """Take from a file the permissions that are not `allowed`."""
    # The file may be missing or a colleague's, and some file systems have no modes.
    with suppress(OSError):
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode & ~allowed:
            path.chmod(mode & allowed)


@contextmanager
def replacing_restricted(path: Path, allowed: int) -> Iterator[Path]:
    """Do as `replacing` does, with a file that never has more than the `allowed` permissions."""
    restrict(path, allowed)
    with replacing(path) as draft:
        yield draft
        restrict(draft, allowed)
