"""Arranging the rows of a catalogue: stacking the images' tables, choosing radii, and bands side by side."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby, product
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from ..core.errors import InputError
from ..core.problems import Problem, doubtful
from ..options.apertures import RADIUS_STEP, Annulus, Apertures, Lengths
from ..version import __version__
from .fluxes.flags import DETECTED, Flag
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


def stacked(tables: Sequence[Table], annulus: Annulus) -> tuple[Table, list[Problem]]:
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
    if len(tables) > 1 and _apertures_differ(catalogue, annulus):
        cause = "a source's apertures cover different sky on different images"
        remedy = "give places in ra and dec, and sizes in arcseconds"
        problems.append(doubtful("apertures-differ", cause, remedy))
    catalogue.meta = _keywords(annulus)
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


def _apertures_differ(table: Table, annulus: Annulus) -> bool:
    """Return whether lengths and places in pixels have put a source on other sky than in its first row."""
    if "ra" not in table.colnames or not len(table):
        return False
    radius = np.ma.filled(table["radius_arcsec"], np.nan)
    first = _first_rows(table)
    apart = _separations(table, first) > radius / 2
    unequal = np.abs(radius - radius[first]) > _SAME_RADIUS * radius
    radius_count = len(annulus.radii.values) if isinstance(annulus, Apertures) else 1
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


_OF_SOURCE = "name", "ra", "dec"
"""The columns that a source has once. Each of the others is repeated for every band."""
_UNSAFE = Flag.EDGE | Flag.NO_ERROR | Flag.SATURATED
"""The flags of a row that gives way to any other of its source and band, since its flux is incomplete."""


def side_by_side(catalogue: Table) -> Table:
    """Return a row for each source and radius, in which each band's columns end in that band's label.

    The bands run from the shortest wavelength up, and the keyword BANDS lists their labels. Where several
    images of one band show a source, the flux with the least error stands for them.
    """
    _refuse_shared_names(catalogue)
    source = _source_numbers(catalogue)
    wavelengths = np.ma.filled(catalogue["wavelength"], np.nan)
    labels = _labels(wavelengths, np.ma.filled(catalogue["band"], "").astype(str), _fields(catalogue))
    bands = list(dict.fromkeys(labels[np.argsort(wavelengths, kind="stable")].tolist()))
    flags = np.array(catalogue["flag"])
    errors = np.ma.filled(catalogue["flux_error"], np.nan)
    best_first = np.lexsort([errors, flags & _UNSAFE != 0, flags == Flag.OUTSIDE])

    own = [name for name in _OF_SOURCE if name in catalogue.colnames]
    table = Table(catalogue[own][np.unique(source, return_index=True)[1]])
    for band in bands:
        candidates = best_first[labels[best_first] == band]
        present, first = np.unique(source[candidates], return_index=True)
        chosen = np.zeros(len(table), int)
        chosen[present] = candidates[first]
        is_absent = ~np.isin(np.arange(len(table)), present)
        for name in catalogue.colnames:
            if name not in own:
                table[f"{name}_{band}"] = _without(catalogue[name][chosen], is_absent)
        table[f"flag_{band}"] = table[f"flag_{band}"].filled(Flag.OUTSIDE.value)
    table.meta["BANDS"] = " ".join(bands)
    return table


def _without(column: Column, is_absent: np.ndarray) -> Column:
    """Return a column in which the absent cells are masked, or are empty if they hold text."""
    if column.dtype.kind == "U":
        column[is_absent] = ""
        return column
    fill_value = np.nan if column.dtype.kind == "f" else None
    return MaskedColumn(column, mask=np.ma.getmaskarray(column) | is_absent, fill_value=fill_value)


def _labels(wavelengths: np.ndarray, filters: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Label each row's band by its wavelength. Filters that share one, or have none, get their names too."""
    images = dict.fromkeys(zip(np.nan_to_num(wavelengths).tolist(), filters.tolist(), strict=True))
    sharing = Counter(f"{wavelength:.4g}" for wavelength, _ in images)

    def label(wavelength: float, name: str, field: str) -> str:
        text = f"{wavelength:.4g}"
        if np.isnan(wavelength):
            text = name or field or "image"
        elif name and sharing[text] > 1:
            text += f"_{name}"
        return "_".join(text.split())

    return np.array(list(map(label, wavelengths, filters, fields)), str)


