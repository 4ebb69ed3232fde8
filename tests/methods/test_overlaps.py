"""The overlaps of a mosaic give its backgrounds, and claim nothing where they cannot tell."""

import numpy as np
import pytest
from scenes import chopped, noise, star_field
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.core.frame import Frame
from chopnod_dask.methods.joint.pilot.overlaps import compare_overlaps
from chopnod_dask.model.optics import Optics
from chopnod_dask.options.settings import Settings

SIDE, SHAPE = 64, (190, 190)
Y, X = np.indices(SHAPE)
CLOUD = 40 * np.exp(-((X - 90) ** 2 + (Y - 100) ** 2) / (2 * 28**2))
STARS = 20 * star_field(SHAPE, 10)
UP, ACROSS = np.indices((SIDE, SIDE)) / SIDE - 0.5


def compared(sky, backgrounds, spacing=36, throws=None, unit=1.0):
    """Return what the overlaps of a raster of nine show."""
    angles, frames = 0.7 * np.arange(9), []
    throws = throws or np.rint([(9 + k % 4) * np.array([np.cos(a), np.sin(a)]) for k, a in enumerate(angles)])
    for k, (row, column) in enumerate(np.ndindex(3, 3)):
        box = Box.of((SIDE, SIDE), (25 + spacing * row, 25 + spacing * column))
        pixels = chopped(sky, throws[k])[box.slices] + backgrounds[k] + noise(box.shape, 1, k)
        pattern = BeamPattern.parallel(throws[k])
        frames.append(Frame("", unit * pixels, pattern, origin=(box.top, box.left), noise=unit))
    optics = [Optics.ideal(frame.pattern) for frame in frames]
    return compare_overlaps(frames, optics, Settings(), lambda f, each: list(map(f, each)))


def found(sky, backgrounds, unit=1.0, **layout):
    """Return each measured background and the true one, in units of the noise."""
    surfaces = compared(sky, backgrounds, unit=unit, **layout).surfaces
    return [((s.level + s.over(s.box)) / unit, backgrounds[k]) for k, s in surfaces.items()]


def error(pairs):
    return np.sqrt(np.mean([(measured - true) ** 2 for measured, true in pairs]))


@pytest.mark.parametrize(
    "sky", [CLOUD + STARS, ((X - 95) ** 2 + (Y - 95) ** 2) ** 2 / 4e5], ids=["cloud", "bowl"]
)
def test_wide_emission_is_no_background(sky):
    pairs = found(sky, [0] * 9)
    assert len(pairs) == 9
    assert error(pairs) < 0.05


@pytest.mark.parametrize(("sky", "limit", "unit"), [(STARS, 0.2, 1e-18), (CLOUD + STARS, 1.5, 1.0)])
def test_levels_and_tilts_are_measured(sky, limit, unit):
    planes = [3 * a + 6 * b * ACROSS + 6 * c * UP for a, b, c in noise((9, 3), 1, 20)]
    pairs = found(sky, planes, unit=unit)
    assert len(pairs) == 9
    assert error(pairs) < limit


@pytest.mark.parametrize("shared", [2.0, 4 * UP], ids=["level", "tilt"])
def test_a_background_that_all_pointings_share_is_no_sky(shared):
    pairs = found(STARS, [shared] * 9, throws=[(10, 4)] * 9)
    assert pairs
    assert error(pairs) < 0.2


def test_small_dithers_show_nothing():
    assert not found(STARS, [10 * (UP**2 + ACROSS**2)] * 9, spacing=4, throws=[(10, 4)] * 9)


@pytest.mark.parametrize(("cloud", "lost"), [(0, False), (2, True)])
def test_only_emission_well_above_rough_backgrounds_counts_as_lost(cloud, lost):
    rough = [ndimage.gaussian_filter(noise((SIDE, SIDE), 60, 30 + k), 9) for k in range(9)]
    overlaps = compared(cloud * CLOUD + STARS, rough, unit=3.0)
    assert overlaps.rough
    # A pilot fit is taken to leave all of the cloud, whose chopped image is about a tenth as high.
    unfitted = {k: 9 * (each.mean() ** 2 + (cloud * CLOUD.max() / 10) ** 2) for k, each in enumerate(rough)}
    assert overlaps.show_lost_emission(unfitted) == lost
