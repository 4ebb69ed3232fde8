"""`reconstruct`, `reconstruct_files` and `inspect`: the commands of one field, as functions."""

from __future__ import annotations

import atexit
import os
import shutil
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

import dask
import numpy as np

from ..core.box import Box
from ..core.errors import InputError, usage_error, writing
from ..core.frame import Frame, Pixels
from ..core.limits import check_frame_count
from ..core.paths import input_path
from ..execution.progress import Watcher
from ..execution.reconstruction import Reconstruction
from ..execution.runner import Runner
from ..frames.examination import unknown_scale
from ..frames.instruments.exposures import nod_count
from ..frames.observation import inspect_frames, load_observation, observe_arrays
from ..frames.report import FrameReport
from ..frames.unchopped import load_unchopped
from ..io.fingerprints import unchanged
from ..io.images import Image
from ..io.pixels import ZarrImage
from ..io.scratch import Piece, Store, TiledImage
from ..options.declaration import from_values, options_of
from ..options.outputs import Outputs
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from ..pipeline.job import Job, run_job
from ..pipeline.summary import Summary
from .arguments import as_path, check_callback, given_keywords, is_path, listed, runner_for, scratch_folder
from .images import image_of, is_cutout
from .keywords import (
    FIELD_GROUPS,
    File,
    FileKeywords,
    InspectKeywords,
    ReconstructKeywords,
    errors_in_keywords,
    lists_options,
    reworded,
    warn,
)
from .result import Result, make_result

if TYPE_CHECKING:
    from distributed import Client

    from .keywords import Throws

_LARGEST_CHUNK = 2048
"""The most pixels on a side of a chunk in which a Dask array is stored."""


@lists_options(ReconstructKeywords, *FIELD_GROUPS)
def reconstruct(
    frames: Any,
    throw: Throws | None = None,
    *,
    method: str = "joint",
    scratch: File | None = None,
    client: Client | None = None,
    progress: Watcher | None = None,
    **options: Unpack[ReconstructKeywords],
) -> Result:
    """Recover the sky from the chopped and nodded frames of one field.

    Parameters
    ----------
    frames : array, Quantity, CCDData, HDU, HDUList, path-like, or a list of such
        One frame or several; a three-dimensional array has a frame in each plane. Arrays may be masked,
        or Dask arrays. NaN marks missing data. Any WCS, unit, mask, errors and keywords are used.
    throw : (dx, dy), 'none' or a list of such, optional
        The chop throw in pixels, with dx along a row: one for all frames, or one for each. By default it
        is taken from each frame's header, or else measured from its pixels. 'none' is for a frame with no
        negative beams, which is taken at its own flux scale.
    method : {'joint', 'landweber', 'lavrentiev', 'cg', 'fourier', 'framelet'}, optional
        The method of reconstruction. The default needs no tuning, and is the only one that makes mosaics.
    scratch : path-like, optional
        A folder for working files. The default is a temporary one, or on a cluster the current folder.
    client : distributed.Client, optional
        The cluster on which to run. The default is Dask's current client, or else threads of this process.
    progress : callable, optional
        A function that is called with a `Progress` every few seconds.
    **options
        See Other Parameters. None stands for an option's default.

    Returns
    -------
    Result
        The sky, in the first frame's unit, with the residuals and the `problems`. Its images are Dask
        arrays if any frame was one.

    Raises
    ------
    InputError
        If a frame or an option cannot be used.
    RunError
        If the work fails, as on a full disk.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import reconstruct, simulate
    >>> sky = np.pad([[100.0]], 30)
    >>> frames, truth, _ = simulate(sky, [(9, 0), (0, 7)])
    >>> result = reconstruct(frames, [(9, 0), (0, 7)], method="cg")
    >>> round(result.sky.max(), -1) == truth.max()
    np.True_
    """
    refused = options.keys() & {"checkpoint", "checkpoint_every"}
    if refused:
        raise TypeError(f"{min(refused)!r} is an option of reconstruct_files only")
    with errors_in_keywords(), ExitStack() as stack:
        check_callback("progress", progress)
        given = _listed_frames(frames)
        runner = runner_for(client)
        map_name: Any = options.get("unchopped")
        map_files = [map_name] if is_path(map_name) else []
        map_image = None
        if map_name is not None and not map_files:
            map_image = image_of(map_name, "the map")
            map_name = map_image.name
        keywords = {"throw": throw, "method": method, "scratch": scratch, **options, "unchopped": map_name}
        values = _values(keywords, given, runner)
        reading, settings = from_values(ReadOptions, values), from_values(Settings, values)
        resources = from_values(Resources, values)
        paths = _paths_in(given)
        lazy = any(map(dask.is_dask_collection, given))
        # A run may remove and remake its own folder, which would then no longer be private.
        folder = stack.enter_context(scratch_folder(resources.scratch, runner)) / "files"
        inputs = folder / "inputs"
        with unchanged(map(input_path, [*paths, *map_files])):
            if paths:
                observation = load_observation(paths, reading, folder)
            else:
                observation = observe_arrays(_images(given, reading, inputs, runner), reading)
            placed = observation.frames
            if runner.remote and not paths:
                placed = [_in_files(frame, Store(inputs)) for frame in placed]
            unchopped = load_unchopped(observation, settings, folder, map_image)
            reconstruction = Reconstruction(settings, resources, runner, folder, None, progress, unchopped)
            solution = reconstruction.run(placed, observation.shape)
            result = make_result(observation, solution, settings, lazy=lazy)
        if lazy:
            # The result's arrays read the working files, which must last until Python exits.
            shutil.rmtree(inputs, ignore_errors=True)
            atexit.register(stack.pop_all().close)
    warn(result.problems)
    return result


