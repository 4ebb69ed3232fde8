"""A survey from the user's options to checked fields that are ready to run."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from ..core.problems import Problem
from ..options.outputs import SurveyOptions
from ..surveys.field import Options
from ..surveys.preflight import overridden_throws
from ..surveys.run import Survey, WriteCatalogue
from ..surveys.scan import find_fields


def prepare_survey(
    source: Path,
    output: Path,
    options: SurveyOptions,
    common: Options,
    warn: Callable[[Problem], None],
    *,
    command: str = "",
    catalogue: WriteCatalogue | None = None,
) -> Survey:
    """Read the folder or manifest and check the output folder, writing nothing.

    `common` holds the options of all fields. `command` is what the user is told to run again, and
    `catalogue` writes the folder's catalogue.
    """
    fields = find_fields(source, common, options.group_by, warn)
    survey = Survey(
        source,
        fields,
        output,
        overwrite=options.overwrite,
        redo_older=options.redo_older,
        command=command,
        catalogue=catalogue,
    )
    overriding = overridden_throws(survey.tasks, common.reading)
    if overriding:
        warn(overriding)
    return survey
