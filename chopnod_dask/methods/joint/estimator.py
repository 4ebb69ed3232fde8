"""Measuring one frame's model in the residual of a pilot fit: its beams, stripes, level and noise."""

from __future__ import annotations

import numpy as np

from ...core.box import Box
from ...core.frame import Array, Frame
from ...kernels.formulas import residual_of
from ...kernels.pyramid import expand
from ...kernels.smooth import dilate
from ...measure.lines import Direction, is_turned
from ...measure.robust import std_about_zero
from ...measure.scales import (
    CELL,
    SMOOTH_LEVEL,
    band_variances,
    coverages,
    pixel_variance,
    spectrum_for,
    weighted_means,
)
from ...measure.spectrum import SpectrumEstimator
from ...measure.stripes import Readout, filaments, find_readout, measure_stripes
from ...measure.tuning import Tuning
from ...options.settings import Settings
from ..base import Patch
from .calibration import flaw_size, measure_beam_error, refine_optics
from .frames import FrameModel
from .optics import operator
from .weights import footprint, measure_edge_noise


def pilot_errors(tuning: Tuning) -> list[float]:
    """For each round of the pilot fit (see `continuation`). Measuring needs the close fit at the end."""
    falling = np.geomspace(tuning.first_error, tuning.last_error, tuning.settling_rounds).tolist()
    return falling + [tuning.last_error] * tuning.measuring_rounds


