"""Writing a catalogue as ECSV, CSV, FITS, a VOTable or LaTeX, with the text and units that each can hold."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Row, Table

from ..core.errors import usage_error
from ..core.log import quietly
from ..io.files import replacing
from ..io.headers import to_ascii
from ..io.text_tables import inert
from .fluxes.flags import MEANINGS
from .side_by_side import side_by_side
from .stacking import WITH_UNITS, unit_as_column

_ROWS_AT_ONCE = 2**14
"""The number of rows whose text is held in memory."""
_KINDS = {".ecsv": "ascii.ecsv", ".csv": "ascii.csv", ".fits": "fits", ".vot": "votable", ".xml": "votable"}
_LATEX = ".tex"


def check_kind(path: Path) -> None:
    """Refuse a name whose ending is no format of catalogues."""
    endings = [*_KINDS, _LATEX]
    if path.suffix.lower() not in endings:
        raise usage_error(f"{path}: a catalogue's name must end in {', '.join(endings)}")


def write_catalogue(path: Path, catalogue: Table, *, bands_side_by_side: bool) -> None:
    """Write the fluxes as any table is written, or as LaTeX, which always has the bands side by side."""
    ending = path.suffix.lower()
    if ending == _LATEX:
        with replacing(path) as draft:
            draft.write_text(_latex(side_by_side(catalogue)), encoding="utf-8")
        return
    if ending == ".csv":
        catalogue = catalogue.copy()
        for names in WITH_UNITS:
            unit_as_column(catalogue, names)
    write_table(path, side_by_side(catalogue) if bands_side_by_side else catalogue)


def write_table(path: Path, table: Table) -> None:
    """Write a table atomically, in the format that the ending of its name says."""
    kind = _KINDS[path.suffix.lower()]
    table = table.copy()
    spell = {"ascii.csv": inert, "fits": _escaped, "votable": _printable}.get(kind, str)
    for column in list(table.itercols()):
        if column.dtype.kind == "U":
            # A file's name that is not UTF-8 has bytes which no encoding takes.
            texts = _for_each(lambda text: spell(text.encode("utf-8", "backslashreplace").decode()), column)
            table[column.name] = Column(texts, dtype=str, description=column.description, meta=column.meta)
    with replacing(path) as draft, quietly():
        if kind == "fits":
            _write_fits(draft, table)
        elif kind == "votable":
            _write_votable(draft, table)
        else:
            _write_text(draft, table, kind)


def _for_each(function: Callable[[str], str], column: Any) -> list[str]:
    """Return a function's result for each cell of text. Most columns hold a few texts many times."""
    return list(map(cache(function), np.asarray(column).tolist()))


def _write_text(path: Path, table: Table, kind: str) -> None:
    """Write ECSV or CSV. Astropy writes the header, but would take ten times as long for the rows."""
    delimiter = "," if kind == "ascii.csv" else " "
    header = io.StringIO()
    table[:0].write(header, format=kind)
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(header.getvalue())
        for start in range(0, len(table), _ROWS_AT_ONCE):
            cells = [_cells(column[start : start + _ROWS_AT_ONCE], delimiter) for column in table.itercols()]
            file.write("\n".join(map(delimiter.join, zip(*cells, strict=True))) + "\n")


def _cells(column: Any, delimiter: str) -> list[str]:
    """Return the text of each cell of a column, where numbers keep all their digits."""
    empty = '""' if delimiter == " " else ""
    needs_quotes = re.compile(rf'^#|["\r\n{delimiter}]').search

    def quoted(text: str) -> str:
        text = text.strip(" \t")
        # Without quotes, a row whose first cell is #1 would be read as a comment.
        return '"{}"'.format(text.replace('"', '""')) if needs_quotes(text) else text or empty

    cells = np.full(len(column), empty, object)
    present = ~np.ma.getmaskarray(column)
    values = np.asarray(column)[present]
    cells[present] = (
        _for_each(quoted, values) if values.dtype.kind == "U" else list(map(repr, values.tolist()))
    )
    return cells.tolist()


def _escaped(text: str) -> str:
    return text.encode("unicode_escape").decode()


def _printable(text: str) -> str:
    """Replace control characters, which XML cannot hold and LaTeX cannot print."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _units_as_text(table: Table, standard: str) -> list[str]:
    """Take the units off the columns, since Astropy would drop or refuse those that a standard lacks.

    A number in a unit, as in 2.5 Jy, goes into the values.
    """
    texts = []
    for column in table.itercols():
        unit, column.unit = column.unit, None
        if isinstance(unit, units.CompositeUnit) and unit.scale != 1:
            column *= unit.scale
            unit = units.CompositeUnit(1, unit.bases, unit.powers)
        try:
            texts.append("" if unit is None else unit.to_string(standard))
        except (ValueError, TypeError):
            texts.append(to_ascii(str(unit)))
    return texts


def _write_fits(path: Path, table: Table) -> None:
    from astropy.io import fits

    texts = _units_as_text(table, "fits")
    hdu = fits.table_to_hdu(table)
    for column, text in zip(hdu.columns, texts, strict=True):
        if text:
            column.unit = text[:68]
    hdu.writeto(path)


def _write_votable(path: Path, table: Table) -> None:
    from astropy.io.votable import from_table
    from astropy.io.votable.tree import Info

    texts = _units_as_text(table, "vounit")
    document = from_table(table)
    written = document.get_first_table()
    for field, text in zip(written.fields, texts, strict=True):
        field.unit = units.UnrecognizedUnit(text) if text else None  # Which Astropy writes as it is.
    written.infos.extend(Info(name=key, value=str(value)) for key, value in table.meta.items())
    with path.open("wb") as file:
        # Astropy's writer of text rows overruns its buffer when a row fills it exactly.
        document.to_xml(file, tabledata_format="binary2")


_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
_ESCAPES = str.maketrans(
    {letter: f"\\{letter}" for letter in "#$%&_{}"}
    | {letter: f"{{{letter}}}" for letter in "[]*"}
    | {letter: f"$\\{name}$" for letter, name in zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK.split(), strict=True)}
    | {"ο": "o", "µ": r"$\mu$", "−": "$-$"}
    | {"\\": r"\textbackslash{}", "^": r"\^{}", "~": r"\~{}", "<": "$<$", ">": "$>$", "|": "$|$"}
)
"""What LaTeX must be given to print a character. After a row's end, it would take [ or * for an option."""


