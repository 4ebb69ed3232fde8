"""This module tells a source that lies on a brighter star's negative beam from a flaw of that beam.

Both weaken the beam, and a fit that does not trust its beams yet leaves either in the residual. But a source
weakens the beam of one star only, and has negative beams of its own. One of those lies a throw further on.
Another dims the star, so that the star's other beams seem too strong.

The source is modelled as a shifted, scaled and blurred copy of the star, which adds five columns to the
regression of `aberrations`. There are three explanations: flaws only, a source only, and both. Each has a
cost, which is its χ² plus that of its prior.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.beams import Beam
from ....core.box import Box
from ....core.frame import Array
from ....imaging.peaks import SIGMA_TO_FWHM, highest_pixel
from ....kernels.pyramid import resample
from ....model.optics import Aberration, BeamOperator, Optics, derivatives
from ....model.tuning import TUNING

_FIELDS = len(Aberration._fields)
_GAIN = Aberration._fields.index("gain")
_SOURCE, _FLAWS = slice(_FIELDS), slice(2 * _FIELDS, -1)
"""The enlarged regression's columns are for the source, a shared change, the flaws and the residual."""
_GAINS = slice(_FLAWS.start + _GAIN, -1, _FIELDS)
_LARGEST_RADIUS = 32
_PEAK_LEVEL = 2
"""The weakest beam is sought on this level of the pyramid, whose pixels are about as large as a star."""
_TINY = 1e-20


class BeamRegression(NamedTuple):
    """These are the parts of the regression on the aberrations. All images cover the frame's box."""

    optics: Optics
    operator: BeamOperator
    beams: Sequence[Array]
    """Each beam has an image of the fitted sky."""
    unexplained: Array
    """These are the data less all beams of the sky that lies on the frame, with NaN in holes."""
    variance: float
    """This is the variance of a pixel's noise."""
    rows: Array
    """These are the regression's whitened columns and its residual, at the pixels that have weight."""
    places: Array
    """This is each pixel's index in a row, or −1 if it has no weight."""


class HiddenSource(NamedTuple):
    """This is what the frame says of a source on one negative beam."""

    advantage: float
    """This is twice the logarithm of the odds for the source, so it is positive if the source is likelier."""
    gain_error: float
    """This is the uncertainty that the source, and the doubt about it, give a beam's gain."""
    image: Array
    """This is the source as sky, over the frame's box."""


def likeliest_source(regression: BeamRegression, products: Array, usual: Array) -> HiddenSource | None:
    """Return the likeliest source on a negative beam, or None if no source would fit on any.

    `products` are those of the regression's rows, and `usual` holds the usual size of each aberration.
    """
    negative = [number for number, beam in enumerate(regression.optics.beams) if beam.weight < 0]
    sources = (_source_on(number, regression, products, usual) for number in negative)
    return max(filter(None, sources), key=lambda source: source.advantage, default=None)


