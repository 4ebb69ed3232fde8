"""What becomes of the skies that earlier runs left in a survey's folder.

A folder may take several nights. A run replaces a sky only with one of the same field, and the finished
fields of other nights stay in the summary.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from functools import cached_property

from ..core.errors import InputError
from ..core.problems import abridged
from ..io.images import open_input
from .folder import SurveyFolder
from .pointing import observation_times, show_another_target
from .records import FieldRecord, PlanEntry, SurveyPlan, stats_hash
from .task import FieldTask


class EarlierRuns:
    """A comparison of the `tasks` of a new run, which come from `source`, with the folder's last plan."""

    def __init__(
        self, folder: SurveyFolder, plan: SurveyPlan, source: str, tasks: Sequence[FieldTask]
    ) -> None:
        self._folder = folder
        self._plan = plan
        self._source = source
        self._tasks = tasks
        self._sources = {entry.stem: entry.source for entry in plan.entries}

    def check_names(self) -> None:
        """Refuse a run in which a field has the name of another observation's sky."""
        clashes = [task for task, record in self._recorded if not self._may_replace(task, record)]
        if clashes:
            names = [task.field.name for task in clashes]
            raise InputError(
                f"is the sky of other frames than {clashes[0].field.inputs[0]}, which would replace it "
                f"(the names that clash: {abridged(names, 5)})",
                "give this survey another output folder, or other names in a manifest's field column, "
                "or pass --overwrite to replace those skies",
                code="other-observation",
                file=clashes[0].sky,
                fields=names,
            )

    def kept_entries(self) -> list[PlanEntry]:
        """Return the finished fields that this run neither works on, regroups nor leaves out on purpose."""
        stems = {task.field.stem for task in self._tasks}
        others = [entry for entry in self._plan.entries if entry.stem not in stems]
        kept = []
        for entry in others:
            record = self._folder.outcome(self._plan._replace(redo_older=False), entry)
            # Old records do not name their files, so all that they tell is their source.
            left_out = self._is_this_source(entry.source) and (
                record.identity is None or entry.source in self._continued_sources
            )
            if record.state == "done" and not (left_out or self._is_regrouped(record)):
                kept.append(entry)
        return kept

    @cached_property
    def _recorded(self) -> list[tuple[FieldTask, FieldRecord]]:
        """The tasks whose sky an earlier run has made, with their records."""
        pairs = ((task, self._folder.read(task.field.stem)) for task in self._tasks if task.sky.exists())
        return [(task, record) for task, record in pairs if record and record.digests]

    @cached_property
    def _continued_sources(self) -> set[str]:
        """The earlier folders and manifests of which this run has at least one frame."""
        found: set[str] = set()
        for task, record in self._recorded:
            source = self._sources.get(task.field.stem, "")
            if source not in found and _is_same_field(task, record):
                found.add(source)
        return found

    @cached_property
    def _tasks_by_frame(self) -> dict[str, FieldTask]:
        return {os.path.realpath(path): task for task in self._tasks for path in task.field.frame_files}

    def _is_regrouped(self, record: FieldRecord) -> bool:
        """Tell whether a frame of this record's sky now belongs to a field of another name."""
        then = record.identity
        base = self._folder.path.resolve()
        if then is None:
            return False
        paths = (os.path.normpath(base / file.path) for file in then.files[: then.frames])
        tasks = filter(None, map(self._tasks_by_frame.get, paths))
        return any(then.shares_a_frame(task.identity) for task in tasks)

    def _may_replace(self, task: FieldTask, record: FieldRecord) -> bool:
        """Tell whether a task may replace the sky under its name, as another version of the same field."""
        if _is_same_field(task, record):
            return True
        if _is_another_observation(task, record):
            return False
        source = self._sources.get(task.field.stem)
        if source is None:
            return False
        was_moved = not os.path.exists(source) and source in self._continued_sources
        return self._is_this_source(source) or was_moved

    def _is_this_source(self, source: str) -> bool:
        return os.path.realpath(source) == os.path.realpath(self._source)


def _is_same_field(task: FieldTask, record: FieldRecord) -> bool:
    """Tell whether a field has a frame of a record's sky, either unchanged or corrected in its place."""
    then = record.identity
    if then is None:
        old = record.old_identity
        return bool(old and (task.is_described_by(record) or old.has_bytes_of(task.field)))
    if then.stats == stats_hash(task.field) or then.shares_a_frame(task.identity):
        return True
    return then.shares_a_path(task.identity) and not _is_another_observation(task, record)


def _is_another_observation(task: FieldTask, record: FieldRecord) -> bool:
    """Tell whether the headers show that a field's frames are not those of the sky under its name."""
    times = record.identity.observed if record.identity else []
    try:
        frames = task.field.headers()
        sky = open_input(str(task.sky), None, "SKY").image_keywords()
    except InputError:
        # Frames that cannot be read replace no sky, and a sky that cannot be read is worth nothing.
        return False
    # The sky's header has only the time of its first frame, but releases up to 0.4 recorded no other.
    then = times or observation_times([sky])
    now = observation_times(frames)
    at_other_times = bool(then and now) and set(then).isdisjoint(now)
    return at_other_times or show_another_target(frames, sky)
