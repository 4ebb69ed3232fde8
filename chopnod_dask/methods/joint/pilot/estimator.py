"""This module measures one frame's model in a pilot fit's residual: its beams, stripes, level and noise.

The pilot fit first runs some rounds in which the sky settles, and then some in which the beams are measured.
`progress` says where it is: it is negative while the sky settles, 0 when the sky has settled, and 1 after the
last round.
"""

from __future__ import annotations

import numpy as np

from ....core.box import Box
from ....core.frame import Array, Frame
from ....imaging.robust import fine_detail, std_about_zero
from ....kernels.formulas import residual_of
from ....kernels.pyramid import expand
from ....kernels.smooth import blur, dilate
from ....model.frame_model import FrameModel
from ....model.lines import Direction, is_turned
from ....model.optics import operator_for
from ....model.scales import (
    CELL,
    SMOOTH_LEVEL,
    band_variances,
    coverages,
    pixel_variance,
    spectrum_for,
    weighted_means,
)
from ....model.spectrum import SpectrumEstimator, strongest_background
from ....model.stripes import Readout, StripeSearch, filaments, find_readout, measure_stripes, with_star_band
from ....model.surface import Surface
from ....model.tuning import TUNING
from ....model.weights import local_power, measure_edge_noise
from ....options.settings import Settings
from ...base import Patch
from .aberrations import flaw_size, measure_beam_error, refine_optics

_MOST_HIDDEN_SOURCES = 2
"""The pilot fit starts again for each source that it finds on a star's beam, so this bounds its time."""


def pilot_errors(settling_rounds: int) -> list[float]:
    """Return the pixels' relative error in each round of the pilot fit (see `continuation`).

    The last rounds keep the smallest error, because measuring needs a close fit.
    """
    falling = np.geomspace(TUNING.first_error, TUNING.last_error, settling_rounds).tolist()
    return falling + [TUNING.last_error] * TUNING.measuring_rounds


