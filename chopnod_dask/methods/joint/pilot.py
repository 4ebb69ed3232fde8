"""The pilot fit: one window of a few frames, fitted in memory while their models are measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...measure.constants import CONSTANTS
from ...measure.sample import brightest, richest_window
from ...measure.scales import BANDS, CELL
from ...measure.spectrum import SpectrumEstimator
from ...measure.spikes import is_undersampled
from ...measure.stripes import find_readout, measure_stripes
from ...options.settings import Settings
from ..base import Block
from .calibration import refine_beam_error, refine_optics
from .fit import FINAL_ROUNDS, Fit
from .frames import FrameModel, read_planes
from .likelihood import Likelihood, information
from .optics import Optics
from .prior import Prior
from .state import State, plane_count, state_levels

_DYNAMIC_RANGE = 3e4
"""Data with less noise than this allows are treated as if they had that much, for single precision's sake."""
_LARGEST_DETECTOR = 1100**2
"""A larger image is a mosaic, whose rows are not the detector's."""
_SETTLING = 5
"""Rounds before the beams are calibrated. A rougher sky feigns aberrations, and then adapts to them."""


class Outcome(NamedTuple):
    models: list[FrameModel]
    """With variances in `unit`."""
    unit: float
    window: Box
    start: list[Array] | None
    """The coefficients, and their extrapolated point, from which a final fit can go on."""
    empty: bool
    """Whether the sky explains the data no better than an empty one."""
    warnings: list[str]
    prior: Prior


def _given_prior(settings: Settings) -> Prior:
    smoothing, sparsity = (1.0 if each is None else each for each in (settings.smoothing, settings.sparsity))
    return Prior(smoothing, sparsity)


def margin_for(optics: Sequence[Optics]) -> tuple[int, int]:
    rows, columns = np.max([each.reach for each in optics], axis=0).tolist()
    return rows, columns


def run_pilot(group: Sequence[tuple[Frame, Optics]], settings: Settings, keep: bool) -> Outcome:
    """For frames that fill one box. With `keep`, a fit that covers them whole is returned as a start."""
    frames = [frame for frame, _ in group]
    window, striped = _window(frames, settings)
    guesses = [_first_guess(frame, optics, window, settings) for frame, optics in group]
    unit = float(np.median([model.noise for model, _ in guesses if model.noise] or 1.0))
    models = [model._replace(noise=model.noise or unit, slot=k) for k, (model, _) in enumerate(guesses)]

    box, despike = window.aligned(CELL), settings.despike is not False
    domain = box.overlap(frames[0].box).grown(margin_for([optics for _, optics in group])).aligned(CELL)
    with np.errstate(over="ignore"):
        planes = np.array(
            [read_planes(f, m, box, unit, despike) for f, m in zip(frames, models, strict=True)], "f4"
        )
    layout = tuple((k, box.within(domain)) for k in range(len(frames)))
    block = Block(domain, Box.of(domain.shape), layout, planes.ravel())
    terms = [Likelihood(models[patch.number], patch, block) for patch in block.patches]
    estimators = [
        _FrameEstimator(term, frame, window, box, suspect, unit, settings)
        for term, frame, suspect in zip(terms, frames, striped, strict=True)
    ]
    blank = np.zeros((plane_count(state_levels(len(frames))), *domain.shape), np.float32)
    fit, prior = Fit(terms, State.unpacked(blank, len(frames))), _given_prior(settings)
    rounds = CONSTANTS.rounds - FINAL_ROUNDS
    for number in range(rounds + 1):
        sky, first = fit.sky(), number * CONSTANTS.period
        residuals = [estimator.update(sky, number) for estimator in estimators]
        if number < rounds:
            bounds = fit.reweigh_data(residuals, first)
            prior = fit.measured(prior, bounds, _information(terms))
            fit.reweigh_sky(bounds, prior, _information(terms), first)
            for iteration in range(first + 1, first + CONSTANTS.period):
                fit.descend(fit.gradient()[0], iteration)

    whole = keep and window == frames[0].box
    return Outcome(
        models=[term.model for term in terms],
        unit=unit,
        window=window,
        start=[*fit.state.coefficients, *fit.state.ahead] if whole else None,
        empty=_evidence(fit, [residual for residual, _ in residuals], prior) < CONSTANTS.threshold**2,
        warnings=[warning for _, warning in guesses if warning],
        prior=prior,
    )


def _window(frames: Sequence[Frame], settings: Settings) -> tuple[Box, list[bool]]:
    """Where to fit, and which frames may have stripes, which can be measured only on a whole frame."""
    window, whole = richest_window(frames[0]), frames[0].box
    if settings.destripe is False or whole.area > _LARGEST_DETECTOR:
        return window, [False] * len(frames)
    striped = [
        any(find_readout(frame.read(whole), frame.pattern.chop, frame.channel_period)) for frame in frames
    ]
    return whole if any(striped) else window, striped


