"""The fit adapts its prior to a filled field, and only to that."""

import numpy as np
import pytest
from scenes import chopped, noise
from scipy import ndimage

from chopnod_dask import reconstruct
from chopnod_dask.core.beams import NO_THROW, BeamPattern
from chopnod_dask.methods.joint.fit.adaptation import Adaptation
from chopnod_dask.model.frame_model import FrameModel
from chopnod_dask.model.optics import Optics
from chopnod_dask.model.scales import WHITE_NOISE
from chopnod_dask.model.tuning import TUNING

INNER = np.s_[24:-24, 24:-24]


def cloud(seed):
    """Return a log-normal cloud whose power falls as the cube of the frequency."""
    frequency = np.hypot(np.fft.fftfreq(176)[:, None], np.fft.rfftfreq(176)) + 1 / 176
    field = np.fft.irfft2(np.fft.rfft2(noise((176, 176), 1, seed)) * frequency**-1.5)
    return ndimage.gaussian_filter(np.exp(0.7 * field / field.std()), 2)


def test_favouring_wide_components_lowers_the_error_on_a_cloud(monkeypatch):
    sky, throws = cloud(1), [(13, 4), (-5, 12)]
    frames = [(chopped(sky, h) + noise(sky.shape, 0.08, k + 5))[INNER] for k, h in enumerate(throws)]
    adapted = np.std(reconstruct(frames, throws).sky - sky[INNER])
    monkeypatch.setattr(Adaptation, "to", lambda models: Adaptation(fine_first=TUNING.fine_first))
    assert adapted < 0.9 * np.std(reconstruct(frames, throws).sky - sky[INNER])


@pytest.mark.parametrize(
    ("second", "crossing"), [((-4, 11), True), ((-24, -7), False), ((12.5, 3.6), False), (None, False)]
)
def test_only_crossing_throws_favour_wide_components_on_empty_sky(second, crossing):
    patterns = BeamPattern.parallel((12, 3)), BeamPattern.parallel(second) if second else NO_THROW
    models = [FrameModel(Optics.ideal(each), 1.0, WHITE_NOISE, WHITE_NOISE, 0.0, 0.0) for each in patterns]
    assert (Adaptation.to(models).finer_weight == TUNING.finer_weight) == crossing


def clouds_with_holes(seed):
    sky = ndimage.gaussian_filter(noise((176, 176), 1, seed), 4).clip(0)
    return sky / sky.max()


def test_wide_components_leave_no_ghosts_in_the_holes_of_a_cloud(monkeypatch):
    sky, throws = clouds_with_holes(2), [(13, 4), (-5, 12)]
    frames = [(chopped(sky, h) + noise(sky.shape, 0.02, k + 5))[INNER] for k, h in enumerate(throws)]
    held_back = np.std(reconstruct(frames, throws).sky - sky[INNER])
    adapt = Adaptation.to
    monkeypatch.setattr(Adaptation, "to", lambda *given: adapt(*given)._replace(fine_first=0))
    assert held_back < 0.9 * np.std(reconstruct(frames, throws).sky - sky[INNER])


def test_the_flaws_of_beams_are_found_in_a_filled_field():
    sky = clouds_with_holes(3)
    plus, minus = (ndimage.shift(sky, shift, mode="nearest") for shift in ((-9.6, 21.3), (10.3, -20.6)))
    frame = (2 * sky - 0.92 * plus - 0.96 * minus + noise(sky.shape, 0.02))[INNER]
    measured, ideal = (reconstruct(frame, (21, -10), beams=beams).sky for beams in ("measured", "ideal"))
    assert np.std(measured - sky[INNER]) < 0.7 * np.std(ideal - sky[INNER])


@pytest.mark.parametrize(("seed", "sigma", "throw"), [(1, 0.02, (12, 1)), (19, 0.05, (1, 12))])
def test_a_few_empty_pixels_give_a_filled_field_no_level(seed, sigma, throw):
    sky = cloud(seed)
    frame = chopped(sky, throw)[INNER] + noise((128, 128), sigma)
    # A false level becomes a parabola of sky.
    assert np.std(reconstruct(frame, throw).sky - sky[INNER]) < 0.6 * np.std(sky[INNER])


@pytest.mark.parametrize("origin", [0, 13])
def test_a_background_under_a_filled_field_stays_out_of_the_sky(origin):
    """A sky that explained this background would be off by as much as the clouds' own contrast."""
    sky, throw = ndimage.gaussian_filter(noise((304, 304), 1, 1), 4).clip(0), (21, 9)
    background = ndimage.gaussian_filter(noise(sky.shape, 1, 4), 35)
    faults = noise(sky.shape, 0.01, 5) + 0.02 * background / background.std()
    frame = (chopped(sky, throw) + sky.max() * faults)[INNER]
    found = reconstruct(np.pad(frame, (origin, 0), constant_values=np.nan), throw).sky[origin:, origin:]
    assert np.std(found - sky[INNER]) < 0.3 * np.std(sky[INNER])
