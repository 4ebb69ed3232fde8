"""The work on one field, from the check that it is needed to its record. It may be repeated at any point."""

from __future__ import annotations

import math
import shutil
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..core.errors import ChopNodError, InputError, writing
from ..core.problems import Gravity, Problem, doubtful
from ..core.signals import raise_if_signalled
from ..execution.progress import Watcher
from ..execution.runner import ClusterError, Runner
from ..io.files import check_output, keep_permissions
from ..io.fingerprints import content_hash, size_and_mtime
from ..io.headers import BLOCK
from ..io.images import image_shape
from ..io.lock import exclusive
from ..pipeline.job import Job, run_job
from .field import SurveyField
from .folder import SurveyFolder
from .records import FieldRecord, Identity, old_contents, old_signature, options_hash, short_hash
from .reporting.findings import examine_failure, examine_sky
from .throws_from_bands import ThrowCandidates

_MOST_PIXELS = 4096**2
"""The most pixels in a field that is not tiled. More would keep one thread busy for many minutes."""
_BYTES_A_PIXEL = 64
"""The bytes of memory that a reconstruction needs for each pixel of its frames."""
_PATIENCE = 900.0
"""The seconds to wait for an earlier try of the field, such as one on a worker that is retiring."""
_EDITED = doubtful(
    "sky-edited", "the sky was changed after the survey wrote it; these figures are of the original"
)


class Abandoned(Exception):
    """The run is ending, and the field stays pending."""


class Ending(NamedTuple):
    """How one try at a field has ended."""

    state: Literal["done", "failed", "awaits other bands", "needs tiles", "worker died", "abandoned"]
    problems: Sequence[Problem] = ()
    """The one error of a failed field, or the warnings of a finished one."""
    traceback: str = ""
    """The traceback of an error that we did not expect."""


