"""Fluxes of points, sizes, hidden companions and blends, on scenes that are drawn from formulae."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.table import Table
from scenes import noise, sky_wcs, stars, write_frame
from scipy import ndimage, special

from chopnod_dask import InputError, photometry, reconstruct
from chopnod_dask.catalogue.psf import tile

SHAPE, WIDTH = (128, 128), 1.6
FWHM_OF_SIGMA = np.sqrt(8 * np.log(2))
STAR = stars((25, 25), [(12, 12, 1)], WIDTH)
LIMIT = np.sqrt(4 * np.pi) * WIDTH
"""The least error of a lone star's flux in unit noise."""
BLENDED = 128


def field(*sources, width=WIDTH, seed=1):
    return stars(SHAPE, sources, width) + noise(SHAPE, 1, seed)


def airy(x, y, flux=1.0, shape=SHAPE, fwhm=4.0):
    scale = np.pi * 1.029 / fwhm
    radii = scale * np.hypot(*(np.indices(shape) - np.reshape([y, x], (2, 1, 1)))) + 1e-9
    return flux * scale**2 / np.pi * (special.j1(radii) / radii) ** 2


def pulls(table, true, name="point_flux"):
    return np.array((table[name] - true) / table[f"{name}_error"])


def test_close_pairs_get_the_fluxes_and_errors_of_least_squares():
    places = np.array([(30, 30), (33.2, 31), (90.4, 40), (90, 44.5), (60.5, 95.3)])
    design = np.array([stars(SHAPE, [(*place, 1)], WIDTH).ravel() for place in places])
    image = (np.array([300, 90, 60, 200, 0]) @ design).reshape(SHAPE) + noise(SHAPE, 1)
    covariance = np.linalg.inv(design @ design.T)
    table = photometry(image + 500, places, radius=6, psf=STAR)
    assert np.array(table["point_flux"]) == pytest.approx(
        covariance @ design @ image.ravel(), abs=0.3 * LIMIT
    )
    assert np.array(table["point_flux_error"]) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.15)
    assert (table["flag"] & BLENDED).tolist() == [BLENDED] * 4 + [0]
    assert table["fwhm"].mask.tolist() == [False] * 4 + [True]


def test_a_wrong_place_and_an_unlisted_neighbour_do_not_bias_a_flux():
    image = field((40, 40, 3000), (90, 90, 2000), (93.5, 91.5, 1500))
    table = photometry(image, [(41.2, 39), (90, 90), (300, 10)], radius=6, psf=STAR)
    assert np.abs(pulls(table[:2], [3000, 2000])).max() < 3
    assert table["point_x"][0] == pytest.approx(40, abs=0.03)
    assert table["flag"].tolist() == [0, BLENDED, 4]
    assert table["point_flux"].mask.tolist() == [False, False, True] and not table["resolved"].any()


def test_errors_hold_in_correlated_noise():
    shape = 200, 200
    image = 3 * ndimage.gaussian_filter(noise(shape, 1), 1) + 40 * ndimage.gaussian_filter(
        noise(shape, 1, 2), 6
    )
    places = np.mgrid[15:190:16, 15:190:16].reshape(2, -1).T
    assert np.std(pulls(photometry(image, places, radius=4, psf=STAR), 0)) == pytest.approx(1, abs=0.2)


def test_sizes_and_their_limits():
    sizes = np.array([0, 3, 12])
    image = noise(SHAPE, 1)
    places = [(25, 25), (100, 25), (64, 90)]
    for place, size in zip(places, sizes, strict=True):
        image += stars(SHAPE, [(*place, 2e4)], np.hypot(WIDTH, size / FWHM_OF_SIGMA))
    table = photometry(
        CCDData(image, wcs=sky_wcs(SHAPE, arcsec=0.5), unit="Jy/pix"), places, radius=6, psf=STAR
    )
    assert table["resolved"].tolist() == [False, True, True]
    assert np.abs(pulls(table, sizes, "fwhm"))[1:].max() < 3 and table["fwhm_error"][1:].max() < 0.1
    assert table["fwhm_arcsec"][1] == pytest.approx(1.5, rel=0.01)
    assert table["fwhm_limit"].mask.tolist() == [False, True, True] and table["fwhm_limit"][0] < 0.8
    assert table["axis_ratio"].mask.all() and table["point_flux"].unit == u.Jy


@pytest.mark.parametrize(
    ("wcs", "angle"), [(None, 120), (sky_wcs(SHAPE), 120), (sky_wcs(SHAPE, angle=90), 30)]
)
def test_an_ellipse_has_its_ratio_and_its_angle_east_of_north(wcs, angle):
    y, x = np.indices(SHAPE) - 64
    along, across = x * np.cos(np.pi / 6) + y / 2, y * np.cos(np.pi / 6) - x / 2
    image = 200 * np.exp(-(along**2 / (WIDTH**2 + 9) + across**2 / (WIDTH**2 + 2.25)) / 2) + noise(SHAPE, 1)
    (row,) = photometry(CCDData(image, wcs=wcs, unit="Jy/pix"), [(64, 64)], radius=8, psf=STAR)
    assert row["axis_ratio"] == pytest.approx(0.5, abs=0.02)
    assert row["position_angle"] == pytest.approx(angle, abs=1)


