"""One run of a survey: what is to be done, doing it, and the report."""

from __future__ import annotations

import os
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ..cluster.connect import connect
from ..cluster.monitor import Reporter
from ..core.errors import ChopNodError, InputError, writing
from ..files.atomic import check_output, discard_drafts
from ..files.lock import exclusive
from ..files.names import input_path
from ..options.placement import Placement
from .assignment import Assignment
from .dispatch import Dispatcher
from .field import Field
from .folder import Entry, Plan, SurveyFolder
from .report import write_reports

Listener = Callable[[Counter[str], str | None], None]
"""Told the count of each state at the start and after each field, with a line about it if it failed."""


class Survey:
    """Fields and their output folder. Making one checks them and changes nothing."""

    def __init__(
        self, source: Path, fields: Sequence[Field], output: Path, *, overwrite: bool = False
    ) -> None:
        self.source, self.folder, self._overwrite = source, SurveyFolder(output.absolute()), overwrite
        self._check(fields)
        self._run = secrets.token_hex(8)
        self.assignments = [
            Assignment(field, field.signature(output), self.folder, self._run, overwrite) for field in fields
        ]

    def undone(self) -> list[Assignment]:
        return [assignment for assignment in self.assignments if not assignment.is_done()]

    def run(self, placement: Placement, listener: Listener) -> Counter[str]:
        """Work on every field that is not done, and return how many end in each state."""
        with self._folder_held():
            undone = self.undone()
            counts = Counter(done=len(self.assignments) - len(undone), failed=0, pending=len(undone))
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
                        reporter.ended(name, failed=bool(failure), note=failure or "")
                        reporter.counts(title, **counts)
                        listener(counts, failure and f"{name} failed: {failure}")
            return counts

    def _check(self, fields: Sequence[Field]) -> None:
        folder = self.folder
        if folder.path.exists() and not folder.path.is_dir():
            raise InputError(f"{folder.path}: the output must be a folder")
        ours = folder.read_plan() is not None
        manifest = [self.source] if self.source.is_file() else []
        for path in (folder.table, folder.report):
            check_output(path, manifest, overwrite=ours or self._overwrite)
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
        with exclusive(folder.lock(), folder.path, patience=1):
            entries = [Entry(a.field.name, a.field.stem, a.signature) for a in self.assignments]
            plan = Plan(self._run, str(self.source.absolute()), entries)
            folder.write_plan(plan)
            for path in (folder.table, folder.report):
                discard_drafts(path)
            try:
                yield
            except BaseException:
                with suppress(ChopNodError):
                    write_reports(folder, plan)
                raise
            write_reports(folder, plan)

    def _shared(self, assignments: list[Assignment]) -> list[Path]:
        """What the workers must see. An input that we cannot read either is its own field's failure."""
        inputs = [input_path(spec) for assignment in assignments for spec in assignment.field.inputs]
        resources = {assignment.field.options.resources for assignment in assignments}
        folders = {path for each in resources for path in (each.scratch, each.checkpoint) if path}
        return [*(path for path in inputs if os.access(path, os.R_OK)), self.folder.path, *folders]
