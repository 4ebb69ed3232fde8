"""Bounded parts of a frame, so that no estimate needs more memory for a larger image."""

from __future__ import annotations

import math

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame

WINDOW, _LARGEST_WINDOW = 320, 1024


def sample_boxes(box: Box, side: int = 192, count: int = 9) -> list[Box]:
    """The box itself if it holds at most `count` squares of `side`, else about that many spread over it."""
    return [box] if box.area <= count * side**2 else _spread(box, side, count)


def _spread(box: Box, side: int, count: int) -> list[Box]:
    height, width = box.shape
    rows = min(math.isqrt(count), max(height // side, 1))
    columns = min(count // rows, max(width // side, 1))
    rows = min(count // columns, max(height // side, 1))
    return [
        Box.of((side, side), (box.top + top, box.left + left)).overlap(box)
        for top in _starts(height, side, rows)
        for left in _starts(width, side, columns)
    ]


def richest_window(frame: Frame) -> Box:
    """A small frame whole; of a large one, the sample with the strongest sources, wide enough for beams."""
    side = min(max(WINDOW, 2 * max(frame.pattern.reach) + WINDOW // 2), _LARGEST_WINDOW)
    if frame.box.area <= 2 * side**2:
        return frame.box

    def contrast(box: Box) -> float:
        image = frame.read(box)
        values = image[np.isfinite(image)]
        return float(np.ptp(np.quantile(values, (0.001, 0.999)))) * values.size if values.size else 0.0

    return max(_spread(frame.box, side, 9), key=contrast)


def strips(box: Box) -> list[Box]:
    """The whole box, in bands of rows that are small enough to read."""
    step = max(2**22 // box.shape[1], 1)
    return [
        box._replace(top=top, bottom=min(top + step, box.bottom)) for top in range(box.top, box.bottom, step)
    ]


def brightest(frame: Frame) -> float:
    """The largest |f|. It reads every pixel."""
    return max(float(np.nanmax(np.abs(frame.read(strip)), initial=0)) for strip in strips(frame.box))


def _starts(length: int, side: int, count: int) -> list[int]:
    return [int(start) for start in (np.arange(count) + 0.5) * length / count - side / 2]


def cells(image: Array, side: int) -> Array:
    """The image cut into squares, one to a row. What is left over at the edges is dropped."""
    height, width = min(side, image.shape[0]), min(side, image.shape[1])
    if not height * width:
        return np.empty((0, side * side), image.dtype)
    rows, columns = image.shape[0] // height, image.shape[1] // width
    squares = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return squares.swapaxes(1, 2).reshape(rows * columns, height * width)