def test_the_uncertainty_of_the_psf_keeps_a_wider_star_unresolved():
    image = field((64, 64, 1e5), width=1.04 * WIDTH)
    assert photometry(image, [(64, 64)], radius=6, psf=STAR)["resolved"][0]
    table = photometry(image, [(64, 64)], radius=6, psf=STAR, psf_error=0.04)
    assert not table["resolved"][0]
    assert table["point_flux"][0] == pytest.approx(1e5, rel=0.01) and table["point_flux_error"][0] > 1e3


def test_a_star_that_is_barely_resolved_keeps_its_flux():
    (row,) = photometry(
        stars(SHAPE, [(64, 64, 200)], 1.09 * WIDTH) + 0.8 * noise(SHAPE, 1, 3), radius=5, psf=STAR
    )
    assert row["resolved"] and row["point_flux"] > 160 and row["point_flux_error"] < 1.5 * LIMIT


def test_the_noise_of_a_faint_psf_does_not_resolve_a_bright_star():
    image = airy(64, 64, 1e5) + noise(SHAPE, 1)
    for seed in range(2, 6):
        table = photometry(image, radius=6, psf=airy(60.4, 66, 600) + noise(SHAPE, 1, seed))
        assert table["resolved"].tolist() == [False] and abs(pulls(table, 1e5)) < 3


@pytest.mark.parametrize("host", [3.5, 8])
def test_a_nucleus_is_told_from_its_host(host):
    image = field((64, 64, 5000)) + stars(SHAPE, [(64, 64, 3e4)], host)
    (row,) = photometry(image, [(64, 64)], radius=30, annulus=(40, 55), psf=STAR)
    assert row["point_flux"] == pytest.approx(5000, rel=0.05)
    assert row["extended_flux"] == pytest.approx(3e4, rel=0.02)


def test_a_companion_is_found_on_the_rings_of_a_star():
    image = airy(60, 64, 1.5e6) + airy(79, 70, 500) + noise(SHAPE, 1)
    assert len(photometry(image, radius=6)) == 1
    table = photometry(image, radius=6, psf=airy(64, 64, shape=(129, 129)))
    assert np.array(table["point_flux"]) == pytest.approx([1.5e6, 500], rel=0.06)
    assert table["flag"][1] & BLENDED


def test_rings_are_neither_companions_nor_blends():
    image = airy(60, 64, 1.5e6) + noise(SHAPE, 1)
    assert photometry(image, radius=[6, 12, 20])["flag"].tolist() == [0] * 3
    assert len(photometry(image, radius=6, psf_fwhm=4)) == 1


def test_a_blend_is_flagged_without_a_psf():
    image = field((40, 40, 3000), (51, 40, 1000), (90, 90, 2000), (92, 90, 2000))
    table = photometry(image, [(40, 40), (90, 90), (92, 90)], radius=[4, 10])
    assert table["flag"].tolist() == [0] + [BLENDED] * 5


def test_all_beams_are_fitted_also_where_they_cross():
    throw = 30, 0
    places = np.array([(35, 40), (65, 40), (95, 40.5), (64, 95)])
    beams = [[(x + k * throw[0], y, weight) for k, weight in ((0, 2), (1, -1), (-1, -1))] for x, y in places]
    design = np.array([stars(SHAPE, each, WIDTH).ravel() for each in beams])
    frame = np.array([60, 12, 40, 30]) @ design + noise(SHAPE, 1).ravel()
    covariance = np.linalg.inv(design @ design.T)
    limits = np.sqrt(covariance.diagonal())
    table = photometry(reconstruct(frame.reshape(SHAPE), throw), places, radius=5, psf=STAR)
    assert np.abs((table["point_flux"] - covariance @ design @ frame) / limits).max() < 0.6
    assert np.array(table["point_flux_error"]) == pytest.approx(limits, rel=0.2)


def test_a_wide_psf_is_fitted_in_bins():
    shape, width = (300, 300), 8.0
    image = stars(shape, [(80.3, 90.6, 1e5)], width) + stars(shape, [(210, 200, 2e5)], 10) + noise(shape, 1)
    table = photometry(image, [(81, 90), (210, 200)], radius=20, psf=stars((91, 91), [(45, 45, 1)], width))
    assert table["point_flux"][0] == pytest.approx(1e5, rel=0.005)
    assert table["extended_flux"][0] == pytest.approx(0, abs=1e3)
    assert table["point_x"][0] == pytest.approx(80.3, abs=0.05)
    assert table["fwhm"][1] == pytest.approx(6 * FWHM_OF_SIGMA, rel=0.01)


