"""Each celestial system is right or refused. Astropy's frames, named outright, are the judge."""

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, ICRS, BarycentricMeanEcliptic, Galactic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from scenes import chopped, photometry, sky_wcs, stars, write_frame

from chopnod_dask import InputError, inspect, reconstruct
from chopnod_dask.frames.mosaic import read_grid
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.io.headers import Keywords
from chopnod_dask.io.wcs import build_wcs, with_origin_at
from chopnod_dask.options.reading import ReadOptions

STAR = SkyCoord(83.8, -5.4, unit="deg")
FRAME = chopped(stars((48, 48), [(20, 26, 50)], 2), (12, 3))
SYSTEMS = {
    "icrs": (("RA--", "DEC-"), ICRS(), {}),
    "fk5": (("RA--", "DEC-"), FK5(equinox="J1975"), {"RADESYS": "FK5", "EQUINOX": 1975}),
    "fk4": (("RA--", "DEC-"), FK4(), {"EQUINOX": 1950}),
    "galactic": (("GLON", "GLAT"), Galactic(), {"RADESYS": "FK5", "EQUINOX": 2000}),
    "ecliptic": (("ELON", "ELAT"), BarycentricMeanEcliptic(), {}),
    "of date": (("ELON", "ELAT"), BarycentricMeanEcliptic(equinox="J2025"), {"EQUINOX": 2025}),
}


def cards(system, angle=0.0, projection="TAN", swapped=False):
    """Pixels of 1″, with STAR on the pixel (20, 26)."""
    axes, frame, more = SYSTEMS[system]
    place, order = STAR.transform_to(frame).spherical, -1 if swapped else 1
    cos, sin = np.cos(np.radians(angle)) / 3600, np.sin(np.radians(angle)) / 3600
    header = {"CRPIX1": 21, "CRPIX2": 27, "CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos, **more}
    for k, axis, value in zip((1, 2)[::order], axes, (place.lon.deg, place.lat.deg), strict=True):
        header |= {f"CTYPE{k}": f"{axis}-{projection}", f"CRVAL{k}": value}
    return header


def position(header, system, x, y):
    wcs = WCS(fits.Header(header), fix=False)
    world = wcs.all_pix2world(x, y, 0)
    return SkyCoord(world[wcs.wcs.lng], world[wcs.wcs.lat], unit="deg", frame=SYSTEMS[system][1])


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("projection", ["TAN", "CAR", "AIT"])
@pytest.mark.parametrize("system", ["ecliptic", "of date"])
def test_an_ecliptic_wcs_keeps_every_pixel_in_its_place(system, projection, swapped):
    header, x, y = cards(system, 25, projection, swapped), np.array([0, 9e3, -4e4]), np.array([0, 3e4, 50])
    found = build_wcs(Keywords(header), "a").pixel_to_world(x, y)
    assert found.separation(position(header, system, x, y).icrs).arcsec.max() < 1e-4


@pytest.mark.parametrize(
    ("first", "second", "angle"),
    [(name, name, 30) for name in SYSTEMS] + [("ecliptic", "galactic", 0), ("icrs", "ecliptic", 0)],
)
def test_a_mosaic_has_the_star_in_its_place(tmp_path, first, second, angle):
    headers = cards(first), cards(second, angle, swapped=angle == 0)
    files = [str(write_frame(tmp_path / f"{k}.fits", FRAME, (12, 3), **headers[k])) for k in (0, 1)]
    observation = load_observation(files, ReadOptions(register=False), tmp_path)
    x, y = WCS(observation.header, fix=False).world_to_pixel(STAR)
    for frame in observation.frames:
        image = np.nan_to_num(frame.read(frame.box))
        own = x - frame.box.left, y - frame.box.top
        assert photometry(np.maximum(image, 0), *own)[1:] == pytest.approx(own, abs=0.02)


@pytest.mark.parametrize("projection", ["TAN", "CAR"])
@pytest.mark.parametrize("system", ["icrs", "galactic", "ecliptic"])
def test_a_throw_on_the_sky_is_east_of_celestial_north(system, projection):
    header = cards(system, 25, projection)
    if projection == "CAR":
        # The reference point lies on the equator, 60° away.
        header |= {"CRVAL2": 0.0, "CRPIX2": -216_000, "CD1_2": 0.0, "CD2_1": 0.0, "CD2_2": 1 / 3600}
    dx, dy = inspect(fits.PrimaryHDU(FRAME, fits.Header(header)), throw_arcsec=(10, 50))[0]["throw"]
    start, end = (position(header, system, 24 + k * dx, 24 + k * dy).icrs for k in (0, 1))
    assert (start.separation(end).arcsec, start.position_angle(end).deg) == pytest.approx((10, 50), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"CTYPE1": "SLON-TAN", "CTYPE2": "SLAT-TAN"}, "not equatorial, galactic or ecliptic"),
        ({"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN"}, "not equatorial, galactic or ecliptic"),
        ({"CTYPE1": "ELON-TAN", "CTYPE2": "ELAT-TAN", "EQUINOX": 1950}, "system FK4"),
        ({"RADESYS": "GAPPT"}, "system GAPPT"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "its WCS is invalid"),
    ],
)
def test_other_systems_are_carried_to_the_output_but_never_used(tmp_path, changes, cause):
    odd = write_frame(tmp_path / "odd.fits", FRAME, (12, 3), **cards("icrs") | changes)
    plain = write_frame(tmp_path / "plain.fits", FRAME, (12, 3), **cards("icrs", 30))
    for frame, grid in (odd, plain), (plain, odd):
        with pytest.raises(InputError, match=rf"odd\.fits: .*{cause}"):
            reconstruct(frame, grid=grid)
    ccd = reconstruct(odd, method="cg", iterations=1).to_ccddata()
    assert (ccd.wcs, ccd.meta["CTYPE1"]) == (None, fits.getval(odd, "CTYPE1"))