class FrameEstimator:
    """Brings a frame's model up to date with the sky, between the rounds of the pilot fit.

    The level and the stripes that it finds are taken off the patch's data, and bands lose weight, in place.
    """

    def __init__(
        self,
        frame: Frame,
        patch: Patch,
        window: Box,
        directions: list[Direction] | None,
        unit: float,
        settings: Settings,
        tuning: Tuning,
        *,
        in_mosaic: bool,
    ) -> None:
        """`window` is the patch's part of the frame. `directions` are None for a frame without stripes."""
        self._frame, self._patch, self._window, self._directions = frame, patch, window, directions
        self._unit, self._settings, self._tuning = unit, settings, tuning
        self._inside = window.within(window.aligned(CELL)).slices
        self._stated = patch.planes[1].copy()
        self._spectrum = SpectrumEstimator(self._stated, frame.pattern.chop, tuning)
        self._measured: Array | None = None
        self._in_mosaic, self._structure, self._widest = in_mosaic, 0.0, 0.0
        self._readout = Readout({}, 0, {})
        self._filaments: dict[Direction, Array] = {}
        self._stripes: Array | float = 0.0

    def update(self, model: FrameModel, sky: Array, weights: Array, number: int) -> FrameModel:
        """`number` counts the rounds that led to the sky, of which the last had these `weights`."""
        patch, settings, tuning = self._patch, self._settings, self._tuning
        # From 0 when the sky has settled to 1 at the end.
        progress, displaced = (
            (number - tuning.settling_rounds) / tuning.measuring_rounds,
            bool(model.optics.aberrations),
        )
        # A rough sky feigns aberrations, and would then adapt to them.
        if progress >= 0 and displaced and settings.beams != "ideal":
            model = refine_optics(model, patch, sky, tuning)
        predicted = operator(model.optics, sky.dtype.name).apply(sky, patch.box)
        residual = residual_of(patch.planes[0], predicted)
        if self._directions is not None:
            search = None if number and progress else self._directions
            model = self._destriped(model, residual, search, settled=number >= tuning.settling_rounds - 1)
            # Until then a band may be sky, which must keep its weight in order to be fitted.
            if progress >= 0:
                patch.planes[1] = model.weights_on_stripes(self._stated, self._window.aligned(CELL), tuning)
        power = footprint(predicted)
        empty = expand(dilate(power)) < pixel_variance(model.variances)
        if settings.background is None and not model.surface:
            model = self._levelled(model, residual, weights * (empty | model.filled) if number else None)
        model = self._with_spectrum(model, residual, empty, progress)
        if model.surface and any(model.surface.taken) and progress == 1:
            whole = residual + model.surface.over(self._window.aligned(CELL)) / self._unit
            alone = np.maximum.accumulate(self._spectrum(whole.astype(residual.dtype)).total)
            variances = tuple(each * self._unit**2 for each in spectrum_for(alone))
            model = model._replace(surface=model.surface._replace(alone=variances))
        if displaced and settings.beam_error is None:
            model = self._with_beam_error(model, sky, float(power.max()), progress)
        if not (number and progress and progress - 1):
            rough = is_turned(patch.planes[1][self._inside] > 0) or (model.is_uneven and not model.filled)
            # Bright stars hide it from the later measurements. In a filled field, the first one saw only sky.
            kept = 0.0 if model.filled else model.edge_noise
            found = max(measure_edge_noise(model, patch.planes, tuning), kept) if rough else 0.0
            model = model._replace(edge_noise=found)
        return model

    def _with_beam_error(self, model: FrameModel, sky: Array, peak: float, progress: float) -> FrameModel:
        """Until the beams are known they are distrusted, or ghosts would hide their flaws.

        `peak` is the largest square of the chopped sky.
        """
        tuning = self._tuning
        if progress < 0:
            return model._replace(beam_error=tuning.first_beam_error)
        least = tuning.beam_error * (1 if progress < 0.5 else flaw_size(model.optics, tuning))
        if not model.filled:
            # Sources too faint to show the beams' gains would otherwise leave ghosts.
            shown = tuning.usual_gain**2 * peak / pixel_variance(model.variances)
            least = max(least, round(tuning.usual_gain / (1 + shown), 2))
        dark, mean = measure_beam_error(model, self._patch, sky, tuning)
        # A fit that distrusts its beams leaves more in them, so a large estimate would feed itself.
        error = max(least, dark if progress == 1 else min(dark, tuning.usual_gain))
        return model._replace(beam_error=error, distorted=mean > max(dark, tuning.beam_error))

    def _destriped(
        self, model: FrameModel, residual: Array, search: list[Direction] | None, *, settled: bool
    ) -> FrameModel:
        """Which lines have stripes is decided anew if there are directions to `search`.

        Those of filaments are spared until the sky has `settled` and so has claimed them.
        """
        frame, limit, (data, weights) = self._frame, self._tuning.stripe_significance, self._patch.planes

        def striped(image: Array) -> Array:
            return np.where(weights[self._inside] > 0, image[self._inside] + self._stripes, np.nan).astype(
                "f4"
            )

        if search:
            found = find_readout(striped(residual), search, frame.pattern, frame.channel_period, limit)
            # Sources in a row repeat too, so a period that is not the detector's must show in the residual.
            self._readout = found if settled or frame.channel_period else found._replace(period=0)
            self._filaments = {
                each: filaments(striped(data), each, frame.pattern.beams, limit) for each in found.lines
            }
        lines, period, bands = self._readout
        if not settled:
            lines = {each: chosen & ~self._filaments[each] for each, chosen in lines.items()}
        stripes = measure_stripes(striped(residual), self._window, Readout(lines, period, bands))
        before, self._stripes = self._stripes, stripes.over(self._window)
        for image in residual, data:
            image[self._inside] -= self._stripes - before
        return model._replace(stripes=stripes.scaled(self._unit) if stripes.rms() else None)

    def _levelled(self, model: FrameModel, residual: Array, weights: Array | None) -> FrameModel:
        """By the residual's weighted mean, which is taken off it. Without weights, it is the data."""
        level, least = 0.0, min(self._structure, np.inf if model.filled else model.variances[0] ** 0.5)
        if weights is None:
            stated = self._patch.planes[1]
            self._structure = std_about_zero(
                weighted_means(residual, stated)[-1][coverages(stated)[-1] > 0.5]
            )
            least = std_about_zero(residual[stated > 0])
        elif weights.any():
            level = float(np.average(residual, weights=weights.astype(np.float64)))
        residual -= level
        # A level is also a parabola of sky, so a filled field cannot tell one below its own structure.
        if abs(level + model.level / self._unit) < least:
            level = -model.level / self._unit
        self._patch.planes[0] -= level
        return model._replace(level=model.level + level * self._unit)

    def _with_spectrum(self, model: FrameModel, residual: Array, empty: Array, progress: float) -> FrameModel:
        tuning = self._tuning
        (measured, total), stated = self._spectrum(residual), (model.noise / self._unit) ** 2
        # A planet's limb is as steep as any background, but none has so much fine structure beside the noise.
        ceilings = max(measured[0], stated) * tuning.steepest ** np.arange(3)
        measured[1:] /= max(np.max(measured[:3] / ceilings), 1) ** 2
        # A fit that is held too tightly leaves more in the residual, so a rise would feed itself.
        most, filled = tuning.anisotropy * total if self._measured is None else self._measured, False
        if self._measured is not None:
            plain = self._spectrum.where_empty(self._patch.planes[0], empty)
            filled = plain is None
            if plain is not None:
                # No fit has taken noise out of the empty parts, but they may hold some faint sky.
                measured[0] = max(measured[0], plain[0] / tuning.faint_sky)
                most = plain if progress >= 0 else np.minimum(most, plain)
            elif not progress and min(most[-1] / most[1], measured[-1] / most[-1]) > tuning.clear_background:
                # There is a background, and the first estimate of it was lowered for the sky that hid it.
                most = np.r_[most[:SMOOTH_LEVEL], measured[SMOOTH_LEVEL:]]
        measured[1:] = np.minimum(measured, most)[1:]
        # The shorter the comb, the more an overfitted residual passes for a quiet frame.
        measured = np.maximum.accumulate(np.maximum(measured, stated / (3 + self._spectrum.teeth**2)))
        self._measured = measured.copy()
        if self._in_mosaic:
            # A pointing alone cannot tell a tilt from sky, and its neighbours would have to take it up.
            self._widest = self._widest or float(total[-1])
            measured[-1] = max(measured[-1], self._widest)
        if self._settings.noise is not None:
            measured = np.maximum.accumulate([stated, *measured[1:]])
        if self._settings.background is not None:
            measured[2:] = measured[1]
        # Resampling gathers the noise into the second band.
        variances, surplus = spectrum_for(measured), max(float(measured[1]) / (1.5 * stated), 1.0)
        if model.surface:
            variances = model.surface.limited(measured, self._unit)
        usual = tuple(np.maximum(total, band_variances(variances)).tolist())
        return model._replace(variances=variances, residual_variances=usual, surplus=surplus, filled=filled)
