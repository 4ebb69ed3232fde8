"""One field, from files to files."""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..core.errors import InputError
from ..core.paths import real_path
from ..core.problems import note_texts, warning_texts
from ..files.atomic import check_output, discard_drafts
from ..files.fits_output import write_fits
from ..files.lock import exclusive
from ..files.names import input_path, split_extension
from ..files.product import Product
from ..files.stamp import stamp, unchanged
from ..files.zarr_checkpoint import ZarrCheckpoint
from ..graph.progress import Watcher
from ..graph.reconstruction import Reconstruction
from ..graph.runner import Capacity, Runner
from ..options.declaration import given
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from .observation import load_observation
from .pattern import Fallback
from .plot import plot_solution
from .record import make_product
from .summary import Summary, summarise
from .unchopped import load_unchopped

_PACKED = (".gz", ".bz2", ".xz", ".fz", ".zip")


@dataclass(frozen=True)
class Job:
    inputs: tuple[str, ...]
    output: Path
    """FITS; or Zarr if it ends in .zarr."""
    reading: ReadOptions = field(default_factory=ReadOptions)
    settings: Settings = field(default_factory=Settings)
    resources: Resources = field(default_factory=Resources)
    overwrite: bool = False
    plot: Path | None = None
    fallbacks: tuple[Fallback, ...] = ()
    """A frame without a throw takes the first of these to which its pixels do not object."""

    @property
    def checkpoint(self) -> Path:
        return (self.resources.checkpoint or Path(f"{self.output}.checkpoint")).absolute()

    @property
    def scratch(self) -> Path:
        """The folder of this output's working files; another output with its name gets another."""
        owner = hashlib.sha256(os.fsencode(real_path(self.output))).hexdigest()[:8]
        return (self.resources.scratch or self.output.parent).absolute() / f".chopnod-{owner}.scratch"

    @property
    def sources(self) -> list[Path]:
        maps = [str(self.settings.unchopped)] if self.settings.unchopped else []
        return [*map(input_path, [*self.inputs, *maps]), *filter(None, [self.reading.grid])]

    def check(self) -> None:
        """Refuse outputs that cannot or must not be written."""
        if self.output.suffix.lower() in _PACKED:
            raise InputError(
                f"{self.output}: the output is plain FITS or Zarr; end it in .fits or .zarr",
                code="bad-output",
            )
        check_output(self.output, self.sources, overwrite=self.overwrite)
        for other in filter(None, (self.plot, self.resources.checkpoint, self.resources.scratch)):
            if real_path(other).is_relative_to(real_path(self.output)):
                raise InputError(f"{other}: would be overwritten by the output", code="bad-output")
        if real_path(self.output).is_relative_to(real_path(self.checkpoint)):
            raise InputError(
                f"{self.output}: lies in the checkpoint's folder; give that a folder of its own",
                code="bad-output",
            )
        if self.plot:
            check_output(self.plot, self.sources, overwrite=self.overwrite)


def run_job(job: Job, runner: Runner, progress: Watcher | None = None) -> Summary:
    started = time.perf_counter()
    with _claimed(job) as scratch:
        checkpoint = ZarrCheckpoint(job.checkpoint, _identity(job), job.resources.checkpoint_every)
        reconstruction = Reconstruction(job.settings, job.resources, runner, scratch, checkpoint, progress)
        try:
            with unchanged(job.sources):
                observation = load_observation(job.inputs, job.reading, scratch, job.fallbacks)
                unchopped = load_unchopped(observation, job.settings, scratch)
                solution = replace(reconstruction, unchopped=unchopped).run(
                    observation.frames, observation.shape
                )
            write_product(
                job.output,
                make_product(observation, solution, job.inputs, observation.options, job.settings),
                runner,
            )
        except BaseException:
            checkpoint.prune()
            raise
        checkpoint.remove()
        if job.plot:
            plot_solution(job.plot, solution, observation.header)
        summary = summarise(job.output, observation, solution, job.settings.method)
    return replace(summary, seconds=time.perf_counter() - started)


def plan_job(job: Job, capacity: Capacity) -> list[str]:
    """What `run_job` would do on such workers, in words. The method is settled here, on this machine."""
    with _scratch(Path(f"{job.scratch}-plan")) as scratch:
        observation = load_observation(job.inputs, job.reading, scratch, job.fallbacks)
        unchopped = load_unchopped(observation, job.settings, scratch)
        reconstruction = Reconstruction(job.settings, job.resources, Runner(), scratch, unchopped=unchopped)
        plan = reconstruction.plan(observation.frames, observation.shape, capacity)
    rows, columns = observation.shape
    return [
        *(report.describe() for report in observation.reports),
        *note_texts(observation.problems),
        *(f"warning: {warning}" for warning in warning_texts(observation.problems)),
        f"grid      {columns} × {rows} px",
        f"method    {job.settings.method}, {plan.method.usual_iterations} iterations",
        *plan.lines(),
    ]


def write_product(path: Path, product: Product, runner: Runner) -> None:
    if path.suffix == ".zarr":
        from ..files.zarr_output import write_zarr

        write_zarr(path.absolute(), product, partial(runner.map, name="write"))
    else:
        write_fits(path, product)


@contextmanager
def _claimed(job: Job) -> Iterator[Path]:
    """Lock the output, clear away what killed runs left, and yield a scratch folder."""
    job.check()
    with ExitStack() as stack:
        places = [job.output, real_path(job.checkpoint)] if job.resources.checkpoint else [job.output]
        alone = [stack.enter_context(exclusive(p.with_name(f".{p.name}.lock"), p)) for p in places]
        # Another run may have finished while we took the lock.
        job.check()
        if all(alone):
            discard_drafts(job.output)
            shutil.rmtree(job.scratch, ignore_errors=True)
        yield stack.enter_context(_scratch(job.scratch))


@contextmanager
def _scratch(parent: Path) -> Iterator[Path]:
    # Workers of a killed driver may still be writing to the last run's folder.
    folder = parent / secrets.token_hex(4)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            parent.rmdir()


def _identity(job: Job) -> dict[str, Any]:
    """Options at their defaults are left out, so that a release with a new option still resumes."""
    inputs = [[stamp(path), extension] for path, extension in map(split_extension, job.inputs)]
    reading = given(job.reading) | ({"grid": stamp(job.reading.grid)} if job.reading.grid else {})
    if job.fallbacks:
        reading["fallbacks"] = [repr(fallback.pattern) for fallback in job.fallbacks]
    settings = given(job.settings)
    if job.settings.unchopped:
        path, extension = split_extension(str(job.settings.unchopped))
        settings["unchopped"] = [stamp(path), extension]
    return {"inputs": inputs, **reading, **settings}
