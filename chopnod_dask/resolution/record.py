"""The headers and tables that the outputs of `deconvolve` and `match` share. docs/sharpening.md has them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from astropy.io.fits import Header

from ..catalogue.images.maps import Maps
from ..catalogue.psf.shape import Psf
from ..core.problems import Problem
from ..io.headers import Keywords
from ..io.output import Product, descriptive_header, json_column
from ..version import __version__

FORMAT = 1
"""The version of both layouts, in the card CNFORMAT. The card CNKIND tells them from other outputs."""
_OF_THE_OLD_BEAM = "BMAJ", "BMIN", "BPA"


class Outcome(NamedTuple):
    """An output, with what the user is told of it."""

    product: Product
    summary: list[str]
    """The lines that the command prints."""
    problems: list[Problem]


def input_problems(maps: Maps, psf: Psf) -> list[Problem]:
    """Return the problems of an input and of its PSF, each of which names a file."""
    return [each if each.file else each.about(maps.name) for each in (*maps.problems, *psf.problems)]


def output_header(kind: str, source: Keywords, grid: Keywords, unit: str, cards: Mapping[str, Any]) -> Header:
    """Return the header of an image on `grid`, with the cards of `source` that stay true, and `cards`."""
    kept = source.without(lambda key: key in _OF_THE_OLD_BEAM or key.startswith("CN"))
    header = descriptive_header([kept], grid, unit)
    header["CNFORMAT"] = FORMAT, "version of this file's layout"
    header["CNKIND"] = kind, "what was done to the image"
    header["CREATOR"] = f"chopnod_dask {__version__}"
    header.update(cards)
    return header


def parameters_table(values: Mapping[str, Any], problems: Sequence[Problem]) -> dict[str, list[Any]]:
    """Return the columns of the table PARAMETERS."""
    entries = {"version": __version__, **values, "problems": [problem.as_json() for problem in problems]}
    return {"NAME": list(entries), "VALUE": json_column(entries.values())}
