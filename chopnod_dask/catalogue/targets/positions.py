"""Where to measure: the places, names and radii in a table of sources.

Every format is first read into an Astropy table, so that `positions_in` is the one parser. It knows each
column's meaning, unit and coordinate system from its title or its metadata.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Table

from ...core.errors import InputError
from ...core.frame import Array
from ...core.log import quietly
from ...core.problems import Problem, note
from ...io.text_tables import decimal_mark, number
from ...options.apertures import Lengths
from ..images.grid import directions

_TITLES = {
    "x": "x xcentroid xcenter xpeak xpix xpixel",
    "y": "y ycentroid ycenter ypeak ypix ypixel",
    "ra": "ra radeg alphaj2000 alphab1950 rightascension skycoordra",
    "dec": "dec de decl declination decdeg dedeg deltaj2000 deltab1950 skycoorddec",
    "glon": "glon glondeg gallon gall galacticlongitude",
    "glat": "glat glatdeg gallat galb galacticlatitude",
    "l": "l ldeg lii",
    "b": "b bdeg bii",
    "name": "name id source object label mainid",
    "other_name": "objectname sourcename target number",
    "radius": "radius radiuspix radiuspx",
    "radius_arcsec": "radiusarcsec",
    # These are SExtractor's.
    "alphawin": "alphawinj2000",
    "deltawin": "deltawinj2000",
    "x_image": "ximage",
    "y_image": "yimage",
    "xwin_image": "xwinimage",
    "ywin_image": "ywinimage",
    "x_world": "xworld",
    "y_world": "yworld",
    "alpha_sky": "alphasky",
    "delta_sky": "deltasky",
}
_MEANINGS = {title: kind for kind, titles in _TITLES.items() for title in titles.split()}

PAIRS = {
    ("ra", "dec"): "equatorial",
    ("glon", "glat"): "galactic",
    ("x", "y"): "pixels",
    ("alphawin", "deltawin"): "equatorial",
    ("x_image", "y_image"): "pixels from 1",
    ("xwin_image", "ywin_image"): "pixels from 1",
    ("l", "b"): "galactic",
    ("alpha_sky", "delta_sky"): "equatorial",
    ("x_world", "y_world"): "equatorial",
}
"""The pairs of columns that give a place, from the most preferred, with their kinds of coordinates.

The sky wins over pixels, since it holds for any image, except where its titles could mean something else.
"""
WANTED = "x,y or ra,dec or l,b"

_DEGREES = {"deg", "degree", "degrees", "°"}
_PIXELS = {"pix", "px", "pixel", "pixels"}
_HOURS = {"h", "hr", "hour", "hours"}
_IN_PARTS = {"hms", "h:m:s", "h m s", "hh:mm:ss", "hh:mm:ss.s"}
_IN_PARTS |= {unit.replace("h", "d") for unit in _IN_PARTS}
UNITS = _DEGREES | _PIXELS | _HOURS | _IN_PARTS

SYSTEM_KEYWORDS = "RADESYS", "RADECSYS", "EQUINOX", "EPOCH"
_BRACKETS = re.compile(r"\s*[(\[](.*)[)\]]\s*$")
_SYSTEM = re.compile(r"j?2000(\.?0)?|b?1950(\.?0)?|icrs|fk[45]")
_SEXAGESIMAL = re.compile(r"[+\-−–]?\d+\s*([:hd°]\s*|\s)\d+.*")
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]*)?(e[+-]?[0-9]+)?")
_TOTAL = re.compile(r"(?i)\s*((grand |sub-?)?totals?|sum)\s*:?\s*")
"""The label of a row in which a spreadsheet adds up the others."""
_SPELLINGS = {
    **dict.fromkeys(_DEGREES, "deg"),
    **dict.fromkeys(_PIXELS, "pix"),
    **dict.fromkeys(('"', "″", "arcsecs", "arcseconds"), "arcsec"),
    **dict.fromkeys(("'", "′", "arcmins", "arcminutes"), "arcmin"),
}


@dataclass(frozen=True)
class Positions:
    """Places at which to measure.

    `first` and `second` are x and y in pixels from 0; or, if `on_sky` is set, right ascension and
    declination in degrees of ICRS.
    """

    first: Array
    second: Array
    on_sky: bool
    names: Sequence[str] | None = None
    radii: Lengths | None = None
    """The radius of each source's own aperture, if the table gives them."""
    problems: Sequence[Problem] = ()

    @cached_property
    def labels(self) -> Array:
        """The names, or else numbers from 1."""
        names = self.names or [""] * len(self.first)
        return np.array([name or str(row) for row, name in enumerate(names, 1)], str)

    @cached_property
    def directions(self) -> Array:
        return directions(self.first, self.second)

    def chosen(self, rows: Array) -> Positions:
        """Return these rows, under the labels that they have now."""
        radii = self.radii and Lengths(tuple(np.array(self.radii.values)[rows].tolist()), self.radii.on_sky)
        names = self.labels[rows].tolist()
        return replace(self, first=self.first[rows], second=self.second[rows], names=names, radii=radii)

    def near(self, footprint: Array) -> Positions:
        """Return the sky positions that may be on an image. Projecting all on each field would be slow."""
        middle, *corners = footprint
        reach = 2 * np.linalg.norm(corners - middle, axis=1).max()
        return self.chosen(~(np.linalg.norm(self.directions - middle, axis=1) > reach))


