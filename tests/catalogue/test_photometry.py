import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table
from scenes import chopped, noise, sky_wcs, stars, write_frame
from scipy import ndimage

from chopnod_dask import ChopNodWarning, InputError, photometry, reconstruct, reconstruct_files

SHAPE, THROW, ARCSEC = (96, 112), (21, 8), 0.5
STARS = np.array([(30.3, 25.6, 100), (75, 20, 40), (60.5, 70, 70)])
PLACES, FLUXES = STARS[:, :2], STARS[:, 2]
WCS = sky_wcs(SHAPE, arcsec=ARCSEC, angle=30)
RELEASE = Path(__file__).parents[1] / "promises" / "0.1.0"


def write_field(path, unit="Jy/pixel", factor=1):
    pixels = factor * (chopped(stars(SHAPE, STARS), THROW) + noise(SHAPE, 0.02))
    return write_frame(path, pixels, THROW, BUNIT=unit, **WCS.to_header())


@pytest.fixture(scope="module")
def frame(tmp_path_factory):
    return write_field(tmp_path_factory.mktemp("photometry") / "frame.fits")


@pytest.fixture(scope="module")
def sky(frame):
    return reconstruct_files(frame, frame.with_name("sky.fits")).output


def edited(sky, folder, **cards):
    """A copy with these cards; None removes one."""
    with fits.open(sky) as hdus:
        for key, value in cards.items():
            hdus[0].header[key] = value
            if value is None:
                del hdus[0].header[key]
        hdus.writeto(folder / "edited.fits")
    return folder / "edited.fits"


@pytest.mark.parametrize(
    ("cards", "factor", "unit"),
    [
        ({"BUNIT": "Jy/pixel"}, 1, "Jy"),
        ({"BUNIT": "MJy/sr"}, 1e6 * np.radians(ARCSEC / 3600) ** 2, "Jy"),
        ({"BUNIT": "mJy/sr"}, 1e-3 * np.radians(ARCSEC / 3600) ** 2, "Jy"),
        ({"BUNIT": "mJy/arcsec2"}, 1e-3 * ARCSEC**2, "Jy"),
        ({"BUNIT": "JY/BEAM", "BMAJ": 3 / 3600, "BMIN": 2 / 3600}, ARCSEC**2 / (1.1331 * 3 * 2), "Jy"),
        ({"BUNIT": "Jy/beam"}, 1, "Jy pix / beam"),
        ({"BUNIT": None}, 1, None),
    ],
)
def test_known_fluxes_in_each_unit(sky, tmp_path, cards, factor, unit):
    table = photometry(edited(sky, tmp_path, **cards), PLACES, radius=6)
    assert table["flux"].unit == unit
    assert table["flux"].value == pytest.approx(factor * FLUXES, rel=0.015, abs=0)
    assert np.all(table["flux_error"] < 0.02 * table["flux"])


def test_rows_keep_their_order_and_get_their_flags(sky):
    places = [(500, 5), PLACES[2], (1, 50), PLACES[0] + THROW, PLACES[0]]
    table = photometry(sky, places, radius=6)
    assert table["flag"].tolist() == [4, 0, 1, 2, 0]
    assert table["flux"].value == pytest.approx([np.nan, 70, 0, 0, 100], abs=1.5, nan_ok=True)


def test_sky_coordinates_find_the_same_pixels(sky):
    table = photometry(sky, WCS.pixel_to_world(*PLACES.T).galactic, radius=6, annulus="none")
    assert np.column_stack([table["x"], table["y"]]) == pytest.approx(PLACES, abs=1e-3)
    assert table["flux"].value == pytest.approx(FLUXES, rel=0.03)
    assert photometry(sky, Table({"ra": [263.8], "dec": [5.4]}), radius=6)["flag"].tolist() == [4]