def _first_guess(frame: Frame, optics: Optics, window: Box, settings: Settings) -> tuple[FrameModel, str]:
    """A model with white noise, and a warning if there is cause for one."""
    values = frame.read(window)
    values = values[np.isfinite(values)]
    level = float(np.median(values)) if values.size else 0.0
    if settings.background is not None:
        level = settings.background * frame.scale
    sizes = np.abs(values - level) if values.size else np.zeros(1)
    peak, noise, warning = float(np.quantile(sizes, 0.9995)), frame.noise, ""
    if noise <= peak / _DYNAMIC_RANGE:
        if noise and np.count_nonzero(sizes == sizes.max()) > 8:
            warning = f"{frame.name}: ±{peak:.3g} drowns all else; if that marks missing data, make it NaN"
        # Such data are simulated, and may be all but empty where they were sampled.
        noise = max(peak, brightest(frame) / 30) / _DYNAMIC_RANGE
    error, limit = CONSTANTS.first_beam_error, CONSTANTS.beam_limit
    if settings.beam_error is not None:
        error = limit = settings.beam_error
    sharp = bool(noise) and settings.despike is not False and is_undersampled(frame, window, noise)
    return FrameModel(optics, noise, (np.inf,) * BANDS, (0.0,) * BANDS, error, level, sharp, limit), warning


class _FrameEstimator:
    """Brings one frame's model up to date with the sky, between the rounds of the fit."""

    def __init__(
        self,
        term: Likelihood,
        frame: Frame,
        window: Box,
        box: Box,
        striped: bool,
        unit: float,
        settings: Settings,
    ) -> None:
        self._term, self._striped, self._unit, self._settings = term, striped, unit, settings
        self._window, self._inside = window, window.within(box).slices
        self._spectrum = SpectrumEstimator(term.bands, term.model.optics.pattern.chop)
        self._period = frame.channel_period
        self._stripes: Array | float = 0.0

    def update(self, sky: Array, number: int) -> tuple[Array, Array]:
        """Returns what `Likelihood.residual` makes of the sky under the new model."""
        term, settings = self._term, self._settings
        if number >= _SETTLING and settings.beams != "ideal":
            term.model = term.model._replace(optics=refine_optics(term, sky))
        residual, displaced = term.residual(sky)
        if self._striped:
            self._destripe(residual, settled=number > CONSTANTS.rounds / 2)
        if number and settings.background is None:
            self._level(residual)
        self._noise(residual)
        if number and settings.beam_error is None:
            term.model = term.model._replace(beam_error=refine_beam_error(term, residual, displaced))
        return residual, displaced

    def _destripe(self, residual: Array, *, settled: bool) -> None:
        term, inside = self._term, self._inside
        striped = np.where(term.planes[1][inside] > 0, residual[inside] + self._stripes, np.nan)
        readout = find_readout(striped, term.model.optics.pattern.chop, self._period)
        data = None if settled else term.planes[0][inside] + self._stripes
        stripes = measure_stripes(striped, self._window, readout, data)
        before, self._stripes = self._stripes, stripes.over(self._window)
        for image in residual, term.planes[0]:
            image[inside] -= self._stripes - before
        term.model = term.model._replace(stripes=stripes.scaled(self._unit) if stripes.rms() else None)

    def _level(self, residual: Array) -> None:
        term = self._term
        weights = term.precision.apply(np.ones_like(residual)).astype(np.float64)
        if (total := weights.sum()) > 0:
            level = float(np.vdot(weights, residual) / total)
            residual -= level
            term.planes[0] -= level
            term.model = term.model._replace(level=term.model.level + level * self._unit)

    def _noise(self, residual: Array) -> None:
        model, (variances, total) = self._term.model, self._spectrum(residual)
        stated = (model.noise / self._unit) ** 2
        if self._settings.noise is not None:
            variances[0] = stated
        # A fit that is held too tightly leaves more in the residual, so a rising estimate would feed itself.
        variances[1:] = np.minimum(variances, model.variances)[1:]
        # The shorter the comb, the more an overfitted residual passes for a quiet frame.
        variances = np.maximum.accumulate(np.maximum(variances, stated / (3 + self._spectrum.teeth**2)))
        # A band's weight also bears on coarser detail, which in smoothed noise it would trust too much.
        variances[0] = max(variances[0], variances[1] / CONSTANTS.smoothest_noise)
        for band in range(3, BANDS):
            variances[band] = min(
                variances[band],
                variances[1] + CONSTANTS.steepest_spectrum * (variances[band - 1] - variances[1]),
            )
        if self._settings.background is not None:
            variances[2:] = variances[1]
        self._term.model = model._replace(
            variances=tuple(variances.tolist()), residual_variances=tuple(total.tolist())
        )


def _information(terms: Sequence[Likelihood]) -> list[float]:
    return np.sum([information(term.model) for term in terms], axis=0).tolist()


def _evidence(fit: Fit, residuals: Sequence[Array], prior: Prior) -> float:
    """The fall in χ² that the sky brings, less what as many components would gain from noise alone."""

    def chi2(term: Likelihood, image: Array) -> float:
        return float(np.vdot(image.astype(np.float64), term.precision.apply(image)))

    gain = sum(
        chi2(t, np.nan_to_num(t.planes[0])) - chi2(t, r) for t, r in zip(fit.terms, residuals, strict=True)
    )
    roots = np.sqrt(_information(fit.terms))
    # A component that noise lifts over the threshold by z gains 2 · threshold · z, and a little more.
    for level, (values, root) in enumerate(zip(fit.state.coefficients, roots, strict=True)):
        gain -= 2 * prior.threshold(level) * float(np.minimum(values * root, CONSTANTS.threshold).sum())
    return gain