class TextLayout(NamedTuple):
    """How a table was laid out in a text file."""

    lines: Sequence[int]
    """The line of each row."""
    delimiter: str


def positions_in(
    table: Any, origin: str, *, with_radii: bool = False, layout: TextLayout | None = None
) -> Positions:
    """Take the positions from an Astropy table, and if `with_radii` is set, each source's radius."""
    parser = _TableParser(table, origin, layout)
    first, second, on_sky = parser.places()
    problems = list(parser.problems)
    # Our own catalogues list a source once for each image and radius.
    is_catalogue = "error_method" in table.colnames
    if not with_radii and parser.radius_title and not is_catalogue:
        cause = f"its column {parser.radius_title} is not used, since a radius was given"
        problems.append(note("radius-column-unused", cause, file=origin))
    radii = parser.radii() if with_radii else None
    found = Positions(first, second, on_sky, parser.names(), radii, problems)
    return _once_each(found) if is_catalogue else found


def typed_positions(pairs: Iterable[Sequence[Any]], origin: str) -> Positions:
    """Read pairs of RA and Dec in ICRS, each of which is in degrees or is sexagesimal text."""
    rows = [[str(cell).strip() for cell in pair] for pair in pairs]
    return positions_in(Table(rows=rows, names=["ra", "dec"]), origin)


def _once_each(positions: Positions) -> Positions:
    """Keep one row of each source, which is that of its largest radius."""
    radii = positions.radii.values if positions.radii else [0.0] * len(positions.first)
    kept: dict[tuple[Any, ...], int] = {}
    for row, source in enumerate(zip(positions.labels, positions.first, positions.second, strict=True)):
        if radii[row] > radii[kept.setdefault(source, row)]:
            kept[source] = row
    return positions.chosen(np.array(list(kept.values())))


