"""One run of a survey: what is to be done, doing it, and the report."""

from __future__ import annotations

import dataclasses
import logging
import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ..cluster.connect import connect
from ..cluster.monitor import Reporter, why_stopped
from ..core.errors import ChopNodError, InputError, writing
from ..core.paths import check_local
from ..files.atomic import check_output, discard_drafts
from ..files.lock import exclusive
from ..graph.runner import Runner
from ..options.placement import Placement
from ..version import __version__
from .assignment import Assignment
from .causes import NO_THROW, cause_of
from .dispatch import Dispatcher
from .field import Field
from .folder import STATES, Entry, Plan, Record, SurveyFolder
from .lending import Lenders
from .logfile import logged_in
from .missing_throws import filled_throws, with_filled_throws, write_missing_throws
from .report import write_reports
from .status import survey_status
from .tally import Listener, Tally

logger = logging.getLogger(__name__)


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
        command: str = "",
    ) -> None:
        """`command` is what the user is told to run again."""
        check_local(output)
        self.source, self.folder, self._overwrite = source, SurveyFolder(output.absolute()), overwrite
        self._check(fields)
        # Run by itself, the folder's own manifest goes on with the survey, whose report stays whole.
        self._own_manifest = source.resolve() == self.folder.missing_throws.resolve()
        earlier = self.folder.read_plan() if self._own_manifest else None
        plan = earlier or Plan(secrets.token_hex(8), str(source.absolute()), [], command=command)
        filled = {} if self._own_manifest else filled_throws(self.folder)
        self.assignments = [
            Assignment(field, field.signature(output), self.folder, plan.run, overwrite, redo_older)
            for field in (with_filled_throws(field, filled) for field in fields)
        ]
        entries = [*plan.entries, *(Entry(a.field.name, a.field.stem, a.signature) for a in self.assignments)]
        self._plan = plan._replace(entries=list({e.stem: e for e in entries}.values()), redo_older=redo_older)

    def undone(self) -> list[Assignment]:
        """The fields to work on. When they are done, others may have a throw to borrow from them."""
        return [each for each in self.assignments if not each.is_done()] or self._borrowers([])

    def run(
        self, placement: Placement, listener: Listener, catalogue: Callable[[], object] | None = None
    ) -> Counter[str]:
        """Work on every field that is not done, and return how many end in each state.

        `catalogue` writes the folder's catalogue.
        """
        with self._folder_held():
            for assignment in self.assignments:
                assignment.review_record()
            undone = self.undone()
            counts = Counter(done=len(self.assignments) - len(undone), failed=0, pending=len(undone))
            logger.info("%d of %d fields to do", len(undone), len(self.assignments))
            # Now too, so that the last run's report and catalogue do not outlive a run that is killed.
            self._publish()
            if undone:
                with (
                    connect(placement, shared=self._shared(undone), overwrite=self._overwrite) as runner,
                    self._watched(runner) as reporter,
                ):
                    title, warned = f"Survey of {self.source}", self._warned(undone)
                    self._work(undone, runner, Tally(title, counts, warned, reporter, listener))
                    self._publish()
            if catalogue and self._counts()["done"]:
                catalogue()
                self._publish()
            logger.info("the survey ends, with %d failed", counts["failed"])
            return counts

    def _work(self, undone: list[Assignment], runner: Runner, tally: Tally) -> None:
        """First each field with what throw it has; then, with what the others offer, those that had none."""
        waiting = []
        with closing(Dispatcher(runner, tally.reporter).run(undone)) as endings:
            for assignment, failure in endings:
                if failure and failure.wants_offer:
                    tally.reporter.put_off(assignment.field.name)
                    waiting.append(assignment)
                else:
                    tally.count(assignment, failure)
        borrowers = self._borrowers(waiting)
        tally.reopen(borrowers[len(waiting) :])
        with closing(Dispatcher(runner, tally.reporter).run(borrowers)) as endings:
            for ending in endings:
                tally.count(*ending)

    def _borrowers(self, waiting: list[Assignment]) -> list[Assignment]:
        """The `waiting`, and then the fields that were done under another offer; each with today's."""
        lenders, names = Lenders(self.folder, self._plan), {each.field.name for each in waiting}

        def offered(assignment: Assignment) -> Assignment:
            return dataclasses.replace(assignment, offer=lenders.offer(assignment.field))

        made = [a for a in self.assignments if a.field.name not in names and self._outcome(a).offer]
        return [*map(offered, waiting), *(each for each in map(offered, made) if not each.is_done())]

    def _outcome(self, assignment: Assignment) -> Record:
        field = assignment.field
        return self.folder.outcome(self._plan, Entry(field.name, field.stem, assignment.signature))

    def _publish(self, stopped: str = "") -> None:
        """Bring the files that tell of the survey up to date."""
        self.folder.write_plan(plan := self._plan._replace(stopped=stopped))
        # By the last that is known of each, so that a pending field keeps its row.
        records = ((each.field, self.folder.read(each.field.stem)) for each in self.assignments)
        lacking = [field for field, last in records if last and _lacks_throw(last)]
        write_missing_throws(self.folder, lacking, partial=self._own_manifest)
        write_reports(self.folder, plan)

    def _warned(self, undone: list[Assignment]) -> set[str]:
        """The names of the other fields that have warnings."""
        warned = {each.field.name for each in self.assignments if self._outcome(each).warnings}
        return warned - {each.field.name for each in undone}

    def _counts(self) -> dict[str, int]:
        status = survey_status(self.folder.path)
        return {name: status[name] for name in (*STATES, "warned")}

    @contextmanager
    def _watched(self, runner: Runner) -> Iterator[Reporter]:
        """The progress page ends on the counts of `chopnod status`, however the block does."""
        reporter, stopped = Reporter.of(runner), ""
        try:
            yield reporter
        except BaseException as error:
            stopped = why_stopped(error)
            raise
        finally:
            if reporter.post:
                reporter.close(self._counts(), stopped=stopped, report=str(self.folder.report))

    def _check(self, fields: Sequence[Field]) -> None:
        folder = self.folder
        if folder.path.exists() and not folder.path.is_dir():
            raise InputError(f"{folder.path}: the output must be a folder", code="bad-output")
        ours = folder.read_plan() is not None
        manifest = [self.source] if self.source.is_file() else []
        for path in (folder.table, folder.report):
            check_output(path, manifest, overwrite=ours or self._overwrite)
        # It is only added to.
        check_output(folder.log, manifest, overwrite=True)
        inputs = {os.path.realpath(path) for field in fields for path in field.files}
        stems: dict[str, Field] = {}
        for field in fields:
            sky = folder.sky(field.stem)
            if os.path.realpath(sky) in inputs:
                raise InputError(
                    f"{sky}: the sky of {field.name} would overwrite an input", code="output-is-input"
                )
            if (other := stems.setdefault(field.stem, field)) is not field:
                raise InputError(
                    f"{other.inputs[0]} and {field.inputs[0]}: two fields are called {field.name}",
                    code="bad-manifest",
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
            except BaseException as error:
                with suppress(ChopNodError):
                    self._publish(why_stopped(error))
                raise

    def _shared(self, assignments: list[Assignment]) -> list[Path]:
        """What the workers must see. An input that we cannot read either is its own field's failure."""
        inputs = [path for assignment in assignments for path in assignment.field.files]
        resources = {assignment.field.options.resources for assignment in assignments}
        folders = {path for each in resources for path in (each.scratch, each.checkpoint) if path}
        return [*(path for path in inputs if os.access(path, os.R_OK)), self.folder.path, *folders]


def _lacks_throw(record: Record) -> bool:
    return bool(record.offer) or (record.state == "failed" and cause_of(record.reason) == NO_THROW)
