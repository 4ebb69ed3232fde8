"""Turning a survey's folder into the images that photometry measures."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from ..catalogue.make_catalogue import SurveySky
from ..core.errors import InputError
from ..core.problems import Problem, doubtful
from .output.folder import SurveyFolder
from .output.records import SurveyPlan

Image = TypeVar("Image")


def with_survey_skies(
    images: Iterable[Image], warn: Callable[[Problem], object], *, resumes: bool = False
) -> list[Image | SurveySky]:
    """Return the `images`, with the finished skies of each survey in the place of its folder.

    With `resumes`, each sky names the files in which its results are kept.
    """
    expanded: list[Image | SurveySky] = []
    for image in images:
        if isinstance(image, Path) and image.is_dir():
            plan = SurveyFolder(image).read_plan()
            if plan is not None:
                expanded += _finished_skies(SurveyFolder(image), plan, warn, resumes)
                continue
        expanded.append(image)
    return expanded


def _finished_skies(
    folder: SurveyFolder, plan: SurveyPlan, warn: Callable[[Problem], object], resumes: bool
) -> list[SurveySky]:
    skies = []
    for entry in plan.entries:
        record = folder.outcome(plan, entry)
        if record.state == "done":
            store = folder.photometry.absolute() / entry.stem if resumes else None
            skies.append(SurveySky(entry.name, folder.sky(entry.stem), record.flaws, store))
    if not skies:
        raise InputError("the survey has finished no field", code="no-data", file=folder.path)
    missing = len(plan.entries) - len(skies)
    if missing:
        cause = f"{missing} of {len(plan.entries)} fields are not done, and are not in the catalogue"
        warn(doubtful("fields-not-done", cause, file=str(folder.path), count=missing))
    return skies
