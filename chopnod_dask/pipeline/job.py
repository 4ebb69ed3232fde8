"""Reconstructing one field from files to a file, with its lock, its checkpoint and its scratch folder."""

from __future__ import annotations

import hashlib
import os
import shutil
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.paths import existing_parent, input_path, private_folder, real_path, split_extension
from ..core.problems import note_texts, warning_texts
from ..core.tiling import serial_map
from ..execution.checkpoint import Checkpoint
from ..execution.progress import Watcher
from ..execution.reconstruction import Reconstruction
from ..execution.runner import Capacity, Runner
from ..frames.observation import load_observation
from ..frames.pattern import Fallback
from ..frames.unchopped import load_unchopped
from ..io.files import check_distinct, check_not_input, check_output, discard_drafts
from ..io.fingerprints import size_and_mtime, unchanged
from ..io.lock import exclusive
from ..io.output import Product, write_fits, write_zarr
from ..options.declaration import from_values, given
from ..options.outputs import Outputs
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from .product import make_product
from .summary import Summary, summarise

_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".fz", ".zip")
_SCRATCH_LOCK = "lock"


@dataclass(frozen=True)
class Job:
    """Everything that is asked of one reconstruction. It can be sent to a worker."""

    inputs: tuple[str, ...]
    """The files of the frames, each with an optional [HDU]."""
    output: Path
    """The output is FITS, or Zarr if its name ends in .zarr."""
    reading: ReadOptions = field(default_factory=ReadOptions)
    settings: Settings = field(default_factory=Settings)
    resources: Resources = field(default_factory=Resources)
    overwrite: bool = False
    plot: Path | None = None
    fallbacks: tuple[Fallback, ...] = ()
    """Throws for a frame that has none. It takes the first that its pixels do not contradict."""

    @classmethod
    def of(cls, inputs: Iterable[str], output: Path, values: Mapping[str, Any]) -> Job:
        """Return the job for the values of the options that were given, which it checks."""
        outputs = from_values(Outputs, values).beside(output)
        reading = from_values(ReadOptions, values)
        settings = from_values(Settings, values)
        resources = from_values(Resources, values)
        return cls(tuple(inputs), output, reading, settings, resources, outputs.overwrite, outputs.plot)

    @property
    def checkpoint(self) -> Path:
        """The folder in which the fit is saved, so that a run that was stopped can go on."""
        return (self.resources.checkpoint or Path(f"{self.output}.checkpoint")).absolute()

    @property
    def scratch(self) -> Path:
        """The path from which each run's scratch folder is named. No other output has the same."""
        owner = hashlib.sha256(os.fsencode(real_path(self.output))).hexdigest()[:8]
        return (self.resources.scratch or self.output.parent).absolute() / f".chopnod-{owner}.scratch"

    @property
    def sources(self) -> list[Path]:
        """The files that the job reads: the frames, and any unchopped map and grid."""
        maps = [str(self.settings.unchopped)] if self.settings.unchopped else []
        return [*map(input_path, [*self.inputs, *maps]), *filter(None, [self.reading.grid])]

    @property
    def outputs(self) -> dict[str, Path | None]:
        """Everything that the job writes, under the names that messages use."""
        return {
            "the output": self.output,
            "the plot": self.plot,
            "the checkpoint's folder": self.checkpoint,
        }

    def check(self) -> None:
        """Refuse outputs that cannot or must not be written."""
        if self.output.suffix.lower() in _COMPRESSED_SUFFIXES:
            raise InputError(
                f"{self.output}: the output is plain FITS or Zarr; end it in .fits or .zarr",
                code="bad-output",
            )
        for path in filter(None, (self.output, self.plot)):
            check_output(path, self.sources, overwrite=self.overwrite)
        check_not_input(self.checkpoint, self.sources)
        check_not_input(self.scratch, self.sources)
        check_distinct(self.outputs)
        # Scratch may share its folder with the checkpoint, since each removes only what it made.
        check_distinct({"the output": self.output, "the plot": self.plot, "the scratch folder": self.scratch})