def _fields(catalogue: Table) -> np.ndarray:
    return np.array(catalogue["field"], str) if "field" in catalogue.colnames else np.full(len(catalogue), "")


def _source_numbers(catalogue: Table) -> np.ndarray:
    """Number the rows so that one source's apertures of one rank share a number on all images."""
    seen: Counter[tuple[str, str]] = Counter()
    numbers: dict[tuple[str, int], int] = {}
    source = []
    for field, name in zip(_fields(catalogue).tolist(), catalogue["name"].tolist(), strict=True):
        source.append(numbers.setdefault((name, seen[field, name]), len(numbers)))
        seen[field, name] += 1
    return np.array(source, int)


def _first_rows(catalogue: Table) -> np.ndarray:
    """Return for each row the number of the first row that has its name."""
    _, starts, source = np.unique(catalogue["name"], return_index=True, return_inverse=True)
    return np.asarray(starts[source])


def _separations(catalogue: Table, others: np.ndarray) -> np.ndarray:
    """Return the arcseconds between each row's place and that of the row which `others` gives for it."""
    ra, dec = (np.ma.filled(catalogue[name], np.nan) for name in ("ra", "dec"))
    vectors = directions(ra, dec)
    return np.asarray(np.linalg.norm(vectors - vectors[others], axis=1) * ARCSEC_PER_RADIAN)


def _refuse_shared_names(catalogue: Table) -> None:
    """Refuse a name that stands for two places, since the bands are joined by name."""
    names = np.array(catalogue["name"], str)
    fields = _fields(catalogue)
    first = _first_rows(catalogue)
    x, y = np.nan_to_num([catalogue["x"], catalogue["y"]])
    apart = (fields == fields[first]) & ((x != x[first]) | (y != y[first]))
    if "ra" in catalogue.colnames:
        apart |= _separations(catalogue, first) > np.ma.filled(catalogue["radius_arcsec"], np.nan)
    if apart.any():
        name = str(names[apart][0])
        raise InputError(
            f"the name {name!r} stands for two places, so its bands cannot be put side by side",
            "give each source a name of its own, and its place in ra and dec",
            code="shared-name",
            name=name,
        )


_LEVEL_SLOPE = math.log(1.1) / math.log(RADIUS_STEP)
"""The logarithmic slope under which a curve counts as level: one step in radius adds a tenth to the flux.

This is the rule of sedcreator (github.com/fedriani/sedcreator), which many mid-infrared papers use.
"""


def at_chosen_radii(catalogue: Table, count: int) -> Table:
    """Keep one of the `count` rows that each source has on each image, the first at which its curve is level.

    A colour needs one aperture in all bands, so the largest choice of any image holds for all. A source that
    is detected on none keeps the middle radius.
    """
    flux, error, radius = (
        np.ma.filled(catalogue[name], np.nan).view(np.ndarray).reshape(-1, count)
        for name in ("flux", "flux_error", "radius")
    )
    # A flux without a known error counts as detected, since an image without noise has none.
    is_detected = (flux > 0) & ~(flux < DETECTED * error)
    is_level = np.zeros_like(is_detected)
    most_growth = (radius[:, 1:] / radius[:, :-1]) ** _LEVEL_SLOPE
    is_level[:, :-1] = is_detected[:, :-1] & (flux[:, 1:] < flux[:, :-1] * most_growth)
    last_detected = np.where(is_detected, np.arange(count), -1).max(axis=1)
    own = np.where(is_level.any(axis=1), is_level.argmax(axis=1), last_detected)

    source = _source_numbers(catalogue[::count])
    common = np.full(len(source), -1)
    np.maximum.at(common, source, own)
    common[common < 0] = (count - 1) // 2

    chosen = catalogue[np.arange(len(own)) * count + common[source]]
    chosen["flag"][own == count - 1] |= Flag.GROWING
    return chosen
