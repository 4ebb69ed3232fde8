"""One run of a survey, which plans the work, has the fields reconstructed, and writes the reports."""

from __future__ import annotations

import dataclasses
import logging
import os
import secrets
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from pathlib import Path

from ..cluster.connect import connect
from ..cluster.dashboard.reporter import Pace, Reporter, why_stopped
from ..core.errors import ChopNodError, InputError, writing
from ..core.log import PlainFormatter, logging_to
from ..core.paths import check_local
from ..execution.runner import Runner
from ..io.files import check_output, discard_drafts
from ..io.lock import exclusive, is_locked
from ..options.resources import Placement
from ..version import __version__
from .dispatch import Dispatcher
from .earlier_runs import EarlierRuns
from .field import SurveyField
from .folder import OwnFiles, SurveyFolder
from .records import STATES, FieldRecord, PlanEntry, SurveyPlan, signature
from .reporting.page import write_reports
from .status import NO_THROW, cause_of, in_words, survey_status, throw_advice, without_folder
from .task import Failure, FieldTask
from .throws_from_bands import FinishedBands
from .user_tables import with_field_options, with_typed_throws, write_missing_throws

logger = logging.getLogger(__name__)

_SECONDS_FOR_LAST_WRITES = 2.0
"""The seconds that a stopped run waits for the workers that may be storing a finished field."""

