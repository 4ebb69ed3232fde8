"""Each remedy that a message about reading advises is followed, and must then work."""

import argparse
import ast
import contextlib
import re
from pathlib import Path

import nights
import numpy as np
import pytest
from astropy.io import fits
from nights import CHOP, FORCAST, SHAPE, STAR, VISIR, Night, save, steady
from scenes import chopped, noise, sky_wcs, stars

import chopnod_dask
from chopnod_dask import InputError
from chopnod_dask.cli.flags import add_command, from_flags
from chopnod_dask.cli.reconstruct import INSPECT
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.options.reading import ReadOptions
from chopnod_dask.surveys.advice import lines_for

SKY, NOISE = stars(SHAPE, [(*STAR, 1e5)]), noise(SHAPE, 5)
THREE, TWO, FOUR = (chopped(SKY, CHOP, nod) + NOISE for nod in ("parallel", None, (18, -24)))
EXPOSURES = Night(steady(1e5), "AB").exposures(0).reshape(-1, *SHAPE)
THROW, CARDS = "--throw=-24,-18", {"CHOPDX": -24, "CHOPDY": -18}


def file(data, cards=(), *extensions, name="a.fits"):
    return save(Path(name), dict(cards), *extensions, data=data).name


def pointed(name, centre=(83.8, -5.4), arcsec=1):
    return file(
        THREE + noise(SHAPE, 1, ord(name[0])),
        {**CARDS, **sky_wcs(SHAPE, centre, arcsec).to_header()},
        name=name,
    )


def two(first, second):
    return [file(THREE, CARDS | first), file(THREE + noise(SHAPE, 1, 7), CARDS | second, name="b.fits")]


def clouded():
    night = Night(lambda nod, cycle: (0, 0, 1e4 if nod == 2 else 1e5, nights.WIDTH))
    return nights.trecs(Path(), night)


def wrapped():
    file(
        np.array(
            [
                2e4 + 40 * stars(SHAPE, [(*STAR + k * CHOP, 1e5)]) + noise(SHAPE, 5, k + 1)
                for k in (0, 1, -1, 0)
            ]
        ),
        name="raw.fits",
    )
    return [file((40 * THREE).astype("i8").astype("u2"), CARDS)]


def blank_cubes():
    first, second = noise((2, 4, *SHAPE), 1)
    file(first, {"INSTRUME": "COMICS"}, name="comics.fits")
    return [file(first), file(second, name="b.fits"), "--exposures", THROW]


def lone_nod(position):
    return nights.visir(Path(), Night(steady(1e5), "AB"))[position]


INT = fits.Header({"HIERARCH ESO DET FRAM TYPE": "INT"})
NOD_A = VISIR | {"ESO SEQ NODPOS": "A"}

