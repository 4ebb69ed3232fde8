"""Reading the frames that a caller gives, whether as files or as objects in memory."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import usage_error
from ..core.limits import check_frame_count
from ..execution.runner import Runner
from ..frames.inspection import FrameReport
from ..frames.instruments.exposures import nod_count
from ..frames.observation import Observation, inspect_frames, load_observation, observe_arrays
from ..io.arrays import array_image
from ..io.images import Image
from ..options.reading import ReadOptions
from .arrays import compute_once, with_wcs
from .running import scratch_folder


def as_list(frames: Any) -> list[Any]:
    """One frame, a sequence of frames or a cube with a plane for each, as a list."""
    # An HDUList is a list too, but of the parts of one frame.
    if isinstance(frames, list | tuple) and not hasattr(frames, "index_of"):
        return list(frames)
    has_cards = hasattr(frames, "meta") or hasattr(frames, "header")
    is_cube = not has_cards and len(getattr(frames, "shape", ())) == 3
    return [frames[k] for k in range(frames.shape[0])] if is_cube else [frames]


def paths_in(frames: Sequence[Any]) -> list[str]:
    """The frames as names of files, or nothing if they are arrays."""
    paths = [os.fspath(frame) for frame in frames if isinstance(frame, str | os.PathLike)]
    if paths and len(paths) < len(frames):
        raise usage_error("give the frames as files or as arrays, not some of each")
    return paths


def map_of(given: Any) -> tuple[Image | None, Any]:
    """An unchopped map that is not a file, as an image; and what the settings call the map."""
    if given is None or isinstance(given, str | os.PathLike):
        return None, given
    return array_image(with_wcs(given), "the map"), "the map"


def observation_of(frames: Sequence[Any], reading: ReadOptions, scratch: Path, runner: Runner) -> Observation:
    if paths := paths_in(frames):
        return load_observation(paths, reading, scratch)
    return observe_arrays(_images(frames, reading, scratch, runner), reading)


def reports_of(frames: Sequence[Any], reading: ReadOptions, runner: Runner) -> list[FrameReport]:
    """What each frame would be taken for. They need not be of one field."""
    with scratch_folder(None, runner) as scratch:
        if paths := paths_in(frames):
            return inspect_frames(paths, reading, scratch)
        images = _images(frames, reading, scratch, runner)
        step = 2 * nod_count(reading) if reading.exposures else 1
        groups = [images[start : start + step] for start in range(0, len(images), step)]
        each = replace(reading, grid=None).for_each(len(groups))
        return [observe_arrays(*pair).reports[0] for pair in zip(groups, each, strict=True)]


def _images(frames: Sequence[Any], reading: ReadOptions, scratch: Path, runner: Runner) -> list[Image]:
    check_frame_count(len(frames))
    return [
        array_image(
            compute_once(frame, scratch / "inputs" / str(k), runner), f"frame {k}", reading.hdu, reading.plane
        )
        for k, frame in enumerate(map(with_wcs, frames), 1)
    ]