@pytest.mark.parametrize("axes", [(None, None), ("SLON-TAN", "SLAT-TAN")])
def test_pixels_need_no_wcs_but_sky_coordinates_do(sky, tmp_path, axes):
    plain = edited(sky, tmp_path, CTYPE1=axes[0], CTYPE2=axes[1])
    assert "ra" not in photometry(plain, PLACES, radius=6).colnames
    with pytest.raises(InputError, match="celestial WCS"):
        photometry(plain, WCS.pixel_to_world(5, 5), radius=6)


def test_the_stars_are_found_and_nothing_else(sky):
    table = photometry(sky, radius=5)
    assert np.column_stack([table["x"], table["y"]]) == pytest.approx(PLACES[[1, 0, 2]], abs=0.3)


def test_an_aperture_as_large_as_the_image_is_flagged(sky):
    assert photometry(sky, PLACES[:1], radius=60)["flag"][0] & 1


@pytest.mark.filterwarnings("ignore:.*no better than an empty sky")
def test_errors_match_the_true_scatter_in_correlated_noise():
    shape, deviations = (256, 256), []
    places = np.mgrid[40:220:29, 30:230:28].reshape(2, -1).T
    sources = stars(shape, [(x, y, 30) for x, y in places[::3]])
    for seed in 1, 2:
        rough = ndimage.gaussian_filter(noise(shape, 0.6, seed), 1.2) + noise(shape, 0.05, seed + 10)
        rough += ndimage.gaussian_filter(noise(shape, 20, seed + 20), 20)
        table = photometry(reconstruct(chopped(sources, (37, -9)) + rough, (37, -9)), places, radius=5)
        deviations += list(
            (table["flux"] - 30 * 0.992 * (np.arange(len(places)) % 3 == 0)) / table["flux_error"]
        )
    assert 0.75 < np.std(deviations) < 1.3
    assert abs(np.mean(deviations)) < 0.5


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits"])
def test_the_command_writes_each_format(chopnod, sky, tmp_path, fitsverify, suffix):
    (listed := tmp_path / "stars.csv").write_text("name,x,y\n=β Pic,75,20\n#2,-99,0\n", encoding="utf-8")
    output = tmp_path / f"fluxes{suffix}"
    status, said, _ = chopnod("photometry", sky, "--positions", listed, "--radius", 6, "-o", output)
    assert (status, said) == (0, f"wrote {output}: 2 sources, 1 flagged\n")
    table = Table.read(output)
    assert (table["flux"][0], table["name"][1]) == (pytest.approx(40, rel=0.015), "#2")
    assert table["name"][0] == {".ecsv": "=β Pic", ".csv": "'=β Pic", ".fits": r"=\u03b2 Pic"}[suffix]
    if suffix == ".csv":
        assert table["flux_unit"][0] == "Jy"
    else:
        assert (table["flux"].unit, table.meta["CNFORMAT"], table.meta["ANNULOUT"]) == (u.Jy, 1, 15)
    if suffix == ".fits":
        fitsverify(output)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits", ".vot"])
@pytest.mark.parametrize(
    ("unit", "one"),
    [("Me/s", "1e6 electron/s"), ("DN/s", "DN/s"), ("2.5 Jy/pix", "2.5 Jy"), ("widgets", None)],
)
def test_an_unusual_unit_is_written(chopnod, sky, tmp_path, unit, one, suffix):
    output = tmp_path / f"fluxes{suffix}"
    assert chopnod("photometry", edited(sky, tmp_path, BUNIT=unit), "--radius", 6, "-o", output)[0] == 0
    table = Table.read(output)
    written = str(table["flux_unit"][0] if suffix == ".csv" else table["flux"].unit)
    if one is None:
        assert "widgets" in written
    else:
        assert u.Unit(written).to(one, table["flux"].max()) == pytest.approx(100, rel=0.015)


@pytest.mark.parametrize("suffix", [".ecsv", ".csv", ".fits", ".vot"])
def test_a_catalogue_serves_as_positions(chopnod, sky, tmp_path, suffix):
    output = tmp_path / f"fluxes{suffix}"
    assert chopnod("photometry", sky, "--radius", "4,6", "-o", output)[0] == 0
    again = photometry(sky, output, radius=6)
    assert again["name"].tolist() == Table.read(output)["name"][::2].tolist()
    assert again["flux"].value == pytest.approx(FLUXES[[1, 0, 2]], rel=0.015)


