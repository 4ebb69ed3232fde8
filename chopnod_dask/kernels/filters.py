"""These kernels apply the chop-nod operator or its transpose, as one separable filter for each beam.

An image's rows stream through a ring buffer, with zeros beyond its edges. Four rows are filtered at a time,
because they share most of the rows that they read. The zeros at the ends of rows are skipped: they are about
half of a turned frame, and most of the margin around it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.beams import Beam
from ..core.box import Box, Corners
from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .team import share_rows
from .vectors import (
    LANES,
    aligned_rows,
    copy_row,
    fill,
    fill_each,
    load,
    load_within,
    multiply_add,
    occupied,
    store,
    store_filtered,
    store_within,
    whole_lines,
)

TAPS = 8
"""A beam is interpolated from this many pixels along each axis."""
STRIP = 4
"""This many rows are filtered at a time."""
_PANEL = 512
"""This many columns of a strip are finished at a time, so that they stay in the fastest cache."""


class Filters(NamedTuple):
    """The filters define an operator A as a sum over the beams b and the taps i and j:

    (A u)[y, x] = Σ taps[b, 0, i] · taps[b, 1, j] · u[y + corners[b, 0] + i, x + corners[b, 1] + j].
    """

    corners: Array
    """The corners are the row and column of each beam's first tap, in the shape (beams, 2)."""
    taps: Array
    """The taps have the shape (beams, 2, TAPS), with those down the columns first."""
    sizes: Array
    """Each beam has TAPS taps along an axis, or 1 if it is an exact copy at a whole offset."""

    @classmethod
    def of_copies(cls, beams: Sequence[Beam], dtype: str) -> Filters:
        """Return filters that make each beam an exact copy, at the nearest whole offset."""
        taps = np.zeros((len(beams), 2, TAPS), dtype)
        taps[:, :, 0] = [(beam.weight, 1) for beam in beams]
        corners = np.array([(round(-beam.dy), round(-beam.dx)) for beam in beams], np.int64)
        return cls(corners, taps, np.ones(len(beams), np.int64))

    def transposed(self) -> Filters:
        taps = np.where(self.sizes[:, None, None] > 1, self.taps[..., ::-1], self.taps)
        return Filters(1 - self.sizes[:, None] - self.corners, taps, self.sizes)


def filtered(image: Array, filters: Filters, box: Box) -> Array:
    """Return Au over a box, which may reach past the image."""
    out = np.empty(box.shape, image.dtype)
    corner, whole = (box.top, box.left), Box.of(box.shape).corners
    share_rows(_filter, box.shape, np.ascontiguousarray(image), filters, corner, whole, False, out)
    return out


def add_filtered(image: Array, filters: Filters, box: Box, total: Array, window: Box) -> None:
    """Add A u to a window of `total`, on which the image fills `box`."""
    corner = window.top - box.top, window.left - box.left
    source = np.ascontiguousarray(image, total.dtype)
    share_rows(_filter, window.shape, source, filters, corner, window.corners, True, total)


class Stream(NamedTuple):
    """A stream holds the buffers for filtering some columns. Row y of the source is `ring[y % len(ring)]`."""

    ring: Array
    spans: Array
    """Each row of the ring is zero outside the two columns that are given here."""
    strip: Array
    """The strip holds the latest filtered rows."""
    halfway: Array
    """This holds one panel of the strip for one beam, filtered only down the columns."""
    above: int
    below: int
    """A filtered row reads the source's rows at the offsets from `above` to `below`."""
    shift: int
    """A column of the source lies this much further along in the ring."""
    left: int
    right: int
    """The ring holds the source's columns from `left` to `right`. The rest of it stays zero."""


@kernel
def open_stream(filters: Filters, left: int, width: int, source: Array) -> Stream:
    """Return a stream for filtering `width` columns of the source, from the column `left` on."""
    above = below = filters.corners[0, 0]
    before = after = 0
    for b in range(len(filters.sizes)):
        y, x, extra = filters.corners[b, 0], filters.corners[b, 1], filters.sizes[b] - 1
        above, below = min(above, y), max(below, y + extra)
        before, after = max(before, -x), max(after, x + extra)
    first = (left - before) // LANES * LANES
    end = whole_lines(left + width + after)
    # With an odd number of lines to a row, the rows do not compete for the same sets of the cache.
    ring = aligned_rows(below - above + STRIP, (end - first + 2 * LANES) | LANES, source)
    strip = aligned_rows(STRIP, whole_lines(width) | LANES, source)
    halfway = aligned_rows(STRIP, _PANEL + LANES, source)
    spans = np.zeros((len(ring), 2), np.int64)
    start = max(first, 0)
    end = max(min(end, source.shape[1]), start)
    return Stream(ring, spans, strip, halfway, above, below, -first, start, end)