def _source_on(number: int, regression: BeamRegression, products: Array, usual: Array) -> HiddenSource | None:
    """Weigh a source at the place where beam `number` is weakest. Return None if none fits or matters."""
    window, width = _weakest_place(regression, number)
    rows, under = _enlarged_rows(regression, number, window)
    enlarged = np.pad(products, (_FIELDS, 0))
    enlarged[_SOURCE] = rows[_SOURCE] @ rows.T
    enlarged[:, _SOURCE] = enlarged[_SOURCE].T
    star = rows[(number + 1) * _FIELDS :][:_FIELDS] * under
    present = np.subtract(regression.optics.aberrations, Aberration()).ravel()
    far = _far_beam(regression, number, window)

    # Distortion may move and blur one star's beam, but it keeps that beam's flux.
    distortion = usual * np.where(np.arange(_FIELDS) == _GAIN, 1e-3, 1)
    flaws_only = _least_cost(enlarged + _prior(distortion, present, usual))
    # A dark spot may also be the beam of a source off the frame, which must have the right flux too.
    cost_without = flaws_only.cost + min(far[-1, -1], 2 * TUNING.coincidence)

    ends = np.r_[_SOURCE, -1]
    enlarged[np.ix_(ends, ends)] += far
    share = max(-_least_cost(enlarged + _prior(20 * usual, present, usual)).factors[_GAIN], TUNING.beam_error)
    # The source may be off the beam's middle, and of another size, by about the star's width.
    costs = enlarged + _prior(np.r_[[share * width] * 2, 1, [share * width**2] * 2], present, usual)
    cost_with, factors = _least_cost(costs)
    # A real beam may differ from any model by far more than the regression assumes.
    misfit = np.average((factors @ rows) ** 2, weights=star[_GAIN] ** 2 + _TINY) if under.any() else 0.0
    cost_with += TUNING.coincidence * max(misfit, 1)
    # Ideal beams are about as much likelier than any one set of flaws as the coincidence is unlikely.
    source_only = _least_cost(costs, present)
    ideal = source_only.cost < cost_with
    if ideal:
        cost_with, factors = source_only

    source = -factors[_SOURCE]
    change = np.abs(factors - flaws_only.factors)[_GAINS].max()
    if source[_GAIN] <= 0 or not _is_bright(-source @ star) or not (ideal or change > TUNING.usual_gain / 2):
        return None
    advantage = cost_without - cost_with
    # The costs are rough, so they count half in the odds of having chosen wrongly.
    variance = change**2 * (1 - math.tanh(abs(advantage) / 8)) / 2
    if advantage > 0 and not ideal:
        variance += np.diag(np.linalg.inv(costs[:-1, :-1]))[_GAINS.start :: _FIELDS].max()
    inside = window.overlap(Box.of(regression.places.shape)).slices
    image = np.zeros_like(regression.unexplained)
    star_alone = regression.beams[number][inside] / regression.optics.beams[number].weight
    image[inside] = np.tensordot(source, derivatives(star_alone), 1)
    return HiddenSource(advantage, math.sqrt(variance), image)


def _is_bright(image: Array) -> bool:
    """Return whether an image is nearly all positive, as a source is and a misplaced beam is not."""
    return bool(np.sum(np.minimum(image, 0) ** 2) < TUNING.darkest_source * np.sum(image**2))


def _enlarged_rows(regression: BeamRegression, number: int, window: Box) -> tuple[Array, Array]:
    """Return the enlarged regression's rows on the star's displaced beams, and a mask of beam `number`."""
    beams = regression.optics.pattern.beams
    on_beams = [_inside(regression.places, _moved(window, beams[number], beam)) for beam in beams[1:]]
    pixels = np.unique(np.concatenate(on_beams))
    masks = np.array([np.isin(pixels, each) for each in on_beams])
    rows = regression.rows[:, pixels].astype(float)
    by_beam = rows[_FIELDS:-1].reshape(len(masks), _FIELDS, len(pixels))
    source = np.einsum("b,bp,bfp->fp", _feigned_gains(beams, number)[1:], masks, by_beam)
    return np.vstack([source, rows]), masks[number - 1]


def _prior(source_widths: Array, present: Array, usual: Array) -> Array:
    """Return the prior's cost as products of the enlarged regression, given the `present` flaws."""
    count = len(present) // _FIELDS
    gains = np.tile(np.arange(_FIELDS) == _GAIN, count)
    covariance = np.diag(np.tile(usual, count) ** 2) + TUNING.common_gain**2 * np.outer(gains, gains)
    # The change that all beams share is all but free.
    products = np.diag(np.r_[source_widths, 10 * usual, np.full(len(present) + 1, np.inf)] ** -2.0)
    design = np.column_stack([np.eye(len(present)), -present])
    products[_FLAWS.start :, _FLAWS.start :] = design.T @ np.linalg.solve(covariance, design)
    return products


class _Explanation(NamedTuple):
    cost: float
    factors: Array
    """The columns add up to what is left unexplained with these factors, which are minus their steps."""