# Words of the advice: what draws it, and each way to follow it. "…" stands for the first arguments.
CASES = {
    "give --throw DX,DY, or --throw none": (lambda: [file(NOISE)], [f"… {THROW}", "… --throw none"]),
    "--throw none is for": (lambda: [file(SKY + NOISE), THROW], ["a.fits --throw none"]),
    "--throw none if the beams are off": (
        lambda: [file(SKY + NOISE, CARDS)],
        ["… --throw none", f"… {THROW}"],
    ),
    "give --sign reversed": (lambda: [file(-THREE, CARDS)], ["… --sign reversed", "… --sign usual"]),
    "give the opposite one with --throw": (
        lambda: [file(-TWO, CARDS | {"NODMODE": "NONE"})],
        ["… --sign reversed", "… --throw=24,18"],
    ),
    "give --sign once for each frame": (
        lambda: [file(THREE, CARDS), file(noise(SHAPE, 1, 7) - THREE, CARDS, name="b.fits"), "--sign=usual"],
        ["a.fits b.fits --sign usual --sign reversed"],
    ),
    "give --halved for the first": (lambda: [file(THREE, {"BUNIT": "Jy"})], ["… --halved", "… --no-halved"]),
    "pass --per-second": (
        lambda: two({"EXPTIME": 10}, {"EXPTIME": 14}),
        ["… --per-second", "… --no-per-second"],
    ),
    "--no-per-second if they are means": (
        lambda: two({"EXPTIME": 1, "COADDS": 10}, {"EXPTIME": 1, "COADDS": 14}),
        ["… --no-per-second"],
    ),
    "time for --per-second": (lambda: [*two({"EXPTIME": 10}, {}), "--per-second"], ["a.fits --per-second"]),
    "give each a true WCS, or pass --aligned": (
        lambda: two({"OBJECT": "M1"}, {"OBJECT": "M2"}),
        ["… --aligned"],
    ),
    "a coarser grid with --grid": (
        lambda: [pointed("a.fits"), pointed("b.fits", arcsec=150)],
        ["… --grid b.fits"],
    ),
    "name it with --plane": (lambda: [file(np.array([THREE, NOISE**2]), NOD_A)], ["… --plane 1"]),
    "or HCYCLE2; if it holds": (
        lambda: [file(THREE, VISIR | {"ESO SEQ NODPOS": "A"}, fits.ImageHDU(NOISE, INT)), "--nod=none"],
        ["a.fits[0]"],
    ),
    "as in FILE[0]": (lambda: [file(THREE, NOD_A, fits.ImageHDU(NOISE, INT))], ["a.fits[0]"]),
    "--throw overrides it": (lambda: [file(NOISE, nights.GEMINI | {"INSTRUME": "TReCS"})], [f"… {THROW}"]),
    "mend the header or give --throw": (lambda: [file(THREE, {"CHOPDX": "far"})], [f"… {THROW}"]),
    "along the slit with --throw": (lambda: [file(THREE, {"CTYPE1": "WAVE"})], [f"… {THROW}"]),
    "give --throw in pixels": (lambda: [file(THREE), "--throw-arcsec=3,0"], [f"a.fits {THROW}"]),
    "give --throw or --throw-arcsec": (
        lambda: [file(THREE), THROW, "--throw-arcsec=3,0"],
        [f"a.fits {THROW}"],
    ),
    "give --throw and --nod": (lambda: [file(FOUR)], [f"… {THROW} --nod=18,-24"]),
    "give the throw too": (lambda: [file(THREE), "--nod=none"], [f"… {THROW}"]),
    "--throw none to take it as it is": (
        lambda: [file(THREE, VISIR | {"ESO PRO CATG": "IMG_OBS_ONEBEAM_CNJ"})],
        ["… --throw none"],
    ),
    "(f/2), give --halved": (lambda: [file(THREE)], ["… --halved"]),
    "--no-halved takes it": (
        lambda: [file(TWO, VISIR | {"ESO PRO CATG": "IMG_OBS_COMBINED_NJ"})],
        ["… --no-halved"],
    ),
    "choose with --hdu or FILE[HDU]": (
        lambda: [file(None, CARDS, fits.ImageHDU(THREE), fits.ImageHDU(THREE))],
        ["… --hdu 2", "a.fits[2]"],
    ),
    "choose one with --plane": (lambda: [file(np.array([NOISE, THREE]))], ["… --plane 2"]),
    "choose the difference with --plane": (
        lambda: [file(np.array([TWO, NOISE, NOISE]), {"INSTRUME": "TIMMI2"})],
        ["… --plane 1"],
    ),
    "give both, or --nod none": (lambda: [lone_nod(0)], ["… 1.fits", "… --nod none"]),
    "holds nod B and no file": (lambda: [lone_nod(1)], ["… 0.fits", "… --nod none"]),
    "as in FILE[1]": (lambda: [file(None, NOD_A, fits.ImageHDU(THREE, INT))], ["a.fits[1]"]),
    "or --nod none if it is one nod's": (lambda: [file(TWO, NOD_A)], ["… --nod none", "… --halved"]),
    "--no-register keeps them": (clouded, ["… --no-register"]),
    "themselves with --exposures": (wrapped, ["raw.fits --exposures"]),
    "see --exposures": (lambda: [file(EXPOSURES, FORCAST)], ["… --exposures --nod none"]),
    "in twos with --nod none": (lambda: [file(EXPOSURES[:2]), "--exposures"], ["… --nod none"]),
    "or --nod none for chopping alone": (lambda: [file(EXPOSURES), "--exposures"], ["… --nod none"]),
    "set INSTRUME = 'COMICS'": (
        blank_cubes,
        [f"comics.fits b.fits --exposures {THROW}"],
    ),
    "pass --aligned": (lambda: [pointed("a.fits"), file(THREE, CARDS, name="b.fits")], ["… --aligned"]),
    "or give --grid": (
        lambda: [pointed("a.fits"), pointed("b.fits", (85, -4))],
        ["… --grid a.fits", "a.fits"],
    ),
    "pass --mix-bands": (lambda: two({"FILTER": "N"}, {"FILTER": "Q"}), ["… --mix-bands", "a.fits"]),
}


def read(arguments):
    """Return whether the frames could be read, and the error or else the warnings and notes."""
    """Whether the frames can be read, and every message."""
    parser = argparse.ArgumentParser()
    add_command(parser, INSPECT)
    parsed = parser.parse_args(map(str, arguments))
    try:
        observation = load_observation(parsed.frames, from_flags(parsed, ReadOptions), Path("scratch"))
    except InputError as error:
        return False, [error.problem]
    return True, observation.problems


def words(problems):
    return " ".join(map(str, problems))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """For each case, its message, and what each remedy then gives."""
    found = {}
    for advice, (provoke, remedies) in CASES.items():
        with contextlib.chdir(tmp_path_factory.mktemp("case")):
            first = provoke()
            followed = [remedy.replace("…", " ".join(map(str, first))).split() for remedy in remedies]
            found[advice] = read(first)[1], list(map(read, followed))
    return found


@pytest.mark.parametrize("advice", CASES)
def test_the_remedy_works(outcomes, advice):
    problems, afterwards = outcomes[advice]
    assert advice in words(problems)
    for was_read, remaining in afterwards:
        assert was_read, words(remaining)
        assert advice not in words(remaining)


@pytest.mark.parametrize(
    ("advice", "lines"),
    [
        ("--throw none is for", ["field,throw", "a,none"]),
        ("--throw none to take it as it is", ["field,throw", "a,none"]),
        ("give --throw in pixels", ["field,throw", 'a,"DX,DY"']),
        ("give --sign once for each frame", ["field,sign", "a,VALUE"]),
        ("--no-per-second if they are means", ["field,per_second", "a,no"]),
        ("--no-halved takes it", ["field,halved", "a,no"]),
    ],
)
def test_a_survey_advises_the_same_remedy_for_one_field(outcomes, advice, lines):
    problem = next(each for each in outcomes[advice][0] if advice in str(each))
    assert lines_for(problem, "a") == lines


def test_every_message_that_names_a_flag_has_a_case(outcomes):
    package, messages = (
        Path(chopnod_dask.__file__).parent,
        " ".join(words(problems) for problems, _ in outcomes.values()),
    )
    modules = [package / "io/images.py", *package.glob("frames/**/*.py")]
    for module in (each for each in modules if each.stem != "unchopped"):
        nodes = list(ast.walk(ast.parse(module.read_text(encoding="utf-8"))))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        for text in (text for text in texts if isinstance(text, str) and re.search(" --[a-z]", text)):
            assert text in messages, f"{module.name} advises {text!r}, which no case follows"
