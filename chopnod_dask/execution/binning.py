"""Binning resampled frames before the fit, so that their noise is independent, and undoing that after it.

The method, its tiles and its checkpoints see only the bins. Back on the frames' pixels, every image keeps its
mean in each bin, so flux is conserved, and photometry can recover the fit's own images by binning. RESIDUAL
and RESTORED also get back the frames' detail within the bins.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from ..core.box import Box, Shape
from ..core.frame import Array, Frame, Pixels, Sampler, Unchopped, read_box
from ..core.tiling import Tiling
from ..imaging.binning import (
    REACH,
    Binned,
    bin_means,
    binned_box,
    circle_in_bins,
    from_bins,
    pixels_of,
    repeated,
    smoothly_unbinned,
)
from ..imaging.noise import estimate_noise
from ..imaging.robust import median
from ..imaging.sample import sample_boxes
from ..io.pixels import Pixelwise, weighted_sum
from ..io.scratch import Piece, Store, TiledImage
from .runner import Runner
from .solution import ON_THE_GRID, Images, Pieces, Solution, in_saturated_cores, join_pieces

_SHORTEST_THROW = 7
"""The fewest bins that a throw spans. What seems to be noise on so wide a scale is a smooth sky."""
_ROUNDING = 0.25
"""The most by which a bin may exceed a frame's original pixel, in pixels. Larger bins would blur stars."""
_BLOCK = 1024
"""The side, in pixels, of the squares that are binned or expanded at once."""
_POSITIVE = frozenset({"SKY", "MARGIN", "NOISE", "ERROR", "RESNOISE", "MAPNOISE"})
"""The images that must not dip below zero between bins."""
_FAINT_BEAM = 10.0
"""The depth, in standard deviations, of a negative beam whose detail within a bin is lost in the noise."""
_ALIGNED = 0.25
"""The largest offset, in bins, of a frame whose detail lies where that of the sky does."""


def binning_for(frames: Sequence[Frame]) -> int:
    """Return the side of the bins in which the noise of all these frames is about independent."""

    def own(frame: Frame) -> int:
        factor = math.floor(frame.oversampling + _ROUNDING)
        is_short = frame.pattern.has_throw and math.hypot(*frame.pattern.chop) < _SHORTEST_THROW * factor
        return 1 if is_short else factor

    return max(1, *map(own, frames))


