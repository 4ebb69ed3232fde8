import json
import os
import pty
import shlex
import shutil
import subprocess
import sys
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import zarr
from astropy.io import fits
from PIL import Image
from processes import command, run, running
from scenes import chopped, clouds, off, write_frame, write_frames

import chopnod_dask

QUICK = ["--method", "cg", "--iterations", 3]


@pytest.fixture
def frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [path.name for path in write_frames(tmp_path)]


def test_the_output_holds_the_run_and_its_command_repeats_it(chopnod, frames, fitsverify):
    status, said, _ = chopnod("reconstruct", *frames, "-o", "sky.fits", "--errors", 2, "--plot")
    assert status == 0
    assert "f0.fits: throw 10,3 px from CHOPDX and CHOPDY" in said
    assert "reduced χ²" in said
    assert min(Image.open("sky.png").size) > 500
    fitsverify("sky.fits")
    with fits.open("sky.fits") as output:
        images, tables = (
            ["SKY", "ERROR", "RESTORED", "NOISE", "MARGIN", *["RESIDUAL"] * 2, *["BACKGROUND"] * 2],
            ["CONVERGENCE", "INPUTS", "PARAMETERS"],
        )
        assert [hdu.name for hdu in output] == [*images, "RESNOISE", "RESNOISE", *tables]
        assert output[0].header["CNFORMAT"] == 1
        parameters = {name: json.loads(value) for name, value in output["PARAMETERS"].data}
    assert chopnod(*shlex.split(parameters["command"])[1:], "-o", "again.fits")[0] == 0
    np.testing.assert_array_equal(fits.getdata("again.fits"), fits.getdata("sky.fits"))


def test_zarr_output_holds_what_fits_does(chopnod, frames):
    for output in "sky.fits", "sky.zarr", "sky.zarr":
        assert chopnod("reconstruct", *frames, "-o", output, "--overwrite", "--tile", 32, *QUICK)[0] == 0
    group, sky = zarr.open_group("sky.zarr", mode="r"), fits.getdata("sky.fits")
    np.testing.assert_array_equal(group["sky"][:], sky)
    assert off(group["residual_2"][:], fits.getdata(frames[1]) - chopped(sky, (0, 7))) < 1e-5
    assert group.attrs["CNFORMAT"] == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.fits -o new.fits", "missing.fits: cannot read"),
        ("f0.fits small.fits -o new.fits", "small.fits: its shape (9 × 8) differs"),
        ("f0.fits -o f1.fits", "f1.fits: the output exists"),
        ("f0.fits -o ./f0.fits --overwrite", "would overwrite the input"),
        ("f0.fits -o link.fits --overwrite", "would overwrite the input"),
        ("f0.fits -o new.fits --throw 0,0", "f0.fits: the throw is zero"),
        ("f0.fits -o new.fits --throw 3", "two numbers"),
        ("f0.fits -o new.fits --throw 3,1 --throw -1,2", "given 2 times for 1 frame"),
        ("f0.fits -o new.fits --throw-arcsec 3,1", "f0.fits: has no celestial WCS"),
        ("f0.fits -o new.fits --method lavrentiev --tau 0.6", "diverges"),
        ("f0.fits -o new.fits --median 2", "does not apply to --method joint"),
        ("f0.fits -o new.fits --iterations 0", "at least 1"),
        ("f0.fits -o new.fits --workers 2 --scheduler tcp://127.0.0.1:1", "give one of them"),
        ("f0.fits -o new.fits --plot f1.fits", "ends in .png"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(chopnod, frames, arguments, message):
    write_frame(Path("small.fits"), np.ones((8, 9)), (1, 1))
    Path("link.fits").symlink_to("f0.fits")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    status, _, complaint = chopnod("reconstruct", *arguments.split())
    assert (status, complaint.count("\n")) == (2, 1)
    assert message in complaint
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_our_own_output_is_not_a_frame(chopnod, frames):
    chopnod("reconstruct", *frames, "-o", "sky.fits", *QUICK)
    assert "is a sky that chopnod reconstructed" in chopnod("inspect", "sky.fits")[2]


def test_each_image_of_an_output_is_known_alone(chopnod, frames):
    chopnod("reconstruct", *frames, "-o", "sky.fits", "--iterations", 3)
    with fits.open("sky.fits") as output:
        for name in "MARGIN", "BACKGROUND", "NOISE":
            fits.writeto(f"{name}.fits", output[name].data, output[name].header)
            for alone in output[name], f"{name}.fits":
                with pytest.raises(chopnod_dask.InputError, match=f"image {name} without the rest"):
                    chopnod_dask.photometry(alone, [(30, 30)], radius=3)
        fits.writeto("restored.fits", output["RESTORED"].data, output["RESTORED"].header)
        for alone in output["RESTORED"], "restored.fits":
            assert np.isfinite(chopnod_dask.photometry(alone, [(30, 30)], radius=3)["flux"][0])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plan no.fits --target -5,3 --radius-arcsec 2 --max-throw-arcsec 9 -o -1.txt", "-1.txt: a plan's"),
        (
            "submit reconstruct f0.fits -o new.fits --throw -9,4 --background -1e3 --tile -.5",
            "--tile: invalid",
        ),
        ("reconstruct f0.fits -o new.fits --overwrite -9,4", "unrecognized arguments: -9,4"),
        ("simulate f0.fits -o new --throw 3,1 --throw-arcsec 2,0", "--throw or --throw-arcsec, not both"),
        ("simulate f0.fits -o new --throw 3,1 --nod none --nod none", "once for each throw"),
        ("photometry f0.fits -o new.ecsv --positions a.csv --regions a.reg", "not both"),
        ("photometry f0.fits -o new.ecsv --radius 3 --unit Jy --unit a=Jy", "--unit must be either a list"),
    ],
)
def test_flags_are_read_up_to_the_first_mistake(chopnod, frames, words, message):
    status, _, complaint = chopnod(*words.split())
    assert (status, complaint.count("\n")) == (2, 1)
    assert message in complaint