class _TableParser:
    """Turns the columns of one table, which may hold numbers or text, into places, names and radii."""

    def __init__(self, table: Any, origin: str, layout: TextLayout | None) -> None:
        self._origin = origin
        self._layout = layout
        self._titles: list[str] = table.colnames
        self._name_title = self._first_title("name") or self._first_title("other_name")
        self.radius_title = self._first_title("radius_arcsec") or self._first_title("radius")
        totals = np.zeros(len(table), bool)
        for title in filter(None, {self._name_title, *self._titles[:1]}):
            if getattr(table[title], "dtype", totals.dtype).kind in "USO":
                totals |= np.array(list(map(_TOTAL.fullmatch, map(str, table[title].tolist()))), bool)
        self._table = table[~totals]
        self._rows = np.flatnonzero(~totals)
        self.problems = [
            note("total-row", f"{self._row_name(row)} is a total and no source, and is left out", file=origin)
            for row in np.flatnonzero(totals).tolist()
        ]

    def names(self) -> list[str] | None:
        return [str(name) for name in self._table[self._name_title]] if self._name_title else None

    def places(self) -> tuple[Array, Array, bool]:
        """Return the two coordinates, and whether they are ICRS and not pixels."""
        for column in self._table.itercols():
            if hasattr(column, "icrs"):
                return *self._checked(column.icrs.ra.deg, column.icrs.dec.deg, on_sky=True), True
        pair = coordinate_pair(self._titles)
        if pair is None:
            raise self._refusal(f"needs the columns {WANTED}")
        kind = PAIRS[pair]
        titles = [self._best_title(each) for each in pair]
        on_sky = not kind.startswith("pixels")
        mark = self._decimal_mark(titles)
        unit = "deg" if on_sky else "pix"
        first = self._numbers(titles[0], unit, mark, may_be_hours=kind == "equatorial")
        first, second = self._checked(first, self._numbers(titles[1], unit, mark), on_sky=on_sky)
        if not on_sky:
            start = 1 if kind == "pixels from 1" else 0
            return first - start, second - start, False
        from astropy.coordinates import Galactic, SkyCoord  # Places in pixels need not wait for it.

        frame = Galactic() if kind == "galactic" else self._frame(titles)
        if frame.name == "icrs":
            return first, second, True
        place = SkyCoord(first, second, unit="deg", frame=frame).icrs
        return place.ra.deg, place.dec.deg, True

    def radii(self) -> Lengths:
        """Return each source's radius. A column in arcseconds wins, since it holds for any image."""
        if not self.radius_title:
            raise self._refusal(
                "has no column radius or radius_arcsec", "add one, or give --radius or --radius-arcsec"
            )
        kind = meaning(self.radius_title) or ""
        title = self._best_title(kind)
        unit = self._unit(title)
        on_sky = _SPELLINGS.get(unit, unit) != "pix" if unit else kind == "radius_arcsec"
        values = self._numbers(title, "arcsec" if on_sky else "pix", self._decimal_mark([title]))
        bad = np.flatnonzero(~((values > 0) & np.isfinite(values)))
        if len(bad):
            raise self._cell_refusal(title, bad[0], f"a radius must be positive, not {values[bad[0]]:g}")
        return Lengths(tuple(values.tolist()), on_sky)

    def _first_title(self, kind: str) -> str | None:
        return next((title for title in self._titles if meaning(title) == kind), None)

    def _best_title(self, kind: str) -> str:
        # VizieR adds _RAJ2000 and _DEJ2000 to a table's own columns.
        (best, title), *others = sorted(
            ((_system_in(title) == "FK4", not title.startswith("_")), title)
            for title in self._titles
            if meaning(title) == kind
        )
        if others and others[0][0] == best:
            raise self._refusal(f"several columns could be {kind}", "keep one")
        return title

    def _frame(self, titles: Sequence[str]) -> Any:
        """Return the equatorial frame that the titles state, or else the columns, or else the table."""
        meta = self._table.meta
        # Old tables give their equinox as EPOCH, while new ones mean the time of observation by it.
        old_equinox = 1950 if meta.get("EPOCH") == 1950 else None
        stated: list[tuple[Any, Any]] = (
            [(system, None) for system in map(_system_in, titles) if system]
            or [
                system
                for title in titles
                for system in (self._table[title].info.meta or {}).get("systems", ())
            ]
            or [(meta.get("RADESYS") or meta.get("RADECSYS"), meta.get("EQUINOX") or old_equinox)]
        )
        try:
            frame, *others = (_equatorial_frame(*system) for system in stated)
        except ValueError as error:
            raise self._refusal(
                f"its coordinate system cannot be used: {error}", "convert it to ICRS"
            ) from None
        if not all(map(frame.is_equivalent_frame, others)):
            raise self._refusal(
                "it states several systems, as when one coordinate is of B1950 and the other is not",
                "name both columns for one system, as in RA_B1950 and Dec_B1950",
            )
        return frame

    def _decimal_mark(self, titles: Sequence[str]) -> str | None:
        if self._layout is None:
            return "."
        cells = [cell for title in titles for cell in self._table[title].tolist()]
        # Nobody groups the digits of a pixel or of a degree, but semicolons speak for decimal commas.
        if self._layout.delimiter != ";" and not any("," in cell for cell in cells):
            return "."
        return decimal_mark(cells, self._layout.delimiter)

    def _unit(self, title: str) -> str:
        """Return a column's unit as text: its own, or that in its title, or that in a row of units."""
        column = self._table[title]
        return str(column.unit or "") or _unit_in(title) or (column.info.meta or {}).get("typed_unit", "")

    def _numbers(self, title: str, wanted: str, mark: str | None, *, may_be_hours: bool = False) -> Array:
        """Return a column's values in the unit `wanted`."""
        column = self._table[title]
        unit = self._unit(title)
        unit_of_numbers = "hourangle" if may_be_hours and unit.lower() in _HOURS else unit
        try:
            if np.ma.is_masked(column) or column.ndim != 1:
                raise ValueError("each row needs one value")
            if column.dtype.kind not in "USO":
                return np.asarray(column, float) * _factor(unit_of_numbers, wanted)
        except (ValueError, TypeError) as error:
            raise InputError(f"{self._origin}, column {title}: {error}", code="bad-positions") from None
        # Archives spell the unit of sexagesimal text in many ways, of which only degrees say anything new.
        unit_of_parts = "" if column.unit and unit.lower() not in _DEGREES else unit.lower()
        if mark == "." and not unit and column.dtype.kind != "S":
            cells = list(map(str, column.tolist()))
            # Long lists are written by programs, and need none of the care below.
            if all(map(_PLAIN_NUMBER.fullmatch, cells)):
                return np.array(list(map(float, cells)))
        values = np.empty(len(column))
        for row, cell in enumerate(map(str, column)):
            try:
                if wanted == "deg" and _SEXAGESIMAL.fullmatch(cell):
                    values[row] = _sexagesimal(cell, unit_of_parts, may_be_hours)
                else:
                    digits = cell.removesuffix("°") if wanted == "deg" else cell
                    values[row] = _factor(unit_of_numbers, wanted) * float(number(digits.strip(), mark))
            except ValueError as error:
                raise self._cell_refusal(title, row, str(error)) from None
        return values

    def _checked(self, first: Array, second: Array, *, on_sky: bool) -> tuple[Array, Array]:
        if not len(first):
            raise self._refusal("lists no positions")
        bad = ~(np.isfinite(first) & np.isfinite(second))
        if on_sky:
            bad |= (np.abs(second) > 90) | (np.abs(first) > 360)
        if bad.any():
            row = int(bad.argmax())
            raise self._refusal(f"position {row + 1}, ({first[row]:g}, {second[row]:g}), is impossible")
        return first, second

    def _row_name(self, row: int) -> str:
        return f"line {self._layout.lines[row]}" if self._layout else f"row {row + 1}"

    def _refusal(self, cause: str, remedy: str = "") -> InputError:
        return InputError(cause, remedy, code="bad-positions", file=self._origin)

    def _cell_refusal(self, title: str, row: int, cause: str) -> InputError:
        where = f"{self._origin}, {self._row_name(self._rows[row])}, {title}"
        return InputError(f"{where}: {cause}", code="bad-positions")


