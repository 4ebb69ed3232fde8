"""Getting a caller's arrays to the workers, and our images back as Dask arrays."""

from __future__ import annotations

import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.task_spec import Task

from ..core.box import Box
from ..core.errors import usage_error, writing
from ..core.frame import Frame, Pixels
from ..core.tiling import Tiling
from ..execution.runner import Runner
from ..io.pixels import ZarrImage
from ..io.scratch import Piece, Store, TiledImage

_CHUNK = 2048, 2048


def with_wcs(image: Any) -> Any:
    """A Cutout2D as an NDData, which is read with its WCS, unit and mask. Anything else is left as it is."""
    if not hasattr(image, "slices_original"):
        return image
    from astropy.nddata import NDData

    return NDData(image.data, wcs=image.wcs)


def compute_once(frame: Any, path: Path, runner: Runner) -> Any:
    """A Dask array as a Zarr array at `path`, since tiles read each pixel more than once."""
    if not dask.is_dask_collection(frame):
        return frame
    import dask.array as da
    import zarr

    if frame.dtype.kind not in "buif" or np.isnan(frame.shape).any():
        raise usage_error("a Dask array must hold real numbers, in chunks of known size")
    values = da.ma.filled(frame.astype(np.result_type(frame.dtype, np.float32)), np.nan)
    values = values.rechunk(tuple(min(max(side, 1), _CHUNK[0]) for side in frame.chunksize))
    with writing(path):
        target: Any = zarr.create_array(
            path, shape=values.shape, chunks=values.chunksize, dtype=values.dtype, compressors=None
        )
    da.store(values, target, lock=False, scheduler=runner.client or "threads")
    return ZarrImage(path)


def shelved(frame: Frame, store: Store) -> Frame:
    """A frame that is in memory, as files, which keeps its pixels out of a cluster's graph."""

    def shelve(pixels: Pixels) -> Pixels:
        if isinstance(pixels, ZarrImage):
            return pixels
        box = Box.of(pixels.shape)
        image = np.asarray(pixels[box.slices])
        return TiledImage(box, [Piece(box, store.keep(image))], image.dtype)

    variance = None if frame.variance is None else shelve(frame.variance)
    return replace(frame, pixels=shelve(frame.pixels), variance=variance)


def as_dask_array(image: TiledImage) -> Any:
    import dask.array as da

    name, tiling = f"chopnod-{uuid.uuid4().hex}", Tiling(image.box, _CHUNK, (0, 0))
    keys = [(name, *index) for index in np.ndindex(tiling.counts)]
    tasks = {
        key: Task(key, as_numpy_array, image.cropped(box))
        for key, box in zip(keys, tiling.cores, strict=True)
    }
    return da.Array(tasks, name, da.core.normalize_chunks(_CHUNK, image.shape), image.dtype)


def as_numpy_array(image: TiledImage) -> Any:
    return image[:, :]