class FrameEstimator:
    """This class brings a frame's model up to date with the sky, between the pilot fit's rounds.

    A band is an octave of the noise here, and a streak is what a bright star casts along its line.
    The level and the stripes that it finds are taken off the patch's data, and streaks lose weight, in place.
    """

    def __init__(
        self,
        frame: Frame,
        patch: Patch,
        window: Box,
        search: StripeSearch | None,
        unit: float,
        settings: Settings,
        settling_rounds: int,
        *,
        in_mosaic: bool,
    ) -> None:
        """`window` is the patch's part of the frame. `search` is None for a frame without stripes."""
        self._frame = frame
        self._patch = patch
        self._window = window
        self._search = search
        self._unit = unit
        self._settings = settings
        self._settling_rounds = settling_rounds
        self._in_mosaic = in_mosaic
        self._inside = window.within(window.aligned(CELL)).slices
        self._stated = patch.planes[1].copy()
        """These are the pixels' relative weights, before any streak has lost weight."""
        self._spectrum = SpectrumEstimator(self._stated, frame.pattern.chop)
        self._previous_bands: Array | None = None
        """These are the variances of the noise in each band, as the last round measured them."""
        self._wide_structure = 0.0
        """This is the scatter of the data on the widest scale."""
        self._widest_variance = 0.0
        """This is the variance of the widest band, before any sky was fitted."""
        self.hidden_sources = 0
        """This many sources lay on a star's negative beam, and have been taken off the data."""
        self._least_gain_error = 0.0
        """Such sources, and the doubt whether there are any, leave this error in a beam's gain."""
        self._readout = Readout({}, 0, {})
        self._filaments: dict[Direction, Array] = {}
        self._stripes: Array | float = 0.0
        """These are the stripes that have been taken off the data so far."""

    def update(self, model: FrameModel, sky: Array, weights: Array, number: int) -> FrameModel:
        """Return the model as measured after `number` rounds, of which the last had these `weights`."""
        patch, settings = self._patch, self._settings
        progress = (number - self._settling_rounds) / TUNING.measuring_rounds
        displaced = bool(model.optics.aberrations)
        # A rough sky feigns aberrations, and would then adapt to them.
        if progress >= 0 and displaced and settings.beams != "ideal":
            model = self._with_optics(model, sky, progress)
        predicted = operator_for(model.optics, sky.dtype.name).apply(sky, patch.box)
        residual = residual_of(patch.planes[0], predicted)
        if self._search:
            model = self._destriped(model, residual, self._search, number)
            # Until then a streak may be sky, which must keep its weight in order to be fitted.
            if progress >= 0:
                patch.planes[1] = model.weights_on_stripes(self._stated, self._window.aligned(CELL))
        power = local_power(predicted)
        empty = expand(dilate(power)) < pixel_variance(model.variances)
        if settings.background is None and not model.surface:
            model = self._levelled(
                model, residual, self._for_level(model, weights, empty) if number else None
            )
        model = self._with_spectrum(model, residual, empty, progress)
        if model.surface and any(model.surface.taken) and progress == 1:
            model = model._replace(surface=self._with_total_spectrum(model.surface, residual))
        if displaced and settings.beam_error is None:
            model = self._with_beam_error(model, sky, float(power.max()), progress)
        if number == 0 or progress in (0, 1):
            model = model._replace(edge_noise=self._edge_noise(model, fitted=number > 0))
        return model

    def _with_optics(self, model: FrameModel, sky: Array, progress: float) -> FrameModel:
        """Return the model with its beams measured, unless a source on a star's beam explains their flaws.

        That source is sought before the sky has adapted to any flaws. A fit that distrusts its beams would
        not take it up, so it is taken off the data instead.
        """
        seek = progress == 0 and self.hidden_sources < _MOST_HIDDEN_SOURCES
        refined, source = refine_optics(model, self._patch, sky, seek_source=seek)
        if source:
            self._least_gain_error = max(self._least_gain_error, source.gain_error)
        if source and source.advantage > 0:
            self.hidden_sources += 1
            beams = operator_for(model.optics, sky.dtype.name)
            self._patch.planes[0] -= beams.apply(source.image, Box.of(source.image.shape))
            return model
        return refined._replace(gain_error=max(refined.gain_error, self._least_gain_error))

    def _with_total_spectrum(self, surface: Surface, residual: Array) -> Surface:
        """Return the surface with the spectrum that the residual has when the surface is put back."""
        whole = residual + surface.over(self._window.aligned(CELL)) / self._unit
        bands = np.maximum.accumulate(self._spectrum(whole.astype(residual.dtype)).total)
        return surface._replace(alone=tuple(each * self._unit**2 for each in spectrum_for(bands)))

    def _edge_noise(self, model: FrameModel, *, fitted: bool) -> float:
        """Return the excess variance at the edge, which only an uneven frame or a noisy rim is given.

        Until a sky has been `fitted`, a bright source makes any frame seem uneven.
        """
        planes = self._patch.planes
        uneven = model.is_uneven and not model.filled
        if not (uneven and fitted):
            suspect = uneven or is_turned(planes[1][self._inside] > 0)
            if not (suspect and _has_noisy_rim(planes[0])):
                return 0.0
        # Bright stars hide it from the later measurements. In a filled field, the first one saw only sky.
        earlier = 0.0 if model.filled else model.edge_noise
        return max(measure_edge_noise(model, planes), earlier)

    def _with_beam_error(self, model: FrameModel, sky: Array, peak: float, progress: float) -> FrameModel:
        """Return the model with its beam error. `peak` is the largest square of the chopped sky.

        Until the beams are known they are distrusted, or ghosts would hide their flaws.
        """
        if progress < 0:
            # A large object lies under its own beams. Distrusted more, they leave a bias that feigns a shift.
            return model._replace(
                beam_error=TUNING.usual_gain if model.large_object else TUNING.first_beam_error
            )
        least = TUNING.beam_error * (1 if progress < 0.5 else flaw_size(model.optics))
        if not model.filled:
            # Sources too faint to show the beams' gains would otherwise leave ghosts.
            shown = TUNING.usual_gain**2 * peak / pixel_variance(model.variances)
            least = max(least, round(TUNING.usual_gain / (1 + shown), 2))
        typical, rms = measure_beam_error(model, self._patch, sky)
        # A fit that distrusts its beams leaves more in them, so a large estimate would feed itself.
        error = max(least, typical if progress == 1 else min(typical, TUNING.usual_gain))
        return model._replace(beam_error=error, distorted=rms > max(typical, TUNING.beam_error))

    def _destriped(self, model: FrameModel, residual: Array, search: StripeSearch, number: int) -> FrameModel:
        """Measure the stripes, take them off the residual and the data, and return the model.

        Which lines have stripes is decided before the fit, and again once the sky has settled. Lines that
        hold a filament are spared until the sky has claimed the filament.
        """
        frame = self._frame
        limit = TUNING.stripe_significance
        settled = number >= self._settling_rounds - 1
        data, weights = self._patch.planes

        def striped(image: Array) -> Array:
            with_stripes = image[self._inside] + self._stripes
            return np.where(weights[self._inside] > 0, with_stripes, np.nan).astype("f4")

        if number in (0, self._settling_rounds):
            found = find_readout(
                striped(residual), search.directions, frame.pattern, frame.channel_period, limit
            )
            # Sources in a row repeat too, so a period that is not the detector's must show in the residual.
            self._readout = found if settled or frame.channel_period else found._replace(period=0)
            self._filaments = {
                each: filaments(striped(data), each, frame.pattern.beams, limit) for each in found.lines
            }
        lines, period, bands = self._readout
        if not settled:
            lines = {each: chosen & ~self._filaments[each] for each, chosen in lines.items()}
        stripes = measure_stripes(striped(residual), self._window, Readout(lines, period, bands))
        if search.star_band:
            stripes = with_star_band(stripes, search.star_band.scaled(1 / self._unit))
        before = self._stripes
        self._stripes = stripes.over(self._window)
        for image in residual, data:
            image[self._inside] -= self._stripes - before
        return model._replace(stripes=stripes.scaled(self._unit) if stripes.rms() else None)

    def _for_level(self, model: FrameModel, weights: Array, empty: Array) -> Array:
        """Return the weights with which the level is measured, which are those of the `empty` pixels.

        A filled field has none to rely on, even before it is known to be filled. Its few empty pixels are
        those where a rough sky's beams happen to cancel, and the fit would turn their mean into a parabola.
        """
        chosen = weights * empty
        few = np.count_nonzero(chosen) < TUNING.compact_area * np.count_nonzero(weights)
        return weights if model.filled or few else chosen

    def _levelled(self, model: FrameModel, residual: Array, weights: Array | None) -> FrameModel:
        """Take the weighted mean off the residual, and return the model with that level.

        `weights` are None before the first round. The residual is then the data, and only its scatter is
        measured.
        """
        level = 0.0
        least = min(self._wide_structure, np.inf if model.filled else model.variances[0] ** 0.5)
        if weights is None:
            stated = self._patch.planes[1]
            self._wide_structure = std_about_zero(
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
        """Return the model with the spectrum of its noise and background. `empty` marks pixels without sky.

        `bands` is the variance in each octave of the residual, once that is summed along the throw so that
        the beams of any sky cancel. `total` is the variance in each octave without that sum.
        """
        bands, total = self._spectrum(residual)
        white = (model.noise / self._unit) ** 2
        # A planet's limb is as steep as any background, but none has so much fine structure beside the noise.
        steepest = max(bands[0], white) * TUNING.steepest ** np.arange(3)
        bands[1:] /= max(np.max(bands[:3] / steepest), 1) ** 2

        filled = False
        if self._previous_bands is None:
            ceilings = TUNING.anisotropy * total
        else:
            in_empty_parts = self._spectrum.where_empty(self._patch.planes[0], empty)
            filled = in_empty_parts is None
            ceilings = self._ceilings(bands, self._previous_bands, in_empty_parts, progress)
        bands[1:] = np.minimum(bands, ceilings)[1:]
        # The fewer throws were summed, the more an overfitted residual passes for a quiet frame.
        floor = white / (3 + self._spectrum.copy_count**2)
        bands = np.maximum.accumulate(np.maximum(bands, floor))
        self._previous_bands = bands.copy()

        bands = self._with_what_is_known(bands, total, white)
        if model.large_object:
            bands = np.minimum(bands, bands[1] * strongest_background())
        variances = model.surface.limited(bands, self._unit) if model.surface else spectrum_for(bands)
        # Resampling gathers the noise into the second band, and raises its variance by up to a half.
        surplus = max(float(bands[1]) / (1.5 * white), 1.0)
        usual = tuple(np.maximum(total, band_variances(variances)).tolist())
        return model._replace(variances=variances, residual_variances=usual, surplus=surplus, filled=filled)

    def _ceilings(
        self, bands: Array, previous: Array, in_empty_parts: Array | None, progress: float
    ) -> Array:
        """Return the largest variance that each band may be given in this round.

        A fit that is held too tightly leaves more in the residual, so a rise would feed itself. A band may
        therefore pass its previous variance only on other evidence, and only as the sky settles.
        """
        if in_empty_parts is not None:
            return in_empty_parts if progress >= 0 else np.minimum(previous, in_empty_parts)
        # In a filled field, the first estimate was lowered for the sky that hid any background. What the fit
        # leaves of the sky levels off beyond the throw, whereas a background goes on rising.
        is_steep = bands[-1] > TUNING.background_slope**2 * bands[SMOOTH_LEVEL - 1]
        if progress > -1 and is_steep and bands[-1] > TUNING.clear_background * previous[-1]:
            return np.concatenate([previous[:SMOOTH_LEVEL], bands[SMOOTH_LEVEL:]])
        return previous

    def _with_what_is_known(self, bands: Array, total: Array, white: float) -> Array:
        """Return the bands' variances, adjusted for a mosaic and for a noise or background that was given."""
        if self._in_mosaic:
            # A pointing alone cannot tell a tilt from sky, and its neighbours would have to take it up.
            self._widest_variance = self._widest_variance or float(total[-1])
            bands[-1] = max(bands[-1], self._widest_variance)
        if self._settings.noise is not None:
            bands = np.maximum.accumulate([white, *bands[1:]])
        if self._settings.background is not None:
            bands[2:] = bands[1]
        return bands


def _has_noisy_rim(data: Array) -> bool:
    """Return whether the finest detail is significantly stronger within 7 pixels of the edge of the data.

    On wide scales, a bright source near the edge passes for such noise. In the finest detail it does not.
    """
    detail = fine_detail(data)
    missing = np.pad(np.isnan(detail), 1, constant_values=True).astype(data.dtype)
    near = blur(missing, 1, 2, 4)[1:-1, 1:-1] > 0
    # Only the share of large values counts, so a star weighs no more than its area.
    large = np.abs(np.nan_to_num(detail)) > std_about_zero(detail)
    rim, middle = (large[np.isfinite(detail) & part] for part in (near, ~near))
    if not (rim.size and middle.size):
        return False
    error = np.sqrt(middle.var() * (1 / rim.size + 1 / middle.size))
    return bool(rim.mean() - middle.mean() > TUNING.flaw_significance * error)
