"""Putting a solution that was fitted in bins back on the frames' own pixels.

Every image keeps its mean in each bin, so flux is conserved, and photometry can recover the fit's own images
by binning. RESIDUAL and RESTORED also get back the frames' detail within the bins.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ..core.box import Box, Shape
from ..core.frame import Array, Frame, read_box
from ..imaging.binning import REACH, bin_means, binned_box, expanded, pixels_of, repeated
from ..io.scratch import Piece, Store, TiledImage
from .binning import blocks_of, noise_gain
from .runner import Runner
from .solution import Solution

_POSITIVE = frozenset({"sky", "margin", "noise", "error", "RESNOISE", "MAPNOISE"})
"""The images that must not dip below zero between bins."""
_FAINT_BEAM = 10.0
"""The depth, in standard deviations, of a negative beam whose detail within a bin is lost in the noise."""
_ALIGNED = 0.25
"""The largest offset, in bins, of a frame whose detail lies where that of the sky does."""


class _Fitted(NamedTuple):
    """A frame on its own pixels, with its images in bins."""

    frame: Frame
    noise: float
    """The standard deviation of a bin."""
    images: Mapping[str, TiledImage]
    is_aligned: bool


class _Block(NamedTuple):
    """A box of bins, with all that is needed to expand it."""

    bins: Box
    images: Mapping[str, TiledImage]
    frames: Mapping[int, _Fitted]


class _Expanded(NamedTuple):
    images: dict[str, Piece]
    frames: dict[int, dict[str, Piece]]


def unbinned(
    solution: Solution, frames: Sequence[Frame], shape: Shape, runner: Runner, store: Store
) -> Solution:
    """Return the solution on the grid of this shape. `frames` are those from before the binning."""
    factor = solution.binning
    grid = Box.of(shape)
    assert solution.restored and solution.noise
    optional = {"margin": solution.margin, "error": solution.error}
    common = {"sky": solution.margin or solution.sky, "restored": solution.restored, "noise": solution.noise}
    common |= {name: image for name, image in optional.items() if image} | solution.map_layers
    fitted = [
        _Fitted(frame, bins.noise, {"RESIDUAL": residual, **layers}, np.hypot(*model["offset"]) <= _ALIGNED)
        for frame, bins, residual, layers, model in zip(
            frames, solution.frames, solution.residuals, solution.layers, solution.models(), strict=True
        )
    ]
    down, across = solution.plan.method.margin
    whole = grid.grown((down * factor, across * factor))
    blocks = [_block(bins, common, fitted, factor) for bins in blocks_of(binned_box(whole, factor), factor)]
    parts = runner.map(partial(_expand, factor, grid, whole, store), blocks, "unbin")
    dtype = solution.sky.dtype

    def joined(name: str) -> TiledImage:
        box = whole if name == "margin" or name in solution.map_layers else grid
        pieces = [part.images[name] for part in parts if name in part.images]
        return TiledImage(box, pieces, np.int32 if name == "coverage" else dtype)

    pieces: list[list[dict[str, Piece]]] = [[] for _ in frames]
    for part in parts:
        for number, own in part.frames.items():
            pieces[number].append(own)
    layers = [
        {
            name: TiledImage(each.frame.box.overlap(grid), (p[name] for p in own), dtype)
            for name in each.images
        }
        for each, own in zip(fitted, pieces, strict=True)
    ]
    return replace(
        solution,
        frames=[replace(each.frame, noise=each.noise / noise_gain(each.frame, factor)) for each in fitted],
        sky=joined("sky"),
        restored=joined("restored"),
        noise=joined("noise"),
        margin=solution.margin and joined("margin"),
        error=solution.error and joined("error"),
        coverage=joined("coverage"),
        map_layers={name: joined(name) for name in solution.map_layers},
        residuals=[own.pop("RESIDUAL") for own in layers],
        layers=layers,
        history=[misfit * factor for misfit in solution.history],
    )


def _block(bins: Box, common: Mapping[str, TiledImage], fitted: Sequence[_Fitted], factor: int) -> _Block:
    """Return a block that refers only to the pieces which it reads, so that it is cheap to send."""

    def near(images: Mapping[str, TiledImage]) -> dict[str, TiledImage]:
        around = bins.grown((REACH, REACH))
        return {name: image.cropped(around.overlap(image.box)) for name, image in images.items()}

    pixels = pixels_of(bins, factor)
    touching = {
        number: each._replace(images=near(each.images))
        for number, each in enumerate(fitted)
        if each.frame.box.overlap(pixels).area
    }
    return _Block(bins, near(common), touching)


def _expand(factor: int, grid: Box, whole: Box, store: Store, block: _Block) -> _Expanded:
    """Make one block's pieces of all images. `whole` is the grid with its margin."""
    box = pixels_of(block.bins, factor)
    dtype = block.images["sky"].dtype

    def piece(image: Array, covered: Box, within: Box, kind: np.dtype = dtype) -> Piece:
        part = covered.overlap(within)
        return Piece(part, store.keep(image[part.within(covered).slices].astype(kind)))

    coverage = np.zeros(box.shape, np.int32)
    details, weights = np.zeros((2, *box.shape))
    in_cores = np.zeros(box.shape, bool)
    frames = {}
    for number, fitted in block.frames.items():
        frame = fitted.frame
        bins = binned_box(frame.box.overlap(box), factor)
        covered = pixels_of(bins, factor)
        images, detail = _expand_frame(fitted, block.images["restored"], bins, factor)
        frames[number] = {
            name: piece(image, covered, frame.box.overlap(grid)) for name, image in images.items()
        }
        place = covered.within(box).slices
        valid = np.isfinite(detail)
        coverage[place] += valid
        weight = frame.pattern.beams[0].weight ** 2 / fitted.noise**2 if fitted.noise else 1.0
        details[place] += weight * np.nan_to_num(detail) * fitted.is_aligned
        weights[place] += weight * valid
        y, x = np.ogrid[box.slices]
        for column, row, radius in frame.saturated:
            in_cores |= np.hypot(x - column, y - row) <= radius + factor

    on_grid = np.zeros(box.shape, bool)
    on_grid[grid.overlap(box).within(box).slices] = True
    shown = ((coverage > 0) | in_cores) & on_grid
    pieces = {"coverage": piece(coverage, box, grid, coverage.dtype)}
    for name, image in block.images.items():
        values = _around(image, block.bins)
        has_margin = name not in ("sky", "restored", "noise", "error")
        known = np.isfinite(values[REACH:-REACH, REACH:-REACH])
        mask = shown
        if has_margin:
            mask = repeated(known, factor)
            mask = mask | shown if name == "margin" else mask
        pixels = expanded(values, factor, mask, positive=name in _POSITIVE)
        if name == "restored":
            detail = np.where(shown, details / np.where(weights > 0, weights, 1), np.nan)
            # A bin at the edge of the data was not fitted, so there the detail is all that is known.
            pixels += detail - repeated(np.where(known, bin_means(detail, factor, 0), 0), factor)
        pieces[name] = piece(pixels, box, whole if has_margin else grid)
    return _Expanded({name: each for name, each in pieces.items() if each.box.area}, frames)


