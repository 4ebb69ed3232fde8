"""One bad file or field among good ones, which must cost the others nothing."""

import gzip
import json
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scenes import chopped, noise, sky_wcs, stars, write_frame

from chopnod_dask import ChopNodWarning, InputError, inspect, photometry

SHAPE, THROW = (48, 64), (14, 0)
FRAME = chopped(stars(SHAPE, [(32, 24, 60)]), THROW) + noise(SHAPE, 0.05)


@pytest.fixture
def frames(tmp_path):
    """A calibrated frame with a WCS, and one in counts without."""
    folder = tmp_path / "frames"
    folder.mkdir()
    write_frame(folder / "placed.fits", FRAME, THROW, BUNIT="Jy/pixel", **sky_wcs(SHAPE).to_header())
    write_frame(folder / "bare.fits", FRAME, THROW, BUNIT="adu")
    return folder


def spoil(folder):
    """Add files that their headers rule out, and return a word of each one's reason."""
    write_frame(folder / "spectrum.fits", FRAME, THROW, CTYPE1="WAVE")
    write_frame(folder / "output.fits", FRAME, CNFORMAT=1)
    write_frame(folder / "cube.fits", [FRAME, FRAME], THROW)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(FRAME), fits.ImageHDU(FRAME)]).writeto(folder / "two.fits")
    (folder / "text.fits").write_text("no frame")
    return {
        "spectrum": "a spectrum",
        "output": "CNFORMAT",
        "cube": "a cube",
        "two": "several",
        "text": "FITS",
    }


def test_a_field_that_cannot_be_measured_is_left_out_alone(chopnod, frames, tmp_path):
    skies = tmp_path / "skies"
    survey = "survey", frames, "-o", skies, "--threads", 1, "--catalogue"
    status, out, err = chopnod(*survey, "--radius-arcsec", 4)
    assert status == 1 and "2 done" in out
    assert re.search("bare: is left out of the catalogue: .*WCS", err)
    assert Table.read(skies / "survey-catalogue.ecsv")["field"].tolist() == ["placed"]

    with pytest.warns(ChopNodWarning, match="bare: is left out"):
        assert len(photometry(skies, sky_wcs(SHAPE).pixel_to_world(32, 24), radius=4)) == 1
    # An image that was named is still refused, and so is a survey of which nothing can be measured.
    with pytest.raises(InputError, match="WCS"):
        photometry([skies, skies / "bare_sky.fits"], radius_arcsec=4)
    with pytest.raises(InputError, match="logarithmic"):
        photometry(skies, radius=4, unit=["mag", "mag"])

    # A survey has no --unit, so the remedy must name the command that has.
    assert "run photometry with --unit" in chopnod(*survey, "--radius", 4)[2]
    assert photometry(skies, radius=4, unit={"bare": "mJy/pixel"})["flux"].unit


def test_inspect_shows_the_good_frames_and_every_refusal(chopnod, frames):
    reasons = spoil(frames) | {"blank": "no data"}
    write_frame(frames / "blank.fits", np.full(SHAPE, np.nan), THROW)
    files = sorted(frames.iterdir())
    status, out, err = chopnod("inspect", *files, "--json")
    assert status == 2
    assert [each["name"] for each in json.loads(out)] == [
        str(frames / "bare.fits"),
        str(frames / "placed.fits"),
    ]
    assert len(err.splitlines()) == len(reasons)
    assert all(re.search(rf"error: \S*{name}.fits: .*{word}", err) for name, word in reasons.items())
    with pytest.raises(InputError, match="blank"):
        inspect(files)


def test_a_refused_file_keeps_its_place_among_the_throws(chopnod, frames):
    files = frames / "missing.fits", frames / "bare.fits"
    _, out, _ = chopnod("inspect", *files, "--json", "--throw", "5,5", "--throw", "14,0")
    assert [each["throw"] for each in json.loads(out)] == [[14, 0]]


def test_a_dry_run_foresees_what_a_header_rules_out(chopnod, frames, tmp_path):
    (frames / "packed.fits.gz").write_bytes(gzip.compress((frames / "bare.fits").read_bytes()))
    reasons = spoil(frames)
    dry_run = "survey", frames, "-o", tmp_path / "skies", "--dry-run"
    status, out, _ = chopnod(*dry_run)
    assert status == 1 and f"{len(reasons)} would fail" in out
    assert all(re.search(f"^{name}: .*{word}", out, re.MULTILINE) for name, word in reasons.items())
    assert "cube: 1 frame" in chopnod(*dry_run, "--plane", 2)[1]
    assert "spectrum: 1 frame" in chopnod(*dry_run, "--throw", "14,0")[1]