def test_what_the_frames_reports_doubt_is_flagged(sky, tmp_path):
    def flags(**report):
        with fits.open(sky) as hdus:
            inputs = Table(hdus["INPUTS"].data)
            inputs["REPORT"], inputs["CHOPDX"], inputs["CHOPDY"] = [json.dumps(report)], np.nan, np.nan
            del inputs["MODEL"]  # It has the beams too.
            hdus["INPUTS"] = fits.BinTableHDU(inputs, name="INPUTS")
            hdus.writeto(tmp_path / "doubted.fits", overwrite=True)
        return photometry(tmp_path / "doubted.fits", [*PLACES, PLACES[0] + THROW], radius=6)["flag"].tolist()

    assert flags(saturated=[[82, 20, 2], [60, 81, 3]]) == [0, 16, 0, 0]
    # No negative beam could hide in a sky that is empty but for these stars.
    assert flags(throw_missing=True) == [0] * 4


def test_a_faint_neighbours_beam_is_no_reason_for_a_flag():
    frame = chopped(stars(SHAPE, [(30, 40, 5), (51, 48, 100)]), THROW) + noise(SHAPE, 0.02)
    table = photometry(reconstruct(frame, THROW), [(30, 40), (51, 48)], radius=6)
    assert table["flag"].tolist() == [2, 0]


def test_a_frame_that_was_not_reconstructed_is_refused(frame):
    with pytest.raises(InputError, match="is a chopped frame"):
        photometry(frame, PLACES, radius=6)


def test_a_standard_stars_frame_turns_counts_into_jansky(sky, tmp_path):
    star = chopped(stars(SHAPE, [(55, 48, 800)]), THROW) + noise(SHAPE, 0.02, 5)
    standard = write_frame(tmp_path / "star.fits", star, THROW, BUNIT="adu")
    counts = edited(sky, tmp_path, BUNIT="adu")
    # This radius holds 0.69 of a star.
    options = {"radius": 2.5, "annulus": (8, 12), "standard": standard}
    table = photometry(counts, PLACES, standard_flux=4000 * u.mJy, **options)
    assert table["flux"].quantity.to_value(u.Jy) == pytest.approx(FLUXES * 4 / 800, rel=0.02)
    assert table["aperture_correction"].value == pytest.approx(1 / 0.69, rel=0.02)
    assert np.all((table["calibration_error"] > 0) & (table["calibration_error"] < 0.01 * table["flux"]))


def test_zarr_gives_what_fits_gives(frame, sky, tmp_path):
    store = reconstruct_files(frame, tmp_path / "sky.zarr").output
    ours, theirs = (photometry(each, PLACES, radius=6).as_array().tolist() for each in (sky, store))
    assert ours == theirs


def test_a_sky_of_the_papers_methods_is_measured(frame):
    result = reconstruct(frame, method="cg", median=0)
    table = photometry(result, PLACES, radius=6)
    assert table["flux"].value == pytest.approx(FLUXES, rel=0.015)
    assert np.all(table["flux_error"] > 0)


@pytest.mark.parametrize("name", ["sky.fits", "sky.zarr"])
def test_outputs_of_the_first_release_are_measured(name):
    # Both are of one sky, whose peak the median filter of cg has cut in the second.
    image = fits.getdata(RELEASE / "sky.fits")
    y, x = np.unravel_index(image.argmax(), image.shape)
    table = photometry(RELEASE / name, [(x, y)], radius=0.5, annulus="none")
    assert table["flux"][0] == pytest.approx(np.pi / 4 * image.max(), rel=0.01)


