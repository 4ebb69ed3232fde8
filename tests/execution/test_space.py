"""Work that the disks cannot hold is refused before it starts."""

import shutil
from types import SimpleNamespace

import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scenes import chopped, noise, star_field

from chopnod_dask import InputError
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Frame
from chopnod_dask.execution.reconstruction import Reconstruction, check_space
from chopnod_dask.execution.runner import Runner
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings


def leave_free(monkeypatch, free, total=10**9):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=total, free=free))


@pytest.mark.parametrize("flags", [[], ["--dry-run"]])
def test_a_vast_grid_is_refused_with_what_it_needs(chopnod, monkeypatch, tmp_path, flags):
    leave_free(monkeypatch, 300 * 2**20)
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], [-1e-5, 1e-5]
    header = wcs.to_header()
    header.update(CHOPDX=9, CHOPDY=4)
    fits.writeto(
        tmp_path / "a.fits", chopped(star_field((64, 64), 3), (9, 4)) + noise((64, 64), 0.02), header
    )
    header.update(NAXIS=2, NAXIS1=400_000, NAXIS2=400_000)
    header.totextfile(tmp_path / "grid.hdr")
    files = sorted(tmp_path.iterdir())
    status, _, complaint = chopnod(
        "reconstruct", files[0], "--grid", files[1], "-o", tmp_path / "sky.fits", *flags
    )
    assert status == 2
    assert "only 300.00 MiB are free" in complaint
    assert sorted(tmp_path.iterdir()) == files


def test_an_output_that_cannot_fit_is_refused_before_the_frames_are_read(monkeypatch, tmp_path):
    leave_free(monkeypatch, 1000)
    frame = Frame("f", SimpleNamespace(shape=(64, 64)), BeamPattern.parallel((9, 4)))
    work = Reconstruction(
        Settings(), Resources(), Runner(), tmp_path / "scratch", output=tmp_path / "sky.fits"
    )
    with pytest.raises(InputError, match="for the output"):
        work.run([frame], (64, 64))


def test_scratch_and_output_on_one_disk_must_fit_together(monkeypatch, tmp_path):
    places = (9, 9), tmp_path / "new" / "scratch", 600, tmp_path / "sky.fits", 500
    leave_free(monkeypatch, 1100)
    check_space(*places)
    leave_free(monkeypatch, 0, total=0)
    check_space(*places)
    leave_free(monkeypatch, 1099)
    with pytest.raises(InputError) as raised:
        check_space(*places)
    assert raised.value.problem.values == {"needed": 1100, "free": 1099}
