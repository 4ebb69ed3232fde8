"""`reconstruct`, `reconstruct_files` and `inspect`: the commands of one field, as functions."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import dask

from ..core.paths import input_path
from ..execution.progress import Watcher
from ..execution.reconstruction import Reconstruction
from ..execution.runner import Runner
from ..frames.unchopped import load_unchopped
from ..io.files import unchanged
from ..io.images import array_image
from ..io.scratch import Store
from ..options.declaration import options_of
from ..options.outputs import Outputs
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from ..pipeline.job import Job, run_job
from ..pipeline.summary import Summary
from .arguments import as_path, check_callback, is_path, option_groups
from .frames import as_list, in_files, observation_of, paths_in, reports_of, with_wcs
from .messages import errors_in_keywords, lists_options, reworded, warn
from .result import Result, make_result
from .running import runner_for, scratch_folder
from .signatures import File, FileOptions, InspectOptions, ReconstructOptions

if TYPE_CHECKING:
    from distributed import Client

    from .signatures import Throws


@lists_options(ReconstructOptions)
def reconstruct(
    frames: Any,
    throw: Throws | None = None,
    *,
    method: str = "joint",
    client: Client | None = None,
    progress: Watcher | None = None,
    **options: Unpack[ReconstructOptions],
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
    with errors_in_keywords():
        check_callback("progress", progress)
        given = as_list(frames)
        runner = runner_for(client)
        map_name: Any = options.get("unchopped")
        map_files = [os.fspath(map_name)] if is_path(map_name) else []
        map_image = None
        if map_name is not None and not map_files:
            map_image = array_image(with_wcs(map_name), "the map")
            map_name = map_image.name
        keywords = {"throw": throw, "method": method, **options, "unchopped": map_name}
        reading, settings, resources = _groups(keywords, given, runner)
        paths = paths_in(given)
        lazy = any(map(dask.is_dask_collection, given))
        with (
            scratch_folder(resources.scratch, runner, lasting=lazy) as scratch,
            unchanged(map(input_path, [*paths, *map_files])),
        ):
            observation = observation_of(given, reading, scratch, runner)
            placed = observation.frames
            if runner.remote and not paths:
                placed = [in_files(frame, Store(scratch / "inputs")) for frame in placed]
            unchopped = load_unchopped(observation, settings, scratch, map_image)
            reconstruction = Reconstruction(settings, resources, runner, scratch, None, progress, unchopped)
            solution = reconstruction.run(placed, observation.shape)
            result = make_result(observation, solution, settings, lazy=lazy)
    warn(result.problems)
    return result


@lists_options(FileOptions)
def reconstruct_files(
    frames: File | Sequence[File],
    output: File,
    *,
    overwrite: bool = False,
    plot: File | None = None,
    client: Client | None = None,
    progress: Watcher | None = None,
    **options: Unpack[FileOptions],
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
        given = as_list(frames)
        runner = runner_for(client)
        for frame in given:
            as_path("frames", frame)
        reading, settings, resources = _groups(options, given, runner)
        (outputs,) = option_groups({"overwrite": overwrite, "plot": plot}, Outputs)
        job = Job(
            tuple(paths_in(given)),
            as_path("output", output),
            reading,
            settings,
            resources,
            outputs.overwrite,
            outputs.plot,
        )
        summary = run_job(job, runner, progress)
    warn(summary.problems)
    return replace(summary, problems=list(map(reworded, summary.problems)))


@lists_options(InspectOptions)
def inspect(frames: Any, **options: Unpack[InspectOptions]) -> list[dict[str, Any]]:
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
        (reading,) = option_groups(options, ReadOptions)
        return [report.as_json() for report in reports_of(as_list(frames), reading, runner_for(None))]


def _groups(options: Mapping[str, Any], frames: list[Any], runner: Runner) -> list[Any]:
    """Return the reading, settings and resources. A Quantity is converted to the unit of the frames."""

    def units() -> list[str]:
        (reading,) = option_groups({name: options.get(name) for name in options_of(ReadOptions)}, ReadOptions)
        return [report.unit for report in reports_of(frames, reading, runner)]

    return option_groups(options, ReadOptions, Settings, Resources, units=units)
