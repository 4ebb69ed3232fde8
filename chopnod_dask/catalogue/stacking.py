"""Stacking the images' tables into one catalogue, and telling which of its rows belong to one source."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from itertools import groupby, product
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from ..core.problems import Problem, doubtful
from ..options.apertures import Annulus, Apertures, Lengths
from ..version import __version__
from .fluxes.flags import Flag
from .images.grid import ARCSEC_PER_RADIAN, directions
from .targets.circles import usual_ring

FORMAT = 1
"""The version of the catalogue's format, which its keyword CNFORMAT states."""
WITH_UNITS = (
    (
        *("flux", "flux_error", "upper_limit", "calibration_error"),
        *("point_flux", "point_flux_error", "extended_flux", "extended_flux_error"),
    ),
    ("background", "profile", "profile_error"),
)
"""The columns whose unit depends on the image, grouped by unit."""
_SAME_RADIUS = 0.02
"""The share by which a source's radii on two images may differ without a warning."""


def stacked(tables: Sequence[Table], sizes: Annulus) -> tuple[Table, list[Problem]]:
    """Return the catalogue of the images' tables, and the warnings about how these differ."""
    problems = []
    for names in WITH_UNITS:
        if not _convert_units(tables, names):
            for table in tables:
                unit_as_column(table, names)
            if names[0] == "flux":
                cause = "the fields' units of flux do not convert, so the column flux_unit gives each row's"
                remedy = "run photometry with --unit to give a missing or false unit"
                problems.append(doubtful("flux-units-differ", cause, remedy))
    alike = groupby(tables, lambda table: table.colnames)
    catalogue = vstack([_joined(list(group)) for _, group in alike], metadata_conflicts="silent")
    if len(tables) > 1 and _apertures_differ(catalogue, sizes):
        cause = "a source's apertures cover different sky on different images"
        remedy = "give places in ra and dec, and sizes in arcseconds"
        problems.append(doubtful("apertures-differ", cause, remedy))
    catalogue.meta = _keywords(sizes)
    return catalogue, problems


def unit_as_column(table: Table, names: Sequence[str]) -> None:
    """Move the common unit of these columns into a column of text, which is named after the first."""
    if f"{names[0]}_unit" not in table.colnames:
        table[f"{names[0]}_unit"] = Column([str(table[names[0]].unit or "")] * len(table), dtype=str)
    for name in set(names) & set(table.colnames):
        table[name].unit = None


def _joined(tables: Sequence[Table]) -> Table:
    """Stack tables that have the same columns and units. `vstack` takes milliseconds for each table."""
    columns = []
    for name, first in tables[0].columns.items():
        parts = [table.columns[name] for table in tables]
        values = np.concatenate([np.asarray(part) for part in parts])
        if isinstance(first, MaskedColumn):
            values = np.ma.array(values, mask=np.concatenate([np.ma.getmaskarray(part) for part in parts]))
        columns.append(first.copy(data=values))
    return Table(columns, copy=False)


def _convert_units(tables: Sequence[Table], names: Sequence[str]) -> bool:
    """Convert these columns to the first table's unit if all tables allow it, and return whether they do."""
    units = [table[names[0]].unit for table in tables]
    first = units[0]
    if not all(unit == first or (unit and first and unit.is_equivalent(first)) for unit in units):
        return False
    for table, name in product(tables, names):
        if name in table.colnames and table[name].unit != first:
            table[name].convert_unit_to(first)
    return True


def _apertures_differ(table: Table, sizes: Annulus) -> bool:
    """Return whether lengths and places in pixels have put a source on other sky than in its first row."""
    if "ra" not in table.colnames or not len(table):
        return False
    radius = np.ma.filled(table["radius_arcsec"], np.nan)
    first = first_rows(table)
    apart = separations(table, first) > radius / 2
    unequal = np.abs(radius - radius[first]) > _SAME_RADIUS * radius
    radius_count = len(sizes.radii.values) if isinstance(sizes, Apertures) else 1
    smallest = np.arange(len(table)) % radius_count == 0
    compared = smallest & (table["field"] != table["field"][first]) & (table["flag"] != Flag.OUTSIDE)
    return bool(np.any((apart | unequal) & compared))


def _keywords(apertures: Annulus) -> dict[str, Any]:
    keywords: dict[str, Any] = {"CNFORMAT": FORMAT, "CREATOR": f"chopnod_dask {__version__}"}
    ring = apertures.ring
    if isinstance(apertures, Apertures):
        radii = apertures.radii
        keywords["RADARCS" if radii.on_sky else "RADIUS"] = radii.values[-1]
        # The usual ring in arcseconds may be widened on an image with large pixels.
        if not ring and apertures.subtracts and not radii.on_sky:
            ring = Lengths(tuple(map(float, usual_ring(radii.values[-1]))), on_sky=False)
    if ring:
        names = ("ANNARCIN", "ANNARCOU") if ring.on_sky else ("ANNULIN", "ANNULOUT")
        keywords |= dict(zip(names, ring.values, strict=True))
    return keywords


def field_names(catalogue: Table) -> np.ndarray:
    return np.array(catalogue["field"], str) if "field" in catalogue.colnames else np.full(len(catalogue), "")


def source_numbers(catalogue: Table) -> np.ndarray:
    """Number the rows so that one source's apertures of one rank share a number on all images."""
    seen: Counter[tuple[str, str]] = Counter()
    numbers: dict[tuple[str, int], int] = {}
    source = []
    for field, name in zip(field_names(catalogue).tolist(), catalogue["name"].tolist(), strict=True):
        source.append(numbers.setdefault((name, seen[field, name]), len(numbers)))
        seen[field, name] += 1
    return np.array(source, int)


def first_rows(catalogue: Table) -> np.ndarray:
    """Return for each row the number of the first row that has its name."""
    _, starts, source = np.unique(catalogue["name"], return_index=True, return_inverse=True)
    return np.asarray(starts[source])


def separations(catalogue: Table, others: np.ndarray) -> np.ndarray:
    """Return the arcseconds between each row's place and that of the row which `others` gives for it."""
    ra, dec = (np.ma.filled(catalogue[name], np.nan) for name in ("ra", "dec"))
    vectors = directions(ra, dec)
    return np.asarray(np.linalg.norm(vectors - vectors[others], axis=1) * ARCSEC_PER_RADIAN)
