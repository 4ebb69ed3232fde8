"""The chop-nod operator, or its transpose, as a sum of separable filters, one for each beam.

An image's rows stream through a ring buffer, with zeros beyond its edges. Four rows are filtered at a time,
because they share most of the rows that they read.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..core.box import Box
from ..core.frame import Array
from .jit import inlined, kernel, row_kernel
from .rows import aligned_rows, copy_row, whole_lines
from .team import share_rows
from .vectors import LANES, dot, fill, fill_each, load, load_rows, multiply_add, slides, store

TAPS = 8
"""Pixels along each axis from which a beam is interpolated."""
STRIP = 4
_READ = STRIP + TAPS - 1


class Filters(NamedTuple):
    """(A u)[y, x] = Σ taps[b, 0, i] · taps[b, 1, j] · u[y + corners[b, 0] + i, x + corners[b, 1] + j]."""

    corners: Array
    """(beams, 2): the row and column of each beam's first tap."""
    taps: Array
    """(beams, 2, TAPS)."""
    sizes: Array
    """(beams,): TAPS, or 1 for an exact copy at a whole offset."""

    def transposed(self) -> Filters:
        taps = np.where(self.sizes[:, None, None] > 1, self.taps[..., ::-1], self.taps)
        return Filters(1 - self.sizes[:, None] - self.corners, taps, self.sizes)


def filtered(image: Array, filters: Filters, box: Box) -> Array:
    """A u over a box, which may reach past the image."""
    out = np.empty(box.shape, image.dtype)
    share_rows(_filter, box.shape, np.ascontiguousarray(image), filters, (box.top, box.left), out)
    return out


class Stream(NamedTuple):
    """What filtering some columns needs. Row y of the source is `ring[y % len(ring)]`."""

    ring: Array
    strip: Array
    """The last filtered rows."""
    above: int
    below: int
    """The offsets of the first and the last source row that a filtered row reads."""
    shift: int
    """The ring's column, less the source's."""
    left: int
    right: int
    """The source's columns that the ring must hold. The rest stays zero."""


@kernel
def open_stream(filters: Filters, left: int, width: int, source: Array) -> Stream:
    """For filtering `width` columns from `left` on."""
    above = below = filters.corners[0, 0]
    before = after = 0
    for b in range(len(filters.sizes)):
        y, x, extra = filters.corners[b, 0], filters.corners[b, 1], filters.sizes[b] - 1
        above, below, before, after = (
            min(above, y),
            max(below, y + extra),
            max(before, -x),
            max(after, x + extra),
        )
    first = (left - before) // LANES * LANES
    end = whole_lines(left + width + after)
    # With an odd number of lines to a row, the rows do not compete for the same sets of the cache.
    ring = aligned_rows(below - above + STRIP, (end - first + 2 * LANES) | LANES, source)
    strip = aligned_rows(STRIP, whole_lines(width) | LANES, source)
    start = max(first, 0)
    return Stream(ring, strip, above, below, -first, start, max(min(end, source.shape[1]), start))


@inlined
def rows_due(stream: Stream, y: int, top: int) -> range:
    """The source rows that the strip at y needs and the ring lacks, if the first strip was at `top`."""
    return range(y + (stream.above if y == top else stream.below), y + stream.below + STRIP)


@kernel
def ring_row(stream: Stream, y: int) -> Array:
    """The place for the source's columns from `stream.left` to `stream.right`."""
    return stream.ring[y % len(stream.ring), stream.left + stream.shift : stream.right + stream.shift]


@row_kernel
def clear(row: Array) -> None:
    for x in range(row.size):
        row[x] = 0


@row_kernel
def filter_strip(stream: Stream, filters: Filters, y: int, left: int, width: int) -> None:
    """Put the filtered rows from y on into the stream's strip."""
    ring, strip = stream.ring, stream.strip
    for k in range(STRIP):
        clear(strip[k])
    for b in range(len(filters.sizes)):
        top, start = y + filters.corners[b, 0], left + filters.corners[b, 1] + stream.shift
        if filters.sizes[b] > 1:
            _add_interpolated(ring, top % len(ring), start, filters.taps[b], width, strip)
            continue
        weight = fill(filters.taps[b, 0, 0] * filters.taps[b, 1, 0])
        for k in range(STRIP):
            row, out = ring[(top + k) % len(ring)], strip[k]
            for x in range(0, width, LANES):
                store(out, x, multiply_add(weight, load(row, start + x), load(out, x)))


@inlined
def _add_interpolated(ring: Array, top: int, start: int, taps: Array, width: int, strip: Array) -> None:
    down, across = fill_each(taps[0], TAPS), fill_each(taps[1], TAPS)
    a, b, c, d = _down(ring, top, start, down)
    for x in range(0, width, LANES):
        e, f, g, h = _down(ring, top, start + x + LANES, down)
        store(strip[0], x, load(strip[0], x) + dot(across, slides(a, e, TAPS)))
        store(strip[1], x, load(strip[1], x) + dot(across, slides(b, f, TAPS)))
        store(strip[2], x, load(strip[2], x) + dot(across, slides(c, g, TAPS)))
        store(strip[3], x, load(strip[3], x) + dot(across, slides(d, h, TAPS)))
        a, b, c, d = e, f, g, h


@inlined
def _down(ring: Array, top: int, x: int, taps: Any) -> Any:
    rows = load_rows(ring, top, x, _READ)
    return dot(taps, rows[:-3]), dot(taps, rows[1:-2]), dot(taps, rows[2:-1]), dot(taps, rows[3:])


@kernel
def _filter(
    top: int, bottom: int, image: Array, filters: Filters, corner: tuple[int, int], out: Array
) -> None:
    width, first = out.shape[1], corner[0] + top
    stream = open_stream(filters, corner[1], width, image)
    for y in range(first, corner[0] + bottom, STRIP):
        for source in rows_due(stream, y, first):
            if 0 <= source < len(image):
                copy_row(image[source, stream.left : stream.right], ring_row(stream, source))
            else:
                clear(ring_row(stream, source))
        filter_strip(stream, filters, y, corner[1], width)
        for k in range(min(STRIP, corner[0] + bottom - y)):
            copy_row(stream.strip[k, :width], out[y + k - corner[0]])