def test_the_tiles_do_not_show(monkeypatch):
    sources = [(62.5, 30, 900), (66, 31, 500), (64, 64, 4000), (20, 100, 50)]
    places = [source[:2] for source in sources]
    whole = photometry(field(*sources), places, radius=5, psf=STAR)
    monkeypatch.setattr(tile, "_TILE", 64)
    parts = photometry(field(*sources), places, radius=5, psf=STAR)
    assert np.abs(pulls(parts, whole["point_flux"])).max() < 0.3


def test_images_without_noise_sources_or_room_are_measured():
    (row,) = photometry(stars(SHAPE, [(60.3, 70.6, 100)], WIDTH), [(60, 70)], radius=6, psf=STAR)
    assert row["point_flux"] == pytest.approx(100, rel=1e-3) and not row["resolved"]
    assert not len(photometry(noise(SHAPE, 1), radius=6, psf=STAR)["point_flux"])
    small = field((8, 1, 2000))[:14, :16]
    table = photometry(small, [(8, 1), (8, 1)], radius=3, psf=STAR)
    assert table["point_flux"].tolist() == pytest.approx([2000, 2000], rel=0.03)


def test_a_standard_serves_as_the_psf_and_sets_the_scale(tmp_path):
    standard = write_frame(tmp_path / "standard.fits", airy(64, 64, 1e5) + noise(SHAPE, 1, 5))
    image = airy(50, 70, 2e4) + noise(SHAPE, 1)
    (row,) = photometry(image, [(50, 70)], radius=6, standard=standard, standard_flux=10)
    assert row["point_flux"] == pytest.approx(2, rel=0.005)
    assert row["extended_flux"] == pytest.approx(0, abs=0.02)


def test_a_standard_that_is_too_faint_for_a_psf_still_calibrates(tmp_path, chopnod):
    standard = write_frame(tmp_path / "standard.fits", field((64, 64, 250), seed=5))
    image = write_frame(tmp_path / "image.fits", field((50, 70, 2000)))
    status, _, said = chopnod(
        "photometry", image, "--radius=5", "--standard", standard, "-o", tmp_path / "a.ecsv"
    )
    assert status == 0 and "no point fluxes" in said
    assert "point_flux" not in Table.read(tmp_path / "a.ecsv").colnames
    with pytest.raises(InputError, match="shows no star"):
        photometry(image, radius=5, psf=standard)


@pytest.mark.parametrize("ending", ["ecsv", "csv", "fits", "vot"])
def test_the_command_gives_each_image_its_psf(tmp_path, chopnod, ending):
    words = []
    for width in 1.4, 2.2:
        words.append(
            write_frame(tmp_path / f"{width}.fits", field((50, 70, 5000), width=width), BUNIT="Jy/pixel")
        )
        fits.writeto(tmp_path / f"star{width}.fits", stars((31, 31), [(15, 15, 1)], width))
        words.append(f"--psf={tmp_path}/star{width}.fits")
    output = tmp_path / f"fluxes.{ending}"
    assert chopnod("photometry", *words[::2], *words[1::2], "--radius=5,7", "-o", output)[0] == 0
    table = Table.read(output)
    assert np.array(table["point_flux"]) == pytest.approx([5000] * 4, rel=0.01)
    assert np.array(table["psf_fwhm"][::2]) == pytest.approx(FWHM_OF_SIGMA * np.array([1.4, 2.2]), rel=0.01)


def test_a_star_is_never_replaced_by_the_table(tmp_path, chopnod):
    image, star = (
        write_frame(tmp_path / name, field((50, 70, 5000))) for name in ("image.fits", "star.fits")
    )
    assert chopnod("photometry", image, "--radius=5", "--psf", star, "-o", star, "--overwrite")[0] == 2


def test_workers_give_the_same_table(tmp_path, client):
    images = [
        write_frame(tmp_path / f"{k}.fits", field((50, 70, 900), (54, 70, 500), seed=k)) for k in (1, 2)
    ]
    for given in images, images[0]:
        here, there = (
            photometry(given, [(50, 70)], radius=5, psf=STAR, client=each) for each in (None, client)
        )
        assert here["point_flux"].tolist() == there["point_flux"].tolist()


def test_a_survey_s_catalogue_takes_a_psf(tmp_path, chopnod):
    (tmp_path / "frames").mkdir()
    frame = stars((64, 96), [(48, 30, 2000), (72, 30, -1000), (24, 30, -1000)], WIDTH) + noise((64, 96), 1)
    write_frame(tmp_path / "frames" / "a.fits", frame, (24, 0))
    flags = "survey", tmp_path / "frames", "-o", tmp_path / "out", "--catalogue", "--radius=5"
    assert chopnod(*flags, "--psf", tmp_path / "missing.fits")[0] == 2
    assert chopnod(*flags, f"--psf-fwhm={WIDTH * FWHM_OF_SIGMA}")[0] == 0
    (table,) = map(Table.read, (tmp_path / "out").glob("*.ecsv"))
    assert table["point_flux"][0] == pytest.approx(1000, rel=0.02)