def run_job(job: Job, runner: Runner, progress: Watcher | None = None) -> Summary:
    """Reconstruct the field, from its checkpoint if there is one, and write its outputs.

    `load_observation` reads the frames, and settles their throws, their scales and their grid.
    `Reconstruction.run` fits the sky to them, and `make_product` lays that out as images and tables.
    """
    started = time.perf_counter()
    with _locked(job), ExitStack() as stack:
        checkpoint = Checkpoint(job.checkpoint, _identity(job), job.resources.checkpoint_every)
        # Each run has a new folder, since the workers of a killed driver may still be writing to the last.
        folder = stack.enter_context(private_folder(job.scratch.parent, f"{job.scratch.stem}-"))
        stack.enter_context(exclusive(folder / _SCRATCH_LOCK, folder))
        scratch = folder / "files"
        try:
            with unchanged(job.sources):
                # A frame takes too little time to be worth sending to a worker.
                parallel_map = serial_map if runner.remote or len(job.inputs) == 1 else runner.map
                observation = load_observation(job.inputs, job.reading, scratch, job.fallbacks, parallel_map)
                unchopped = load_unchopped(observation, job.settings, scratch)
                reconstruction = Reconstruction(
                    job.settings, job.resources, runner, scratch, checkpoint, progress, unchopped, job.output
                )
                solution = reconstruction.run(observation.frames, observation.shape)
            write_product(job.output, make_product(observation, solution, job.inputs, job.settings), runner)
        except BaseException:
            checkpoint.prune()
            raise
        checkpoint.remove()
        if job.plot:
            from .plot import plot_solution

            plot_solution(job.plot, solution, observation.header)
        return summarise(job.output, observation, solution, job.settings.method, started)


def plan_job(job: Job, capacity: Capacity) -> list[str]:
    """Say in words what `run_job` would do on such workers. Any pilot fits are run on this machine."""
    # A plan must leave nothing behind, not even the folder that the output would go in.
    with private_folder(existing_parent(job.scratch), f"{job.scratch.stem}-") as scratch:
        observation = load_observation(job.inputs, job.reading, scratch, job.fallbacks)
        unchopped = load_unchopped(observation, job.settings, scratch)
        reconstruction = Reconstruction(
            job.settings, job.resources, Runner(), scratch, unchopped=unchopped, output=job.output
        )
        plan = reconstruction.plan(observation.frames, observation.shape, capacity)
    rows, columns = observation.shape
    binning = plan.binning
    bins = f", fitted in bins of {binning} × {binning} px" if binning > 1 else ""
    return [
        *(report.describe() for report in observation.reports),
        *note_texts(observation.problems),
        *(f"warning: {warning}" for warning in warning_texts(observation.problems)),
        f"grid      {columns} × {rows} px{bins}",
        f"method    {job.settings.method}, {plan.method.usual_iterations} iterations",
        *plan.lines(),
    ]


def write_product(path: Path, product: Product, runner: Runner) -> None:
    """Write an output as FITS, or as Zarr if its name ends in .zarr."""
    if path.suffix == ".zarr":
        write_zarr(path.absolute(), product, partial(runner.map, name="write"))
    else:
        write_fits(path, product)


@contextmanager
def _locked(job: Job) -> Iterator[None]:
    """Lock the output and the checkpoint, and clear away what killed runs left."""
    job.check()
    with ExitStack() as stack:
        places = [job.output, real_path(job.checkpoint)] if job.resources.checkpoint else [job.output]
        locked = [stack.enter_context(exclusive(p.with_name(f".{p.name}.lock"), p)) for p in places]
        # Another run may have finished while we took the lock.
        job.check()
        # On a file system without locks, the leftovers might belong to a run that is still going.
        if all(locked):
            _discard_old_scratch(job)
            discard_drafts(job.output)
        yield


def _discard_old_scratch(job: Job) -> None:
    """Remove the scratch folders of this output's earlier runs, or refuse if one of them is still running."""
    for folder in job.scratch.parent.glob(f"{job.scratch.stem}*{job.scratch.suffix}"):
        if folder.is_symlink() or not folder.is_dir() or not os.access(folder, os.W_OK):
            continue
        # Each folder names its own run, so a lock beside the output that was lost or deleted misleads no one.
        with exclusive(folder / _SCRATCH_LOCK, job.output):
            pass
        shutil.rmtree(folder, ignore_errors=True)


def _identity(job: Job) -> dict[str, Any]:
    """Return what a checkpoint must match to be resumed.

    Options at their defaults are left out, so that a release with a new option still resumes.
    """
    inputs = [[size_and_mtime(path), extension] for path, extension in map(split_extension, job.inputs)]
    reading = given(job.reading) | ({"grid": size_and_mtime(job.reading.grid)} if job.reading.grid else {})
    if job.fallbacks:
        reading["fallbacks"] = [repr(fallback.pattern) for fallback in job.fallbacks]
    settings = given(job.settings)
    if job.settings.unchopped:
        path, extension = split_extension(str(job.settings.unchopped))
        settings["unchopped"] = [size_and_mtime(path), extension]
    return {"inputs": inputs, **reading, **settings}