def _latex(table: Table) -> str:
    """Return a table that `side_by_side` has made as a `tabular` that needs no package."""
    bands = table.meta["BANDS"].split()
    columns = {"Source": ("", [_text(name) for name in table["name"]])}
    if "ra" in table.colnames:
        columns["R.A."] = "(ICRS)", _angles(table["ra"] / 15, precision=2, alwayssign=False)
        columns["Dec."] = "(ICRS)", _angles(table["dec"], precision=1, alwayssign=True)
    columns |= _radii(table, bands)
    for band in bands:
        has_wavelength = np.ma.filled(table[f"wavelength_{band}"], 0).any()
        wavelength, _, name = band.partition("_")
        title = f"{wavelength}\\,$\\mu$m {_text(name)}".strip() if has_wavelength else _text(band)
        columns[title] = _unit(table, band), [_flux(row, band) for row in table]
    head = [list(columns), [unit for unit, _ in columns.values()]]
    body = zip(*(cells for _, cells in columns.values()), strict=True)
    lines = [
        f"% Fluxes by {table.meta['CREATOR']}, in format {table.meta['CNFORMAT']}.",
        "% An error is one standard deviation, with that of the calibration added in quadrature.",
        "% An upper limit is max(flux, 0) + 3 errors, without that of the calibration.",
        "% A superscript is the sum of the flags:",
        *(f"%   {flag.value}: {meaning}" for flag, meaning in MEANINGS.items()),
        f"\\begin{{tabular}}{{l{'c' * (len(columns) - 1)}}}",
        r"\hline\hline",
        *(" & ".join(cells) + r" \\" for cells in head),
        r"\hline",
        *(" & ".join(cells) + r" \\" for cells in body),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _text(text: Any) -> str:
    """Return text that LaTeX prints as it is, on one line."""
    return _printable(str(text)).translate(_ESCAPES)


def _angles(values: Any, **style: Any) -> list[str]:
    """Write degrees or hours in their three sexagesimal parts."""
    from astropy.coordinates import Angle  # It is slow to import.

    numbers = np.ma.filled(values, np.nan)
    texts = Angle(np.nan_to_num(np.asarray(numbers)), "deg").to_string(sep=":", pad=True, **style)
    cells = [text.replace("-", "$-$").replace("+", "$+$") for text in texts]
    return [cell if np.isfinite(number) else "" for cell, number in zip(cells, numbers, strict=True)]


def _radii(table: Table, bands: list[str]) -> dict[str, tuple[str, list[str]]]:
    """Return the column of the apertures' radii. Where a source's bands differ, it gives their range."""
    if not bands:
        return {}
    name, unit = ("radius_arcsec", "(arcsec)") if "ra" in table.colnames else ("radius", "(pixels)")
    radii = np.transpose([np.ma.filled(table[f"{name}_{band}"], np.nan) for band in bands])
    ends = zip(np.fmin.reduce(radii, 1), np.fmax.reduce(radii, 1), strict=True)
    cells = ["--".join(dict.fromkeys(f"{end:.3g}" for end in pair if np.isfinite(end))) for pair in ends]
    return {"Radius": (unit, cells)}


def _unit(table: Table, band: str) -> str:
    """Return the unit of a band's fluxes, which a column of text holds if the images' units differ."""
    unit: units.UnitBase | str | None = table[f"flux_{band}"].unit
    if f"flux_unit_{band}" in table.colnames:
        unit = ", ".join(dict.fromkeys(table[f"flux_unit_{band}"].compressed().tolist()))
    return f"({_text(unit)})" if unit else ""


def _flux(row: Row, band: str) -> str:
    """Write a flux and its error, or its upper limit, to the second digit of the error."""
    flux, error, calibration, limit = (
        float(np.ma.filled(row[f"{name}_{band}"], np.nan))
        for name in ("flux", "flux_error", "calibration_error", "upper_limit")
    )
    if math.isnan(flux):
        return r"$\cdots$"
    error = math.hypot(error, np.nan_to_num(calibration))
    if not error > 0:
        cell = f"{flux:.3g}"
    else:
        digits = 1 - math.floor(math.log10(float(f"{error:.2g}")))
        flux_text, error_text, limit_text = (
            f"{round(value, digits):.{max(digits, 0)}f}" for value in (flux, error, limit)
        )
        cell = f"{flux_text} \\pm {error_text}" if math.isnan(limit) else f"<{limit_text}"
    flag = int(row[f"flag_{band}"])
    return f"${cell}\\,^{{({flag})}}$" if flag else f"${cell}$"
