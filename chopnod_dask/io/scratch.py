"""Where arrays wait between tasks: in memory, or in files that are written once.

On a cluster, tasks hand each other only the names of such files. So the scheduler carries no pixels, a
worker holds only the block that it is working on, and a lost worker takes nothing with it. A lone worker, or
a single chain of tasks, has nobody to hand its states to, and writes only the last of each graph.
"""

from __future__ import annotations

import contextlib
import mmap
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..core.box import Box, Shape, section_box
from ..core.errors import RunError, writing
from ..core.frame import Array, Pixels
from ..core.tiling import Tiling
from ..kernels.team import copy

_MADV_POPULATE_READ = 22
"""Linux's advice to read all the pages of a mapped file at once, for which Python has no name."""
_BAND_ROWS = 256
_CACHED_SIDE = 1024
"""The side, in pixels, of the squares that `Cached` reads."""
_CACHED_SQUARES = 16
"""The number of squares that `Cached` keeps, which makes 64 MiB in single precision."""


@dataclass(frozen=True)
class ArrayFile:
    """An array whose raw bytes are in a working file."""

    path: str
    shape: tuple[int, ...]
    dtype: str

    def load(self, *, whole: bool = False) -> Array:
        """Map the file. `whole` says that all of it is wanted, which saves a fault for each page."""
        if not all(self.shape):
            return np.empty(self.shape, self.dtype)
        try:
            with Path(self.path).open("rb") as file:
                # Copy-on-write makes it writable, so that kernels need no second compilation for it.
                pages = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)
        except FileNotFoundError:
            raise RunError(
                f"{self.path}: a working file is missing; scratch must be a folder that all workers share",
                code="scratch-not-shared",
            ) from None
        if whole and sys.platform == "linux":
            with contextlib.suppress(OSError):
                pages.madvise(_MADV_POPULATE_READ)
        return np.frombuffer(pages, self.dtype).reshape(self.shape)


Kept = Array | ArrayFile
"""An array that a `Store` has kept, in memory or in a file."""


def load(kept: Kept, *, whole: bool = False) -> Array:
    """Return a kept array. `whole` says that all of it is wanted, which makes a file quicker to read."""
    return kept.load(whole=whole) if isinstance(kept, ArrayFile) else kept


@dataclass(frozen=True)
class Store:
    """A place for arrays: a folder, or memory if `folder` is None."""

    folder: Path | None

    def substore(self) -> Store:
        """Return a new part of the store, which can be cleared on its own."""
        return Store(self.folder and self.folder / secrets.token_hex(6))

    def keep(self, array: Array) -> Kept:
        if self.folder is None:
            return array
        # A task that is repeated writes under a new name, so no reader ever finds half a file.
        path = self.folder / secrets.token_hex(8)
        with writing(path):
            self.folder.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.writelines(band.data for band in _bands(array))
        return ArrayFile(os.fspath(path), array.shape, array.dtype.str)

    def clear(self) -> None:
        if self.folder is not None:
            shutil.rmtree(self.folder, ignore_errors=True)


def _bands(array: Array) -> Iterator[Array]:
    """Yield an array in contiguous runs of rows, so that a view is written without a copy of its size."""
    for plane in array if array.ndim == 3 else [np.atleast_2d(array)]:
        for top in range(0, len(plane), _BAND_ROWS):
            yield np.ascontiguousarray(plane[top : top + _BAND_ROWS]).reshape(-1)


class Piece(NamedTuple):
    """The pixels of one box of the grid, in the last two axes of an array."""

    box: Box
    kept: Kept


def assemble(pieces: Iterable[Piece], box: Box, out: Array) -> Array:
    """Copy what the pieces have of `box` into `out`."""
    for piece in pieces:
        shared = piece.box.overlap(box)
        if shared.area:
            source = load(piece.kept, whole=shared == piece.box)
            for plane in np.ndindex(out.shape[:-2]):
                copy(
                    source[*plane, *shared.within(piece.box).slices], out[*plane, *shared.within(box).slices]
                )
    return out


class TiledImage:
    """An image that exists only as pieces which fill `box`, and is read a section at a time."""

    ndim = 2

    def __init__(self, box: Box, pieces: Iterable[Piece], dtype: DTypeLike) -> None:
        self.box = box
        self.pieces = list(pieces)
        self.dtype = np.dtype(dtype)
        self._corners = np.array([piece.box for piece in self.pieces]).reshape(-1, 4).T

    @classmethod
    def of(cls, image: Array) -> TiledImage:
        box = Box.of(image.shape)
        return cls(box, [Piece(box, image)], image.dtype)

    @property
    def shape(self) -> Shape:
        return self.box.shape

    def cropped(self, box: Box) -> TiledImage:
        """Return the part in a box of the grid, which refers only to the pieces that it needs."""
        top, bottom, left, right = self._corners
        touching = (top < box.bottom) & (bottom > box.top) & (left < box.right) & (right > box.left)
        return TiledImage(box, (self.pieces[n] for n in np.flatnonzero(touching)), self.dtype)

    def read_rows(self, top: int, out: Array) -> Array:
        """Fill `out`, which may have another byte order, with the whole rows from `top` on."""
        box = Box.of(out.shape, (self.box.top + top, self.box.left))
        return assemble(self.cropped(box).pieces, box, out)

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        rows, columns = (range(size)[cut] for size, cut in zip(self.shape, section, strict=True))
        if not (rows and columns):
            return np.empty((len(rows), len(columns)), self.dtype)
        corner = self.box.top + rows.start, self.box.left + columns.start
        box = Box.of((rows[-1] + 1 - rows.start, columns[-1] + 1 - columns.start), corner)
        image = assemble(self.cropped(box).pieces, box, np.empty(box.shape, self.dtype))
        return image[:: rows.step, :: columns.step]


class Cached:
    """An image that keeps the parts of it that were last read. Callers must not write to a section.

    Without it, each of many small reads would open the file and decode a whole chunk.
    """

    def __init__(self, pixels: Pixels) -> None:
        self.shape = pixels.shape
        self._tiling = Tiling(Box.of(pixels.shape), (_CACHED_SIDE, _CACHED_SIDE), (0, 0))
        self._columns = self._tiling.counts[1]
        squares = self._tiling.cores

        @lru_cache(maxsize=_CACHED_SQUARES)
        def piece(number: int) -> Piece:
            return Piece(squares[number], pixels[squares[number].slices])

        self._piece = piece

    def __getitem__(self, section: tuple[slice, slice], /) -> Array:
        box = section_box(section, self.shape)
        row, top = divmod(box.top, _CACHED_SIDE)
        column, left = divmod(box.left, _CACHED_SIDE)
        bottom, right = top + box.bottom - box.top, left + box.right - box.left
        # A section within one square needs no copy.
        if top < bottom <= _CACHED_SIDE and left < right <= _CACHED_SIDE:
            return np.asarray(self._piece(row * self._columns + column).kept)[top:bottom, left:right]
        return assemble(map(self._piece, self._tiling.touching(box)), box, np.empty(box.shape))
