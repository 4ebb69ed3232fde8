"""This module measures a map's scale, place, beam and zero, and how well it matches the frames.

The blurred frames Bf are regressed robustly on the chopped map Am, both of which `comparison` makes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.box import Box
from ....core.frame import Array, Frame, Unchopped
from ....imaging.robust import MEDIAN_TO_STD
from ....kernels.pyramid import resample
from ....model.frame_model import FrameModel, read_planes
from ....model.scales import CELL
from ....model.tuning import TUNING
from ....options.settings import Settings
from ...base import Patch
from ..fit.adaptation import Adaptation
from ..fit.continuation import Fit
from ..fit.state import State
from ..method import Joint
from ..pilot.estimator import pilot_errors
from .comparison import FREQUENCIES, CellReader, ComparedBand, FrameCells, LocalMean, compare
from .model import MAP_TUNING, MapModel, Mismatch

_TINY = 1e-30


def calibrate(
    unchopped: Unchopped,
    model: MapModel,
    windows: Sequence[FrameCells],
    reader: CellReader,
    settings: Settings,
) -> MapModel:
    """Return the model with the scale, shift, beam, noise and mismatch that these windows show.

    A scale or a noise that the settings give is kept. The scale is 0 if there is nothing to compare.
    """
    unit = reader.unit
    scale = settings.unchopped_scale and settings.unchopped_scale * (unchopped.conversion or 1)
    first = model
    sampled = [model.cells(unchopped, each.sky_box) for each in windows]

    def compared() -> list[list[ComparedBand]]:
        return [
            compare(each, *cells, model, model.shift) for each, cells in zip(windows, sampled, strict=True)
        ]

    bands = compared()
    if not any(own[0].valid.any() for own in bands):
        return model._replace(scale=scale or 0.0, mismatch=Mismatch(*[MAP_TUNING.tolerated_mismatch] * 3))
    cell = model.beam.cell
    limit = TUNING.match_significance
    # The scale is always fitted, and each of the other unknowns once it has proved significant.
    free = np.array([True, False, False, False])
    for _ in range(MAP_TUNING.rounds):
        found, errors = _regress(windows, bands, model.beam.level, np.ones(4, bool))
        free |= np.abs(found) > limit / 2 * errors
        if not (found[0] > limit * errors[0] and free[1:].any()):
            break
        # One step goes no farther than the linear terms hold.
        dx, dy, half = (found * free / found[0])[1:].clip(-model.beam.width / cell, model.beam.width / cell)
        if max(abs(dx), abs(dy), abs(half)) < MAP_TUNING.least_step:
            break
        variance = np.clip(
            model.beam.width**2 - 2 * half * cell**2, *first.beam.width**2 * np.array([0.4, 2])
        )
        model = model._replace(
            shift=(model.shift[0] + float(dx) * cell, model.shift[1] + float(dy) * cell),
            beam=model.beam.widened(float(variance) - model.beam.width**2),
        )
        bands = compared()
    (fitted, *_), (error, *_) = _regress(windows, bands, model.beam.level, free)
    if scale is not None:
        fitted, error = scale / unit, 0.0
    if not fitted > 0:
        return model._replace(scale=float(fitted * unit), scale_error=float(error * unit))
    factor = _noise_factor([own[0] for own in bands], fitted) if settings.unchopped_noise is None else 1
    if factor > 1:
        model = model._replace(noise=model.noise * math.sqrt(factor))
        bands = compared()
    mismatch = _mismatch([band for own in bands for band in own], fitted)
    return model._replace(scale=float(fitted * unit), scale_error=float(error * unit), mismatch=mismatch)


class _Equations:
    """The normal equations of one band of one window, for the unknowns that are `free`."""

    def __init__(self, cells: Box, band: ComparedBand, coherence: float, free: Array) -> None:
        self.cells, self.band, self._coherence = cells, band, coherence
        self._design = _derivatives(band)[free].reshape(np.count_nonzero(free), -1)
        self._map_part = (
            band.map_variance + band.lost + MAP_TUNING.tolerated_mismatch**2 * band.nearby(band.chopped**2)
        )
        """The residual's variance is expected to be the frame's, plus this times the scale squared."""
        down, across = FREQUENCIES[:, None], FREQUENCIES
        bend = 2 * np.cos(down) + 2 * np.cos(across) - 4
        transfers = np.array(np.broadcast_arrays(1, 1j * np.sin(across), 1j * np.sin(down), bend))[free]
        transfers = transfers.reshape(len(transfers), -1)
        self._noise = (transfers * band.map_spectrum.ravel() @ transfers.conj().T).real
        """The covariance of the regressors' noise, over the variance of the first one's."""

    def reweigh(self, values: Array) -> tuple[Array, Array, Array]:
        """Weigh the cells at these values, for this call and for `scores` and `covariance`.

        Return the gradient, the normal matrix, and the noise's part of that.
        """
        band = self.band
        self._values = values
        self._residual = band.blurred - (values @ self._design).reshape(band.valid.shape)
        expected = band.frame_variance + values[0] ** 2 * self._map_part + _TINY
        weights = band.valid / (expected + band.nearby(self._residual**2) / 2) / self._coherence
        self._weighted = self._design * weights.ravel()
        self._noisy = weights * band.map_variance
        noise = self._noise * self._noisy.sum()
        return (
            self._weighted @ self._residual.ravel() + noise @ values,
            self._weighted @ self._design.T,
            noise,
        )

    def scores(self) -> Array:
        """Return each cell's part of the last gradient."""
        weighted = self._weighted.reshape(-1, *self._residual.shape)
        return np.asarray(
            weighted * self._residual + np.multiply.outer(self._noise @ self._values, self._noisy)
        )

    def covariance(self) -> Array:
        """Return the covariance that noise gives the last gradient."""
        variances = self.band.noise(self._values[0]).ravel()
        return np.asarray(self._coherence * (self._weighted * variances) @ self._weighted.T)


