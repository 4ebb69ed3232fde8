"""One run of a survey, which plans the work, has the fields reconstructed, and writes the reports."""

from __future__ import annotations

import logging
import os
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..cluster.connect import connect
from ..cluster.reporter import Pace, Reporter, why_stopped
from ..core.errors import ChopNodError, InputError, writing
from ..core.log import PlainFormatter, logging_to
from ..core.paths import check_local
from ..execution.runner import Runner
from ..io.files import check_output, discard_drafts
from ..io.lock import exclusive, is_locked
from ..options.resources import Placement
from ..version import __version__
from .advice import cause_of, throw_advice, without_folder, worded_for_field
from .dispatch import Dispatcher
from .earlier_runs import kept_entries
from .field import SurveyField
from .folder import OwnFiles, SurveyFolder
from .records import STATES, PlanEntry, SurveyPlan, signature
from .reporting.page import write_reports
from .status import survey_status
from .task import Ending, FieldTask
from .throws_from_bands import confirmed_throws, throw_candidates
from .user_tables import with_field_options, with_typed_throws, write_missing_throws

logger = logging.getLogger(__name__)

_SECONDS_FOR_LAST_WRITES = 2.0
"""The seconds that a stopped run waits for the workers that may be storing a finished field."""

WriteCatalogue = Callable[[Callable[[], Runner]], bool]
"""A function that writes the folder's catalogue, and returns whether it could measure every sky.

It is given a function that returns the run's runner.
"""
Listener = Callable[[Counter[str], str | None], None]
"""A callback that gets the count of each state, at first and after each field, and any failure in words."""


