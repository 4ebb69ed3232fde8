"""The work on one field, from the check that it is needed to its record. It may be repeated at any point."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..cluster.health import ClusterError
from ..core.errors import ChopNodError, InputError, writing
from ..files.atomic import check_output
from ..files.images import image_shape
from ..files.lock import exclusive
from ..files.names import input_path
from ..files.stamp import stamp
from ..graph.progress import Watcher
from ..graph.runner import Runner
from ..pipeline.job import Job, run_job
from .field import Field
from .folder import Record, SurveyFolder
from .thumbnail import thumbnail

_MOST_PIXELS, _BYTES_A_PIXEL = 4096**2, 64
_PATIENCE = 900.0
"""Seconds to wait for an earlier try of the field, such as one on a worker that is retiring."""
_FITS_BLOCK = 2880
_EDITED = "the sky was changed after the survey wrote it; these figures are of the original"


class Abandoned(Exception):
    """The run is ending, and the field stays pending."""


@dataclass(frozen=True)
class Assignment:
    """A field and where it goes. It is sent to a worker, so it holds no pixels."""

    field: Field
    signature: str
    folder: SurveyFolder
    run: str
    overwrite: bool

    @property
    def sky(self) -> Path:
        return self.folder.sky(self.field.stem)

    def is_done(self) -> bool:
        """The quick test, which reads no pixels. `carry_out` has the thorough one."""
        record = self.folder.read(self.field.stem)
        return record is not None and self._answers(record) and record.stamp == _stamp(self.sky)

    def is_large(self, memory: int) -> bool:
        """Whether it deserves tiles across the cluster, more than one thread with `memory` bytes."""
        try:
            shapes = [image_shape(spec) for spec in self.field.inputs]
        except Exception:
            return False  # The reconstruction will give the reason.
        tile, pixels = self.field.options.resources.tile, sum(map(math.prod, shapes))
        return pixels > min(_MOST_PIXELS, memory // _BYTES_A_PIXEL) or max(map(max, shapes)) > (
            tile or math.inf
        )

    def carry_out(self, runner: Runner, progress: Watcher | None = None) -> str | None:
        """Make the sky unless it is there. Returns why that failed, if it did."""
        try:
            with exclusive(self.folder.lock(self.field.stem), self.sky, patience=_PATIENCE):
                self._make(runner, progress)
        except (ClusterError, Abandoned):
            raise
        except ChopNodError as error:
            return self.fail(str(error))
        except Exception as error:
            return self.fail(f"{self.field.inputs[0]}: unexpected {type(error).__name__}: {error}")
        return None

    def fail(self, reason: str) -> str:
        earlier = self.folder.read(self.field.stem)
        record = self._record(state="failed", reason=reason, digests=earlier.digests if earlier else ())
        self.folder.write(self.field.stem, record)
        return reason

    def _make(self, runner: Runner, progress: Watcher | None) -> None:
        field, earlier = self.field, self.folder.read(self.field.stem)
        if field.fault:
            raise InputError(field.fault)
        check_output(self.sky, map(input_path, field.inputs), overwrite=True)
        present = _digest(self.sky) if self.sky.exists() else None
        if present and self._stands(earlier, present):
            return
        with self._workplace() as (draft, checkpoint):
            resources = dataclasses.replace(field.options.resources, checkpoint=checkpoint)
            job = Job(field.inputs, draft, field.options.reading, field.options.settings, resources, True)
            summary = run_job(job, runner, progress)
            # The record comes first and the sky then appears at once. So whenever the run is killed,
            # every sky that the survey made has its record, and none is made twice.
            record = self._record(
                state="done",
                stamp=_stamp(draft),
                digests=(_digest(draft), *([present] if present else [])),
                shape=tuple(map(int, summary.shape)),
                method=summary.method,
                iterations=int(summary.iterations),
                chi2=float(summary.chi2)
                if summary.chi2 is not None and math.isfinite(summary.chi2)
                else None,
                seconds=float(summary.seconds),
                warnings=tuple(summary.warnings),
                thumbnail=thumbnail(summary.sky),
            )
            self.folder.write(field.stem, record)
            with writing(self.sky):
                draft.replace(self.sky)

    def _stands(self, earlier: Record | None, present: str) -> bool:
        """Whether the file that is there can stay as the result. Refuses one that is not ours to replace."""
        ours = earlier.digests if earlier else ()
        size = self.sky.stat().st_size
        cut_short = bool(ours) and (size == 0 or size % _FITS_BLOCK != 0)
        if earlier and self._answers(earlier) and present == ours[0]:
            # Copied, or touched.
            self.folder.write(self.field.stem, dataclasses.replace(earlier, stamp=_stamp(self.sky)))
            return True
        if present in ours or cut_short or self.overwrite:
            return False
        if earlier and self._answers(earlier):
            warnings = tuple(dict.fromkeys([*earlier.warnings, _EDITED]))
            self.folder.write(self.field.stem, dataclasses.replace(earlier, warnings=warnings))
            return True
        origin = "was changed after the survey wrote it" if ours else "exists and is not from this survey"
        raise InputError(f"{self.sky}: {origin}; move it, or pass --overwrite to replace it")

    def _answers(self, record: Record) -> bool:
        return record.state == "done" and record.signature == self.signature and self.sky.exists()

    @contextmanager
    def _workplace(self) -> Iterator[tuple[Path, Path]]:
        """Where the sky is drafted and checkpointed. What other inputs or settings left is removed."""
        stem, elsewhere = self.field.stem, self.field.options.resources.checkpoint
        own = self.folder.work / f"{stem}.work"
        places = [own, elsewhere / f"{stem}.work"] if elsewhere else [own]
        for place in places:
            for stale in place.glob("[0-9a-f]" * len(self.signature)):
                if stale.name != self.signature:
                    shutil.rmtree(stale, ignore_errors=True)
            with writing(place):
                (place / self.signature).mkdir(parents=True, exist_ok=True)
        try:
            yield own / self.signature / self.sky.name, places[-1] / self.signature / "checkpoint"
            for place in places:
                shutil.rmtree(place / self.signature, ignore_errors=True)
        finally:
            for empty in (path for place in places for path in (place / self.signature, place)):
                with suppress(OSError):
                    empty.rmdir()

    def _record(self, **details: Any) -> Record:
        field = self.field
        return Record(
            field=field.name, frames=len(field.inputs), signature=self.signature, run=self.run, **details
        )


def _stamp(path: Path) -> tuple[int, ...]:
    return tuple(stamp(path) or ())


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
