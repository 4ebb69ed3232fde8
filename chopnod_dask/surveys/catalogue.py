"""Photometry of images, and of all that surveys have finished."""

from __future__ import annotations

import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from astropy.table import Table

from ..catalogue.extras import Extras
from ..catalogue.maps import open_maps
from ..catalogue.plot import Picture
from ..catalogue.positions import Positions
from ..catalogue.run import Source, Warn, measure
from ..core.errors import InputError
from ..core.problems import doubtful
from ..io.names import input_path, input_stem
from ..options.apertures import Annulus
from .folder import Plan, SurveyFolder

if TYPE_CHECKING:
    from ..catalogue.outlines import Outlines


def make_catalogue(
    given: Sequence[Path | Source],
    apertures: Annulus,
    targets: Positions | Outlines | None,
    warn: Warn,
    extras: Extras,
    picture: Picture | None,
) -> Table:
    """Measure the `given` images, each of which is a file, a survey's folder or an image in memory."""
    with tempfile.TemporaryDirectory(prefix="chopnod-") as folder:
        scratch = Path(folder)
        stems = Counter(input_stem(each) for each in given if isinstance(each, Path))
        sources: list[Source] = []
        for each in given:
            if isinstance(each, Source):
                sources.append(each)
                continue
            plan = SurveyFolder(each).read_plan() if each.is_dir() else None
            if plan is not None:
                sources += _fields(each, plan, scratch, warn)
            else:
                name = input_stem(each) if stems[input_stem(each)] == 1 else str(each)
                sources.append(Source(name, partial(open_maps, each, scratch), each))
        return measure(sources, apertures, targets, warn, extras, scratch, picture)


def files_read(sources: Sequence[Path]) -> list[Path]:
    """List what no output may replace. A catalogue may go into a survey's folder, but not over a sky."""
    return [path for source in sources for path in list(source.glob("*_sky.fits")) or [input_path(source)]]


def _fields(path: Path, plan: Plan, scratch: Path, warn: Warn) -> Iterator[Source]:
    folder = SurveyFolder(path)
    done = [entry for entry in plan.entries if folder.outcome(plan, entry).state == "done"]
    if not done:
        raise InputError("the survey has finished no field", code="no-data", file=path)
    missing = len(plan.entries) - len(done)
    if missing:
        cause = f"{missing} of {len(plan.entries)} fields are not done, and are not in the catalogue"
        warn(doubtful("fields-not-done", cause, file=str(path), count=missing))
    for entry in done:
        sky = folder.sky(entry.stem)
        yield Source(entry.name, partial(open_maps, sky, scratch), sky, of_survey=True)