def test_a_survey_has_one_catalogue_whatever_its_fields_units(chopnod, tmp_path):
    (night := tmp_path / "night").mkdir()
    write_field(night / "a.fits")
    write_field(night / "b.fits", "mJy/pixel", 1000)
    write_frame(night / "empty.fits", noise(SHAPE, 0.02), THROW, BUNIT="Jy/pixel")
    (night / "broken.fits").write_text("not FITS")
    command = "survey", night, "-o", tmp_path / "skies", "--catalogue", "--radius", 6
    status, _, errors = chopnod(*command)
    table = Table.read(tmp_path / "skies" / "survey-catalogue.ecsv")
    assert status == 1
    assert "1 of 4 fields are not done" in errors
    assert table["field"].tolist() == ["a"] * 3 + ["b"] * 3
    assert table["flux"].quantity.to_value(u.Jy) == pytest.approx([40, 100, 70] * 2, rel=0.015)

    write_field(night / "c.fits", "adu")
    assert "flux_unit gives each row's" in chopnod(*command)[2]
    with pytest.warns(ChopNodWarning):
        table = photometry(tmp_path / "skies", [PLACES[0], (-99, 0)], radius=6)
    assert table["flux_unit"].tolist() == ["Jy", "mJy", "adu", "Jy"]
    assert table["flux"][:3].tolist() == pytest.approx([100, 1e5, 100], rel=0.015)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("sky.fits -o new.ecsv", "needs --radius"),
        ("sky.fits -o new.ecsv --radius 0", "--radius"),
        ("sky.fits -o new.ecsv --radius 5 --annulus 3,9", "--annulus must start"),
        ("sky.fits -o new.txt --radius 5", "must end in"),
        ("sky.fits -o new.ecsv --radius 5 --radius-arcsec 2", "only one of them"),
        ("sky.fits -o new.ecsv --radius 4,nan", "positive numbers"),
        ("sky.fits -o new.ecsv --radius-arcsec 0.1", "sky.fits: --radius-arcsec comes to 0.2"),
        ("sky.fits -o new.ecsv --radius-arcsec 3 --annulus 5,9", "sky.fits: --annulus must start"),
        ("sky.fits -o new.ecsv --radius 5 --wavelength 10,20", "one --wavelength for each image"),
        ("sky.fits -o new.ecsv --radius 5 --standard-flux 3", "one --standard-flux for each"),
        ("sky.fits -o new.ecsv --radius 5 --plot frame.fits", "must end in .png"),
        ("sky.fits stars.csv -o new.ecsv --radius 5 --plot", "stars.csv: is not a FITS file"),
        ("sky.fits -o new.ecsv --regions stars.csv", "stars.csv: cannot be read as DS9 regions"),
        ("sky.fits -o new.ecsv --regions stars.csv --radius 5", "give no radius"),
        ("edited.fits -o new.ecsv --radius 5", "newer release"),
        ("absent.fits -o new.ecsv --radius 5", "absent.fits"),
        ("folder -o new.ecsv --radius 5", "folder"),
        ("sky.fits -o new.ecsv --radius 5 --positions absent.csv", "absent.csv"),
        ("sky.fits -o new.ecsv --radius 5 --positions frame.fits", "frame.fits"),
        ("sky.fits -o stars.csv --radius 5", "pass --overwrite"),
        ("sky.fits -o sky.fits --radius 5 --overwrite", "would overwrite the input"),
        ("sky.fits -o stars.csv --radius 5 --positions stars.csv --overwrite", "would overwrite the input"),
        ("skies -o skies/both_sky.fits --radius 5 --overwrite", "would overwrite the input"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(
    chopnod, frame, sky, tmp_path, monkeypatch, arguments, cause
):
    monkeypatch.chdir(tmp_path)
    for path in frame, sky:
        shutil.copy(path, tmp_path)
    shutil.copytree(RELEASE / "skies", "skies")
    edited(sky, tmp_path, CNFORMAT=99)
    Path("folder").mkdir()
    Path("stars.csv").write_text("x,y\n30,25\n")

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = contents()
    status, _, errors = chopnod("photometry", *arguments.split())
    assert status == 2
    assert cause in errors
    assert contents() == before
