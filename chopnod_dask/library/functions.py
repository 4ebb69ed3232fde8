"""The commands as functions. Their options are the commands' flags, spelled with underscores."""

from __future__ import annotations

import atexit
import os
import secrets
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import dask
import numpy as np
from numpy.typing import ArrayLike

from ..core.box import Box
from ..core.errors import ChopNodWarning
from ..core.frame import Array, read_box
from ..files.arrays import array_image
from ..graph.progress import Watcher
from ..graph.reconstruction import Reconstruction
from ..graph.runner import Runner
from ..graph.store import Store
from ..options.declaration import options_of
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from ..options.simulation import NoiseModel
from ..pipeline.job import Job, run_job
from ..pipeline.observation import Observation, load_observation, observe_arrays
from ..pipeline.record import sky_header
from ..pipeline.simulation import observe
from ..pipeline.summary import Summary
from .arrays import as_dask_array, as_list, as_numpy_array, compute_once, paths_in, shelved
from .result import Result

if TYPE_CHECKING:
    from distributed import Client

Throws = tuple[float, float] | Sequence[tuple[float, float]]
"""(dx, dy) in pixels, with dx along a row: one for all frames, or one for each."""
File = str | os.PathLike[str]


class Simulation(NamedTuple):
    frames: list[Array]
    truth: Array
    """The sky on the frames' grid."""
    snr: list[float]
    """Of each frame, in decibels."""


def reconstruct(
    frames: Any,
    throw: Throws | None = None,
    *,
    method: str = "joint",
    client: Client | None = None,
    progress: Watcher | None = None,
    **options: Any,
) -> Result:
    """Recover the sky from one frame or several: NumPy or Dask arrays, CCDData, or names of files.

    Without `throw`, it is taken from each frame's header or measured from its pixels. The work runs on
    `client`, else on Dask's current client, else on threads. `options` are the flags of
    `chopnod reconstruct` about frames, the method and tiles, such as `iterations=30`.
    """
    if refused := options.keys() & {"checkpoint", "checkpoint_every"}:
        raise TypeError(f"{min(refused)!r} is an option of reconstruct_files only")
    reading, settings, resources = _sorted(
        {"throw": throw, "method": method, **options}, ReadOptions, Settings, Resources
    )
    given, runner = as_list(frames), _runner(client)
    lazy = any(map(dask.is_dask_collection, given))
    with _scratch(resources.scratch, runner, lasting=lazy) as scratch:
        observation = _observe(given, reading, scratch, runner)
        placed = observation.frames
        if runner.remote and not paths_in(given):
            placed = [shelved(frame, Store(scratch / "inputs")) for frame in placed]
        solution = Reconstruction(settings, resources, runner, scratch, None, progress).run(
            placed, observation.shape
        )
        image = as_dask_array if lazy else as_numpy_array
        result = Result(
            sky=image(solution.sky),
            error=image(solution.error) if solution.error else None,
            margin=image(solution.margin) if solution.margin else None,
            coverage=image(solution.coverage),
            residuals=[image(residual) for residual in solution.residuals],
            history=solution.history,
            header=sky_header(observation, solution, settings),
            frames=[report.as_json() for report in observation.reports],
            chi2=solution.chi2,
            choices=solution.plan.method.choices(),
            warnings=[*observation.warnings, *solution.warnings],
        )
    _warn(result.warnings)
    return result


def reconstruct_files(
    frames: File | Sequence[File],
    output: File,
    *,
    overwrite: bool = False,
    plot: File | None = None,
    client: Client | None = None,
    progress: Watcher | None = None,
    **options: Any,
) -> Summary:
    """Do what `chopnod reconstruct` does: from files of any size to a file, with checkpoints."""
    reading, settings, resources = _sorted(options, ReadOptions, Settings, Resources)
    inputs, picture = tuple(map(os.fspath, as_list(frames))), None if plot is None else Path(plot)
    job = Job(inputs, Path(output), reading, settings, resources, overwrite, picture)
    summary = run_job(job, _runner(client), progress)
    _warn(summary.warnings)
    return summary


def inspect(frames: Any, **options: Any) -> list[dict[str, Any]]:
    """What `reconstruct` would find in these frames, as `chopnod inspect --json` gives it."""
    (reading,), runner = _sorted(options, ReadOptions), _runner(None)
    with _scratch(None, runner, lasting=False) as scratch:
        return [report.as_json() for report in _observe(as_list(frames), reading, scratch, runner).reports]


def simulate(
    sky: ArrayLike,
    throw: Throws,
    *,
    nod: Throws | str | None = None,
    sigma1: float = 0.0,
    sigma2: float = 0.0,
    seed: int = 0,
) -> Simulation:
    """Chop and nod a sky, once for each throw. Each exposure gets noise of variance σ₁² + σ₂u.

    The frames are smaller than the sky by the largest throw on each side, so that their beams see real sky.
    """
    reading, noise = _sorted(
        {"throw": throw, "nod": nod, "sigma1": sigma1, "sigma2": sigma2, "seed": seed},
        ReadOptions,
        NoiseModel,
    )
    pixels = array_image(sky, "the sky").pixels
    whole = Box.of(pixels.shape)
    simulated = observe(read_box(pixels, whole, whole, np.float64), reading, noise, "the sky")
    return Simulation(
        [f.pixels for f in simulated.frames], simulated.truth, [f.snr for f in simulated.frames]
    )


def _sorted(options: dict[str, Any], *groups: type) -> list[Any]:
    """An instance of each group of options, from keywords that belong to any of them."""
    known = {name: option for group in groups for name, option in options_of(group).items()}
    if unknown := options.keys() - known.keys():
        raise TypeError(f"there is no option {min(unknown)!r}; there are {', '.join(sorted(known))}")
    values = {name: known[name].plain(value) for name, value in options.items() if value is not None}
    return [group(**{name: values[name] for name in values.keys() & options_of(group)}) for group in groups]


def _observe(given: list[Any], reading: ReadOptions, scratch: Path, runner: Runner) -> Observation:
    if paths := paths_in(given):
        return load_observation(paths, reading, scratch)
    arrays = [compute_once(frame, scratch / "inputs" / str(k), runner) for k, frame in enumerate(given)]
    return observe_arrays(arrays, reading)


def _runner(client: Client | None) -> Runner:
    # Whoever has a client has imported distributed, and others need not wait for it.
    if client is not None or (distributed := sys.modules.get("distributed")) is None:
        return Runner(client)
    with suppress(ValueError):
        distributed.get_worker()
        # A task that waited for tasks of its own could take the last free thread.
        return Runner(threads=1)
    try:
        return Runner(distributed.Client.current())
    except ValueError:
        return Runner()


@contextmanager
def _scratch(parent: Path | None, runner: Runner, *, lasting: bool) -> Iterator[Path]:
    """A folder that goes when the block ends; or, if `lasting` and all went well, when Python does."""
    # Workers on other hosts are far more likely to see the current folder than our temporary one.
    default = Path.cwd() if runner.remote and os.access(Path.cwd(), os.W_OK) else Path(tempfile.gettempdir())
    folder, kept = (parent or default).absolute() / f".chopnod-{secrets.token_hex(6)}.scratch", False
    try:
        yield folder
        kept = lasting
    finally:
        shutil.rmtree(folder / "inputs" if kept else folder, ignore_errors=True)
    if kept:
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, ChopNodWarning, stacklevel=3)