@inlined
def rows_due(stream: Stream, y: int, top: int) -> range:
    """Return the source rows that the strip at y needs and the ring lacks. The first strip was at `top`."""
    return range(y + (stream.above if y == top else stream.below), y + stream.below + STRIP)


@kernel
def ring_row(stream: Stream, y: int) -> Array:
    """Return the ring's place for row y of the source, from `stream.left` to `stream.right`."""
    return stream.ring[y % len(stream.ring), stream.left + stream.shift : stream.right + stream.shift]


@inlined
def note_span(stream: Stream, y: int) -> None:
    """Record which columns of row y are not zero. Call this whenever a row of the ring has been filled."""
    place, start = y % len(stream.ring), stream.left + stream.shift
    first, end = occupied(stream.ring[place, start : whole_lines(stream.right + stream.shift)])
    span = stream.spans[place]
    span[0], span[1] = (start + first, start + end) if first < end else (stream.ring.shape[1], 0)


@inlined
def clear(row: Array) -> None:
    for x in range(row.size):
        row[x] = 0


@row_kernel
def filter_strip(stream: Stream, filters: Filters, y: int, left: int, wanted: tuple[int, int]) -> None:
    """Put the filtered rows from y on into the stream's strip, whose first column is `left`.

    Only its `wanted` columns are filled, which start on a whole vector.
    """
    strip, zero = stream.strip, fill(stream.strip.dtype.type(0))
    for start in range(0, strip.shape[1], _PANEL):
        for k in range(STRIP):
            for x in range(start, min(start + _PANEL, strip.shape[1]), LANES):
                store(strip[k], x, zero)
        for b in range(len(filters.sizes)):
            _add_beam(stream, filters, b, y, left, max(start, wanted[0]), min(start + _PANEL, wanted[1]))


@inlined
def _add_beam(stream: Stream, filters: Filters, b: int, y: int, left: int, first: int, end: int) -> None:
    """Add beam b to the strip's columns from `first` to `end`."""
    ring = stream.ring
    size = filters.sizes[b]
    top = (y + filters.corners[b, 0]) % len(ring)
    start = left + filters.corners[b, 1] + stream.shift
    lowest, highest = ring.shape[1], 0
    for k in range(top, top + STRIP + size - 1):
        span = stream.spans[k if k < len(ring) else k - len(ring)]
        lowest, highest = min(lowest, span[0]), max(highest, span[1])
    first = max((lowest - start - size + 1) // LANES * LANES, first)
    width = whole_lines(min(highest - start, end)) - first
    if width <= 0:
        return
    if size > 1:
        _filter_down(ring, top, start + first, filters.taps[b, 0], width + TAPS - 1, stream.halfway)
        _add_filtered_across(stream.halfway, filters.taps[b, 1], first, width, stream.strip)
        return
    weight = fill(filters.taps[b, 0, 0] * filters.taps[b, 1, 0])
    for k in range(STRIP):
        row, out = ring[top + k if top + k < len(ring) else top + k - len(ring)], stream.strip[k]
        for x in range(first, first + width, LANES):
            store(out, x, multiply_add(weight, load(row, start + x), load(out, x)))


# In one loop, the two directions would need more registers than most processors have.
@inlined
def _filter_down(ring: Array, top: int, start: int, taps: Array, width: int, out: Array) -> None:
    factors, rows = fill_each(taps, TAPS), (out[0], out[1], out[2], out[3])
    for x in range(0, width, LANES):
        store_filtered(rows, x, factors, ring, top, start)


@inlined
def _add_filtered_across(rows: Array, taps: Array, first: int, width: int, strip: Array) -> None:
    factors = fill_each(taps, TAPS)
    for k in range(STRIP):
        row, out = rows[k], strip[k]
        for x in range(0, width, LANES):
            value = load(out, first + x)
            for tap in range(TAPS):
                value = multiply_add(factors[tap], load(row, x + tap), value)
            store(out, first + x, value)


@kernel
def _filter(
    top: int,
    bottom: int,
    image: Array,
    filters: Filters,
    corner: tuple[int, int],
    window: Corners,
    keep: bool,
    out: Array,
) -> None:
    """Filter the image into a window of `out`, which starts at `corner` on the image. `keep` adds to it."""
    width, first = window[3] - window[2], corner[0] + top
    stream = open_stream(filters, corner[1], width, image)
    for y in range(first, corner[0] + bottom, STRIP):
        for source in rows_due(stream, y, first):
            if 0 <= source < len(image):
                copy_row(image[source, stream.left : stream.right], ring_row(stream, source))
            else:
                clear(ring_row(stream, source))
            note_span(stream, source)
        filter_strip(stream, filters, y, corner[1], (0, width))
        for k in range(min(STRIP, corner[0] + bottom - y)):
            target = out[window[0] + y + k - corner[0], window[2] : window[3]]
            for x in range(0, width, LANES):
                value = load(stream.strip[k], x)
                store_within(target, x, load_within(target, x) + value if keep else value)