def test_a_dry_run_prints_the_plan_and_writes_nothing(chopnod, frames):
    status, plan, _ = chopnod("reconstruct", *frames, "-o", "sky.fits", "--dry-run", "--tile", 32, *QUICK)
    assert status == 0
    assert "6 (3 × 2) of 32 × 32 px" in plan
    assert all(f"\n{word} " in plan for word in ("overlap", "tasks", "memory", "scratch"))
    assert sorted(map(str, Path().iterdir())) == frames


def test_inspect(chopnod, frames):
    assert [frame["throw"] for frame in json.loads(chopnod("inspect", *frames, "--json")[1])] == [
        [10, 3],
        [0, 7],
    ]
    assert "taken from   --throw" in chopnod("inspect", frames[0], "--throw", "-9,4")[1]


def test_simulate_sees_sky_outside_the_frame_and_has_the_papers_noise(chopnod, frames):
    sky = 50 * clouds((140, 150))
    write_frame(Path("truth.fits"), sky)
    throws = ["--throw", "-6,4", "--throw", "2.5,1", "--nod", "parallel", "--nod", "-1,3"]
    chopnod("simulate", "truth.fits", *throws, "-o", "clean")
    inner = (slice(4, -4), slice(6, -6))
    assert off(fits.getdata("clean/frame_1.fits"), chopped(sky, (-6, 4))[inner]) < 1e-6
    assert off(fits.getdata("clean/frame_2.fits"), chopped(sky, (2.5, 1), (-1, 3))[inner]) < 1e-6
    assert off(fits.getdata("clean/frame_1.fits", "TRUTH"), sky[inner]) < 1e-6
    assert chopnod_dask.inspect("clean/frame_2.fits")[0]["nod"] == [-1, 3]

    said = chopnod("simulate", "truth.fits", *throws, "--sigma1", 0.5, "--sigma2", 0.02, "-o", "noisy")[1]
    clean, noisy = (fits.getdata(f"{folder}/frame_1.fits") for folder in ("clean", "noisy"))
    variance = 4 * 0.5**2 + 0.02 * (4 * sky[inner] - clean)
    assert np.std((noisy - clean) / np.sqrt(variance)) == pytest.approx(1, abs=0.02)
    assert f"SNR {20 * np.log10(np.ptp(clean) / np.std(noisy - clean)):.1f} dB" in said


def imported_by(*arguments):
    code = "import sys; from chopnod_dask.cli.main import main; main(sys.argv[1:]); print(*sys.modules)"
    words = [sys.executable, "-c", code, *map(str, arguments)]
    return set(subprocess.run(words, capture_output=True, text=True, check=True).stdout.split())


def test_commands_import_only_what_they_use(frames):
    assert not imported_by("--help") & {"numpy", "dask", "astropy"}
    used = imported_by("reconstruct", *frames, "-o", "sky.fits", *QUICK)
    assert "numba" in used
    assert not used & {"distributed", "zarr", "matplotlib", "reproject", "astropy.wcs", "scipy.ndimage"}
    assert "chopnod_dask.cli.photometry" not in used
    assert "dask" not in imported_by("simulate", "f0.fits", "--throw", "3,1", "-o", "simulated")
    fits.writeto("plain.fits", clouds((40, 40)))
    measuring = imported_by("photometry", "plain.fits", "--radius", 3, "-o", "a.ecsv")
    assert Path("a.ecsv").exists() and Path("simulated").exists()
    assert not measuring & {"dask", "chopnod_dask.pipeline.job"}


def test_the_command_cleans_up_and_flushes_before_it_ends():
    code = (
        "import atexit, chopnod_dask.cli.main as cli\n"
        "cli.main = lambda: atexit.register(print, 'cleaned', end='') and 7\n"
        "cli.script()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (7, "cleaned", "")


def test_a_terminal_gets_a_progress_bar(frames):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    with running(command("reconstruct", *frames, "-o", "sky.fits", *QUICK), stderr=theirs) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while text := os.read(ours, 4096):
                shown += text
        assert process.wait() == 0
    os.close(ours)
    assert b"iterating" in shown


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    # Permissions mean nothing to root, so files stand where Numba would make its folders.
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(Path(chopnod_dask.__file__).parent, tmp_path / "chopnod_dask", ignore=ignored)
    (package / "kernels" / "__pycache__").touch()
    environment = {"HOME": os.devnull, "XDG_CACHE_HOME": os.devnull}
    code = "import chopnod_dask.kernels.smooth as k; print(k.__file__, k.blur(k.np.ones((3, 3)), 1).sum())"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
    assert done.stdout.decode().split() == [str(package / "kernels" / "smooth.py"), "9.0"], done.stderr


def test_a_local_cluster_prints_its_dashboard_and_saves_a_report(chopnod, frames):
    cluster = ["--workers", 2, "--dashboard-address", 0, "--performance-report", "report.html"]
    done = run("reconstruct", *frames, "-o", "remote.fits", "--parallel", "amplitudes", *cluster, *QUICK)
    assert done.returncode == 0, done.stderr
    assert "Dashboard: http://127.0.0.1:" in done.stderr
    assert "amplitude" in Path("report.html").read_text()
    chopnod("reconstruct", *frames, "-o", "local.fits", *QUICK)
    assert off(fits.getdata("remote.fits"), fits.getdata("local.fits")) < 1e-6