class Survey:
    """The fields of one run and their output folder. Making a `Survey` checks them and changes no file."""

    def __init__(
        self,
        source: Path,
        fields: Sequence[SurveyField],
        output: Path,
        *,
        overwrite: bool = False,
        redo_older: bool = False,
        command: str = "",
        catalogue: WriteCatalogue | None = None,
    ) -> None:
        """Plan the run. `command` runs the survey again, and `catalogue` writes the folder's catalogue."""
        check_local(output)
        self.source = source
        self.folder = folder = SurveyFolder(output.absolute())
        self._overwrite = overwrite
        self._catalogue = catalogue
        self.has_unmeasured_skies = False
        self._check(fields)
        self._permit = folder.work / f"{secrets.token_hex(8)}.permit"
        self._surveys_missing_throws = source.resolve() == folder.missing_throws.resolve()
        if not self._surveys_missing_throws:
            fields = with_typed_throws(fields, folder)

        earlier = folder.read_plan()
        plan = SurveyPlan(secrets.token_hex(8), str(source.absolute()), [], command=command)
        if earlier and self._surveys_missing_throws:
            # That table has only some of the fields, so the earlier run goes on and its report stays whole.
            plan = earlier
        self.tasks = [
            FieldTask(field, signature(field), folder, plan.run, self._permit, overwrite, redo_older)
            for field in with_field_options(fields, folder)
        ]
        kept = plan.fields
        if earlier and plan is not earlier:
            kept = kept_entries(folder, earlier, plan.source, self.tasks, overwrite=overwrite)
        own = [
            PlanEntry(task.field.name, task.field.stem, task.signature, plan.source) for task in self.tasks
        ]
        entries = {entry.stem: entry for entry in kept + own}
        self._plan = plan._replace(fields=list(entries.values()), redo_older=redo_older)

    def undone(self) -> list[FieldTask]:
        """Return the fields that are not done, or else those whose throw from another band has changed."""
        return [task for task in self.tasks if not task.is_done()] or self._with_throws_to_try([])

    def run(self, placement: Placement, listener: Listener) -> Counter[str]:
        """Work on every field that is not done, and return how many end in each state."""
        with self._holding_folder(), ExitStack() as stack:
            for task in self.tasks:
                task.renew_record()
            undone = self.undone()
            progress = _Progress(self, listener)
            progress.set_pending(undone)
            logger.info("%d of %d fields to do", len(undone), len(self.tasks))
            # The last run's report and catalogue must not outlive a run that is killed.
            self._write_reports()

            # No cluster is started for a survey that has nothing left to do.
            @cache
            def connected() -> Runner:
                shared = self._shared(undone)
                return stack.enter_context(connect(placement, shared=shared, overwrite=self._overwrite))

            if undone:
                progress.reporter = stack.enter_context(self._watched(connected()))
                self._work(undone, connected(), progress)
                self._write_reports()
            if self._catalogue and any(
                each.state == "done" for each in self.folder.outcomes(self._plan).values()
            ):
                progress.reporter.stage("measuring the sources")
                with OwnFiles(self.folder).rewriting(self.folder.catalogue):
                    self.has_unmeasured_skies = not self._catalogue(connected)
                self._write_reports()
            logger.info("the survey ends, with %d failed", progress.counts["failed"])
            return progress.counts

    def _work(self, undone: list[FieldTask], runner: Runner, progress: _Progress) -> None:
        """Run each field with its own throw, and then those that have none with the other bands' throws."""
        progress.begin()
        Dispatcher(runner, progress.reporter, progress.show).run(undone, progress.count)
        retried = self._with_throws_to_try(progress.waiting)
        progress.set_pending(retried[len(progress.waiting) :])
        Dispatcher(runner, progress.reporter, progress.show).run(retried, progress.count)
        progress.show()

    def _with_throws_to_try(self, waiting: list[FieldTask]) -> list[FieldTask]:
        """Return the `waiting` with the throws to try, and then the finished fields that tried others."""
        records = self.folder.outcomes(self._plan)
        tried = {stem for stem, record in records.items() if record.candidates}
        tried -= {task.field.stem for task in waiting}
        tasks = [*waiting, *(task for task in self.tasks if task.field.stem in tried)]
        confirmed = confirmed_throws(self.folder, records) if tasks else []
        tasks = [replace(task, candidates=throw_candidates(task.field, confirmed)) for task in tasks]
        return [task for task in tasks if task.field.stem not in tried or not task.is_done()]

    def _write_reports(self, stopped: str = "") -> None:
        """Bring the plan, missing-throws.csv, the summary and the report up to date."""
        plan = self._plan._replace(stopped=stopped)
        self.folder.write_plan(plan)
        # The last record of each field counts, so that a pending field keeps its row.
        records = ((task.field, task.last_record()) for task in self.tasks)
        lacking = [field for field, last in records if last and (last.candidates or last.lacks_throw)]
        write_missing_throws(self.folder, lacking, partial=self._surveys_missing_throws)
        write_reports(self.folder, plan)

    @contextmanager
    def _watched(self, runner: Runner) -> Iterator[Reporter]:
        """Let workers store fields during the block, and end the progress page on the counts of `status`."""
        reporter = Reporter.of(runner)
        stopped = ""
        try:
            yield reporter
        except BaseException as error:
            stopped = why_stopped(error)
            raise
        finally:
            if runner.client:
                # A task goes on after its run has ended.
                self._withdraw_permits()
                deadline = time.monotonic() + _SECONDS_FOR_LAST_WRITES
                while any(map(is_locked, self.folder.work.glob("*.lock"))) and time.monotonic() < deadline:
                    time.sleep(0.05)
                status = survey_status(self.folder.path)
                counts = {name: status[name] for name in (*STATES, "warned")}
                reporter.close(counts, stopped=stopped, report=str(self.folder.report))

    def _withdraw_permits(self) -> None:
        for permit in self.folder.work.glob("*.permit"):
            with suppress(OSError):
                permit.unlink()

    def _check(self, fields: Sequence[SurveyField]) -> None:
        """Refuse an output folder that cannot be written, or in which a file would be lost."""
        folder = self.folder
        if folder.path.exists() and not folder.path.is_dir():
            raise InputError("the output must be a folder", code="bad-output", file=folder.path)
        manifest = [self.source] if self.source.is_file() else []
        for path in filter(None, [folder.table, folder.report, self._catalogue and folder.catalogue]):
            check_output(path, manifest, overwrite=OwnFiles(folder).has_written(path) or self._overwrite)
        # The log is only added to.
        check_output(folder.log, manifest, overwrite=True)
        inputs = {os.path.realpath(path) for field in fields for path in field.files}
        stems: dict[str, SurveyField] = {}
        for field in fields:
            sky = folder.sky(field.stem)
            other = stems.setdefault(field.stem, field)
            if os.path.realpath(sky) in inputs:
                cause = f"the sky of {field.name} would overwrite an input"
                raise InputError(cause, "give another output folder", code="output-is-input", file=sky)
            if other is not field:
                cause = f"{other.inputs[0]} and {field.inputs[0]}: two fields are called {field.name}"
                raise InputError(cause, "name them in a manifest", code="bad-manifest")

    @contextmanager
    def _holding_folder(self) -> Iterator[None]:
        """Lock the folder, store the plan and keep the log. The reports are written however the run ends."""
        folder = self.folder
        with writing(folder.path):
            folder.work.mkdir(parents=True, exist_ok=True)
        # `chopnod status` takes the lock for an instant.
        with exclusive(folder.lock(), folder.path, patience=1), logging_to(_LogFile(folder.log)):
            logger.info("chopnod_dask %s begins the survey of %s", __version__, self.source)
            OwnFiles(folder).save()
            folder.write_plan(self._plan)
            for path in (folder.table, folder.report, folder.missing_throws):
                discard_drafts(path)
            # The workers of a run that was killed may still be at work.
            self._withdraw_permits()
            with writing(self._permit):
                self._permit.touch()
            try:
                yield
            except BaseException as error:
                # The caller reports the error, so at a higher level the terminal would show it twice.
                expected = isinstance(error, ChopNodError) or not isinstance(error, Exception)
                logger.info("stopped by %s: %s", type(error).__name__, error, exc_info=not expected)
                with suppress(ChopNodError):
                    self._write_reports(why_stopped(error))
                raise
            finally:
                self._withdraw_permits()

    def _shared(self, tasks: list[FieldTask]) -> list[Path]:
        """Return the paths that workers must see. An input that we cannot read fails only its field."""
        inputs = [path for task in tasks for path in task.field.files]
        resources = {task.field.options.resources for task in tasks}
        folders = {path for each in resources for path in (each.scratch, each.checkpoint) if path}
        return [*(path for path in inputs if os.access(path, os.R_OK)), self.folder.path, *folders]


