"""What a newcomer types by mistake or by habit, and what the messages then say."""

import dask
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scenes import noise, sky_wcs, stars, write_frame

from chopnod_dask import ChopNodWarning, InputError, photometry
from chopnod_dask.api.arguments import runner_for
from chopnod_dask.api.keywords import in_keywords

SHAPE = 65, 65
WCS = sky_wcs(SHAPE, (82.5, -5.5))
"""Its middle is at 05:30:00, -05:30:00."""


@pytest.fixture
def image(tmp_path):
    pixels = stars(SHAPE, [(32, 32, 500)]) + noise(SHAPE, 0.05)
    return write_frame(tmp_path / "image.fits", pixels, BUNIT="Jy/pixel", **WCS.to_header())


@pytest.mark.parametrize(
    "text", ["ra [h],dec\n5.5,-5.5", "RA (hours) Dec\n5.5 -5.5", "ra,dec\nh,deg\n5.5,-5.5"]
)
def test_decimal_hours_are_read_where_the_unit_says_so(image, tmp_path, text):
    (tmp_path / "places.txt").write_text(text)
    for places in tmp_path / "places.txt", Table([[5.5], [-5.5]], names=["ra", "dec"], units=["h", "deg"]):
        (row,) = photometry(image, places, radius=4)
        assert (row["x"], row["y"]) == pytest.approx((32, 32), abs=1e-3)


def test_places_that_all_miss_the_image_give_a_warning(image):
    places = Table([[5.5, 82.5], [-5.5, -5.5]], names=["ra", "dec"])
    with pytest.warns(ChopNodWarning) as caught:
        photometry(image, places[:1], radius=4)
    assert [each.message.problem.code for each in caught] == ["positions-off-images"]
    assert photometry(image, places, radius=4)["flag"].tolist() == [4, 0]


@pytest.mark.parametrize(
    ("row", "remedy", "mended"),
    [
        ("A 05 30 00 -05 30 00", "with colons", "A 05:30:00 -05:30:00"),
        ("82.5 -5.5", 'write ""', '"" 82.5 -5.5'),
    ],
)
def test_the_remedy_for_columns_between_spaces_works(image, tmp_path, row, remedy, mended):
    places = tmp_path / "places.txt"
    places.write_text(f"name ra dec\n{row}\n")
    with pytest.raises(InputError, match=remedy):
        photometry(image, places, radius=4)
    places.write_text(f"name ra dec\n{mended}\n")
    assert photometry(image, places, radius=4)["x"][0] == pytest.approx(32, abs=1e-3)


def test_the_psfs_star_may_be_given_in_sexagesimal(chopnod, image, tmp_path):
    expected = photometry(image, [(32, 32)], radius=4, psf_xy=(32, 32), psf_error=0)["point_flux"]
    table = photometry(image, [(32, 32)], radius=4, psf_radec=("05:30:00", "-05:30:00"), psf_error=0)
    assert np.allclose(table["point_flux"], expected)
    command = "photometry", image, "--radius", 4, "-o", tmp_path / "fluxes.fits", "--psf-radec"
    for bad in "05:30:00,-95:00:00", "nan,3", "east,west":
        status, _, err = chopnod(*command, bad)
        assert status == 2 and "--psf-radec" in err
    assert chopnod(*command, "05:30:00,-05:30:00")[0] == 0
    assert fits.getdata(tmp_path / "fluxes.fits")["point_flux"] == pytest.approx(expected.value, rel=1e-3)


def test_a_flags_number_becomes_its_keywords_value():
    assert in_keywords("give --background 0; or --tau 0.5.") == "give `background=0`; or `tau=0.5`."
    assert in_keywords("give --throw 12,5") == "give `throw` 12,5"


@pytest.mark.parametrize("threads", [1, 3])
def test_the_library_takes_as_many_threads_as_dask_is_set_to(threads):
    with dask.config.set(num_workers=threads):
        assert runner_for(None).slots == threads


def test_an_empty_cell_of_a_manifest_is_not_called_an_empty_file(chopnod, image, tmp_path):
    (tmp_path / "fields.csv").write_text("field,file\nA,image.fits\ntotal,\n")
    _, out, err = chopnod("survey", tmp_path / "fields.csv", "-o", tmp_path / "skies", "--dry-run")
    assert "line 3: the cell under file is empty" in out + err
