"""Catalogues as Astropy tables, with units and sky coordinates, and as files."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Column, Table, vstack

from ..core.errors import InputError
from ..files.atomic import replacing
from ..files.quiet import quietly
from ..files.table import inert
from ..files.units import astropy_unit, is_per_pixel, without_pixels
from ..files.wcs import pixel_area, usable_wcs
from ..options.apertures import Apertures
from ..version import __version__
from .apertures import Flag, Photometer
from .detection import SIGNIFICANT, find_candidates
from .maps import Maps
from .positions import Positions

FORMAT = 1
_KINDS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits"}
_WITH_UNITS = ("flux", "flux_error"), ("background",)
"""The columns whose unit depends on the image, grouped by unit."""
_DESCRIPTIONS = {
    "x": "column, from 0",
    "y": "row, from 0",
    "ra": "ICRS",
    "dec": "ICRS",
    "flux": "in the aperture, above the background; no aperture correction",
    "flux_error": "standard deviation",
    "background": "median of the annulus",
    "flag": "sum of 1: at an edge; 2: in another source's beam; 4: off the data",
}


def measure(
    maps: Maps, apertures: Apertures, positions: Positions | None, warn: Callable[[str], object]
) -> Table:
    """A row for each position in order; or, without positions, for each significant source."""
    if maps.restored is None:
        warn(
            f"{maps.name}: has no RESTORED image, so the sky is measured, which is biased for faint sources "
            "and gives only rough errors; reconstruct it with today's default method"
        )
    on_sky = positions is not None and positions.on_sky
    # A WCS that we cannot use must not stand in the way of positions in pixels.
    wcs = usable_wcs(maps.keywords)
    if on_sky and wcs is None:
        raise InputError(
            f"{maps.name}: has no usable celestial WCS on which to find ra and dec; give x and y"
        )
    with quietly():
        if positions is None:
            x, y = find_candidates(maps, apertures.radius or 0).T
        elif wcs is not None and on_sky:
            x, y = _pixels(wcs, SkyCoord(positions.first, positions.second, unit="deg"))
        else:
            x, y = positions.first, positions.second
        place = None if wcs is None else wcs.pixel_to_world(x, y).icrs

    photometer, (unit, flux_unit, factor) = Photometer(maps, apertures), _units(maps)
    rows = [photometer.measure(*at) for at in zip(x.tolist(), y.tolist(), strict=True)]
    flux, error, background, flag = np.array(rows, float).reshape(-1, 4).T
    if np.any(np.isfinite(flux) & np.isnan(error)):
        warn(f"{maps.name}: too few apertures of this size show its noise, so the errors are NaN")
    columns = {"name": Column(positions.names)} if positions and positions.names else {}
    columns |= {"x": Column(x, unit="pix"), "y": Column(y, unit="pix")}
    if place is not None:
        ra, dec = (
            (positions.first, positions.second) if positions and on_sky else (place.ra.deg, place.dec.deg)
        )
        columns |= {"ra": Column(ra, unit="deg"), "dec": Column(dec, unit="deg")}
    columns |= {
        "flux": Column(flux * factor, unit=flux_unit),
        "flux_error": Column(error * factor, unit=flux_unit),
    }
    columns |= {"background": Column(background, unit=unit), "flag": Column(flag.astype(np.int16))}
    meta = {"CNFORMAT": FORMAT, "CREATOR": f"chopnod_dask {__version__}", "RADIUS": apertures.radius}
    table = Table(columns, meta=meta | dict(zip(("ANNULIN", "ANNULOUT"), apertures.ring or (), strict=False)))
    for name in _DESCRIPTIONS.keys() & columns.keys():
        table[name].description = _DESCRIPTIONS[name]
    return table[flux > SIGNIFICANT * error] if positions is None else table


def _pixels(wcs: Any, places: SkyCoord) -> Any:
    """NaN where the WCS has no inverse, as for a distortion polynomial far from its image."""
    x, y = wcs.world_to_pixel(places)
    back, beside = wcs.pixel_to_world(x, y), wcs.pixel_to_world(x + 1, y)
    return np.where(back.separation(places) < back.separation(beside), (x, y), np.nan)


def _units(maps: Maps) -> tuple[Any, Any, float]:
    """That of the image, that of a flux, and the factor from a sum of pixels to the latter."""
    if not (text := str(maps.keywords.get("BUNIT") or "").strip()):
        return None, None, 1.0
    unit, area = astropy_unit(text), pixel_area(maps.keywords)
    if isinstance(unit, units.UnrecognizedUnit) or not isinstance(unit, units.UnitBase):
        return unit, units.UnrecognizedUnit(f"{text} pix"), 1.0
    if is_per_pixel(unit):
        return unit, without_pixels(unit), 1.0
    major, minor = (maps.keywords.number(key) for key in ("BMAJ", "BMIN"))
    if area and major and minor and units.beam in unit.bases:
        return unit, unit * units.beam, area / (np.pi / (4 * np.log(2)) * major * minor * 3600**2)
    angles = [base for base in unit.bases if units.rad in base.decompose().bases]
    if not (area and angles):
        return unit, unit * units.pix, 1.0
    solid = angles[0] ** -unit.powers[unit.bases.index(angles[0])]
    flux = (area * units.arcsec**2).to(solid) * without_pixels(unit)
    flux = flux.to(units.Jy) if flux.unit.is_equivalent(units.Jy) else flux
    return unit, flux.unit, float(flux.value)


def combine(tables: Iterable[tuple[str, Table]], warn: Callable[[str], object]) -> Table:
    """One catalogue of several fields, in the first one's units. Positions off a field are left out."""
    parts = []
    for field, table in tables:
        parts.append(part := table[table["flag"] != Flag.OUTSIDE])
        part.add_column(Column([field] * len(part), dtype=str), 0, "field")
    for names in _WITH_UNITS:
        own = [part[names[0]].unit for part in parts]
        if all(unit == own[0] or (unit and own[0] and unit.is_equivalent(own[0])) for unit in own):
            for part, name in product(parts, names):
                if part[name].unit != own[0]:
                    part[name].convert_unit_to(own[0])
        else:
            warn(
                f"the fields' units of {names[0]} do not convert; the column {names[0]}_unit gives each row's"
            )
            for part in parts:
                _unit_as_column(part, names)
    return vstack(parts, metadata_conflicts="silent")


def _unit_as_column(table: Table, names: Sequence[str]) -> None:
    if f"{names[0]}_unit" not in table.colnames:
        table[f"{names[0]}_unit"] = Column([str(table[names[0]].unit or "")] * len(table), dtype=str)
    for name in names:
        table[name].unit = None


def check_kind(path: Path) -> None:
    if path.suffix.lower() not in _KINDS:
        raise InputError(f"{path}: a catalogue's name must end in {', '.join(_KINDS)}")


def write_table(path: Path, table: Table) -> None:
    kind, table = _KINDS[path.suffix.lower()], table.copy()
    if kind == "ascii.csv":
        for names in _WITH_UNITS:
            _unit_as_column(table, names)
    for name in {"field", "name", "flux_unit", "background_unit"} & set(table.colnames):
        if kind == "ascii.csv":
            table[name] = [inert(text) for text in table[name]]
        elif kind == "fits":
            table[name] = [text.encode("unicode_escape").decode() for text in table[name]]
    with replacing(path) as draft, quietly():
        if kind == "fits":
            table.write(draft, format=kind)
        else:
            with draft.open("w", encoding="utf-8", newline="") as file:
                table.write(file, format=kind)