WriteCatalogue = Callable[[Callable[[], Runner]], object]
"""A function that writes the folder's catalogue. It is given one that returns the run's runner."""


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
        self.folder = SurveyFolder(output.absolute())
        self._overwrite = overwrite
        self._catalogue = catalogue
        self._check(fields)
        self._permit = self.folder.work / f"{secrets.token_hex(8)}.permit"
        self._surveys_missing_throws = source.resolve() == self.folder.missing_throws.resolve()
        if not self._surveys_missing_throws:
            fields = with_typed_throws(fields, self.folder)
        fields = with_field_options(fields, self.folder, logger.warning)

        earlier = self.folder.read_plan()
        plan = SurveyPlan(secrets.token_hex(8), str(source.absolute()), [], command=command)
        if earlier and self._surveys_missing_throws:
            # That table has only some of the fields, so the earlier run goes on and its report stays whole.
            plan = earlier
        self.tasks = [
            FieldTask(field, signature(field), self.folder, plan.run, self._permit, overwrite, redo_older)
            for field in fields
        ]
        kept = plan.entries
        if earlier and plan is not earlier:
            earlier_runs = EarlierRuns(self.folder, earlier, plan.source, self.tasks)
            if not overwrite:
                earlier_runs.check_names()
            kept = earlier_runs.kept_entries()
        entries = {entry.stem: entry for entry in [*kept, *(_entry(task, plan) for task in self.tasks)]}
        self._plan = plan._replace(entries=list(entries.values()), redo_older=redo_older)

    def undone(self) -> list[FieldTask]:
        """Return the fields that are not done, or else those whose throw from another band has changed."""
        return [task for task in self.tasks if not task.is_done()] or self._with_throws_to_try([])

    def run(self, placement: Placement, listener: Listener) -> Counter[str]:
        """Work on every field that is not done, and return how many end in each state."""
        with self._holding_folder(), ExitStack() as stack:
            for task in self.tasks:
                task.renew_record()
            undone = self.undone()
            reporter = Reporter(None)
            counts = Counter(done=len(self.tasks) - len(undone), failed=0, pending=len(undone))
            logger.info("%d of %d fields to do", len(undone), len(self.tasks))
            # The last run's report and catalogue must not outlive a run that is killed.
            self._write_reports()

            # No cluster is started for a survey that has nothing left to do.
            @cache
            def connected() -> Runner:
                shared = self._shared(undone)
                return stack.enter_context(connect(placement, shared=shared, overwrite=self._overwrite))

            if undone:
                runner = connected()
                reporter = stack.enter_context(self._watched(runner))
                title = f"Survey of {self.source}"
                warned = self._warned(undone)
                self._work(undone, runner, RunProgress(title, counts, warned, reporter, listener))
                self._write_reports()
            if self._catalogue and any(self._is_done(entry) for entry in self._plan.entries):
                reporter.stage("measuring the sources")
                with self._own_files.rewriting(self.folder.catalogue):
                    self._catalogue(connected)
                self._write_reports()
            logger.info("the survey ends, with %d failed", counts["failed"])
            return counts

    def _work(self, undone: list[FieldTask], runner: Runner, progress: RunProgress) -> None:
        """Run each field with its own throw, and then those that have none with the other bands' throws."""
        waiting = []
        with closing(Dispatcher(runner, progress.reporter).run(undone)) as endings:
            for task, failure in endings:
                if failure and failure.awaits_other_bands:
                    progress.reporter.put_off(task.field.name)
                    waiting.append(task)
                else:
                    progress.count(task, failure)
        retried = self._with_throws_to_try(waiting)
        progress.reopen(retried[len(waiting) :])
        with closing(Dispatcher(runner, progress.reporter).run(retried)) as endings:
            for ending in endings:
                progress.count(*ending)

    def _with_throws_to_try(self, waiting: list[FieldTask]) -> list[FieldTask]:
        """Return the `waiting` with the throws to try, and then the finished fields that tried others."""
        bands = FinishedBands(self.folder, self._plan)
        names = {task.field.name for task in waiting}

        def with_candidates(task: FieldTask) -> FieldTask:
            return dataclasses.replace(task, candidates=bands.candidates(task.field))

        made = [t for t in self.tasks if t.field.name not in names and self._outcome(t).candidates]
        return [*map(with_candidates, waiting), *(t for t in map(with_candidates, made) if not t.is_done())]

    def _is_done(self, entry: PlanEntry) -> bool:
        return self.folder.outcome(self._plan, entry).state == "done"

    def _outcome(self, task: FieldTask) -> FieldRecord:
        return self.folder.outcome(self._plan, _entry(task, self._plan))

    def _write_reports(self, stopped: str = "") -> None:
        """Bring the plan, missing-throws.csv, the summary and the report up to date."""
        plan = self._plan._replace(stopped=stopped)
        self.folder.write_plan(plan)
        # The last record of each field counts, so that a pending field keeps its row.
        records = ((task.field, self.folder.read(task.field.stem)) for task in self.tasks)
        lacking = [field for field, last in records if last and (last.candidates or last.lacks_throw)]
        write_missing_throws(self.folder, lacking, partial=self._surveys_missing_throws)
        write_reports(self.folder, plan, self._own_files)

    def _warned(self, undone: list[FieldTask]) -> set[str]:
        """Return the names of the finished fields that have warnings."""
        warned = {task.field.name for task in self.tasks if self._outcome(task).warnings}
        return warned - {task.field.name for task in undone}

    def _counts(self) -> dict[str, int]:
        status = survey_status(self.folder.path)
        return {name: status[name] for name in (*STATES, "warned")}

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
                self._stop_workers()
                reporter.close(self._counts(), stopped=stopped, report=str(self.folder.report))

    def _stop_workers(self) -> None:
        """Forbid workers to store more fields, since a task goes on after its run has ended."""
        self._withdraw_permits()
        deadline = time.monotonic() + _SECONDS_FOR_LAST_WRITES
        while any(map(is_locked, self.folder.work.glob("*.lock"))) and time.monotonic() < deadline:
            time.sleep(0.05)

    def _withdraw_permits(self) -> None:
        for permit in self.folder.work.glob("*.permit"):
            with suppress(OSError):
                permit.unlink()

    def _check(self, fields: Sequence[SurveyField]) -> None:
        """Refuse an output folder that cannot be written, or in which a file would be lost."""
        folder = self.folder
        if folder.path.exists() and not folder.path.is_dir():
            raise InputError("the output must be a folder", code="bad-output", file=folder.path)
        own_files = OwnFiles(folder)
        manifest = [self.source] if self.source.is_file() else []
        written = [folder.table, folder.report]
        if self._catalogue:
            written.append(folder.catalogue)
        for path in written:
            check_output(path, manifest, overwrite=own_files.has_written(path) or self._overwrite)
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
                raise InputError(
                    f"{other.inputs[0]} and {field.inputs[0]}: two fields are called {field.name}",
                    "name them in a manifest",
                    code="bad-manifest",
                )

    @contextmanager
    def _holding_folder(self) -> Iterator[None]:
        """Lock the folder and store the plan. The reports are written however the run ends."""
        folder = self.folder
        with writing(folder.path):
            folder.work.mkdir(parents=True, exist_ok=True)
        # `chopnod status` takes the lock for an instant.
        with exclusive(folder.lock(), folder.path, patience=1), logged_in(folder.log):
            logger.info("chopnod_dask %s begins the survey of %s", __version__, self.source)
            self._own_files = OwnFiles(folder)
            self._own_files.save()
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