class _Progress:
    """The counts of a run's fields, which go to its caller, its log and the progress page."""

    def __init__(self, survey: Survey, listener: Listener) -> None:
        """Start with every field counted as done, and with no page."""
        self.counts = Counter(done=len(survey.tasks), failed=0, pending=0)
        self.waiting: list[FieldTask] = []
        """The fields without a throw, which stay pending until the others have shown theirs."""
        self.reporter = Reporter(None)
        self._title = f"Survey of {survey.source}"
        self._listener = listener
        records = (task.last_record() for task in survey.tasks)
        self._warned = {record.field for record in records if record and record.warnings}
        self._pace = Pace()

    def set_pending(self, tasks: Sequence[FieldTask]) -> None:
        """Count as pending some fields that were counted as done."""
        self.counts.update(done=-len(tasks), pending=len(tasks))
        self._warned -= {task.field.name for task in tasks}

    def begin(self) -> None:
        self._began = time.monotonic()
        self.show()
        self._listener(self.counts, None)

    def count(self, task: FieldTask, ending: Ending) -> None:
        name = task.field.name
        if ending.state == "awaits other bands":
            self.reporter.put_off(name)
            self.waiting.append(task)
            return
        self.counts.update({ending.state: 1, "pending": -1})
        if ending.state == "done":
            logger.info("%s done", name)
            if ending.problems:
                self._warned.add(name)
            self._listener(self.counts, None)
            return
        (error,) = ending.problems
        cause = cause_of(error.code)
        advice = cause.advice or f"When the run has ended: {throw_advice(True)}"
        self.reporter.failed(name, worded_for_field(without_folder(error), name), cause.title, advice)
        failure = f"{name} failed: {worded_for_field(error, name)}"
        logger.info("%s", f"{failure}\n{ending.traceback}".rstrip())
        self._listener(self.counts, failure)

    def show(self) -> None:
        """Send the counts to the progress page."""
        counts = {**self.counts, "warned": len(self._warned)}
        spent = time.monotonic() - self._began
        self.reporter.counts(self._title, counts, spent=spent, left=self._pace.left(counts["pending"]))


class _LogFile(logging.FileHandler):
    def __init__(self, path: Path) -> None:
        with writing(path):
            super().__init__(path, encoding="utf-8")
        self.setLevel(logging.INFO)
        self.setFormatter(PlainFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))

    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent, since the fields that meet a full disk report it, and each line would repeat it."""