def _blocks_of(bins: Box, factor: int) -> list[Box]:
    """Cut a box of bins into squares that are small enough to hold in pixels. Tiles do not affect them."""
    side = max(_BLOCK // factor, 1)
    return list(Tiling(bins, (side, side), (0, 0)).cores)


def noise_gain(frame: Frame, factor: int) -> float:
    """Return the noise of a bin over that of a pixel. It is below 1 if a bin holds several samples."""
    return min(max(frame.oversampling, 1) / factor, 1)


def binned_frame(frame: Frame, factor: int, runner: Runner, store: Store) -> Frame:
    """Return a frame on the grid of bins, with its noise measured there.

    Pipelines differ in what they state as the error of a resampled pixel, so only its variation is kept.
    """
    box = binned_box(frame.box, factor)

    def stored(pixels: Pixels) -> Pixels:
        bins = Binned(pixels, factor, frame.origin)
        whole = Box.of(box.shape)
        pieces = runner.map(partial(_read, bins, store), _blocks_of(whole, factor), "bin")
        return TiledImage(whole, pieces, np.float64)

    binned = replace(
        frame,
        pixels=stored(frame.pixels),
        pattern=frame.pattern.scaled(1 / factor),
        variance=None,
        origin=(box.top, box.left),
        noise=0.0,
        channel_period=None,
        saturated=tuple(circle_in_bins(core, factor) for core in frame.saturated),
        oversampling=1.0,
        binning=factor,
    )
    noise = estimate_noise(binned)
    if frame.variance is None or not noise:
        return replace(binned, noise=noise)
    variance = stored(frame.variance)
    samples = [variance[each.overlap(box).within(box).slices].ravel() for each in sample_boxes(binned, 128)]
    typical = median(np.concatenate(samples)) * frame.scale**2
    scaled = Pixelwise(weighted_sum, variance, weights=[noise**2 / typical]) if typical > 0 else None
    return replace(binned, noise=noise, variance=scaled)


def _read(pixels: Pixels, store: Store, box: Box) -> Piece:
    return Piece(box, store.keep(pixels[box.slices]))


def binned_map(unchopped: Unchopped, factor: int) -> Unchopped:
    """Return an unchopped map as it is seen from the grid of bins."""
    xx, yy, xy = (each / factor**2 for each in unchopped.beam)
    sample = partial(_sample_from_bins, unchopped.sample, factor)
    return replace(unchopped, sample=sample, beam=(xx, yy, xy), pixel=unchopped.pixel / factor)


def _sample_from_bins(
    sample: Sampler, factor: int, x: Array, y: Array, smoothing: float
) -> tuple[Array, Array]:
    return sample(from_bins(x, factor), from_bins(y, factor), smoothing * factor)


class _Fitted(NamedTuple):
    """A frame on its own pixels, with its images in bins."""

    frame: Frame
    noise: float
    """The standard deviation of a bin."""
    images: Images
    is_aligned: bool


def unbinned(
    solution: Solution, frames: Sequence[Frame], shape: Shape, runner: Runner, store: Store
) -> Solution:
    """Return the solution on the grid of this shape. `frames` are those from before the binning."""
    factor = solution.plan.binning
    grid = Box.of(shape)
    down, across = solution.plan.method.margin
    margin = down * factor, across * factor
    common = solution.images | {"SKY": solution.images.get("MARGIN", solution.sky)}
    del common["COVERAGE"]
    parts = zip(frames, solution.frames, solution.frame_images, solution.models(), strict=True)
    fitted = [
        _Fitted(frame, bins.noise, images, np.hypot(*model["offset"]) <= _ALIGNED)
        for frame, bins, images, model in parts
    ]
    blocks = []
    for bins in _blocks_of(binned_box(grid.grown(margin), factor), factor):
        touching = {
            number: each._replace(images=_near(each.images, bins))
            for number, each in enumerate(fitted)
            if each.frame.box.overlap(pixels_of(bins, factor)).area
        }
        blocks.append((bins, _near(common, bins), touching))
    tiles = runner.map(partial(_expand, factor, grid, margin, store), blocks, "unbin")
    images, frame_images = join_pieces(tiles, frames, grid, margin)
    return replace(
        solution,
        frames=[replace(each.frame, noise=each.noise / noise_gain(each.frame, factor)) for each in fitted],
        images=images,
        frame_images=frame_images,
        history=[misfit * factor for misfit in solution.history],
    )


def _near(images: Images, bins: Box) -> Images:
    """Return the images with only the pieces that a box of bins reads, so that they are cheap to send."""
    return {name: each.cropped(bins.grown((REACH, REACH)).overlap(each.box)) for name, each in images.items()}


def _expand(
    factor: int, grid: Box, margin: Shape, store: Store, block: tuple[Box, Images, dict[int, _Fitted]]
) -> Pieces:
    """Make the pieces of all images over a box of bins, given the images and the frames near it."""
    bins, images, frames = block
    box = pixels_of(bins, factor)
    pieces: Pieces = {}

    def keep(name: str, number: int | None, image: Array, covered: Box, within: Box) -> None:
        part = covered.overlap(within)
        dtype = image.dtype if name == "COVERAGE" else images["SKY"].dtype
        if part.area:
            pieces[name, number] = Piece(part, store.keep(image[part.within(covered).slices].astype(dtype)))

    coverage = np.zeros(box.shape, np.int32)
    details, weights = np.zeros((2, *box.shape))
    for number, fitted in frames.items():
        frame = fitted.frame
        own_bins = binned_box(frame.box.overlap(box), factor)
        covered = pixels_of(own_bins, factor)
        own_images, detail = _expand_frame(fitted, images["RESTORED"], own_bins, factor)
        for name, pixels in own_images.items():
            keep(name, number, pixels, covered, frame.box)
        place = covered.within(box).slices
        valid = np.isfinite(detail)
        coverage[place] += valid
        weight = frame.pattern.beams[0].weight ** 2 / fitted.noise**2 if fitted.noise else 1.0
        details[place] += weight * np.nan_to_num(detail) * fitted.is_aligned
        weights[place] += weight * valid
    keep("COVERAGE", None, coverage, box, grid)

    shown = np.zeros(box.shape, bool)
    shown[grid.overlap(box).within(box).slices] = True
    shown &= (coverage > 0) | in_saturated_cores([each.frame for each in frames.values()], box, factor)
    for name, image in images.items():
        values = _around(image, bins)
        known = np.isfinite(values[REACH:-REACH, REACH:-REACH])
        mask = shown if name in ON_THE_GRID else repeated(known, factor)
        pixels = smoothly_unbinned(
            values, factor, mask | shown if name == "MARGIN" else mask, positive=name in _POSITIVE
        )
        if name == "RESTORED":
            detail = np.where(shown, details / np.where(weights > 0, weights, 1), np.nan)
            # A bin at the edge of the data was not fitted, so there the detail is all that is known.
            pixels += detail - repeated(np.where(known, bin_means(detail, factor, 0), 0), factor)
        keep(name, None, pixels, box, grid if name in ON_THE_GRID else grid.grown(margin))
    return pieces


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
    detail = data - smoothly_unbinned(means, factor, valid)
    binned = {name: _around(image, bins) for name, image in fitted.images.items()}
    images = {
        name: smoothly_unbinned(each, factor, valid, positive=name in _POSITIVE)
        for name, each in binned.items()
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
