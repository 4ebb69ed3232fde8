"""Reading the frames that a caller gives as files or as objects in memory, and getting them to workers."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np

from ..core.box import Box
from ..core.errors import usage_error, writing
from ..core.frame import Frame, Pixels
from ..core.limits import check_frame_count
from ..execution.runner import Runner
from ..frames.examination import unknown_scale
from ..frames.instruments.exposures import nod_count
from ..frames.observation import Observation, inspect_frames, load_observation, observe_arrays
from ..frames.report import FrameReport
from ..io.images import Image, array_image
from ..io.pixels import ZarrImage
from ..io.scratch import Piece, Store, TiledImage
from ..options.reading import ReadOptions
from .arguments import is_path, listed
from .running import scratch_folder

_LARGEST_CHUNK = 2048
"""The most pixels on a side of a chunk in which a Dask array is stored."""


def as_list(frames: Any) -> list[Any]:
    """Return one frame, a sequence of frames or a cube with a plane for each as a list of frames."""
    has_cards = hasattr(frames, "meta") or hasattr(frames, "header")
    is_cube = not has_cards and len(getattr(frames, "shape", ())) == 3
    return [frames[k] for k in range(frames.shape[0])] if is_cube else listed(frames)


def paths_in(frames: Sequence[Any]) -> list[str]:
    """Return the frames as names of files, or nothing if they are arrays."""
    paths = [os.fspath(frame) for frame in frames if is_path(frame)]
    if paths and len(paths) < len(frames):
        raise usage_error("give the frames as files or as arrays, not some of each")
    return paths


def with_wcs(image: Any) -> Any:
    """Return a Cutout2D as an NDData, which keeps its WCS, unit and mask, and anything else as it is."""
    if not _is_cutout(image):
        return image
    from astropy.nddata import NDData

    return NDData(image.data, wcs=image.wcs)


def _is_cutout(image: Any) -> bool:
    return hasattr(image, "slices_original")


def observation_of(frames: Sequence[Any], reading: ReadOptions, scratch: Path, runner: Runner) -> Observation:
    """Read the frames of one field, and put them on one grid."""
    paths = paths_in(frames)
    if paths:
        return load_observation(paths, reading, scratch)
    return observe_arrays(_images(frames, reading, scratch, runner), reading)


def reports_of(frames: Sequence[Any], reading: ReadOptions, runner: Runner) -> list[FrameReport]:
    """Return what each frame would be taken for. They need not be of one field."""
    with scratch_folder(None, runner) as scratch:
        paths = paths_in(frames)
        if paths:
            return inspect_frames(paths, reading, scratch)
        images = _images(frames, reading, scratch, runner)
        step = 2 * nod_count(reading) if reading.exposures else 1
        groups = [images[start : start + step] for start in range(0, len(images), step)]
        each = replace(reading, grid=None).for_each(len(groups))
        return [observe_arrays(*pair).reports[0] for pair in zip(groups, each, strict=True)]


def _images(frames: Sequence[Any], reading: ReadOptions, scratch: Path, runner: Runner) -> list[Image]:
    check_frame_count(len(frames))
    scale_is_open = reading.halved is None and not reading.exposures and reading.throw != ("none",)
    for k, frame in enumerate(frames, 1):
        # Cutout2D drops the header and a CCDData's unit, so a calibrated frame would pass for counts.
        if scale_is_open and _is_cutout(frame) and frame.wcs and not hasattr(frame.data, "unit"):
            raise unknown_scale(f"frame {k}", "is a Cutout2D, which has lost its header and its unit")
    return [
        array_image(
            _computed(frame, scratch / "inputs" / str(k), runner), f"frame {k}", reading.hdu, reading.plane
        )
        for k, frame in enumerate(map(with_wcs, frames), 1)
    ]


def _computed(frame: Any, path: Path, runner: Runner) -> Any:
    """Store a Dask array as a Zarr array at `path`, since tiles read each pixel more than once."""
    if not dask.is_dask_collection(frame):
        return frame
    import dask.array as da
    import zarr

    if frame.dtype.kind not in "buif" or np.isnan(frame.shape).any():
        raise usage_error("a Dask array must hold real numbers, in chunks of known size")
    values = da.ma.filled(frame.astype(np.result_type(frame.dtype, np.float32)), np.nan)
    values = values.rechunk(tuple(min(max(side, 1), _LARGEST_CHUNK) for side in frame.chunksize))
    with writing(path):
        target: Any = zarr.create_array(
            path, shape=values.shape, chunks=values.chunksize, dtype=values.dtype, compressors=None
        )
    da.store(values, target, lock=False, scheduler=runner.client or "threads")
    return ZarrImage(path)


def in_files(frame: Frame, store: Store) -> Frame:
    """Return a frame with its pixels in files, which keeps them out of a cluster's graph."""

    def stored(pixels: Pixels) -> Pixels:
        if isinstance(pixels, ZarrImage):
            return pixels
        box = Box.of(pixels.shape)
        image = np.asarray(pixels[box.slices])
        return TiledImage(box, [Piece(box, store.keep(image))], image.dtype)

    variance = None if frame.variance is None else stored(frame.variance)
    return replace(frame, pixels=stored(frame.pixels), variance=variance)
