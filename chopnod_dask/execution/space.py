"""Refusing work that the disks cannot hold, before it starts."""

from __future__ import annotations

import shutil
from pathlib import Path

from dask.utils import format_bytes

from ..core.box import Shape
from ..core.errors import InputError


def check_space(
    shape: Shape, scratch: Path, scratch_bytes: int, output: Path | None, output_bytes: int
) -> None:
    """Raise unless there is room for so many bytes of working files and of output, on one disk or on two."""
    needs = [(scratch, scratch_bytes, "working files", "--scratch")]
    if output is not None:
        needs.append((output, output_bytes, "the output", "-o"))
    disks: dict[int, list[tuple[Path, int, str, str]]] = {}
    for path, size, purpose, flag in needs:
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if size:
            disks.setdefault(folder.stat().st_dev, []).append((folder, size, purpose, flag))
    for shares in disks.values():
        folders, sizes, purposes, flags = zip(*shares, strict=True)
        usage = shutil.disk_usage(folders[0])
        # Some network and FUSE file systems report a size of zero.
        if usage.total and sum(sizes) > usage.free:
            raise InputError(
                f"a grid of {shape[1]} × {shape[0]} px needs about {format_bytes(sum(sizes))} here for "
                f"{' and '.join(purposes)}, but only {format_bytes(usage.free)} are free",
                f"point {' and '.join(flags)} to a larger disk, or use a smaller grid",
                code="no-space",
                file=folders[0],
                needed=int(sum(sizes)),
                free=usage.free,
            )
