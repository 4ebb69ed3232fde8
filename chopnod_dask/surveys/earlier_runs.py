"""What becomes of the skies that earlier runs left in a survey's folder.

A folder may take several nights. A run replaces a sky only with one of the same field, and the finished
fields of other nights stay in the summary.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence

from ..core.errors import InputError
from ..core.problems import abridged
from ..io.images import open_input
from .field import observation_times
from .folder import SurveyFolder
from .pointing import show_another_target
from .records import FieldRecord, PlanEntry, SurveyPlan, old_contents, stats_hash
from .task import FieldTask


def kept_entries(
    folder: SurveyFolder, earlier: SurveyPlan, source: str, tasks: Sequence[FieldTask], *, overwrite: bool
) -> list[PlanEntry]:
    """Return the finished fields that a new run neither works on, regroups nor leaves out on purpose.

    Without `overwrite`, refuse a run in which a field has the name of another observation's sky.
    """
    sources = {entry.stem: entry.source for entry in earlier.fields}
    real_source = os.path.realpath(source)
    this_source = {each for each in set(sources.values()) if os.path.realpath(each) == real_source}
    # These are the earlier folders and manifests of which this run has at least one frame.
    continued: set[str] = set()
    # These have the name of a sky with which they share no frame.
    strangers = []
    for task in tasks:
        record = task.last_record()
        origin = sources.get(task.field.stem, "")
        # With `overwrite` only the sources matter, and a comparison may take reading the files.
        if record and record.digests and task.sky.exists() and not (overwrite and origin in continued):
            if _is_same_field(task, record):
                continued.add(origin)
            elif not overwrite:
                strangers.append((task, record, origin))
    # A sky gives way to other frames only from its own source, which may have been moved.
    same = this_source | {each for each in continued if each and not os.path.exists(each)}
    _refuse([task for task, old, origin in strangers if origin not in same or _headers_differ(task, old)])

    stems = {task.field.stem for task in tasks}
    rest = [entry for entry in earlier.fields if entry.stem not in stems]
    records = folder.outcomes(earlier._replace(fields=rest, redo_older=False))
    by_frame = {os.path.realpath(path): task for task in tasks for path in task.field.frame_files}
    kept = []
    for entry in rest:
        record = records[entry.stem]
        # Old records do not name their files, so all that they tell is their source.
        left_out = entry.source in this_source and (record.identity is None or entry.source in continued)
        if record.state == "done" and not (left_out or _is_regrouped(record, folder, by_frame)):
            kept.append(entry)
    return kept


def _refuse(clashes: Sequence[FieldTask]) -> None:
    """Refuse any fields that would replace the sky of another observation."""
    names = [task.field.name for task in clashes]
    if names:
        raise InputError(
            f"is the sky of other frames than {clashes[0].field.inputs[0]}, which would replace it "
            f"(the names that clash: {abridged(names, 5)})",
            "give this survey another output folder, or other names in a manifest's field column, "
            "or pass --overwrite to replace those skies",
            code="other-observation",
            file=clashes[0].sky,
            fields=names,
        )


def _is_regrouped(record: FieldRecord, folder: SurveyFolder, by_frame: Mapping[str, FieldTask]) -> bool:
    """Tell whether a frame of this record's sky now belongs to one of this run's fields."""
    then = record.identity
    if then is None:
        return False
    paths = (os.path.normpath(folder.path.resolve() / path) for path in then.frame_paths)
    return any(then.shares_a_frame(by_frame[path].identity) for path in paths if path in by_frame)


def _is_same_field(task: FieldTask, record: FieldRecord) -> bool:
    """Tell whether a field has a frame of a record's sky, either unchanged or corrected in its place."""
    then = record.identity
    if then is None:
        *_, contents = record.old_identity or [""]
        return task.is_described_by(record) or contents == old_contents(task.field, task.identity)
    if then.stats == stats_hash(task.field) or then.shares_a_frame(task.identity):
        return True
    return bool(then.frame_paths & task.identity.frame_paths) and not _headers_differ(task, record)


def _headers_differ(task: FieldTask, record: FieldRecord) -> bool:
    """Tell whether the headers show that a field's frames are not those of the sky under its name."""
    try:
        frames = task.field.headers()
        sky = open_input(str(task.sky), None, "SKY").image_keywords()
    except InputError:
        # Frames that cannot be read replace no sky, and a sky that cannot be read is worth nothing.
        return False
    # The sky's header has only the time of its first frame, but releases up to 0.4 recorded no other.
    then = (record.identity and record.identity.observed) or observation_times([sky])
    now = observation_times(frames)
    at_other_times = bool(then and now) and set(then).isdisjoint(now)
    return at_other_times or show_another_target(frames, sky)
