"""The largest input that is accepted, which lies well above what observers bring, and the usable memory."""

from __future__ import annotations

import math
from functools import cache
from pathlib import Path

from .beams import NO_THROW, BeamPattern
from .errors import InputError, usage_error

MAX_SIDE = 500_000
"""The most pixels along one side of a frame or mosaic."""
MAX_FRAMES = 10_000
"""The most frames in one reconstruction."""
MAX_THROW = 2048.0
"""The longest chop or nod, in pixels."""
MIN_THROW = 0.01
"""The shortest chop or nod, in pixels."""
MAX_OFFSET = 12
"""The largest offset between two frames, in pixels, that the default method finds and corrects."""
MAX_RAW_SIDE = 4096
"""The most pixels along one side of a raw exposure, which is read whole."""
MAX_DETECTOR_SIDE = 2048
"""The largest camera's side in pixels. A larger frame is a mosaic, with no one readout or angle."""
MAX_HDUS = 20_000
"""The most extensions in a FITS file."""
MAX_CARDS = 100_000
"""The most cards in one header."""
MAX_FILE_CARDS = 500_000
"""The most cards in all of a file's headers, which a few kilobytes of gzip could make endless."""


def shape_text(shape: tuple[int, ...]) -> str:
    """Return a NumPy shape as messages give it, in the order of FITS axes: "640 × 480"."""
    return " × ".join(map(str, reversed(shape)))


def check_shape(name: str, shape: tuple[int, ...], most: int = MAX_SIDE) -> None:
    """Refuse a shape that is not that of one image, or that has over `most` pixels a side."""
    size = shape_text(shape)
    if len(shape) > 2:
        raise InputError(f"{name}: holds a cube of {size} pixels, not one image", code="not-an-image")
    if len(shape) < 2 or min(shape) < 2:
        raise InputError(
            f"{name}: holds {size or 1} pixels, which is not a two-dimensional image", code="not-an-image"
        )
    if max(shape) > most:
        raise InputError(f"{name}: {size} pixels is past the limit of {most} a side", code="past-limit")


def check_plane(name: str, plane: int, count: int) -> None:
    """Refuse a plane, counted from 1, that a cube of `count` planes does not have."""
    if plane > count:
        raise InputError(f"{name}: has no plane {plane}, but only {count}", code="no-such-plane")


def check_frame_count(count: int) -> None:
    if count == 0:
        raise usage_error("no frames were given")
    if count > MAX_FRAMES:
        raise InputError(
            f"{count} frames are past the limit of {MAX_FRAMES} in one reconstruction", code="past-limit"
        )


def pattern_fault(pattern: BeamPattern) -> str | None:
    """Return why a pattern cannot be used, or None. Only `NO_THROW` itself may have a throw of zero."""
    for what, offset in (("throw", pattern.chop), ("nod", pattern.nod)):
        if offset is None or pattern is NO_THROW:
            continue
        length = math.hypot(*offset)
        if length < MIN_THROW:
            return f"the {what} is zero, so the beams cancel and no sky is left"
        if not length <= MAX_THROW:
            return f"a {what} of {length:g} pixels is past the limit of {MAX_THROW:g}"
    return None


@cache
def machine_memory() -> int:
    """Return the bytes that this process may use, under a batch system's or container's limit too."""
    import psutil

    return min([psutil.virtual_memory().total, *_control_group_limits()])


def _control_group_limits() -> list[int]:
    # `distributed.system` reads only the root group's limit, and a batch job has a group of its own.
    limits = []
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, group = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"
            folder = Path("/sys/fs/cgroup", controller, group.lstrip("/"))
            files = [place / name for place in (folder, *folder.parents)]
            texts = [file.read_text().strip() for file in files if file.exists()]
            limits += [int(text) for text in texts if text.isdigit()]
    except OSError:
        pass
    return limits
