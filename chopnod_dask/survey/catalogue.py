"""Photometry of one output, or of all that a survey has finished."""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from pathlib import Path

from astropy.table import Table

from ..catalogue.maps import open_maps
from ..catalogue.positions import Positions
from ..catalogue.tables import combine, measure
from ..core.errors import InputError
from ..options.apertures import Apertures
from .folder import SurveyFolder


def make_catalogue(
    source: Path, apertures: Apertures, positions: Positions | None, warn: Callable[[str], object]
) -> Table:
    def measure_file(path: Path) -> Table:
        with tempfile.TemporaryDirectory(prefix="chopnod-") as scratch:
            return measure(open_maps(path, Path(scratch)), apertures, positions, warn)

    folder = SurveyFolder(source)
    if not source.is_dir() or (plan := folder.read_plan()) is None:
        return measure_file(source)
    done = [entry for entry in plan.entries if folder.outcome(plan, entry).state == "done"]
    if not done:
        raise InputError(f"{source}: the survey has finished no field")
    if missing := len(plan.entries) - len(done):
        warn(f"{source}: {missing} of {len(plan.entries)} fields are not done, and are not in the catalogue")
    return combine(((entry.name, measure_file(folder.sky(entry.stem))) for entry in done), warn)
