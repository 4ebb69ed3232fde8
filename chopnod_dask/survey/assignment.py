"""The work on one field, from the check that it is needed to its record. It may be repeated at any point."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import shutil
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..cluster.health import ClusterError
from ..core.errors import ChopNodError, InputError, writing
from ..core.limits import check_frame_count, check_shape, pattern_fault
from ..core.signals import raise_if_signalled
from ..core.wording import abridged
from ..files.atomic import check_output
from ..files.images import image_shape
from ..files.lock import exclusive
from ..files.names import input_path
from ..files.stamp import stamp
from ..graph.progress import Watcher
from ..graph.runner import Runner
from ..options.reading import with_nod
from ..pipeline.job import Job, run_job
from .field import Field
from .folder import Record, SurveyFolder
from .thumbnail import data_thumbnail, sky_thumbnail

_MOST_PIXELS = 4096**2
"""A larger field would keep one thread busy for many minutes, while the others may have nothing left."""
_BYTES_A_PIXEL = 64
"""Of a thread's memory. A field that needs more goes into tiles in scratch, which all workers can share."""
_PATIENCE = 900.0
"""Seconds to wait for an earlier try of the field, such as one on a worker that is retiring."""
_FITS_BLOCK = 2880
_MOST_LISTED = 3
_EDITED = "the sky was changed after the survey wrote it; these figures are of the original"


class Abandoned(Exception):
    """The run is ending, and the field stays pending."""


class Failure(NamedTuple):
    reason: str
    traceback: str = ""
    """Of an error that we did not expect."""


@dataclass(frozen=True)
class Assignment:
    """A field and where it goes. It is sent to a worker, so it holds no pixels."""

    field: Field
    signature: str
    folder: SurveyFolder
    run: str
    overwrite: bool
    redo_older: bool = False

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
        tiled = tile is not None and max(map(max, shapes)) > tile
        return tiled or pixels > min(_MOST_PIXELS, memory // _BYTES_A_PIXEL)

    def foreseen_fault(self) -> str | None:
        """Why it would fail, as far as its options and its files' headers show."""
        field = self.field
        try:
            check_frame_count(len(field.inputs))
            for spec in () if field.fault else field.inputs:
                check_shape(spec, image_shape(spec))
        except InputError as error:
            return str(error)
        throws = filter(None, field.options.reading.throw or ())
        return field.fault or next(
            filter(None, (pattern_fault(with_nod(each, None)) for each in throws)), None
        )

    def carry_out(self, runner: Runner, progress: Watcher | None = None) -> Failure | None:
        """Make the sky unless it is there. Returns why that failed, if it did."""
        try:
            with exclusive(self.folder.lock(self.field.stem), self.sky, patience=_PATIENCE):
                self._make(runner, progress)
            return None
        except (ClusterError, Abandoned):
            raise
        except ChopNodError as error:
            failure = Failure(str(error))
        except MemoryError:
            failure = Failure(f"{self.field.inputs[0]}: out of memory")
        except Exception as error:
            reason = f"{self.field.inputs[0]}: unexpected {type(error).__name__}: {error}"
            failure = Failure(reason, traceback.format_exc())
        # An interruption can come disguised as an error, and is no failure of the field.
        raise_if_signalled()
        return self.fail(failure, self._data_thumbnail())

    def fail(self, failure: Failure, picture: str = "") -> Failure:
        earlier = self.folder.read(self.field.stem)
        digests = earlier.digests if earlier else ()
        record = self._record(state="failed", reason=failure.reason, digests=digests, data_thumbnail=picture)
        self.folder.write(self.field.stem, record)
        return failure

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
                throw=_listed(words.removeprefix("throw ") for words, _ in summary.throws),
                throw_from=_listed(source for _, source in summary.throws),
                thumbnail=sky_thumbnail(summary.sky),
                data_thumbnail=self._data_thumbnail(),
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
        current = record.signature == self.signature and not (self.redo_older and record.older)
        return record.state == "done" and current and self.sky.exists()

    def _data_thumbnail(self) -> str:
        return data_thumbnail(self.field, self.folder.work / f"{self.field.stem}.preview")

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


def _listed(texts: Iterable[str]) -> str:
    return abridged(dict.fromkeys(texts), _MOST_LISTED, "; ")


def _stamp(path: Path) -> tuple[int, ...]:
    return tuple(stamp(path) or ())


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
