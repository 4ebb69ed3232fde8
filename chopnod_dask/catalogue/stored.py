"""Keeping a field's sources and its table in files, so that a survey does not measure it twice.

A file is JSON, which holds every number exactly. It counts only if its format and its identity are the
expected ones. Any other file, or a damaged one, is measured anew and replaced.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from ..core.problems import Problem
from ..io.files import write_text
from ..version import __version__
from .fluxes.field import Field, Found
from .fluxes.matching import Footprint, FoundSources
from .fluxes.photometer import unmeasured
from .per_image import Findings, Measured

FORMAT = 1
"""The version of these files' format."""


class StoredResult(NamedTuple):
    """The file for the `Findings` or the `Measured` of one image."""

    path: Path
    identity: str
    """The hash of all that the result depends on."""

    @classmethod
    def of(cls, path: Path, *depends_on: Any) -> StoredResult:
        """Return the file of a result that depends on this release and on these values of JSON."""
        return cls(path, hashlib.sha256(json.dumps([__version__, *depends_on]).encode()).hexdigest())

    def read(self) -> Any:
        """Return the result, or None if it must be made."""
        try:
            stored = json.loads(self.path.read_bytes())
            if (stored["format"], stored["identity"]) != (FORMAT, self.identity):
                return None
            problems = [Problem.from_json(each) for each in stored["problems"]]
            return _measured(stored, problems) if "columns" in stored else _findings(stored, problems)
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def make(self, function: Callable[[Field], Findings | Measured], field: Field) -> Any:
        """Return a function's result on an image, once it is in the file."""
        result = function(field)
        values = _of_measured(result) if isinstance(result, Measured) else _of_findings(result)
        problems = [problem.as_json() for problem in result.problems]
        stored = {"format": FORMAT, "identity": self.identity, "problems": problems, **values}
        write_text(self.path, json.dumps(stored, default=lambda array: array.tolist()))
        return result


def _of_findings(findings: Findings) -> dict[str, Any]:
    x, y, _, measurements = findings.found
    by_name = {name: measurements[name].ravel() for name in measurements.dtype.names or ()}
    return {"x": x, "y": y, "shape": measurements.shape, "measurements": by_name, "on_sky": findings.on_sky}


def _findings(stored: dict[str, Any], problems: list[Problem]) -> Findings:
    measurements = unmeasured(tuple(stored["shape"]))
    for name in measurements.dtype.names or ():
        measurements.ravel()[name] = stored["measurements"][name]
    on_sky = None
    if stored["on_sky"]:
        places, radius, wavelength, (middle, reach) = stored["on_sky"]
        on_sky = FoundSources(np.array(places, float), radius, wavelength, Footprint(np.array(middle), reach))
    x, y = np.array([stored["x"], stored["y"]], float)
    return Findings(Found(x, y, on_sky.places if on_sky else None, measurements), on_sky, problems)


def _of_measured(measured: Measured) -> dict[str, Any]:
    columns = [
        {
            "name": column.name,
            "dtype": column.dtype.str,
            "data": np.asarray(column),
            "mask": column.mask if isinstance(column, MaskedColumn) else None,
            "unit": column.unit and _of_unit(column.unit),
            "description": column.description,
            "meta": column.meta,
        }
        for column in measured.table.itercols()
    ]
    return {"columns": columns, "file": measured.file, "wavelength": measured.wavelength}


def _measured(stored: dict[str, Any], problems: list[Problem]) -> Measured:
    columns = []
    for details in stored["columns"]:
        mask = details.pop("mask")
        details["unit"] = details["unit"] and _unit(*details["unit"])
        columns.append(
            Column(**details) if mask is None else MaskedColumn(**details, mask=mask, fill_value=np.nan)
        )
    return Measured(Table(columns, copy=False), problems, stored["file"], stored["wavelength"])


def _of_unit(unit: Any) -> tuple[float, str]:
    """Return a unit's number and the rest of it, since its text would round that number."""
    if isinstance(unit, units.CompositeUnit):
        return float(unit.scale), str(units.CompositeUnit(1, unit.bases, unit.powers))
    return 1.0, str(unit)


def _unit(scale: float, text: str) -> Any:
    unit = units.Unit(text, parse_strict="silent")
    return unit if scale == 1 else units.CompositeUnit(scale, unit.bases, unit.powers)