def _regress(
    windows: Sequence[FrameCells], bands: Sequence[Sequence[ComparedBand]], level: int, free: Array
) -> tuple[Array, Array]:
    """Fit by least squares with Cauchy's weights, less the regressors' noise in the normal matrix.

    Return the unknowns and their errors. The unknowns are the scale, and its products with the shifts in x
    and y and with half the beam's missing variance.

    The errors are the larger of the formal ones and of what the scatter among squares of the sky shows.
    """
    parts = [
        _Equations(window.box.on_level(level), band, coherence, free)
        for window, own in zip(windows, bands, strict=True)
        for band, coherence in zip(own, (MAP_TUNING.fine_coherence, MAP_TUNING.wide_coherence), strict=True)
        if band.valid.any()
    ]
    found, errors = np.zeros(4), np.full(4, np.inf)
    values = np.zeros(np.count_nonzero(free))
    if not parts:
        return found, errors
    values[0] = _first_scale([part.band for part in parts])
    for _ in range(MAP_TUNING.reweightings):
        gradients, normals, noises = zip(*(part.reweigh(values) for part in parts), strict=True)
        normal = sum(normals) - sum(noises)
        if not (np.diag(normal).min() > 0 and np.linalg.eigvalsh(normal)[0] > 0):
            return found, errors
        values = values + np.linalg.solve(normal, sum(gradients))
    inverse = np.linalg.inv(normal)
    blocks = _by_block(
        [part.cells for part in parts], [part.scores() for part in parts], MAP_TUNING.block_side
    )
    covariances = sum(part.covariance() for part in parts), MAP_TUNING.shared_variance * blocks.T @ blocks
    variances = (np.diag(inverse @ each @ inverse) for each in covariances)
    from_noise = MAP_TUNING.noise_error * inverse @ sum(noises) @ values
    found[free], errors[free] = values, np.sqrt(np.maximum(*variances) + from_noise**2)
    errors[0] = math.hypot(errors[0], MAP_TUNING.least_scale_error * values[0])
    return found, errors