def _factor(unit: str, wanted: str) -> float:
    """Return the factor that brings plain numbers from their stated unit, if any, to the wanted one."""
    unit = _SPELLINGS.get(unit.lower(), unit)
    if unit in ("", wanted):
        return 1.0
    try:
        return float(units.Unit(unit).to(wanted))
    except (ValueError, TypeError):
        name = {"deg": "degrees", "pix": "pixels", "arcsec": "pixels or arcseconds"}[wanted]
        raise ValueError(f"numbers must be in {name}, not {unit!r}") from None


def _sexagesimal(text: str, unit: str, may_be_hours: bool) -> float:
    """Return an angle such as 05:30:00 in degrees. A right ascension is in hours unless it says otherwise."""
    from astropy.coordinates import Angle

    if unit and unit not in _DEGREES | _IN_PARTS | _HOURS:
        raise ValueError(f"{unit!r} is neither a unit nor ICRS, J2000 or B1950")
    plain = re.sub("[−–]", "-", text).replace(",", ".")
    in_hours = may_be_hours and not unit.startswith(("d", "°")) and not re.search("[d°]", plain)
    try:
        with quietly():
            return float(Angle(plain, "hourangle" if in_hours else "deg").deg)
    except (ValueError, ArithmeticError):
        raise ValueError(f"{text!r} is not an angle") from None


def meaning(title: str) -> str | None:
    """Return the standard name of a column, or None if photometry has no use for it."""
    plain = re.sub(r"[^a-z0-9]", "", _BRACKETS.sub("", title.lower()))
    return _MEANINGS.get(plain) or _MEANINGS.get(_SYSTEM.sub("", plain))


def coordinate_pair(titles: Iterable[str]) -> tuple[str, str] | None:
    """Return the standard names of the two columns that give the places, if there are such."""
    meanings = set(map(meaning, titles))
    return next(filter(meanings.issuperset, PAIRS), None)


def _unit_in(title: str) -> str:
    """Return what a title says in brackets, except for a coordinate system."""
    found = _BRACKETS.search(title.lower())
    return _SYSTEM.sub("", found[1]).strip(" ,;") if found else ""


def _system_in(title: str) -> str:
    """Return FK4 for a title of B1950, ICRS for one of ICRS or J2000, and else nothing."""
    found = _SYSTEM.search(title.lower())
    if not found:
        return ""
    return "FK4" if re.search("1950|fk4", found[0]) else "ICRS"


def _equatorial_frame(system: Any, equinox: Any) -> Any:
    """Return the frame that a FITS header's RADESYS and EQUINOX, or a VOTable's COOSYS, state.

    Either may be missing, and then has the default of the FITS standard. Raise ValueError for other systems.
    """
    from astropy.coordinates import FK4, FK5, ICRS

    name = str(system or "").strip().upper().removeprefix("EQ_")
    year = float(str(equinox).strip().upper().lstrip("BJ")) if equinox else None
    if not name:
        name = "FK4" if year and year < 1984 else "FK5"
    if name in ("FK4", "FK4-NO-E", "B1950"):
        return FK4(equinox=f"B{year or 1950}")
    # J2000 differs from ICRS by far less than a pixel.
    if name in ("ICRS", "ICRF", "J2000") or (name == "FK5" and year in (None, 2000)):
        return ICRS()
    if name == "FK5":
        return FK5(equinox=f"J{year}")
    raise ValueError(f"the system {system!r} is none of ICRS, FK5 and FK4")