@dataclass(frozen=True)
class FieldTask:
    """A field with the folder that its sky goes into. It is sent to a worker, so it holds no pixels."""

    field: SurveyField
    signature: str
    """The field's signature when the run was planned."""
    folder: SurveyFolder
    run: str
    permit: Path
    """A file that exists while the run goes on. Without it, no result is stored."""
    overwrite: bool
    redo_older: bool
    candidates: ThrowCandidates | None = None
    """The throws to try for those of the field's frames that have none."""

    @property
    def sky(self) -> Path:
        return self.folder.sky(self.field.stem)

    @cached_property
    def identity(self) -> Identity:
        """The field's identity when it was first asked for, which takes reading its files."""
        return Identity.of(self.field, self.folder.path)

    def last_record(self) -> FieldRecord | None:
        """Read the record under the field's name, whichever run wrote it."""
        return self.folder.read(self.field.stem)

    def is_done(self) -> bool:
        """Tell whether the sky is current and untouched, without reading it."""
        record = self.last_record()
        return record is not None and self._is_current(record) and record.stamp == _stamp(self.sky)

    def is_described_by(self, record: FieldRecord) -> bool:
        """Tell whether a finished field's record is about these options and the bytes of these files."""
        if record.state != "done":
            return False
        if record.signature == self.signature:
            return True
        # The options come first, since they need no file to be read.
        if record.identity:
            same_options = record.identity.options == options_hash(self.field)
            return same_options and record.identity.digests == self.identity.digests
        signature, _, contents = record.old_identity or ("", "", "")
        same_options = signature == old_signature(self.field, self.folder.path)
        return same_options and contents in ("", old_contents(self.field, self.identity))

    def renew_record(self) -> None:
        """Give today's signature to a record whose files were only moved or touched, or that is old."""
        record = self.last_record()
        if record and record.signature != self.signature and self.is_described_by(record):
            self._amend(record, signature=self.signature, identity=self.identity, old_identity=None)

    def is_large(self, memory: int) -> bool:
        """Tell whether the field needs tiles, being too much for one thread with `memory` bytes."""
        try:
            shapes = [image_shape(spec) for spec in self.field.inputs]
        except Exception:
            return False  # The reconstruction will give the reason.
        tile = self.field.options.resources.tile
        tiled = tile is not None and max(map(max, shapes)) > tile
        return tiled or sum(map(math.prod, shapes)) > min(_MOST_PIXELS, memory // _BYTES_A_PIXEL)

    def check_permit(self) -> None:
        """Raise `Abandoned` if the run has ended, so that its last counts stay true."""
        try:
            # Opening asks an NFS server, whereas `exists` may be answered from a cache.
            self.permit.open("rb").close()
        except OSError:
            raise Abandoned from None

    def carry_out(self, runner: Runner, progress: Watcher) -> Ending:
        """Make the sky unless it is there, and record how that went."""
        first = self.field.inputs[0]
        trace = ""
        try:
            with exclusive(self.folder.lock(self.field.stem), self.sky, patience=_PATIENCE):
                self.check_permit()
                return Ending("done", self._make(runner, progress).warnings)
        except (ClusterError, Abandoned):
            raise
        except ChopNodError as error:
            if error.problem.code == "no-throw" and self.candidates is None:
                return Ending("awaits other bands")
            problem = error.problem
        except MemoryError:
            problem = Problem("out-of-memory", Gravity.ERROR, "out of memory", file=first)
        except Exception as error:
            cause = f"unexpected {type(error).__name__}: {error}"
            problem, trace = Problem("unexpected", Gravity.ERROR, cause, file=first), traceback.format_exc()
        # An interruption can come disguised as an error, and is no failure of the field.
        raise_if_signalled()
        return self.fail(problem, trace, **examine_failure(self.field, problem, self.folder))

    def fail(self, problem: Problem, trace: str = "", **findings: Any) -> Ending:
        """Record a failure. The record goes on saying what any earlier sky in the folder was made from."""
        earlier = self.last_record()
        if earlier:
            findings |= {name: getattr(earlier, name) for name in ("digests", "identity", "old_identity")}
        self._store(earlier, state="failed", problems=(problem,), **findings)
        return Ending("failed", [problem], trace)

    def _make(self, runner: Runner, progress: Watcher) -> FieldRecord:
        """Reconstruct the field and store its record and its sky, unless the sky that is there can stay."""
        field, options, fault = self.field, self.field.options, self.field.fault
        if fault:
            raise InputError(fault.cause, fault.remedy, code=fault.code, file=fault.file, **fault.values)
        check_output(self.sky, field.files, overwrite=True)
        earlier = self.last_record()
        present = [content_hash(self.sky)] if self.sky.exists() else []
        kept = self._keep_sky(earlier, *present) if present else None
        if kept:
            return kept
        identity = Identity.of(field, self.folder.path)
        with self._work_folders(identity) as (draft, checkpoint):
            resources = replace(options.resources, checkpoint=checkpoint)
            fallbacks, key = (self.candidates.fallbacks, self.candidates.key) if self.candidates else ((), "")
            job = Job(field.inputs, draft, options.reading, options.settings, resources, overwrite=True)
            findings = examine_sky(
                field, run_job(replace(job, fallbacks=fallbacks), runner, progress), self.folder
            )
            findings |= {"stamp": _stamp(draft), "digests": (content_hash(draft), *present)}
            # The record comes first and the sky then appears at once. So whenever the run is killed,
            # every sky that the survey made has its record, and none is made twice.
            record = self._store(earlier, state="done", identity=identity, candidates=key, **findings)
            with writing(self.sky):
                keep_permissions(self.sky, draft)
                draft.replace(self.sky)
        return record

    def _keep_sky(self, earlier: FieldRecord | None, present: str) -> FieldRecord | None:
        """Return the record if the sky with the hash `present` can stay. Refuse to replace a user's file."""
        ours = earlier.digests if earlier else ()
        current = earlier if earlier and self._is_current(earlier) else None
        if current and present == ours[0]:
            # It was copied or touched.
            return self._amend(current, stamp=_stamp(self.sky))
        size = self.sky.stat().st_size
        cut_short = bool(ours) and (size == 0 or size % BLOCK != 0)
        if present in ours or cut_short or self.overwrite:
            return None
        if current:
            return self._amend(current, problems=tuple(dict.fromkeys([*current.problems, _EDITED])))
        cause = "was changed after the survey wrote it" if ours else "exists and is not from this survey"
        raise InputError(
            cause, "move it, or pass --overwrite to replace it", code="output-exists", file=self.sky
        )

    def _is_current(self, record: FieldRecord) -> bool:
        """Tell whether a record is about the sky that this task would make."""
        if self.redo_older and record.older:
            return False
        if self.candidates and record.candidates != self.candidates.key:
            return False
        return self.sky.exists() and self.is_described_by(record)

    @contextmanager
    def _work_folders(self, identity: Identity) -> Iterator[tuple[Path, Path]]:
        """Yield the paths of the sky's draft and checkpoint, and remove those of other inputs or options."""
        parents = filter(None, [self.folder.work, self.field.options.resources.checkpoint])
        places = [parent / f"{self.field.stem}.work" for parent in parents]
        # A checkpoint is refused once its files' times or its throws have changed, so they are in the name.
        stamps = [size_and_mtime(path) for path in self.field.files]
        made_from = short_hash([identity.options, identity.digests])
        name = short_hash([made_from, stamps, self.candidates and self.candidates.key])
        for place in places:
            for stale in place.glob("[0-9a-f]" * len(name) + "*"):
                if stale.name.startswith(old_signature(self.field, self.folder.path)):
                    with suppress(OSError):
                        stale.rename(place / name)
                elif stale.name != name:
                    shutil.rmtree(stale, ignore_errors=True)
            with writing(place):
                (place / name).mkdir(0o700, parents=True, exist_ok=True)
        try:
            yield places[0] / name / self.sky.name, places[-1] / name / "checkpoint"
            for place in places:
                shutil.rmtree(place / name, ignore_errors=True)
        finally:
            for empty in (path for place in places for path in (place / name, place)):
                with suppress(OSError):
                    empty.rmdir()

    def _amend(self, record: FieldRecord, **changes: Any) -> FieldRecord:
        record = replace(record, **changes)
        self.folder.write(self.field.stem, record)
        return record

    def _store(self, earlier: FieldRecord | None, **details: Any) -> FieldRecord:
        """Write the field's new record, and remove the pictures of the `earlier` one."""
        self.check_permit()
        details |= {"field": self.field.name, "frames": len(self.field.inputs)}
        record = FieldRecord(signature=self.signature, run=self.run, **details)
        self.folder.write(self.field.stem, record)
        if earlier and earlier.sheet not in ("", record.sheet):
            with suppress(OSError):
                self.folder.sheet(earlier).unlink()
        return record


def _stamp(path: Path) -> tuple[int, ...]:
    return tuple(size_and_mtime(path) or ())