def _least_cost(products: Array, undone: Array | None = None) -> _Explanation:
    """Return the best explanation. If the present flaws are given as `undone`, the beams are held ideal."""
    factors = np.zeros(len(products))
    factors[-1] = 1
    free = slice(_FLAWS.stop)
    if undone is not None:
        factors[_FLAWS] = undone
        free = slice(_FLAWS.start)
    factors[free] = -np.linalg.solve(products[free, free], products[free] @ factors)
    return _Explanation(float(factors @ products @ factors), factors)


def _weakest_place(regression: BeamRegression, number: int) -> tuple[Box, float]:
    """Return a box around the star's beam `number` that is most significantly too weak, and its σ."""
    beam = -regression.beams[number]
    weakness = np.zeros_like(beam)
    weakness[regression.places >= 0] = -regression.rows[-1] * regression.rows[number * _FIELDS + _GAIN]
    x, y = highest_pixel(resample(weakness, 0, _PEAK_LEVEL))
    cell = 2**_PEAK_LEVEL
    near = Box.of((cell, cell), (y * cell, x * cell)).grown((cell, cell)).overlap(Box.of(beam.shape))
    x, y = highest_pixel(beam[near.slices])
    peak = Box.of((1, 1), (y, x)).placed_in(near)
    around = beam[peak.grown((_LARGEST_RADIUS // 2,) * 2).overlap(Box.of(beam.shape)).slices]
    area = max(int(np.count_nonzero(around > beam[peak.slices] / 2)), 1)
    width = 2 * math.sqrt(area / math.pi) / SIGMA_TO_FWHM
    return peak.grown((min(round(3 * width) + 3, _LARGEST_RADIUS),) * 2), width


def _feigned_gains(beams: Sequence[Beam], number: int) -> list[float]:
    """Return the change of each beam's gain that a second star of the same flux on beam `number` feigns.

    The first star is taken to have been fitted to its central beam.
    """
    under = beams[number]
    added = [
        sum(b.weight for b in beams if math.hypot(under.dx + b.dx - at.dx, under.dy + b.dy - at.dy) < 1)
        / at.weight
        for at in beams
    ]
    return [each - added[0] for each in added]


def _far_beam(regression: BeamRegression, number: int, window: Box) -> Array:
    """Return the products of the source's columns and the data, one throw beyond the window.

    Whatever else lies there counts as a plane and as noise.
    """
    beams = regression.optics.pattern.beams
    box = _moved(window, beams[0], beams[number]).overlap(Box.of(regression.unexplained.shape))
    # The derivatives do not hold on the box's rim.
    data = regression.unexplained[box.slices][1:-1, 1:-1]
    y, x = np.nonzero(np.isfinite(data))
    if not box.area or len(x) < 4 * _FIELDS:
        return np.zeros((_FIELDS + 1, _FIELDS + 1))
    copy = regression.operator.apply(regression.beams[number], box, slice(number, number + 1))
    shapes = derivatives(copy / regression.optics.beams[number].weight)[:, 1:-1, 1:-1]
    values = np.column_stack([*shapes[:, y, x], data[y, x]]).astype(float)
    plane = np.column_stack([np.ones(len(x)), x, y])
    values -= plane @ np.linalg.lstsq(plane, values)[0]
    fitted = values[:, :-1] @ np.linalg.lstsq(values[:, :-1], values[:, -1])[0]
    # Scatter beyond the noise is sky or background, which many pixels share.
    clutter = max(float(np.mean((values[:, -1] - fitted) ** 2)) - regression.variance, 0)
    variance = regression.variance + TUNING.coherence * clutter + TUNING.usual_gain**2 * np.max(fitted**2)
    values[:, -1] = fitted
    return np.asarray(values.T @ values / variance)


def _moved(box: Box, start: Beam, end: Beam) -> Box:
    """Return the box moved from one beam of a source to another."""
    return Box.of(box.shape, (box.top + round(end.dy - start.dy), box.left + round(end.dx - start.dx)))


def _inside(places: Array, box: Box) -> Array:
    """Return the indices of the regression's pixels that lie in a box."""
    box = box.overlap(Box.of(places.shape))
    found = places[box.slices] if box.area else places[:0]
    return np.asarray(found[found >= 0])
