"""The PSF that each image gets from stars, models and stated widths."""

import pickle

import numpy as np
import pytest
from astropy.io import fits
from scenes import chopped, noise, sky_wcs, write_frame

from chopnod_dask import InputError
from chopnod_dask.catalogue.fluxes.field import Field
from chopnod_dask.catalogue.images.maps import open_maps
from chopnod_dask.catalogue.psf.choice import PsfChoice, psfs_for
from chopnod_dask.options.psf import PsfOptions

SHAPE = 90, 100


def moffat(x, y, fwhm, shape=SHAPE, stretch=1.0):
    """A star of unit flux whose wings fall as the fifth power. It is `stretch` times as long along x."""
    rows, columns = np.indices(shape)
    core = fwhm / 2 / np.sqrt(2**0.4 - 1)
    squares = ((columns - x) ** 2 / stretch + (rows - y) ** 2 * stretch) / core**2
    return 1.5 / (np.pi * core**2) * (1 + squares) ** -2.5


STAR = 2e4 * moffat(48.3, 41.6, 4) + 30 + noise(SHAPE, 1)


@pytest.fixture
def saved(tmp_path):
    def save(name, pixels, wcs=None, **cards):
        header = fits.Header(cards) if wcs is None else wcs.to_header() + fits.Header(cards)
        fits.writeto(tmp_path / f"{name}.fits", pixels, header)
        return tmp_path / f"{name}.fits"

    return save


@pytest.fixture
def psfs(tmp_path):
    return lambda *images, **options: psfs_for(
        [open_maps(each, tmp_path) for each in images], PsfOptions(**options)
    )


def off(psf, fwhm, **details):
    """The largest departure from the true star, over its peak."""
    true = moffat(psf.half, psf.half, fwhm, psf.image.shape, **details)
    return np.abs(psf.image - true).max() / true.max()


@pytest.mark.parametrize("flaw", ["dead", "hot", "neighbour"])
def test_a_bad_pixel_or_a_close_neighbour_stays_out_of_the_psf(saved, psfs, flaw):
    image = STAR + (8e3 * moffat(59, 45, 4) if flaw == "neighbour" else 0)
    if flaw == "dead":
        image[42, 49] = np.nan
    if flaw == "hot":
        image[47, 48] += 500
        image[20, 20] = 1e6
    star = saved("star", image)
    (psf,) = psfs(star, psf=(star,))
    assert off(psf, 4) < 0.03


@pytest.mark.parametrize(
    ("image", "code"),
    [
        (np.minimum(STAR, 0.5 * STAR.max()) + noise(SHAPE, 1, seed=2), "psf-saturated"),
        (STAR + 1e4 * moffat(55, 42, 4), "psf-double"),
    ],
)
def test_a_noisy_flat_top_and_a_double_star_are_refused(saved, psfs, image, code):
    star = saved("star", image)
    with pytest.raises(InputError) as caught:
        psfs(star, psf=(star,))
    assert caught.value.problem.code == code


def test_a_bright_star_on_an_uneven_background_is_not_called_noisy(saved, psfs):
    rows, columns = np.indices(SHAPE)
    star = saved(
        "star", 6e3 * moffat(48.3, 41.6, 6) + 2 * np.sin(columns / 12 + rows / 30) + noise(SHAPE, 0.5)
    )
    (psf,) = psfs(star, psf=(star,))
    assert psf.fwhm == pytest.approx(6, rel=0.03)


def test_a_star_is_centred_and_freed_of_its_background_and_neighbour(saved, psfs):
    star = saved("star", STAR + 6e3 * moffat(75, 60, 4))
    (psf,) = psfs(star, psf=(star,))
    assert psf.image.sum() == pytest.approx(1) and len(psf.image) % 2
    assert psf.fwhm == pytest.approx(4, rel=0.01)
    assert off(psf, 4) < 0.03
    assert pickle.loads(pickle.dumps(psf)).fwhm == psf.fwhm


def test_a_chopped_frame_loses_its_beams(tmp_path, saved, psfs):
    write_frame(
        tmp_path / "star.fits", chopped(1e4 * moffat(48.3, 41.6, 4), (24, 0)) + noise(SHAPE, 1), (24, 0)
    )
    (psf,) = psfs(saved("image", STAR), psf=(tmp_path / "star.fits",))
    assert off(psf, 4) < 0.05


