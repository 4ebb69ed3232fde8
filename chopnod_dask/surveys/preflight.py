"""Checks of a survey's fields before any work, from their options, headers and records."""

from __future__ import annotations

import math
from collections.abc import Iterable
from contextlib import suppress

from ..core.beams import BeamPattern
from ..core.errors import InputError
from ..core.limits import check_frame_count, check_shape, pattern_fault
from ..core.paths import check_exist
from ..core.problems import Gravity, Problem, abridged, doubtful
from ..frames.compatibility import check_headers
from ..frames.instruments.base import carded_pattern
from ..frames.instruments.registry import check_file, differences_of_images
from ..io.images import image_shape, open_input
from ..options.reading import ReadOptions, Throw, with_nod
from .field import SurveyField
from .folder import MISSING_THROWS
from .reporting.findings import THROW_FLAGS
from .task import FieldTask

_SAME_THROW = 1.0
"""The distance in pixels within which two throws count as one."""


def foreseen_fault(field: SurveyField) -> Problem | None:
    """Return why a field would fail, as far as its options and its files' headers show."""
    if field.fault:
        return field.fault
    reading = field.options.reading
    try:
        check_frame_count(len(field.inputs))
        for spec in field.inputs:
            check_shape(spec, image_shape(spec))
            check_file(open_input(spec, None, reading.hdu, reading.plane), reading)
        check_headers(field.inputs, field.headers(), reading)
        check_exist(field.files)
    except InputError as error:
        return error.problem
    for throw in filter(None, reading.throw or ()):
        fault = pattern_fault(with_nod(throw, None))
        if fault:
            return Problem("bad-throw", Gravity.ERROR, fault)
    return None


def overridden_throws(tasks: Iterable[FieldTask], flags: ReadOptions) -> Problem | None:
    """Return a warning if the throw that `flags` give to all fields would replace those that some have."""
    if not (flags.throw or flags.throw_arcsec):
        return None
    given = flags.throw[0] if flags.throw else None
    names = [
        each.field.name
        for each in tasks
        if not each.field.throws_from and any(not _same(own, given) for own in _own_throws(each))
    ]
    if not names:
        return None
    flag = "--throw" if flags.throw else "--throw-arcsec"
    return doubtful(
        "throws-overridden",
        f"{flag} holds for every field, and replaces the throw that {len(names)} of them have of their own "
        f"({abridged(names, 5)})",
        f"to give a throw only to the fields that lack one, leave the flag out and fill in {MISSING_THROWS}",
        fields=names,
    )


def _own_throws(task: FieldTask) -> Iterable[Throw]:
    """Yield the throws that an earlier run settled on without a flag, and those of the headers."""
    field = task.field
    record = task.last_record()
    if record and not record.throw_missing and not record.throw_from.startswith(THROW_FLAGS):
        yield from ((dx, dy) for dx, dy in record.throws)
    for spec in field.inputs:
        pattern: BeamPattern | None = None
        # Whatever is wrong with the file is for its field to report.
        with suppress(Exception):
            image = open_input(spec, None, field.options.reading.hdu).image()
            pattern = (
                carded_pattern(image) or differences_of_images([image], ReadOptions())[0].chopping.pattern
            )
        if pattern:
            yield pattern.chop if pattern.has_throw else "none"


def _same(own: Throw, given: Throw | None) -> bool:
    """Tell whether two throws are equal, apart from their sign."""
    if isinstance(own, tuple) and isinstance(given, tuple):
        return min(math.dist(own, given), math.dist(own, (-given[0], -given[1]))) <= _SAME_THROW
    return own == given