def _by_block(boxes: Sequence[Box], scores: Sequence[Array], side: int) -> Array:
    """Return a row for each square of the grid, with the sums of its scores over all frames and bands."""
    sums: dict[tuple[int, int], Array] = {}
    for box, score in zip(boxes, scores, strict=True):
        whole = box.aligned(side)
        padded = np.zeros((len(score), *whole.shape))
        padded[:, *box.within(whole).slices] = score
        own = padded.reshape(len(score), -1, side, whole.shape[1] // side, side).sum(axis=(2, 4))
        for y, x in np.ndindex(own.shape[1:]):
            key = y + whole.top // side, x + whole.left // side
            sums[key] = sums.get(key, 0) + own[:, y, x]
    return np.array(list(sums.values()))


def _derivatives(band: ComparedBand) -> Array:
    """Return the chopped map, and inside its edge its slopes in x and y and its Laplacian."""
    image = np.pad(np.where(band.valid, band.chopped, np.nan), 1, constant_values=np.nan)
    left, right, above, below = image[1:-1, :-2], image[1:-1, 2:], image[:-2, 1:-1], image[2:, 1:-1]
    bend = left + right + above + below - 4 * band.chopped
    return np.nan_to_num([band.chopped, (right - left) / 2, (below - above) / 2, bend])


def _first_scale(bands: Sequence[ComparedBand]) -> float:
    """Return the median of the local ratios of frame to map, where both stand clear of their noise."""
    significance = MAP_TUNING.clear_significance
    slopes, weights = [], []
    for band in bands:
        xx, yy, xy = map(band.nearby, (band.chopped**2, band.blurred**2, band.chopped * band.blurred))
        clear = xx / (xx + significance**2 * band.map_variance + _TINY)
        clear *= yy / (yy + significance**2 * band.frame_variance + _TINY)
        slopes.append((xy / (xx + _TINY))[band.valid])
        weights.append((clear**2)[band.valid] + _TINY)
    return float(
        np.quantile(np.concatenate(slopes), 0.5, weights=np.concatenate(weights), method="inverted_cdf")
    )


def _noise_factor(bands: Sequence[ComparedBand], scale: float) -> float:
    """Return the factor by which the map's variance passes what its finest detail shows.

    Smooth noise makes it large. It is judged in the faintest half, by what the map has there and the frames
    have not.
    """
    planes = [
        (b.chopped, b.blurred / scale, b.map_variance, b.frame_variance / scale**2, b.power(scale))
        for b in bands
    ]
    chopped, blurred, own, other, power = np.hstack(
        [np.array(p)[:, b.valid] for p, b in zip(planes, bands, strict=True)]
    )
    if not own.min() > 0:
        return 1.0
    faint = power <= np.median(power)
    alone, apart = (
        MEDIAN_TO_STD**2 * np.median((each**2 / own)[faint]) for each in (chopped, chopped - blurred)
    )
    return float(min(alone, apart - np.median((other / own)[faint])))


def _mismatch(bands: Sequence[ComparedBand], scale: float) -> Mismatch:
    """Return the shares of the emission by which the scaled map differs from the frames, beyond the noise."""
    planes = []
    for band in bands:
        squares = band.nearby((scale * band.chopped - band.blurred) ** 2)
        planes.append(np.array([squares, band.variance(scale), band.power(scale)])[:, band.valid])
    squares, variances, powers = np.hstack(planes)
    excess = np.maximum(squares - 2 * variances, 0)
    clear = (powers / (powers + variances / MAP_TUNING.tolerated_mismatch + _TINY)) ** 2 + _TINY
    least, typical = np.quantile(excess / (powers + _TINY), (0.25, 0.5), weights=clear, method="inverted_cdf")
    overall = np.vdot(clear, excess) / (np.vdot(clear, powers) + _TINY)
    return Mismatch(*(min(math.sqrt(each), 1.0) for each in (least, typical, overall)))


class Window(NamedTuple):
    """A part of one frame in which the map is calibrated."""

    frame: Frame
    model: FrameModel
    box: Box


def with_zero(
    unchopped: Unchopped,
    model: MapModel,
    usual_lowest: float,
    window: Window,
    method: Joint,
    given: float | None,
) -> MapModel:
    """Return the model with its floor and its zero, judged in the faintest window unless the zero is `given`.

    Chopping measures no constant, so the zero is the highest level that leaves no sky negative. That is the
    map's lowest level, less the emission that the frames need there and its beam has smeared out.

    `usual_lowest` is the median over the field of the smoothed map's local minima.
    """
    # Noise puts the lowest places about three times this too low, and the local minima once.
    noise = model.noise / math.sqrt(4 * math.pi) / MAP_TUNING.level_width
    floor = min(model.floor + 3 * noise, usual_lowest + noise)
    frame, own, box = window
    rows, columns = (max(side - MAP_TUNING.fitted_side, 0) // 2 for side in box.shape)
    box = box.grown((-rows, -columns)).aligned(CELL)
    sky = _blurred_sky(frame, own, box, model, method)
    values, _ = model.cells(unchopped, box)
    valid = np.isfinite(sky + values)
    hidden = 0.0
    if valid.any():
        mean = LocalMean(valid, MAP_TUNING.level_width)
        level, needed = mean(values)[valid], mean(sky / model.scale)[valid]
        faint = level <= np.quantile(level, MAP_TUNING.faint_share)
        hidden = max(float(np.median(needed[faint])) - max(float(np.median(level[faint])) - floor, 0), 0)
    if given is None:
        return model._replace(floor=floor, zero=floor - hidden, zero_error=math.hypot(2 * noise, hidden / 2))
    zero = min(max(floor - hidden, given), floor + model.noise)
    return model._replace(floor=floor, zero=zero, pedestal=model.scale * (zero - given))


def _blurred_sky(frame: Frame, own: FrameModel, box: Box, model: MapModel, method: Joint) -> Array:
    """Return the sky of a short fit to one frame as the map would show it, with NaN off the frame's data."""
    domain = box.grown(own.optics.reach).aligned(CELL)
    planes = read_planes(frame, own, box, method.unit, method.despike, "f4")
    patch = Patch(0, box.within(domain), planes)
    state = State.blank(domain.shape, 1, "f4")
    # With fine components first, the sky holds no more of a pedestal than the frame needs.
    cautious = Adaptation(fine_first=TUNING.fine_first)
    fit = Fit([patch], [own._replace(slot=0)], state, Box.of(domain.shape), method.prior, adaptation=cautious)
    for number, error in enumerate(pilot_errors(TUNING.settling_rounds)[: TUNING.settling_rounds]):
        fit.run_round(number, error, first=not number)
    valid = np.isfinite(planes[0]).astype("f4")
    total, cover = model.beam.apply(fit.sky()[patch.box.slices] * valid), model.beam.apply(valid)
    inside = resample(valid, 0, model.beam.level) > 0.5
    return np.where(inside, total / np.where(inside, cover, 1), np.nan).astype(np.float64) * method.unit