def test_cards_about_the_old_pixels_are_dropped_on_a_new_grid(tmp_path):
    more = {
        "PIXSCAL": 1.0,
        "PIXAR_SR": 2e-11,
        "DATASEC": "[1:48,1:48]",
        "LTV1": 5,
        "FILTER": "N",
        "AIRMASS": 1.2,
    }
    frame = write_frame(tmp_path / "a.fits", FRAME, (12, 3), **cards("icrs"), **more)
    grid = write_frame(tmp_path / "grid.fits", np.zeros((30, 30)), **sky_wcs((30, 30), arcsec=2).to_header())
    same, regridded = (
        load_observation([frame], ReadOptions(grid=on), tmp_path).header for on in (None, grid)
    )
    assert more.keys() <= set(same)
    assert more.keys() & set(regridded) == {"FILTER", "AIRMASS"}


@pytest.mark.parametrize("kind", [Keywords, fits.Header])
def test_shifting_leaves_the_original_and_keeps_the_sky_in_place(kind):
    before = kind(cards("icrs", 25))
    after = with_origin_at(before, 7, -3)
    assert position(after, "icrs", 13, 29).separation(STAR).arcsec < 1e-6
    assert (after["LTV1"], after["LTV2"], before["CRPIX1"]) == (-7, 3, 21)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_grid_as_text_in_any_encoding(tmp_path, encoding):
    header = {"NAXIS1": 30, "NAXIS2": 20, **cards("icrs")}
    text = "".join(f"{key} = {value} / in °\r\n" for key, value in header.items())
    (tmp_path / "grid.hdr").write_bytes(text.encode(encoding))
    assert read_grid(tmp_path / "grid.hdr") == (Keywords(cards("icrs")), (20, 30))


def test_a_grid_with_a_decimal_comma_is_refused(tmp_path):
    header = {"NAXIS1": 30, "NAXIS2": 20, **cards("icrs"), "CRVAL1": "83,8"}
    (tmp_path / "grid.hdr").write_text("".join(f"{key} = {value}\n" for key, value in header.items()))
    with pytest.raises(InputError, match=r"grid\.hdr: .*CRVAL1 is '83,8', not a number"):
        read_grid(tmp_path / "grid.hdr")
