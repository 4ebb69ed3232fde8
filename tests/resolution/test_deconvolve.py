"""`deconvolve` against skies whose image under the new beam is known in closed form."""

import json

import numpy as np
import pytest
from astropy.io import fits
from scenes import chopped, noise, off, sky_wcs, stars, write_frame
from scipy import fft, ndimage

from chopnod_dask import ChopNodWarning, InputError, deconvolve, reconstruct
from chopnod_dask.resolution.deconvolution import Lattice, gaussian_transfer

SHAPE = 48, 48
SIGMA = 1.7
FWHM = SIGMA * np.sqrt(8 * np.log(2))
STAR = [(23.3, 24.6, 1e4)]


def star_on_nebula(width, nebula=1e5):
    return stars(SHAPE, STAR, width) + stars(SHAPE, [(25, 24, nebula)], np.hypot(7, width))


@pytest.mark.parametrize("nebula", [0, 1e5])
def test_a_star_gets_half_its_width_and_its_flux_and_no_ring(nebula):
    image = star_on_nebula(SIGMA, nebula) + noise(SHAPE, 1)
    sharp, support = (hdu.data for hdu in deconvolve(image, stars((31, 31), [(15, 15, 1)], SIGMA))[:2])
    truth = star_on_nebula(SIGMA / 2, nebula)
    peak = stars(SHAPE, STAR, SIGMA / 2).max()
    assert np.abs(sharp - truth).max() < 0.1 * peak
    assert (sharp - truth)[stars(SHAPE, STAR, SIGMA / 2) < 0.01 * peak].min() > -0.01 * peak
    assert sharp.sum() == pytest.approx(image.sum(), rel=0.002)
    assert support[25, 23] > 10 > 3 > support[3, 3]


def test_a_pedestal_a_hole_and_a_tiny_unit_change_nothing_else():
    image = stars(SHAPE, STAR, SIGMA) + noise(SHAPE, 1)
    awkward = 1e-20 * (image - 500)
    awkward[:12, :12] = awkward[24, 24] = np.nan
    sharp = deconvolve(awkward, psf_fwhm=FWHM)[0].data
    assert np.isnan(sharp[:11, :11]).all()
    assert off(1e20 * sharp[12:] + 500, deconvolve(image, psf_fwhm=FWHM)[0].data[12:]) < 0.003


def test_fine_pixels_are_binned_and_put_back_in_place():
    shape, source = (121, 124), [(60.4, 57.7, 1e6)]
    image = stars(shape, source, 4 * SIGMA) + noise(shape, 1)
    sharp = deconvolve(image, psf_fwhm=4 * FWHM)[0].data
    core = np.where(sharp > 0.01 * sharp.max(), sharp, 0)
    assert ndimage.center_of_mass(core) == pytest.approx((57.7, 60.4), abs=0.05)
    assert 2 * np.sqrt(np.sum(sharp > sharp.max() / 2) / np.pi) == pytest.approx(2 * FWHM, rel=0.1)
    assert sharp.sum() == pytest.approx(1e6, rel=0.002)
    assert np.abs(sharp[:20]).max() < 1


@pytest.mark.parametrize("shape", [(60, 75), (45, 64)])
def test_a_lattice_gives_what_gaussians_at_its_places_would(shape):
    transfer = gaussian_transfer(4, shape)
    lattice = Lattice.passing(transfer, shape, 1e-6)
    assert lattice.cell_area > 3
    fluxes = np.zeros(lattice.shape)
    row, column = np.array(lattice.shape) // 2
    fluxes[row, column] = 1
    y, x = np.array([row, column]) * shape / lattice.shape
    truth = stars(shape, [(x, y, 1)], 4)
    assert off(fft.irfft2(transfer * lattice.transform(fluxes), shape), truth) < 1e-5
    values = lattice.filtered(fft.rfft2(truth), transfer[lattice.period])
    assert values[row, column] == pytest.approx(1 / (4 * np.pi * 4**2), rel=1e-5)


def test_tiles_give_the_whole_image_s_result():
    shape = 24, 200
    sources = [(x, 12, 3000) for x in (20, 97, 103, 150)]
    image = stars(shape, sources, 1.3) + stars(shape, [(90, 10, 3e4)], 9) + noise(shape, 1)
    whole, tiled = (deconvolve(image, psf_fwhm=3.06, tile=tile)[0].data for tile in (None, 100))
    assert 0 < off(tiled, whole) < 0.002


def test_workers_give_what_threads_do(client, tmp_path):
    image = stars((24, 24), [(12, 12, 1000)], SIGMA) + noise((24, 24), 1)
    here, there = (deconvolve(image, psf_fwhm=FWHM, client=each, scratch=tmp_path) for each in (None, client))
    assert np.array_equal(here[0].data, there[0].data)
    assert not list(tmp_path.iterdir())


