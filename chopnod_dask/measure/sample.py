"""Bounded samples of a frame, so that no estimate costs more for a larger image."""

from __future__ import annotations

import math

import numpy as np

from ..core.box import Box


def sample_boxes(box: Box, side: int = 192, count: int = 9) -> list[Box]:
    """The box itself if it holds no more than `count` squares of `side`, else about that many spread over it."""
    if box.area <= count * side**2:
        return [box]
    height, width = box.shape
    rows = min(math.isqrt(count), max(height // side, 1))
    columns = min(count // rows, max(width // side, 1))
    rows = min(count // columns, max(height // side, 1))
    return [
        Box.of((side, side), (box.top + top, box.left + left)).overlap(box)
        for top in _starts(height, side, rows)
        for left in _starts(width, side, columns)
    ]


def _starts(length: int, side: int, count: int) -> list[int]:
    return [int(start) for start in (np.arange(count) + 0.5) * length / count - side / 2]


def cells(image: np.ndarray, side: int) -> np.ndarray:
    """The image cut into squares, one to a row. What is left over at the edges is dropped."""
    height, width = min(side, image.shape[0]), min(side, image.shape[1])
    if not height * width:
        return np.empty((0, side * side), image.dtype)
    rows, columns = image.shape[0] // height, image.shape[1] // width
    squares = image[: rows * height, : columns * width].reshape(rows, height, columns, width)
    return squares.swapaxes(1, 2).reshape(rows * columns, height * width)
