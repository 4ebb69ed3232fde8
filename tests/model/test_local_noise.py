"""A region that is noisier than the rest weighs less, and a source that is yet to be fitted does not."""

import numpy as np
from scenes import chopped, noise

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.model.frame_model import FrameModel
from chopnod_dask.model.optics import Optics
from chopnod_dask.model.scales import WHITE_NOISE
from chopnod_dask.model.tuning import TUNING
from chopnod_dask.model.weights import estimate_weights

THROW = 12, 0


def test_a_wide_sources_dark_lobe_weighs_more_than_the_same_lobe_alone():
    y, x = np.indices((192, 192)) - 96
    frame = chopped(12 * np.exp(-(x**2 + y**2) / (2 * 14**2)), THROW)
    lobe = np.unravel_index(frame.argmin(), frame.shape)
    rough = 1.0, 1.3, 5.0, 20.0, 1000.0, 1000.0
    model = FrameModel(Optics.ideal(BeamPattern.parallel(THROW)), 1.0, WHITE_NOISE, rough, 0.0, 0.0)

    def weight_of_lobe(image):
        planes = np.array([image + noise(image.shape, 1), np.ones(image.shape)])
        return estimate_weights(model, planes, None, None, TUNING.last_error)[lobe]

    assert weight_of_lobe(frame) > weight_of_lobe(np.minimum(frame, 0))
