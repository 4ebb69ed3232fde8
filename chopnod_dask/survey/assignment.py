"""The work on one field, from the check that it is needed to its record. It may be repeated at any point."""

from __future__ import annotations

import dataclasses
import hashlib
import math
import re
import shutil
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from ..cluster.health import ClusterError
from ..core.errors import ChopNodError, InputError, writing
from ..core.signals import raise_if_signalled
from ..core.wording import abridged
from ..files.atomic import check_output, replacing
from ..files.bands import band_of
from ..files.images import image_shape
from ..files.keywords import Keywords
from ..files.lock import exclusive
from ..files.names import input_path
from ..files.stamp import digest, stamp
from ..graph.progress import Watcher
from ..graph.runner import Runner
from ..pipeline.job import Job, run_job
from ..pipeline.summary import Summary
from .causes import for_a_survey
from .doubts import further_warnings, measure_flaws
from .field import Field
from .folder import Record, SurveyFolder
from .lending import Offer
from .output import read_output
from .pictures import Binned, Images, Pictures, draw, first_frame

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
    wants_offer: bool = False
    """The field has no throw of its own. It stays pending until the others have shown theirs."""


@dataclass(frozen=True)
class Assignment:
    """A field and where it goes. It is sent to a worker, so it holds no pixels."""

    field: Field
    signature: str
    folder: SurveyFolder
    run: str
    overwrite: bool
    redo_older: bool = False
    offer: Offer | None = None
    """For its frames that have no throw."""

    @property
    def sky(self) -> Path:
        return self.folder.sky(self.field.stem)

    def is_done(self) -> bool:
        """The quick test, which reads only inputs that were moved. `carry_out` has the thorough one."""
        record = self.folder.read(self.field.stem)
        return record is not None and self._answers(record) and record.stamp == _stamp(self.sky)

    def review_record(self) -> None:
        """Void a record whose inputs were swapped, and spare the next run reading those that were moved."""
        record = self.folder.read(self.field.stem)
        if (
            record
            and record.signature == self.signature
            and record.marks not in ("", marks := self.field.marks())
        ):
            changes: dict[str, Any] = {"marks": marks} if self._has_same_inputs(record) else {"signature": ""}
            self.folder.write(self.field.stem, dataclasses.replace(record, **changes))

    def is_large(self, memory: int) -> bool:
        """Whether it deserves tiles across the cluster, more than one thread with `memory` bytes."""
        try:
            shapes = [image_shape(spec) for spec in self.field.inputs]
        except Exception:
            return False  # The reconstruction will give the reason.
        tile, pixels = self.field.options.resources.tile, sum(map(math.prod, shapes))
        tiled = tile is not None and max(map(max, shapes)) > tile
        return tiled or pixels > min(_MOST_PIXELS, memory // _BYTES_A_PIXEL)

    def carry_out(self, runner: Runner, progress: Watcher | None = None) -> Failure | None:
        """Make the sky unless it is there. Returns why that failed, if it did."""
        try:
            with exclusive(self.folder.lock(self.field.stem), self.sky, patience=_PATIENCE):
                self._make(runner, progress)
            return None
        except (ClusterError, Abandoned):
            raise
        except ChopNodError as error:
            if error.problem.code == "no-throw" and self.offer is None:
                return Failure(str(error), wants_offer=True)
            failure = Failure(for_a_survey(str(error)))
        except MemoryError:
            failure = Failure(f"{self.field.inputs[0]}: out of memory")
        except Exception as error:
            reason = f"{self.field.inputs[0]}: unexpected {type(error).__name__}: {error}"
            failure = Failure(reason, traceback.format_exc())
        # An interruption can come disguised as an error, and is no failure of the field.
        raise_if_signalled()
        details = self._pictured(draw(Images(self._first_frame())))
        with suppress(InputError):
            details |= _described(self.field.headers()[0])
        return self.fail(failure, **details)

    def fail(self, failure: Failure, **details: Any) -> Failure:
        earlier = self.folder.read(self.field.stem)
        self._store(earlier, state="failed", reason=failure.reason, digests=_digests(earlier), **details)
        return failure

    def _make(self, runner: Runner, progress: Watcher | None) -> None:
        field, earlier = self.field, self.folder.read(self.field.stem)
        if field.fault:
            raise InputError(field.fault, code="bad-field")
        check_output(self.sky, map(input_path, field.inputs), overwrite=True)
        present = digest(self.sky) if self.sky.exists() else None
        if present and self._stands(earlier, present):
            return
        marks, contents, options = field.marks(), field.contents(), field.options
        with self._workplace(contents) as (draft, checkpoint):
            resources = dataclasses.replace(options.resources, checkpoint=checkpoint)
            job = Job(field.inputs, draft, options.reading, options.settings, resources, overwrite=True)
            if self.offer:
                job = dataclasses.replace(job, fallbacks=self.offer.fallbacks)
            summary = run_job(job, runner, progress)
            # The record comes first and the sky then appears at once. So whenever the run is killed,
            # every sky that the survey made has its record, and none is made twice.
            self._store(
                earlier,
                state="done",
                stamp=_stamp(draft),
                digests=(digest(draft), *([present] if present else [])),
                marks=marks,
                contents=contents,
                **self._findings(summary),
            )
            with writing(self.sky):
                draft.replace(self.sky)

    def _findings(self, summary: Summary) -> dict[str, Any]:
        """What the record of a finished field tells the report."""

        def reworded(text: str) -> str:
            # To a reconstruction, a manifest's throw is one from a flag.
            return re.sub(r"(^|from )--throw(-arcsec)?", lambda m: m[1] + origin, text) if origin else text

        output, origin = read_output(summary.output), self.field.throws_from
        images = Images.of(self._first_frame(), output)
        flaws = measure_flaws(images, output.inputs[0])
        warnings = *summary.warnings, *further_warnings(flaws, output.inputs)
        finite = summary.chi2 is not None and math.isfinite(summary.chi2)
        return {
            "shape": tuple(map(int, summary.shape)),
            "method": summary.method,
            "iterations": int(summary.iterations),
            "chi2": float(summary.chi2 or 0) if finite else None,
            "seconds": float(summary.seconds),
            "warnings": tuple(for_a_survey(reworded(warning)) for warning in warnings),
            "throw": _listed(words.removeprefix("throw ") for words, _ in summary.throws),
            "throw_from": _listed(reworded(source) for _, source in summary.throws),
            "borrowed": any(each.report["throw_borrowed"] for each in output.inputs),
            "throw_missing": any(each.report["throw_missing"] for each in output.inputs),
            "offer": self.offer.key if self.offer else "",
            "unit": str(output.keywords.get("BUNIT") or ""),
            **_described(output.keywords),
            **flaws._asdict(),
            **self._pictured(draw(images, output)),
        }

    def _stands(self, earlier: Record | None, present: str) -> bool:
        """Whether the file that is there can stay as the result. Refuses one that is not ours to replace."""
        ours = _digests(earlier)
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
        raise InputError(
            f"{self.sky}: {origin}; move it, or pass --overwrite to replace it", code="output-exists"
        )

    def _answers(self, record: Record) -> bool:
        current = record.signature == self.signature and not (self.redo_older and record.older)
        current &= self.offer is None or record.offer == self.offer.key
        return record.state == "done" and current and self.sky.exists() and self._has_same_inputs(record)

    def _has_same_inputs(self, record: Record) -> bool:
        """Files of one size and time may have swapped names. Older releases kept nothing to tell by."""
        return record.marks in ("", self.field.marks()) or record.contents == self.field.contents()

    def _first_frame(self) -> Binned | None:
        return first_frame(self.field, self.folder.work / f"{self.field.stem}.preview")

    def _pictured(self, pictures: Pictures) -> dict[str, Any]:
        """Saves the sheet, under a name that an older report cannot mean, and returns the record's part."""
        details = pictures._asdict() | {"sheet": ""}
        if pictures.sheet:
            details["sheet"] = f"{self.field.stem}.{hashlib.sha256(pictures.sheet).hexdigest()[:8]}.jpg"
            with replacing(self.folder.pictures / details["sheet"]) as draft:
                draft.write_bytes(pictures.sheet)
        return details

    @contextmanager
    def _workplace(self, contents: str) -> Iterator[tuple[Path, Path]]:
        """Where the sky is drafted and checkpointed. What other inputs or settings left is removed."""
        stem, elsewhere = self.field.stem, self.field.options.resources.checkpoint
        own = self.folder.work / f"{stem}.work"
        places = [own, elsewhere / f"{stem}.work"] if elsewhere else [own]
        name = f"{self.signature}-{contents}"
        for place in places:
            for stale in place.glob("[0-9a-f]" * len(self.signature) + "*"):
                if stale.name == self.signature:
                    # That of a release which did not know the contents.
                    with suppress(OSError):
                        stale.rename(place / name)
                elif stale.name != name:
                    shutil.rmtree(stale, ignore_errors=True)
            with writing(place):
                (place / name).mkdir(parents=True, exist_ok=True)
        try:
            yield own / name / self.sky.name, places[-1] / name / "checkpoint"
            for place in places:
                shutil.rmtree(place / name, ignore_errors=True)
        finally:
            for empty in (path for place in places for path in (place / name, place)):
                with suppress(OSError):
                    empty.rmdir()

    def _store(self, earlier: Record | None, **details: Any) -> None:
        field = self.field
        record = Record(
            field=field.name, frames=len(field.inputs), signature=self.signature, run=self.run, **details
        )
        self.folder.write(field.stem, record)
        if earlier and earlier.sheet not in ("", record.sheet):
            with suppress(OSError):
                (self.folder.pictures / Path(earlier.sheet).name).unlink()


def _described(keywords: Keywords) -> dict[str, Any]:
    band = band_of(keywords)
    wavelength = band.wavelength if math.isfinite(band.wavelength) else None
    name = f"{wavelength:g} µm" if wavelength else band.name
    return {"target": str(keywords.get("OBJECT") or ""), "band": name, "wavelength": wavelength}


def _listed(texts: Iterable[str]) -> str:
    return abridged(dict.fromkeys(texts), _MOST_LISTED, "; ")


def _digests(record: Record | None) -> tuple[str, ...]:
    return record.digests if record else ()


def _stamp(path: Path) -> tuple[int, ...]:
    return tuple(stamp(path) or ())