def test_a_reconstruction_is_sharpened():
    shape, source = (64, 64), [(31.5, 32.2, 1e4)]
    result = reconstruct(chopped(stars(shape, source, SIGMA), (17, 0)) + noise(shape, 1), (17, 0))
    assert off(deconvolve(result, psf_fwhm=FWHM)[0].data, stars(shape, source, SIGMA / 2)) < 0.05


def test_it_says_so_if_the_signal_is_too_weak():
    image = stars(SHAPE, [(24, 24, 40)], SIGMA) + noise(SHAPE, 1)
    with pytest.warns(ChopNodWarning) as caught:
        result = deconvolve(image, psf_fwhm=FWHM)
    assert [each.message.problem.code for each in caught] == ["beam-unsupported"]
    assert json.loads(dict(result["PARAMETERS"].data.tolist())["problems"])[0]["code"] == "beam-unsupported"


def test_the_command_keeps_the_wcs_and_restates_a_flux_per_beam(chopnod, tmp_path, fitsverify):
    cards = dict(sky_wcs(SHAPE, arcsec=0.5, angle=30).to_header(), BUNIT="JY/BEAM", BMAJ=FWHM / 2 / 3600)
    # A source of 7 Jy is 7 Jy/beam high under any beam.
    image = stars(SHAPE, [(24, 24, 7 * 2 * np.pi * SIGMA**2)], SIGMA) + noise(SHAPE, 0.003)
    given, output = write_frame(tmp_path / "map.fits", image, **cards), tmp_path / "sharp.fits"
    assert chopnod("deconvolve", given, "--fwhm-arcsec", 1.2, "-o", output)[0] == 0
    sharp, header = fits.getdata(output, header=True)
    assert sharp.max() == pytest.approx(7, rel=0.03)
    assert [3600 * header[key] for key in ("BMAJ", "BMIN")] == pytest.approx([1.2, 1.2])
    assert all(header[key] == pytest.approx(cards[key]) for key in ("BUNIT", "CRVAL1", "CRPIX2", "PC1_2"))
    assert (header["CNFORMAT"], header["CNKIND"]) == (1, "deconvolved")
    fitsverify(output)
    assert {path.name for path in tmp_path.iterdir()} == {"map.fits", "sharp.fits"}

    for words, cause in [
        (("deconvolve", given, "-o", output), "exists"),
        (("deconvolve", given, "-o", given, "--overwrite"), "overwrite the input"),
        (("deconvolve", given, "--psf", output, "-o", output, "--overwrite"), "overwrite the input"),
        (("photometry", output, "--radius", 3, "-o", tmp_path / "fluxes.ecsv"), "has been deconvolved"),
    ]:
        status, _, errors = chopnod(*words)
        assert status == 2 and cause in errors


@pytest.mark.parametrize(
    ("cards", "options", "code"),
    [
        ({}, {}, "psf-unknown"),
        ({}, {"psf_fwhm": 4, "fwhm": 0.5}, "usage"),
        ({}, {"psf_fwhm": 4, "fwhm_arcsec": 1}, "no-wcs"),
        ({"BUNIT": "Jy/beam"}, {"psf_fwhm": 4}, "bad-map-beam"),
        ({"BUNIT": "mag"}, {"psf_fwhm": 4}, "logarithmic-unit"),
        ({"CHOPDX": 9.0, "CHOPDY": 0.0}, {"psf_fwhm": 4}, "chopped-frame"),
        ({**sky_wcs(SHAPE).to_header(), "BMAJ": 4.0}, {}, "bad-map-beam"),
    ],
)
def test_what_would_give_a_wrong_image_is_refused(cards, options, code):
    with pytest.raises(InputError) as caught:
        deconvolve(fits.ImageHDU(noise(SHAPE, 1), fits.Header(cards)), **options)
    assert caught.value.problem.code == code


@pytest.mark.parametrize("command", ["deconvolve", "match"])
def test_a_batch_job_is_checked_before_it_is_sent(chopnod, tmp_path, command):
    image = write_frame(tmp_path / "map.fits", noise(SHAPE, 1))
    status, script, _ = chopnod(
        "submit", "--dry-run", command, image, "--psf", image, "-o", tmp_path / "a.fits"
    )
    assert status == 0 and f" {command} --workers=1" in script
    status, _, errors = chopnod(
        "submit", "--dry-run", command, image, "--psf", "no.fits", "-o", tmp_path / "a.fits"
    )
    assert status == 2 and "no.fits: no such file" in errors
