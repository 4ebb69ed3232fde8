"""The table for a paper: each source's place and its fluxes in all bands, as LaTeX that needs no package."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Row, Table

from ..fluxes.photometer import MEANINGS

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


def latex(table: Table) -> str:
    """Return a table that `side_by_side` has made as a `tabular`, with a legend in comments."""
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
    return "".join(letter if letter.isprintable() else " " for letter in str(text)).translate(_ESCAPES)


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
