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
    monkeypatch.setattr(Adaptation, "to", lambda models, tuning: Adaptation(fine_first=tuning.fine_first))
    assert adapted < 0.9 * np.std(reconstruct(frames, throws).sky - sky[INNER])


@pytest.mark.parametrize(
    ("second", "crossing"), [((-4, 11), True), ((-24, -7), False), ((12.5, 3.6), False), (None, False)]
)
def test_only_crossing_throws_let_wide_components_go_at_full_speed(second, crossing):
    patterns = BeamPattern.parallel((12, 3)), BeamPattern.parallel(second) if second else NO_THROW
    models = [FrameModel(Optics.ideal(each), 1.0, WHITE_NOISE, WHITE_NOISE, 0.0, 0.0) for each in patterns]
    assert (Adaptation.to(models, TUNING).fine_first == 0) == crossing


@pytest.mark.parametrize(("seed", "sigma", "throw"), [(1, 0.02, (12, 1)), (19, 0.05, (1, 12))])
def test_a_few_empty_pixels_give_a_filled_field_no_level(seed, sigma, throw):
    sky = cloud(seed)
    frame = chopped(sky, throw)[INNER] + noise((128, 128), sigma)
    # A false level becomes a parabola of sky.
    assert np.std(reconstruct(frame, throw).sky - sky[INNER]) < 0.6 * np.std(sky[INNER])
