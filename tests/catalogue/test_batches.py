"""The arithmetic that photometry does for many places at once, against slower and independent ways."""

import io

import numpy as np
import pytest
from astropy.io import ascii as ascii_tables
from astropy.table import MaskedColumn, Table
from photutils.aperture import CircularAperture
from scenes import noise, stars
from scipy import ndimage, optimize

from chopnod_dask import photometry
from chopnod_dask.catalogue.fluxes.flags import DisplacedBeams
from chopnod_dask.catalogue.images.maps import Maps
from chopnod_dask.catalogue.output import write_table
from chopnod_dask.catalogue.targets.circles import Ellipse
from chopnod_dask.catalogue.uncertainty.blanks import BlankApertures
from chopnod_dask.catalogue.uncertainty.pixel_sum import Windows
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.imaging.filters import square_sums
from chopnod_dask.imaging.least_squares import non_negative_fit
from chopnod_dask.io.headers import Keywords

RNG = np.random.default_rng(4)


@pytest.mark.parametrize(
    ("x", "y", "radius"), [(20, 20, 5), (20.5, 19.5, 0.5), (3.3, 38.1, 11.7), (7.2, 9, 0.6)]
)
def test_a_circle_covers_what_it_does_in_photutils(x, y, radius):
    cover = Ellipse().cover(Box.of((40, 44)), x, y, radius)
    theirs = CircularAperture((x, y), radius).to_mask().to_image((40, 44))
    np.testing.assert_allclose(cover, theirs, atol=1e-9)
    assert not cover[theirs == 0].any()


def test_a_place_gets_the_same_row_alone_and_among_others():
    image = stars((60, 70), [(30, 30, 500)]) + noise((60, 70), 0.3)
    image[40:44, 10:30] = np.nan
    places = [(30.2, 29.6), (0, 0), (69.4, 31), (-4, 20), (20, 41.5), (-300, 5), (35, 70), (1e9, 0)]
    together = photometry(image, places, radius=[2, 6])
    for number, place in enumerate(places):
        alone = photometry(image, [place], radius=[2, 6])
        for name in "flux", "flux_error", "background", "profile", "profile_error", "flag":
            np.testing.assert_allclose(together[name][2 * number : 2 * number + 2], alone[name], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_errors_do_not_depend_on_the_unit(unit):
    image = ndimage.gaussian_filter(noise((90, 90), 1.0).astype(float), 1)
    image[:8] *= 6
    errors = [photometry(image * k, [(40, 40), (50, 6)], radius=4)["flux_error"] / k for k in (1, unit)]
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_the_variance_of_a_sum_is_that_of_the_dense_covariance():
    image = ndimage.gaussian_filter(RNG.normal(size=(128, 128)), 1.5)
    blanks = BlankApertures(Maps(name="", keywords=Keywords.of({}), measured=image))
    weights = RNG.random((2, 7, 12))
    places = np.indices(weights.shape[1:]).reshape(2, -1).T
    squares = np.sum((places[:, None] - places) ** 2, axis=2)
    parts = zip(blanks._lengths, blanks._powers, strict=True)
    covariance = sum(power * np.exp(-squares / (2 * max(length, 1e-3) ** 2)) for length, power in parts)
    expected = [each.ravel() @ covariance @ each.ravel() for each in weights]
    np.testing.assert_allclose(blanks.variance(weights), expected, rtol=1e-5)


@pytest.mark.parametrize("largest", [6, 190])
def test_displaced_beams_put_in_what_the_shifted_sky_holds(largest):
    sky, weights = RNG.random((400, 400)), RNG.normal(size=(1, 2, 5, 5))
    throws = RNG.integers(1, largest, (3, 2)).tolist()
    patterns = frozenset(BeamPattern((dx, dy), (-dx, -dy)) for dx, dy in throws)
    maps = Maps(name="", keywords=Keywords.of({}), measured=sky, sky=sky, patterns=patterns)
    windows = Windows(weights, np.array([[200, 198]]), np.ones((1, 2)), None, None)
    beams = [(np.roll(sky, (dy, dx), (0, 1)) + np.roll(sky, (-dy, -dx), (0, 1))) / 2 for dx, dy in throws]
    expected = [max(abs(np.vdot(own, each[200:205, 198:203])) for each in beams) for own in weights[0]]
    np.testing.assert_allclose(DisplacedBeams(maps).fluxes(windows)[0], expected)


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (20, 31)])
def test_square_sums_are_a_convolution(shape):
    planes = RNG.normal(size=(2, *shape))
    taps = np.array([0.1, 0.5, 1, 0.5, 0.1])
    expected = ndimage.correlate(planes, np.outer(taps, taps)[None], mode="constant")
    np.testing.assert_allclose(square_sums(planes, 5, [0.5, 0.1]), expected)
    mask = planes[0] > 1
    np.testing.assert_array_equal(square_sums(mask, 3), ndimage.maximum_filter(mask, 3))


@pytest.mark.parametrize("shape", [(12, 5), (8, 16)])
def test_the_non_negative_fit_is_as_good_as_scipys(shape):
    for _ in range(20):
        design, target = RNG.random(shape) ** 3, RNG.normal(0.5, size=shape[0])
        found = non_negative_fit(design, target)
        theirs = optimize.lsq_linear(design, target, (0, np.inf), "bvls").x
        assert found.min() >= 0
        assert np.linalg.norm(design @ found - target) <= np.linalg.norm(design @ theirs - target) + 1e-9


@pytest.mark.parametrize("kind", ["ecsv", "csv"])
def test_the_rows_of_text_are_those_that_astropy_writes(tmp_path, kind):
    table = Table({
        "name": ["a b", 'say "x"', "c,d", "", "α"],
        "flux": [1 / 3, 1e-7, 1e22, np.nan, -np.inf],
        "background": MaskedColumn([1.0, 2, 3, 4, 5], mask=[0, 1, 0, 0, 1]),
        "flag": np.arange(5, dtype=np.int16),
        "flux_unit": ["Jy"] * 5,
        "background_unit": [""] * 5,
    })  # fmt: skip
    write_table(tmp_path / f"a.{kind}", table)
    theirs = io.StringIO()
    ascii_tables.write(table, theirs, format=kind, fast_writer=False)
    assert (tmp_path / f"a.{kind}").read_text(encoding="utf-8") == theirs.getvalue()
