"""One run of a survey: what is to be done, doing it, and the report."""

from __future__ import annotations

import logging
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ..cluster.connect import connect
from ..cluster.monitor import Reporter
from ..core.errors import ChopNodError, InputError, writing
from ..core.paths import check_local
from ..files.atomic import check_output, discard_drafts
from ..files.lock import exclusive
from ..files.names import input_path
from ..options.placement import Placement
from ..version import __version__
from .assignment import Assignment, Failure
from .causes import NO_THROW
from .dispatch import Dispatcher
from .field import Field
from .folder import Entry, Plan, SurveyFolder
from .logfile import logged_in
from .missing_throws import with_filled_throws, write_missing_throws
from .report import write_reports

logger = logging.getLogger(__name__)

Listener = Callable[[Counter[str], str | None], None]
"""Told the count of each state at the start and after each field, with a line about it if it failed."""


class Survey:
    """Fields and their output folder. Making one checks them and changes nothing."""

    def __init__(
        self,
        source: Path,
        fields: Sequence[Field],
        output: Path,
        *,
        overwrite: bool = False,
        redo_older: bool = False,
    ) -> None:
        check_local(output)
        self.source, self.folder, self._overwrite = source, SurveyFolder(output.absolute()), overwrite
        self._check(fields)
        # Run by itself, the folder's own manifest goes on with the survey, whose report stays whole.
        self._own_manifest = source.resolve() == self.folder.missing_throws.resolve()
        earlier = self.folder.read_plan() if self._own_manifest else None
        plan = earlier or Plan(secrets.token_hex(8), str(source.absolute()), [])
        self.assignments = [
            Assignment(field, field.signature(output), self.folder, plan.run, overwrite, redo_older)
            for field in (fields if self._own_manifest else with_filled_throws(self.folder, fields))
        ]
        entries = [*plan.entries, *(Entry(a.field.name, a.field.stem, a.signature) for a in self.assignments)]
        self._plan = Plan(plan.run, plan.source, list({e.stem: e for e in entries}.values()), redo_older)

    def undone(self) -> list[Assignment]:
        return [assignment for assignment in self.assignments if not assignment.is_done()]

    def run(self, placement: Placement, listener: Listener) -> Counter[str]:
        """Work on every field that is not done, and return how many end in each state."""
        with self._folder_held():
            undone = self.undone()
            counts = Counter(done=len(self.assignments) - len(undone), failed=0, pending=len(undone))
            logger.info("%d of %d fields to do", len(undone), len(self.assignments))
            if not undone:
                return counts
            with connect(placement, shared=self._shared(undone), overwrite=self._overwrite) as runner:
                reporter, title = Reporter.of(runner), f"Survey of {self.source}"
                reporter.counts(title, **counts)
                listener(counts, None)
                with closing(Dispatcher(runner, reporter).run(undone)) as endings:
                    for assignment, failure in endings:
                        name = assignment.field.name
                        counts.update({"failed" if failure else "done": 1, "pending": -1})
                        reporter.ended(name, failed=bool(failure), note=failure.reason if failure else "")
                        reporter.counts(title, **counts)
                        _log_ending(name, failure)
                        listener(counts, f"{name} failed: {failure.reason}" if failure else None)
            return counts

    def _check(self, fields: Sequence[Field]) -> None:
        folder = self.folder
        if folder.path.exists() and not folder.path.is_dir():
            raise InputError(f"{folder.path}: the output must be a folder")
        ours = folder.read_plan() is not None
        manifest = [self.source] if self.source.is_file() else []
        for path in (folder.table, folder.report):
            check_output(path, manifest, overwrite=ours or self._overwrite)
        # It is only added to.
        check_output(folder.log, manifest, overwrite=True)
        inputs = {os.path.realpath(input_path(spec)) for field in fields for spec in field.inputs}
        stems: dict[str, Field] = {}
        for field in fields:
            sky = folder.sky(field.stem)
            if os.path.realpath(sky) in inputs:
                raise InputError(f"{sky}: the sky of {field.name} would overwrite an input")
            if (other := stems.setdefault(field.stem, field)) is not field:
                raise InputError(
                    f"{other.inputs[0]} and {field.inputs[0]}: two fields are called {field.name}"
                )

    @contextmanager
    def _folder_held(self) -> Iterator[None]:
        """Lock the folder and store the plan. The reports are written however the run ends."""
        folder = self.folder
        with writing(folder.path):
            folder.work.mkdir(parents=True, exist_ok=True)
        # `chopnod status` takes the lock for an instant.
        with exclusive(folder.lock(), folder.path, patience=1), logged_in(folder.log):
            logger.info("chopnod_dask %s begins the survey of %s", __version__, self.source)
            folder.write_plan(self._plan)
            for path in (folder.table, folder.report, folder.missing_throws):
                discard_drafts(path)
            try:
                yield
            except BaseException:
                with suppress(ChopNodError):
                    write_reports(folder, self._plan)
                raise
            causes = write_reports(folder, self._plan)
            if not self._own_manifest:
                fields = (assignment.field for assignment in self.assignments)
                write_missing_throws(
                    folder, [field for field in fields if causes.get(field.stem) == NO_THROW]
                )
            logger.info("the survey ends, with %d failed", len(causes))

    def _shared(self, assignments: list[Assignment]) -> list[Path]:
        """What the workers must see. An input that we cannot read either is its own field's failure."""
        inputs = [input_path(spec) for assignment in assignments for spec in assignment.field.inputs]
        resources = {assignment.field.options.resources for assignment in assignments}
        folders = {path for each in resources for path in (each.scratch, each.checkpoint) if path}
        return [*(path for path in inputs if os.access(path, os.R_OK)), self.folder.path, *folders]


def _log_ending(name: str, failure: Failure | None) -> None:
    if failure:
        logger.info("%s failed: %s", name, f"{failure.reason}\n{failure.traceback}".rstrip())
    else:
        logger.info("%s done", name)
