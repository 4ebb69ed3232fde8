"""Bounded parts and previews of an image, so that no estimate needs more memory for a larger one."""

from __future__ import annotations

import heapq
import itertools
import math

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame, Pixels, read_box
from .binning import binned_finite

WINDOW, _LARGEST_WINDOW = 320, 1024
"""The least and the greatest side, in pixels, of the window in which a frame's sources are measured."""
_COUNT = 9
"""The most squares in a sample."""


def sample_boxes(frame: Frame, side: int, whole: int = _COUNT) -> list[Box]:
    """Return a few squares that hold data, or the frame's own box if `whole` squares would cover it."""
    if frame.box.area <= whole * side**2:
        return [frame.box]

    def filled(box: Box) -> int:
        # Zeros are padding as often as NaN are.
        return int(np.count_nonzero(np.abs(frame.read(box)) > 0))

    boxes = [box for box in _spread(frame.box, side) if filled(box) > box.area / 4]
    if boxes:
        return boxes
    top, bottom, left, right = frame.box
    corners = itertools.product(range(top, bottom, side), range(left, right, side))
    return heapq.nlargest(_COUNT, (Box.of((side, side), corner) for corner in corners), filled)


def _spread(box: Box, side: int) -> list[Box]:
    """Return up to `_COUNT` squares, spread evenly over a box."""
    height, width = box.shape
    rows = min(math.isqrt(_COUNT), max(height // side, 1))
    columns = min(_COUNT // rows, max(width // side, 1))
    rows = min(_COUNT // columns, max(height // side, 1))
    return [
        Box.of((side, side), (box.top + top, box.left + left)).overlap(box)
        for top in _starts(height, side, rows)
        for left in _starts(width, side, columns)
    ]


def windows(pixels: Pixels, side: int) -> list[Box]:
    """Return up to nine squares that span an image to its edges, the central one first. No pixel is read."""
    spares = [max(length - side, 0) for length in pixels.shape]
    starts = [[spare // 2] if spare < side // 8 else [0, spare // 2, spare] for spare in spares]
    middle = [spare / 2 for spare in spares]
    corners = sorted(itertools.product(*starts), key=lambda corner: math.dist(corner, middle))
    return [Box.of((side, side), (top, left)).overlap(Box.of(pixels.shape)) for top, left in corners]


def richest_window(frame: Frame, within: Box | None = None) -> Box:
    """Return the box of a small frame, or the part of a large one with the strongest sources.

    That part is wide enough for the beams.
    """
    side = min(max(WINDOW, 2 * max(frame.pattern.reach) + WINDOW // 2), _LARGEST_WINDOW)

    def contrast(box: Box) -> float:
        image = frame.read(box)
        values = image[np.isfinite(image)]
        return float(np.ptp(np.quantile(values, (0.001, 0.999)))) * values.size if values.size else 0.0

    boxes = _spread(within, side) if within else sample_boxes(frame, side, 3)
    return (max(boxes, key=contrast) if len(boxes) > 1 else boxes[0]).overlap(frame.box)


def strips(box: Box) -> list[Box]:
    """Return the whole box, in bands of rows that are small enough to read."""
    step = max(2**22 // box.shape[1], 1)
    return [
        box._replace(top=top, bottom=min(top + step, box.bottom)) for top in range(box.top, box.bottom, step)
    ]


def has_data(pixels: Pixels) -> bool:
    """Return whether any pixel is finite. Only a frame that has none is read to its end."""
    extent = Box.of(pixels.shape)
    rows, columns = extent.shape
    boxes = [Box(rows // 2, rows // 2 + 1, 0, columns), *strips(extent)]
    return any(np.isfinite(read_box(pixels, extent, box, np.float64)).any() for box in boxes)


def brightest(frame: Frame) -> float:
    """Return the frame's largest absolute value. This reads every pixel."""
    return max(float(np.nanmax(np.abs(frame.read(strip)), initial=0)) for strip in strips(frame.box))


def _starts(length: int, side: int, count: int) -> list[int]:
    """Return the first pixels of `count` stretches of this side, spread evenly over a length."""
    return [int(start) for start in (np.arange(count) + 0.5) * length / count - side / 2]


_SAMPLE = 2**22
"""The number of pixels, roughly, that are read of a large image."""


def preview(pixels: Pixels, side: int) -> Array:
    """Return the image binned to at most `side` pixels a side.

    Of a large image, only the first rows of each bin are read.
    """
    rows, columns = pixels.shape
    step = math.ceil(max(rows, columns) / side)
    if step == 1:
        return np.array(pixels[:, :], np.float32)
    depth = min(max(_SAMPLE * step // (rows * columns), 1), step)
    if depth == step:
        return binned_finite(pixels[:, :], step, step, np.float32)
    bands = (pixels[top : min(top + depth, rows), 0:columns] for top in range(0, rows, step))
    return np.concatenate([binned_finite(band, depth, step, np.float32) for band in bands])


def levels(image: Array, knee: float | None = None) -> tuple[float, float]:
    """Return where an arcsinh scale should turn from linear to logarithmic, and where it should end.

    A caller that knows the noise may ask for a `knee`. The scale then spans one to four decades above it.
    """
    sizes = np.abs(image[np.isfinite(image)])
    peak = float(sizes.max(initial=0))
    if knee is not None:
        peak = max(peak, 10 * knee)
        return max(knee, peak / 1e4), peak
    if not peak:
        return 1.0, 1.0
    return float(np.clip(3 * np.median(sizes), peak / 1000, peak / 10)), peak