@lists_options(FileKeywords, *FIELD_GROUPS)
def reconstruct_files(
    frames: File | Sequence[File],
    output: File,
    *,
    overwrite: bool = False,
    plot: File | None = None,
    client: Client | None = None,
    progress: Watcher | None = None,
    **options: Unpack[FileKeywords],
) -> Summary:
    """Do what `chopnod reconstruct` does: from files of any size to a file, with checkpoints.

    Parameters
    ----------
    frames : path-like or a list of such
        FITS files or Zarr stores of one field. `frame.fits[SCI]` names an extension.
    output : path-like
        The FITS file to write, or a Zarr group if it ends in `.zarr`.
    overwrite : bool, optional
        Whether outputs that exist may be replaced. An input never is.
    plot : path-like, optional
        A PNG file in which to draw the data, sky, residual and convergence.
    client : distributed.Client, optional
        The cluster on which to run. The default is Dask's current client, or else threads of this process.
    progress : callable, optional
        A function that is called with a `Progress` every few seconds.
    **options
        See Other Parameters. None stands for an option's default.

    Returns
    -------
    Summary
        What was done, as the command prints it.

    Raises
    ------
    InputError
        If a file or an option cannot be used.
    RunError
        If the work fails, as on a full disk. The same call then resumes from the last checkpoint.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from chopnod_dask import reconstruct_files, simulate
    >>> fits.writeto("frame.fits", simulate(np.pad([[100.0]], 30), (9, 0)).frames[0])
    >>> reconstruct_files("frame.fits", "sky.fits", throw=(9, 0), method="cg").shape
    (61, 43)
    """
    with errors_in_keywords():
        check_callback("progress", progress)
        given = _listed_frames(frames)
        runner = runner_for(client)
        for frame in given:
            as_path("frames", frame)
        values = _values(options, given, runner)
        values |= given_keywords({"overwrite": overwrite, "plot": plot}, Outputs)
        job = Job.of(_paths_in(given), as_path("output", output), values)
        summary = run_job(job, runner, progress)
    warn(summary.problems)
    return replace(summary, problems=list(map(reworded, summary.problems)))