def _expand_frame(
    fitted: _Fitted, restored: TiledImage, bins: Box, factor: int
) -> tuple[dict[str, Array], Array]:
    """Return a frame's images over a box of bins, and the detail of the sky that it shows within them."""
    frame = fitted.frame
    data = frame.read(pixels_of(bins.grown((REACH, REACH)), factor))
    means = bin_means(data, factor)
    border = REACH * factor
    data = data[border:-border, border:-border]
    valid = np.isfinite(data)
    detail = data - expanded(means, factor, valid)
    binned = {name: _around(image, bins) for name, image in fitted.images.items()}
    images = {
        name: expanded(each, factor, valid, positive=name in _POSITIVE) for name, each in binned.items()
    }
    images["RESIDUAL"] += detail

    # Under a negative beam, the detail is that of another part of the sky.
    weight = frame.pattern.beams[0].weight
    own = np.nan_to_num(weight * _around(restored, bins))
    others = scipy.ndimage.maximum_filter(np.abs(np.nan_to_num(means - binned["BACKGROUND"] - own)), 3)
    level = np.hypot(own, _FAINT_BEAM * fitted.noise)
    share = (level / np.maximum(np.hypot(level, others), np.finfo(float).tiny)) ** 2
    return images, detail * repeated(share[REACH:-REACH, REACH:-REACH], factor) / weight


def _around(image: TiledImage, bins: Box) -> Array:
    return read_box(image, image.box, bins.grown((REACH, REACH)), np.float64)