def _entry(task: FieldTask, plan: SurveyPlan) -> PlanEntry:
    return PlanEntry(task.field.name, task.field.stem, task.signature, plan.source)


logger = logging.getLogger(__name__)

Listener = Callable[[Counter[str], str | None], None]
"""A callback that gets the count of each state, at first and after each field, and any failure in words."""


class RunProgress:
    """The counts of a run's fields, whose every change is passed on."""

    def __init__(
        self, title: str, counts: Counter[str], warned: set[str], reporter: Reporter, listener: Listener
    ) -> None:
        """Start from `counts`, which is kept up to date, and the names of the fields `warned` of so far."""
        self._title = title
        self._counts = counts
        self._warned = warned
        self._listener = listener
        self.reporter = reporter
        self._began = time.monotonic()
        self._pace = Pace()
        self._tell()

    def count(self, task: FieldTask, failure: Failure | None) -> None:
        """Count a field that has ended."""
        name = task.field.name
        self._counts.update({"failed" if failure else "done": 1, "pending": -1})
        if failure:
            reason = in_words(failure.problem, name)
            cause = cause_of(failure.problem.code)
            logger.info("%s failed: %s", name, f"{reason}\n{failure.traceback}".rstrip())
            advice = f"When the run has ended: {throw_advice(True)}" if cause == NO_THROW else cause.advice
            self.reporter.failed(name, in_words(without_folder(failure.problem), name), cause.title, advice)
            self._tell(f"{name} failed: {reason}")
            return
        logger.info("%s done", name)
        record = task.folder.read(task.field.stem)
        warnings = record.warnings if record else []
        if warnings:
            self._warned.add(name)
        self.reporter.done(name, [in_words(without_folder(warning), name) for warning in warnings])
        self._tell()

    def reopen(self, tasks: Sequence[FieldTask]) -> None:
        """Count finished fields as pending, since they are to be made again."""
        self._counts.update(done=-len(tasks), pending=len(tasks))
        self._warned -= {task.field.name for task in tasks}

    def _tell(self, failure: str | None = None) -> None:
        counts = {**self._counts, "warned": len(self._warned)}
        spent = time.monotonic() - self._began
        self.reporter.counts(self._title, counts, spent=spent, left=self._pace.left(counts["pending"]))
        self._listener(self._counts, failure)


@contextmanager
def logged_in(path: Path) -> Iterator[None]:
    """Add the package's log to a file during the block, with any exception that ends the block."""
    with writing(path):
        handler = _LogFile(path, encoding="utf-8")
    handler.setLevel(logging.INFO)
    handler.setFormatter(PlainFormatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z"))
    with logging_to(handler):
        try:
            yield
        except BaseException as error:
            # The caller reports the error, so at a higher level the terminal would show it twice.
            expected = isinstance(error, ChopNodError) or not isinstance(error, Exception)
            logger.info("stopped by %s: %s", type(error).__name__, error, exc_info=not expected)
            raise


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """Stay silent, since the fields that meet a full disk report it, and each line would repeat it."""
