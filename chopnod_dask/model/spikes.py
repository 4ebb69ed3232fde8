"""Hot pixels and cosmic rays: detail that is too sharp for a telescope, and has no other beams."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ..core.box import Box
from ..core.frame import Array, Frame
from ..kernels.median import median_filter
from ..kernels.smooth import blur, dilate
from .tuning import TUNING

SPIKE_REACH = 8
"""The distance, in pixels, to which `find_spikes` looks beyond the beams."""
_BAND = 64
"""The most rows in which sharp pixels are examined at once."""


def find_spikes(frame: Frame, box: Box, noise: float, undersampled: bool) -> tuple[Array, Array]:
    """Return a mask of the spikes in a box, and the 3×3 median there. Neither depends on the box.

    In an `undersampled` frame, a blurred beam counts too, and so does one that would fall off the data.
    """
    around = box.grown((1, 1))
    spikes, excess, level = _sharp(frame, around, noise)
    for part in _parts_with(spikes, len(spikes)):
        near = part.grown((1, 1)).overlap(Box.of(spikes.shape))
        own, heights = spikes[near.slices], excess[near.slices]
        place = near.placed_in(around)
        found, unseen = _other_beams(frame, place, own, heights, noise, blurred=undersampled)
        own[own] = ~(found | (unseen & undersampled))
        for sign in 1, -1:
            beside = dilate((own & (sign * heights > 0)).astype(np.float32)) > 0
            own |= beside & (sign * heights > TUNING.spike_significance / 2)
    return spikes[1:-1, 1:-1], level[1:-1, 1:-1] * np.float64(noise)


def is_undersampled(frame: Frame, box: Box, noise: float) -> bool:
    """Return whether the stars are as sharp as spikes, as they are if most sharp pixels have other beams."""
    sharp, excess, _ = _sharp(frame, box, noise)
    if not sharp.any():
        return False
    found, unseen = _other_beams(frame, box, sharp, excess, noise, blurred=True)
    return bool(found.sum() > (~found & ~unseen).sum() + len(frame.pattern.beams))


def _sharp(frame: Frame, box: Box, noise: float) -> tuple[Array, Array, Array]:
    """Return a mask of the sharp pixels, every pixel's excess over the 3×3 median, and that median."""
    image, level = _with_median(frame, box.grown((4, 4)), noise)
    inner = (slice(4, -4),) * 2
    excess = (image - level)[inner]
    sharp = np.abs(excess) > TUNING.spike_significance
    for part in _parts_with(sharp, _BAND):
        # A star has wings on some side, and a gap between stars has stars beside it.
        around = part.grown((4, 4)).within(Box.of(sharp.shape).grown((4, 4))).slices
        wings = dilate(np.nan_to_num(np.abs(level[around] - median_filter(np.nan_to_num(image[around]), 3))))
        sharp[part.slices] &= np.abs(excess[part.slices]) > TUNING.spike_sharpness * wings[inner]
    return sharp, excess, level[inner]


def _parts_with(chosen: Array, height: int) -> Iterator[Box]:
    """Yield boxes, none higher than this, that hold all chosen pixels. A few then cost little."""
    for top in range(0, len(chosen), height):
        band = chosen[top : top + height]
        if band.any():
            rows, columns = (np.flatnonzero(band.any(axis=axis)).tolist() for axis in (1, 0))
            yield Box(top + rows[0], top + rows[-1] + 1, columns[0], columns[-1] + 1)


def _with_median(frame: Frame, box: Box, noise: float) -> tuple[Array, Array]:
    """Return a box of the frame and its 3×3 median, both in units of the noise."""
    image = (frame.read(box.grown((1, 1))) / noise).astype(np.float32)
    # Holes count as high and low in turn, so that the median along their edge comes from the data.
    filled = image.copy()
    rows, columns = np.divmod(np.flatnonzero(np.isnan(image)), image.shape[1])
    filled[rows, columns] = np.where((rows + columns + box.top + box.left) & 1, np.inf, -np.inf)
    level = median_filter(filled, 1)
    np.copyto(level, image, where=np.isinf(level))
    return image[1:-1, 1:-1], level[1:-1, 1:-1]


def _other_beams(
    frame: Frame, box: Box, sharp: Array, heights: Array, noise: float, *, blurred: bool
) -> tuple[Array, Array]:
    """Return, for each sharp pixel, whether it has a beam of the other sign, and whether one is off the data.

    Unless it may be `blurred`, that beam must be sharp too, so that no other source's beam passes for it.
    """
    y, x = np.nonzero(sharp)
    heights = heights[sharp]
    rows, columns = (reach + 5 for reach in frame.pattern.reach)
    image, level = _with_median(frame, box.grown((rows, columns)), noise)
    excess = blur(image, 1) - median_filter(np.nan_to_num(level), 3) if blurred else blur(image - level, 1)
    # In units of the smoothed noise, in which a spike keeps two thirds of its height.
    excess *= 8 / 3
    extremes = {sign: dilate(sign * np.nan_to_num(excess)) for sign in (1, -1)}
    found, unseen = np.zeros((2, len(y)), bool)
    for own, other in itertools.permutations(frame.pattern.beams, 2):
        if own.weight * other.weight < 0:
            there = y + rows + round(other.dy - own.dy), x + columns + round(other.dx - own.dx)
            least = np.maximum(
                TUNING.least_spike_beam * np.abs(heights * other.weight / own.weight),
                TUNING.spike_significance / 2,
            )
            found |= (heights * own.weight > 0) & (extremes[-1 if own.weight > 0 else 1][there] > least)
            unseen |= (heights * own.weight > 0) & np.isnan(excess[there])
    return found, unseen
