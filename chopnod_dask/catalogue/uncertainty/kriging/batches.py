"""Choosing the places that are solved together.

All that sets the shape of an array is the same for the places of one batch, and follows from each place
alone. So a place gets the same arithmetic, bit for bit, whichever others are measured.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ....core.box import Box, overlapping
from ....core.frame import Array
from ...images.maps import Maps
from ...images.residuals import FrameResidual

_MOST_WEIGHTS = 2**20
"""The most weights that are moved together, unless one aperture has more. It bounds the memory."""
_MOST_APERTURES = 256
"""The most apertures that are solved together. It bounds the memory of their covariances."""


class Batch(NamedTuple):
    """The numbers of some places and of their apertures, with what these share."""

    places: Array
    apertures: Array
    part: Box
    """The part of each window that lies on the image."""
    margin: int
    """The width of a rim of that part which no aperture reaches."""
    frames: list[FrameResidual]


def batches(maps: Maps, weights: Array, corners: Array, usable: Array, reaches: Array) -> Iterator[Batch]:
    """Yield the `usable` apertures that touch a frame, given `weights` and `corners` as in `Windows`.

    The places of a batch have the same `reaches`.
    """
    starts, ends = np.maximum(-corners, 0), np.minimum(maps.box.shape - corners, weights.shape[2:])
    inside = weights > 0
    # A background that covers its whole aperture leaves nothing to solve for.
    wanted = np.asarray(usable & inside.any(axis=(2, 3)))
    covered = np.asarray(inside.any(axis=1))
    lines = [np.asarray(covered.any(axis=axis)) for axis in (2, 1)]
    before = np.transpose([line.argmax(axis=1) for line in lines]) - starts
    after = ends - np.transpose([line.shape[1] - line[:, ::-1].argmax(axis=1) for line in lines])
    margins = np.minimum(before, after).min(axis=1).clip(0)
    near = overlapping(corners + starts, corners + ends, np.array([frame.box for frame in maps.residuals]))
    for places in _equal_rows(np.column_stack([wanted, starts, ends, margins, reaches, near])):
        first = places[0]
        apertures, frames = np.flatnonzero(wanted[first]), list(compress(maps.residuals, near[first]))
        if len(apertures) and frames:
            (top, left), (bottom, right) = starts[first].tolist(), ends[first].tolist()
            part = Box(top, bottom, left, right)
            most = min(max(_MOST_WEIGHTS // part.area, 1), _MOST_APERTURES)
            for chunks in product(_chunks(places, max(most // len(apertures), 1)), _chunks(apertures, most)):
                yield Batch(*chunks, part, int(margins[first]), frames)


def _equal_rows(keys: Array) -> list[Array]:
    """Return the rising numbers of each set of equal rows."""
    numbers: dict[bytes, list[int]] = {}
    for number, row in enumerate(keys):
        numbers.setdefault(row.tobytes(), []).append(number)
    return [np.array(each) for each in numbers.values()]


def _chunks(items: Array, most: int) -> list[Array]:
    return [items[start : start + most] for start in range(0, len(items), most)]
