"""Rearranging a catalogue so that each source has one row, with its bands side by side."""

from __future__ import annotations

from collections import Counter

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..core.errors import InputError
from .fluxes.flags import Flag
from .stacking import field_names, first_rows, separations, source_numbers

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
    source = source_numbers(catalogue)
    wavelengths = np.ma.filled(catalogue["wavelength"], np.nan)
    labels = _labels(wavelengths, np.ma.filled(catalogue["band"], "").astype(str), field_names(catalogue))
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


def _refuse_shared_names(catalogue: Table) -> None:
    """Refuse a name that stands for two places, since the bands are joined by name."""
    names = np.array(catalogue["name"], str)
    fields = field_names(catalogue)
    first = first_rows(catalogue)
    x, y = np.nan_to_num([catalogue["x"], catalogue["y"]])
    apart = (fields == fields[first]) & ((x != x[first]) | (y != y[first]))
    if "ra" in catalogue.colnames:
        apart |= separations(catalogue, first) > np.ma.filled(catalogue["radius_arcsec"], np.nan)
    if apart.any():
        name = str(names[apart][0])
        raise InputError(
            f"the name {name!r} stands for two places, so its bands cannot be put side by side",
            "give each source a name of its own, and its place in ra and dec",
            code="shared-name",
            name=name,
        )
