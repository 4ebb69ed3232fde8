"""`match` on Gaussian sources, whose image on any grid and under any Gaussian beam is known."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scenes import chopped, clouds, noise, off, sky_wcs, stars, write_frame
from scipy import special

from chopnod_dask import ChopNodWarning, InputError, match, reconstruct

TO_FWHM = np.sqrt(8 * np.log(2))
SOURCES = np.array([(-9.3, 4.2, 3000), (7.6, -8.1, 5000), (5.0, 9.4, 1500)])
"""Arcseconds west and north of the middle, and Jy."""


def band(sigma, arcsec=1.0, angle=0.0, *, moved=(0, 0), rms=0.0, seed=1, side=64, sources=SOURCES, **cards):
    """An image in Jy/pixel under a beam of this σ, in which the sources lie too far west and north."""
    shape = (round(side / arcsec),) * 2
    wcs = sky_wcs(shape, arcsec=arcsec, angle=angle)
    x, y = wcs.world_to_pixel(sky_wcs((1, 1)).pixel_to_world(*(sources[:, :2] + moved).T))
    image = stars(shape, zip(x, y, sources[:, 2], strict=True), sigma / arcsec) + noise(shape, rms, seed)
    return fits.PrimaryHDU(image, fits.Header({**wcs.to_header(), "BUNIT": "Jy/pixel", **cards}))


@pytest.mark.parametrize(("arcsec", "unit"), [(0.5, "Jy/pixel"), (1.3, "MJy/sr"), (0.7, "mJy/beam")])
def test_bands_get_one_grid_beam_unit_and_pointing(arcsec, unit):
    second = band(2.2, arcsec, 25, moved=(1.7, -1.1), rms=0.01, BUNIT=unit, BMAJ=2.2 * TO_FWHM / 3600)
    steradians = np.radians(arcsec / 3600) ** 2
    second.data *= {"MJy/sr": 1e-6 / steradians, "mJy/beam": 2e3 * np.pi * (2.2 / arcsec) ** 2}.get(unit, 1)
    first = band(1.4, rms=0.01)
    bands = match([first, second], psf_fwhm_arcsec=1.4 * TO_FWHM)
    for number in 1, 2:
        hdu = bands["SCI", number]
        assert off(hdu.data[12:-12, 12:-12], band(2.2).data[12:-12, 12:-12]) < 0.003
        assert (hdu.header["BUNIT"], 3600 * hdu.header["BMAJ"]) == ("Jy/pixel", pytest.approx(2.2 * TO_FWHM))
        assert WCS(hdu.header).to_header() == WCS(first.header).to_header()
    row = bands["BANDS"].data[1]
    assert (row["MOVED_EAST"], row["MOVED_NORTH"]) == pytest.approx((1.7, 1.1), abs=0.01)


def test_a_narrow_star_gets_the_rings_of_the_wide_one():
    radii = np.hypot(*np.mgrid[-40:41, -40:41]) + 1e-9
    psfs = [(special.j1(scale * radii) / radii) ** 2 for scale in (1.0, 0.55)]
    images = [band(1, side=81, rms=0.01, seed=seed, sources=SOURCES * 0) for seed in (1, 2)]
    for image, psf in zip(images, psfs, strict=True):
        image.data += 1e4 * psf / psf.sum()
    bands = match(images, psfs)
    assert all(off(bands["SCI", number].data, images[1].data) < 0.01 for number in (1, 2))


def test_a_beam_that_cannot_be_reached_gives_a_warning():
    # It is narrower than the first by its area, but far longer.
    long = band(2, rms=1, BMAJ=12 / 3600, BMIN=2 / 3600)
    with pytest.warns(ChopNodWarning) as caught:
        match([band(2, rms=1), long], psf_fwhm=5.2, register=False)
    assert [each.message.problem.code for each in caught] == ["beam-mismatch"]


def test_a_source_of_one_band_alone_does_not_mislead():
    lone = band(2, moved=(1, 1), rms=0.5, seed=2, sources=np.vstack([SOURCES, (-12, -14, 1e5)]))
    row = match([band(2, rms=0.5), lone], psf_fwhm=2 * TO_FWHM)["BANDS"].data[1]
    assert (row["MOVED_EAST"], row["MOVED_NORTH"]) == pytest.approx((1, -1), abs=0.05)


def test_a_filled_field_is_aligned_only_with_its_own_clouds():
    first, same, other = (band(2, rms=0.1, seed=seed, sources=SOURCES * 0) for seed in range(3))
    sky = 50 * clouds((70, 70), scale=3)
    first.data += sky[3:-3, 3:-3]
    same.data += 2 * sky[3:-3, 5:-1]
    other.data += 50 * clouds((64, 64), seed=5, scale=3)
    rows = match([first, same, other], psf_fwhm=2 * TO_FWHM)["BANDS"].data
    assert rows["MOVED_EAST"] == pytest.approx([0, -2, 0], abs=0.02)
    assert [name.strip() for name in rows["REFERENCE"]] == ["", "image 1", ""]


def test_stars_that_coincide_by_chance_give_no_offset():
    """Each band has a dozen stars of its own, and just one pair lies 2″ apart."""
    steps = np.array([(x, y, 0) for x in (-24, -8, 8, 24) for y in (-18, 0, 18)])
    own = np.add(steps, (0, 0, 1000))
    other = np.add(steps, (8, 9, 1000)) + np.random.default_rng(0).uniform(-1, 1, steps.shape)
    other[4, :2] = np.add(own[4, :2], (2, 0))
    images = [band(1.3, rms=0.5, seed=seed, side=80, sources=each) for seed, each in enumerate([own, other])]
    with pytest.warns(ChopNodWarning, match="shares no source"):
        assert match(images, psf_fwhm=1.3 * TO_FWHM)["BANDS"].data["MOVED_EAST"].tolist() == [0, 0]


@pytest.mark.parametrize("sources", [SOURCES * (1, 1, 0), np.array([(-12.0, -14, 3000)])])
def test_an_offset_without_common_sources_is_declined(sources):
    with pytest.warns(ChopNodWarning) as caught:
        bands = match([band(2, rms=1), band(2, rms=1, seed=2, sources=sources)], psf_fwhm=2 * TO_FWHM)
    assert [each.message.problem.code for each in caught] == ["offset-unmeasured"]
    assert bands["BANDS"].data["MOVED_EAST"].tolist() == [0, 0]


@pytest.mark.parametrize("seeing", [0, 0.05])
def test_errors_are_those_of_many_draws(seeing):
    truth = band(2.6, side=48).data
    pulls = []
    for seed, step in enumerate([-1, 1] * 3):
        image = band(1.6 * (1 + step * seeing), 0.8, 20, rms=1, seed=seed, side=72)
        images = [band(1.6, side=48, rms=1), image]
        widths = {"psf_fwhm_arcsec": 1.6 * TO_FWHM, "fwhm_arcsec": 2.6 * TO_FWHM}
        bands = match(images, psf_error=seeing, register=False, **widths)
        pulls.append((bands["SCI", 2].data - truth) / bands["ERR", 2].data)
    for where in truth > 10, truth < 0.1:
        assert 0.75 < np.sqrt(np.mean(np.array(pulls)[:, where] ** 2)) < 1.25


def test_errors_of_a_reconstruction_grow_where_its_beams_overlap():
    source = np.array([(0.0, 0, 2e4)])
    frame = band(5, side=96, sources=source)
    frame.data = chopped(frame.data, (16, 0)) + noise((96, 96), 1)
    bands = match([reconstruct(frame, (16, 0), halved=False)], psf_fwhm=3, fwhm_arcsec=6)
    truth = band(np.sqrt(25 + (36 - 9) / TO_FWHM**2), side=96, sources=source).data
    errors = bands["ERR", 1].data
    assert errors[48, 48] > 2 * errors[4, 48]
    # The pixels of one source share their errors, so one draw can show only that those are not too small.
    assert np.sqrt(np.mean(((bands["SCI", 1].data - truth) / errors)[truth > 5] ** 2)) < 1.6


def test_holes_and_tiles_and_workers_leave_the_rest_alone(client, tmp_path):
    image = band(1.5, rms=0.01)
    image.data[:14, :14] = image.data[24, 39] = np.nan
    options = {"psf_fwhm": 1.5 * TO_FWHM, "fwhm_arcsec": 2.5 * TO_FWHM}
    whole, tiled = (
        match([image], **options),
        match([image], tile=40, client=client, scratch=tmp_path, **options),
    )
    assert np.isnan(whole[0].data[:13, :13]).all()
    assert off(whole[0].data[14:], band(2.5).data[14:]) < 0.01
    assert all(off(tiled[k].data, whole[k].data) < 1e-4 for k in (0, 1))


def test_an_outside_map_gives_the_grid_and_the_astrometry(chopnod, tmp_path, fitsverify):
    leader = band(3, 1.5, 40, rms=0.1, BMAJ=3 * TO_FWHM / 3600)
    hdus = leader, band(1.5, moved=(2, 0), rms=0.1, seed=2), band(2, moved=(0, 1), rms=0.1, seed=3)
    grid, *images = (
        write_frame(tmp_path / f"{k}.fits", hdu.data, **hdu.header[6:]) for k, hdu in enumerate(hdus)
    )
    output = tmp_path / "bands.fits"
    widths = "--psf-fwhm", f"{1.5 * TO_FWHM},{2 * TO_FWHM}"
    assert chopnod("match", *images, *widths, "--grid", grid, "-o", output)[::2] == (0, "")
    for number in 1, 2:
        image = fits.getdata(output, "SCI", number)
        assert off(image[10:-10, 10:-10], band(2, 1.5, 40).data[10:-10, 10:-10]) < 0.01
    fitsverify(output)
    for words, cause in [
        (("match", *images, *widths, "--grid", grid, "-o", grid, "--overwrite"), "overwrite the input"),
        (
            ("photometry", output, "--hdu", "SCI,2", "--radius", 3, "-o", tmp_path / "f.ecsv"),
            "has been matched",
        ),
    ]:
        status, _, errors = chopnod(*words)
        assert status == 2 and cause in errors


def test_a_coarse_grid_widens_the_beam_and_keeps_the_flux(tmp_path):
    band(9, 6, side=96).header.totextfile(tmp_path / "grid.hdr")
    bands = match([band(1.5, rms=0.01, side=96)], psf_fwhm=1.5 * TO_FWHM, grid=tmp_path / "grid.hdr")
    assert 3600 * bands[0].header["BMAJ"] == pytest.approx(12)
    assert np.nansum(bands[0].data) == pytest.approx(SOURCES[:, 2].sum(), rel=0.002)


@pytest.mark.parametrize(
    ("second", "options", "code"),
    [
        (band(2, rms=1), {"fwhm_arcsec": 3}, "usage"),
        (band(2, rms=1, CRVAL1=90.0), {}, "pointings-differ"),
        (noise((40, 40), 1), {}, "no-wcs"),
        (band(2, rms=np.nan), {}, "no-data"),
        (band(2, rms=1, side=8), {}, "not-an-image"),
    ],
)
def test_what_cannot_be_matched_is_refused(second, options, code):
    with pytest.raises(InputError) as caught:
        match([band(2, rms=1), second], psf_fwhm=2 * TO_FWHM, **options)
    assert caught.value.problem.code == code


@pytest.mark.parametrize(("moved", "is_doubted"), [((0, 0), True), ((1.5, 0), False)])
def test_the_summary_says_when_an_offset_may_be_noise(chopnod, tmp_path, moved, is_doubted):
    images = tmp_path / "first.fits", tmp_path / "second.fits"
    band(2, rms=0.1).writeto(images[0])
    band(2, moved=moved, rms=0.1, seed=2).writeto(images[1])
    _, out, _ = chopnod("match", *images, "--psf-fwhm", 2 * TO_FWHM, "-o", tmp_path / "bands.fits")
    assert "moved" in out and ("may be noise" in out) == is_doubted
