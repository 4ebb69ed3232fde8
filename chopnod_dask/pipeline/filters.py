"""Whether the frames of one field were taken through one filter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..core.errors import InputError
from ..core.problems import Problem, wrong
from ..core.wording import abridged
from ..files.images import read_keywords
from ..files.keywords import Keywords

_WAVELENGTHS = ("WAVELNTH", "WAVELENG", "WAVELEN", "WAVE", "LAMBDA", "ESO INS FILT1 WLEN")
_FILTERS = (
    *("FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTER02", "FILTNAME", "FILTNAM1", "BAND"),
    *("ESO INS FILT1 NAME", "ESO INS FILT2 NAME", "ESO INS OPTI4 NAME", "DETCHAN", "SPECTEL1", "SPECTEL2"),
)
_SAME_WAVELENGTH = 0.01
"""Pipelines round one filter's wavelength differently, by less than this share."""


def mixed_filters(headers: Sequence[Mapping[str, Any]]) -> Problem | None:
    """A warning if the frames' keywords name different filters or wavelengths."""
    cards = [
        Keywords({key: value for key, value in header.items() if value is not None}) for header in headers
    ]
    for key in (*_WAVELENGTHS, *_FILTERS):
        having = [each for each in cards if each.text(key) and not _is_idle(each, key)]
        numbers = [number for each in having if (number := each.number(key)) is not None]
        if len(numbers) == len(having) > 0:
            differ = max(numbers) - min(numbers) > _SAME_WAVELENGTH * abs(max(numbers))
        else:
            differ = len({each.text(key) for each in having}) > 1
        if differ:
            values = abridged(dict.fromkeys(repr(each[key]) for each in having), 4)
            return wrong(
                "mixed-bands",
                f"the frames differ in {key} ({values}), and one sky for them all has the fluxes of none",
                f"reconstruct each filter alone, or in a survey add {key} to --group-by",
            )
    return None


def mixed_filters_in_files(inputs: Sequence[str]) -> str | None:
    """The same from the headers alone, for a dry run. Files that cannot be read are passed over."""
    headers = []
    for spec in inputs if len(inputs) > 1 else ():
        try:
            headers.append(read_keywords(spec, (*_WAVELENGTHS, *_FILTERS)))
        except InputError:
            continue
    mixed = mixed_filters(headers)
    return str(mixed) if mixed else None


def _is_idle(cards: Keywords, key: str) -> bool:
    """FORCAST names the filters of both its cameras, whichever took the frame."""
    channel = cards.text("DETCHAN")
    return bool(channel) and key == ("SPECTEL1" if channel in ("LW", "1") else "SPECTEL2")