@lists_options(InspectKeywords, ReadOptions)
def inspect(frames: Any, **options: Unpack[InspectKeywords]) -> list[dict[str, Any]]:
    """Tell what `reconstruct` would make of each frame, as `chopnod inspect --json` does.

    Parameters
    ----------
    frames : array, Quantity, CCDData, HDU, HDUList, path-like, or a list of such
        One frame or several, in any form that `reconstruct` takes. They need not be of one field.
    **options
        See Other Parameters. None stands for an option's default.

    Returns
    -------
    list of dict
        An entry for each frame. "throw" and "nod" are [dx, dy] in pixels, and "throw_from" says where they
        came from; both are None for a frame with no negative beams. "confirmed" is whether the pixels
        show those beams. Among the other keys are "name", "shape", "unit", "halved" and "warnings".

    Raises
    ------
    InputError
        If a frame cannot be used, or shows no throw and has none in its header.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from chopnod_dask import inspect
    >>> hdu = fits.PrimaryHDU(np.eye(40), fits.Header({"CHOPDX": 9, "CHOPDY": 0}))
    >>> inspect(hdu)[0]["throw"]
    [9.0, 0.0]
    """
    with errors_in_keywords():
        return [report.as_json() for report in _reports(_listed_frames(frames), options, runner_for(None))]


def _values(options: Mapping[str, Any], frames: list[Any], runner: Runner) -> dict[str, Any]:
    """Return the values of the options that were given, with any Quantity in the unit of the frames."""

    def units() -> list[str]:
        reading = {name: options.get(name) for name in options_of(ReadOptions)}
        return [report.unit for report in _reports(frames, reading, runner)]

    return given_keywords(options, *FIELD_GROUPS, units=units)


def _listed_frames(frames: Any) -> list[Any]:
    """Return one frame, a sequence of frames or a cube with a plane for each as a list of frames."""
    has_cards = hasattr(frames, "meta") or hasattr(frames, "header")
    is_cube = not has_cards and len(getattr(frames, "shape", ())) == 3
    return [frames[k] for k in range(frames.shape[0])] if is_cube else listed(frames)


def _paths_in(frames: Sequence[Any]) -> list[str]:
    """Return the frames as names of files, or nothing if they are arrays."""
    paths = [os.fspath(frame) for frame in frames if is_path(frame)]
    if paths and len(paths) < len(frames):
        raise usage_error("give the frames as files or as arrays, not some of each")
    return paths


def _reports(frames: Sequence[Any], options: Mapping[str, Any], runner: Runner) -> list[FrameReport]:
    """Return what each frame would be taken for. They need not be of one field."""
    reading = ReadOptions(**given_keywords(options, ReadOptions))
    with scratch_folder(None, runner) as scratch:
        paths = _paths_in(frames)
        if paths:
            reports = []
            for result in inspect_frames(paths, reading, scratch):
                if isinstance(result, InputError):
                    raise result
                reports.append(result)
            return reports
        images = _images(frames, reading, scratch, runner)
        step = 2 * nod_count(reading) if reading.exposures else 1
        groups = [images[start : start + step] for start in range(0, len(images), step)]
        each = replace(reading, grid=None).for_each(len(groups))
        return [observe_arrays(*pair).reports[0] for pair in zip(groups, each, strict=True)]


def _images(frames: Sequence[Any], reading: ReadOptions, folder: Path, runner: Runner) -> list[Image]:
    """Return frames in memory as images. Those that are Dask arrays are stored in `folder`."""
    check_frame_count(len(frames))
    scale_is_open = reading.halved is None and not reading.exposures and reading.throw != ("none",)
    for k, frame in enumerate(frames, 1):
        # Cutout2D drops the header and a CCDData's unit, so a calibrated frame would pass for counts.
        if scale_is_open and is_cutout(frame) and frame.wcs and not hasattr(frame.data, "unit"):
            raise unknown_scale(f"frame {k}", "is a Cutout2D, which has lost its header and its unit")
    return [
        image_of(_computed(frame, folder / str(k), runner), f"frame {k}", reading.hdu, reading.plane)
        for k, frame in enumerate(frames, 1)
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


def _in_files(frame: Frame, store: Store) -> Frame:
    """Return a frame with its pixels in files, which keeps them out of a cluster's graph."""

    def stored(pixels: Pixels) -> Pixels:
        if isinstance(pixels, ZarrImage):
            return pixels
        box = Box.of(pixels.shape)
        image = np.asarray(pixels[box.slices])
        return TiledImage(box, [Piece(box, store.keep(image))], image.dtype)

    variance = None if frame.variance is None else stored(frame.variance)
    return replace(frame, pixels=stored(frame.pixels), variance=variance)
