"""What an earlier release stored still opens, and programs written against recent ones still run.

Each release has a folder here with what `store.py` wrote under it. Those from 0.4 on also have their flags
and a program.
"""

import json
import runpy
import shlex
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import zarr
from astropy.io import fits
from astropy.table import Table
from scenes import off, sky_of
from store import DECONVOLVE, INTERRUPTED, MATCH, PLAN, SIDE_BY_SIDE, date_frames, flags

from chopnod_dask import reconstruct_files
from chopnod_dask.cluster.batch.description import read_description
from chopnod_dask.core.box import Box
from chopnod_dask.methods.joint.method import Joint

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/sky.fits"))
PROGRAMS = [release for release in RELEASES if (release / "program.py").exists()]
FRAMES = ["night/a.fits", "night/b.fits"]


@pytest.fixture(autouse=True, params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path, monkeypatch):
    folder = shutil.copytree(request.param, tmp_path / "stored")
    date_frames(folder)
    monkeypatch.chdir(folder)


def replay(chopnod, parameters, output):
    status, _, complaint = chopnod(*shlex.split(json.loads(parameters["command"]))[1:], "-o", output)
    assert status == 0, complaint


def gap(sky, expected):
    """Less the constant that chopping cannot measure."""
    return off(sky - np.median(sky), expected - np.median(expected))


@pytest.mark.parametrize("stored", PROGRAMS, indirect=True)
def test_the_program_runs():
    with warnings.catch_warnings():
        assert runpy.run_path("program.py")["summary"].output.exists()


@pytest.mark.parametrize("stored", PROGRAMS, indirect=True)
def test_no_flag_is_lost():
    present = flags()
    for name, old in json.loads(Path("flags.json").read_text()).items():
        assert set(old.split()) <= set(present[name].split())


def parts(path):
    with fits.open(path) as hdus:
        names = (hdu.header if hdu.is_image else hdu.columns.names for hdu in hdus)
        return {(hdu.name, hdu.ver, name) for hdu, own in zip(hdus, names, strict=True) for name in own}


@pytest.mark.parametrize(("image", "command"), [("sharp.fits", DECONVOLVE), ("bands.fits", MATCH)])
def test_a_processed_image_keeps_its_parts(chopnod, image, command):
    if not Path(image).exists():
        pytest.skip("this release stored none")
    assert chopnod(*command.split(), "-o", "again.fits")[0] == 0
    assert parts(image) <= parts("again.fits")


def test_an_outputs_command_makes_all_its_parts_again(chopnod):
    replay(chopnod, dict(map(tuple, fits.getdata("sky.fits", "PARAMETERS"))), "again.fits")
    assert parts("sky.fits") <= parts("again.fits")
    # The default method may improve, so its sky need only be close.
    assert gap(fits.getdata("again.fits"), fits.getdata("sky.fits")) < 0.1
    assert "is a sky that chopnod reconstructed" in chopnod("inspect", "sky.fits")[2]


def test_a_zarr_outputs_command_makes_it_again(chopnod):
    old = zarr.open_group("sky.zarr", mode="r")
    table = old.attrs["parameters"]
    replay(chopnod, dict(zip(table["NAME"], table["VALUE"], strict=True)), "again.zarr")
    new = zarr.open_group("again.zarr", mode="r")
    assert set(old.attrs) <= set(new.attrs)
    for name, array in old.arrays():
        assert off(new[name][:], array[:]) < 1e-4


def test_a_survey_folder_counts_as_done(chopnod):
    skies = {path: path.read_bytes() for path in Path("skies").glob("*_sky.fits")}
    assert json.loads(chopnod("status", "skies", "--json")[1])["done"] == len(skies) == 2
    assert chopnod("survey", "night.csv", "-o", "skies")[0] == 0
    assert {path: path.read_bytes() for path in skies} == skies


def test_a_manifest_means_what_it_meant(chopnod):
    assert chopnod("survey", "night.csv", "-o", "again")[0] == 0
    for name in "both_sky.fits", "alone_sky.fits":
        assert off(fits.getdata(f"again/{name}"), fits.getdata(f"skies/{name}")) < 1e-4


@pytest.mark.parametrize(("method", "tolerance"), [("cg", 1e-4), ("joint", 0.1)])
def test_a_checkpoint_resumes(method, tolerance):
    """A changed fit may take the stored sky only as its start, so `joint` need only come close."""
    options = {"method": method, "iterations": INTERRUPTED[method]}
    summary = reconstruct_files(FRAMES, f"{method}.fits", **options)
    began_anew = "old-checkpoint" in [problem.code for problem in summary.problems]
    assert began_anew == (summary.resumed_at == 0)
    assert method == "joint" or not began_anew
    assert gap(fits.getdata(f"{method}.fits"), sky_of(FRAMES, **options)) < tolerance
    assert not Path(f"{method}.fits.checkpoint").exists()


def test_a_changed_fit_starts_from_the_checkpoints_sky(monkeypatch):
    """The finished fit would be close from any start, so this looks at the start itself."""
    migrated, starts = Joint.migrated, []

    def watched(method, read, stored, choices, shape, box):
        state = migrated(method, read, stored, choices, shape, box)
        starts.append(method.sky(None, state)[Box.of(shape).within(box).slices])
        return state

    monkeypatch.setattr(Joint, "migrated", watched)
    summary = reconstruct_files(FRAMES, "joint.fits", iterations=INTERRUPTED["joint"])
    assert len(starts) == (summary.resumed_at == 0)
    for start in starts:
        assert gap(start, fits.getdata("sky.fits")) < 0.1


@pytest.mark.parametrize(
    ("table", "command"),
    [("plan.ecsv", PLAN), ("fluxes.ecsv", "photometry sky.fits --radius 3,4"), ("bands.ecsv", SIDE_BY_SIDE)],
)
def test_a_table_keeps_its_columns_units_and_keywords(chopnod, table, command):
    if not Path(table).exists():
        pytest.skip("this release stored none")
    assert chopnod(*command.split(), "-o", "again.ecsv")[0] == 0
    old, new = Table.read(table), Table.read("again.ecsv")
    assert old.meta.keys() <= new.meta.keys()
    assert all(new[name].unit == old[name].unit for name in old.colnames)


def test_a_cluster_file_means_what_it_meant():
    cluster = read_description(Path("cluster.yaml"))
    assert (cluster.system, cluster.queue, cluster.jobs, cluster.cores) == ("slurm", "compute", 3, 4)
    assert (cluster.memory, cluster.walltime, cluster.driver_walltime) == (16 * 2**30, 4 * 3600, 24 * 3600)
    assert (*cluster.directives, *cluster.prologue) == ("--constraint=avx2", "module load python")


def test_photometry_measures_a_stored_sky(chopnod):
    Path("star.csv").write_text("x,y\n15,14\n")
    assert chopnod("photometry", "sky.fits", "--positions=star.csv", "--radius=4", "-o", "f.ecsv")[0] == 0
    # The star that `store.py` draws there has a flux of 54π, of which the aperture holds 93%.
    assert Table.read("f.ecsv")["flux"][0] == pytest.approx(0.93 * 54 * np.pi, rel=0.1)
