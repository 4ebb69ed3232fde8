"""The grid of a mosaic: the user's, or one that holds every pointing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...core.box import Box, Shape
from ...core.errors import InputError, reading
from ...core.frame import Array
from ...core.limits import check_shape
from ...core.paths import input_path
from ...io.hdus import BLOCK, is_packed
from ...io.images import Image, open_input
from ...io.keywords import CARD, Keywords, to_ascii
from ...io.text import read_text
from ...io.wcs import build_wcs, is_distorted, on_two_axes, shifted, wcs_cards
from .resampling import bounds, carry, outline

_LARGEST_HEADER = 2**20
"""Bytes of a header that is saved as text."""
_EMPTIEST = 50
"""How many times larger than its frames a mosaic may be before they are taken for different fields."""


class Grid(NamedTuple):
    cards: Keywords
    shape: Shape


def read_grid(path: Path) -> Grid:
    """The WCS and size of a FITS image, or of a header saved as text."""
    name = str(path)
    if (keywords := _text_header(input_path(path))) is not None:
        rows, columns = (keywords.number(key) for key in ("NAXIS2", "NAXIS1"))
        if not rows or not columns:
            raise InputError(f"{name}: a grid's header needs NAXIS1 and NAXIS2", code="bad-wcs")
        shape: tuple[int, ...] = int(rows), int(columns)
    else:
        file = open_input(name, None)
        hdu = file.science()
        keywords, shape = file.keywords_of(hdu), hdu.shape[-2:]
    check_shape(name, shape)
    build_wcs(keywords, name)
    return Grid(wcs_cards(keywords), (shape[0], shape[1]))


def common_grid(images: Sequence[Image]) -> Grid:
    """The first frame's grid, extended, if the others are only shifted; else north up at the finest scale."""
    from reproject.mosaicking import find_optimal_celestial_wcs

    def fields() -> Iterator[tuple[Box, Any]]:
        """Built anew for each pass, since a WCS takes several times the memory of all else of a frame."""
        return ((Box.of(image.pixels.shape), build_wcs(image.keywords, image.name)) for image in images)

    _, first = next(fields())
    turns = [jacobian(box, wcs, first) for box, wcs in fields()]
    for image, turn in zip(images, turns, strict=True):
        if not np.isfinite(turn).all():
            raise InputError(
                f"{image.name}: lies too far from {images[0].name} to share a mosaic with it",
                code="pointings-differ",
            )
    if np.allclose(turns, np.eye(2), rtol=0, atol=2e-3) and not is_distorted(images[0].keywords):
        cards = wcs_cards(images[0].keywords)
    else:
        shaped = [(box.shape, wcs) for box, wcs in fields()]
        cards = wcs_cards(
            Keywords.of(find_optimal_celestial_wcs(shaped, negative_lon_cdelt=True)[0].to_header())
        )
    target = build_wcs(cards, images[0].name)
    outlines = [carry(outline(box), wcs, target) for box, wcs in fields()]
    whole = bounds(np.nan_to_num(np.concatenate(outlines, axis=1), nan=1e9))
    if whole.area > _EMPTIEST * sum(bounds(np.nan_to_num(points)).area for points in outlines):
        apart = [np.abs(points[:, 0] - outlines[0][:, 0]).max() for points in outlines]
        raise InputError(
            f"{images[int(np.argmax(apart))].name}: lies so far from {images[0].name} that their mosaic "
            "would be almost empty; reconstruct the fields apart, or give --grid",
            code="pointings-differ",
        )
    check_shape(f"the mosaic of {images[0].name}", whole.shape)
    return Grid(shifted(cards, whole.left, whole.top), whole.shape)


def jacobian(box: Box, source: Any, target: Any) -> Array:
    """The steps (dx, dy) in `target` for a step along x and along y, at the middle of a frame."""
    middle = np.array([[box.left + box.right - 1], [box.top + box.bottom - 1]]) / 2
    points = carry(middle + np.array([[1, -1, 0, 0], [0, 0, 1, -1]]), source, target)
    return (points[:, 0::2] - points[:, 1::2]) / 2


def _text_header(path: Path) -> Keywords | None:
    """The cards of a header with one to a line, as Montage and SWarp write it; None for any other file."""
    with reading(path):
        if not path.is_file():
            return None
        with path.open("rb") as file:
            start = file.read(BLOCK)
    if is_packed(start) or not (b"\n" in start or b"\r" in start):
        return None
    # The cards of a WCS are ASCII, so the code page of a comment does not matter.
    lines = read_text(path, limit=_LARGEST_HEADER, errors="replace").split("\n")
    cards = (" = ".join(map(str.strip, line.split("=", 1))).replace(" =", "=", 1) for line in lines)
    return on_two_axes(
        Keywords.parse("".join(to_ascii(card)[:CARD].ljust(CARD) for card in cards).encode()), ()
    )