def test_a_model_of_even_side_keeps_its_wings(saved, psfs):
    (psf,) = psfs(saved("image", STAR), psf=(saved("model", moffat(29.5, 29.5, 5, (60, 60))),))
    assert off(psf, 5) < 0.003
    assert psf.uncertainty == psf.noise == 0


def test_a_star_is_brought_to_the_pixels_and_orientation_of_the_image(saved, psfs):
    star = saved("star", moffat(50, 45, 12, stretch=1.5), sky_wcs(SHAPE, arcsec=0.25, angle=90))
    (psf,) = psfs(saved("image", STAR, sky_wcs(SHAPE, arcsec=0.5)), psf=(star,))
    assert off(psf, 6, stretch=1 / 1.5) < 0.03


def test_several_stars_or_a_share_set_the_uncertainty(saved, psfs):
    image = saved("image", STAR, TELESCOP="SOFIA")
    stars = tuple(saved(f"star{k}", moffat(50, 45, fwhm)) for k, fwhm in enumerate((3.8, 4, 4.2)))
    assert psfs(image, psf=stars)[0].uncertainty == pytest.approx(0.05 * np.sqrt(4 / 3), rel=0.02)
    assert psfs(image, psf=stars, psf_error=0.02)[0].uncertainty == 0.02
    (alone,) = psfs(image, psf=stars[:1])
    assert (alone.uncertainty, [each.code for each in alone.problems]) == (0.05, ["psf-error-assumed"])


def test_each_image_takes_its_own_star_or_those_of_its_band(saved, psfs):
    images = [saved(f"image{band}", STAR, WAVELNTH=band) for band in (10, 20)]
    stars = [saved(f"star{k}", moffat(50, 45, k), WAVELNTH=10 if k < 5 else 20) for k in (3, 6, 8)]
    assert [round(psf.fwhm) for psf in psfs(*images, psf=tuple(stars[:2]))] == [3, 6]
    assert [round(psf.fwhm) for psf in psfs(*images, psf=tuple(stars[::-1]))] == [3, 7]
    with pytest.raises(InputError, match=r"image10.fits: .*star6.fits, differ in wavelength \(10 and 20"):
        psfs(*images, psf=tuple(stars[1::-1]))


def test_a_width_or_a_star_of_the_field_serves(tmp_path, saved, psfs):
    wcs = sky_wcs(SHAPE, arcsec=0.5)
    image = saved("image", STAR + 1e5 * moffat(90, 10, 8), wcs)
    assert [psf.fwhm for psf in psfs(image, image, psf_fwhm_arcsec=(2, 3))] == pytest.approx([4, 6])
    for place in {"psf_xy": ((46, 43),)}, {"psf_radec": (tuple(wcs.pixel_to_world_values(46, 43)),)}:
        assert psfs(image, **place)[0].fwhm == pytest.approx(4, rel=0.02)
    choice = PsfChoice.open(PsfOptions(), 1, [Field(open_maps(saved("standard", STAR), tmp_path))])
    assert off(pickle.loads(pickle.dumps(choice)).for_image(0, open_maps(image, tmp_path)), 4) < 0.03


@pytest.mark.parametrize(
    ("pixels", "code"),
    [
        (np.minimum(STAR, 300), "psf-saturated"),
        (STAR[:, 45:], "psf-cut-off"),
        (200 * moffat(48, 41, 4) + noise(SHAPE, 1), "psf-too-noisy"),
        (noise(SHAPE, 1), "psf-too-noisy"),
        (moffat(48, 41, 1), "psf-undersampled"),
    ],
)
def test_a_bad_star_is_refused_with_the_cause(saved, psfs, pixels, code):
    with pytest.raises(InputError, match=r"star\.fits") as caught:
        psfs(saved("image", STAR), psf=(saved("star", pixels),))
    assert caught.value.problem.code == code


@pytest.mark.parametrize(
    "options", [{"psf_fwhm": 3, "psf_xy": ((1, 2),)}, {"psf_fwhm": -1}, {"psf_error": 5}, {"psf_xy": ((1,),)}]
)
def test_contradictory_options_are_refused(options):
    with pytest.raises(InputError, match="--psf"):
        PsfOptions(**options)
