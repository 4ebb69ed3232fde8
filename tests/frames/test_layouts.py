"""Lost files, cubes of chop cycles, two-beam modes, users' own stacks and spectra."""

import nights
import numpy as np
import pytest
from astropy.io import fits
from nights import CHOP, FORCAST, GEMINI, SHAPE, STAR, VISIR, Night, averaged, blank, flux_at, save, steady
from scenes import chopped, noise, stars

from chopnod_dask import InputError, inspect
from chopnod_dask.core.problems import warning_texts
from chopnod_dask.frames.instruments.repeats import pair_nods, same_jitter
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.options.reading import ReadOptions

FLUX = 1e5
NIGHT = Night(steady(FLUX))
THREE_BEAMS = [(-CHOP, -1), (0, 2), (CHOP, -1)]
JITTERS = ((0, 0), (9.5, -4), (-8, 6.25), (3, 10))


def assert_beams(image, beams, flux=FLUX):
    for offset, weight in beams:
        assert flux_at(image, STAR + offset, 8) == pytest.approx(weight * flux, rel=0.02)


def difference():
    return chopped(stars(SHAPE, [(*STAR, FLUX)]), CHOP) + noise(SHAPE, 5)


@pytest.mark.parametrize("lost", [1, 3, 4, 6])
@pytest.mark.parametrize("jitters", [JITTERS, ((0, 0), (6, 0), (12, 0), (18, 0))])
def test_a_lost_visir_file_costs_only_its_partner(tmp_path, lost, jitters):
    files = nights.visir(tmp_path, Night(steady(FLUX), "ABBAABBA", jitters=jitters), lost=[lost])
    image, _, repeats, (warning,) = averaged(files[::-1], register=False)
    assert_beams(image, THREE_BEAMS)
    assert np.nanmax(np.abs(blank(image))) < 25
    assert repeats["used"] == 9
    assert warning.startswith(str(tmp_path / f"{lost ^ 1}.fits"))


@pytest.mark.parametrize(
    ("order", "pairs"),
    [
        ("ABABAB", "01 23 45"),
        ("ABBAABBA", "01 32 45 76"),
        ("ABB-ABBA", "01 45 76"),
        ("AB--AB", "01 45"),
        ("AABB", "02 13"),
        ("A-BAAB-A", "32 45"),
    ],
)
def test_nods_are_paired_by_their_times(order, pairs):
    first, second = ([k for k, name in enumerate(order) if name == beam] for beam in "AB")
    late = np.arange(len(order)) ** 2 / 1000
    found = pair_nods(*({k + late[k]: k for k in nods} for nods in (first, second)))
    assert " ".join(f"{a}{b}" for a, b in found) == pairs


@pytest.mark.parametrize("stated", [(30, 40), (-30, -40), None])
def test_jitter_positions_are_matched_whatever_the_header_says_of_the_nod(stated):
    offsets = np.array(JITTERS)
    assert np.array_equal(same_jitter(offsets, offsets[1:] + np.array([30, 40]), stated), np.eye(4)[:, 1:])


def test_visir_nods_at_different_jitters_are_refused(tmp_path):
    files = nights.visir(tmp_path, Night(steady(FLUX), "ABAB"))
    for k, file in enumerate(files):
        fits.setval(file, "HIERARCH ESO SEQ CUMOFFSETX", value=7.0**k)
    with pytest.raises(InputError, match="one jitter position"):
        inspect(files)


@pytest.mark.parametrize(("write", "order"), [(nights.trecs, "ABABAB"), (nights.michelle, "ABBAAB")])
def test_a_lost_gemini_nod_costs_only_its_partner(tmp_path, write, order):
    def background(nod, cycle, sides):
        sides[1] += 40 * (nod // 2)

    files = write(tmp_path, Night(steady(FLUX), order, spoil=background), lost=[1])
    image, _, repeats, (warning,) = averaged(files)
    assert_beams(image, THREE_BEAMS)
    assert abs(np.nanmean(blank(image))) < 0.5
    assert (repeats["used"], warning[-7:]) == (6, "(HDU 1)")


def test_michelle_nods_in_the_order_that_its_header_gives(tmp_path):
    assert_beams(averaged(nights.michelle(tmp_path, Night(steady(FLUX), "ABAB"), CYCLE="AB"))[0], THREE_BEAMS)


def cubes(folder, night, cycles, **cards):
    planes = (night.exposures(k)[:cycles].reshape(-1, *SHAPE) for k in (0, 1))
    return [save(folder / f"{k}.fits", cards, data=cube) for k, cube in enumerate(planes)]


@pytest.mark.parametrize(("cycles", "cards"), [(2, {}), (2, {"INSTRUME": "COMICS"}), (3, {})])
def test_a_cube_of_chop_cycles_for_each_nod(tmp_path, cycles, cards):
    files = cubes(tmp_path, Night(nights.changing(FLUX, 0.5, 0), roughness=5), cycles, **cards)
    image, variance, repeats, _ = averaged(files, exposures=True)
    assert_beams(image, THREE_BEAMS)
    assert np.nanmedian(variance) == pytest.approx(100 / cycles, rel=0.1)
    assert repeats["used"] == cycles


def test_cubes_of_both_nods_stay_frames_of_their_own(tmp_path):
    for flux in FLUX, 0:
        night = Night(steady(flux), "ABAB")
        fours = (np.concatenate([night.exposures(k)[0], night.exposures(k + 1)[0]]) for k in (0, 2))
        files = [save(tmp_path / f"{k}.fits", {}, data=cube) for k, cube in enumerate(fours)]
        reports = inspect(files, exposures=True, throw=CHOP)
        assert [report["reader"] for report in reports] == ["four exposures"] * 2
        assert any("no source shows" in text for text in reports[0]["warnings"]) == (not flux)


def test_pairs_and_cubes_for_chopping_or_nodding_alone(tmp_path):
    cube = (
        2e4
        + np.array([stars(SHAPE, [(*STAR + k % 2 * CHOP, FLUX)]) for k in range(4)])
        + noise((4, *SHAPE), 5)
    )
    pair = [save(tmp_path / f"{k}.fits", {}, data=cube[k]) for k in (0, 1)]
    for files in pair, [save(tmp_path / "cube.fits", {}, data=cube)]:
        assert_beams(averaged(files, exposures=True, nod="none")[0], [(0, 1), (CHOP, -1)])
    assert inspect(list(cube[:2]), exposures=True, nod="none", throw=CHOP)[0]["beams"] == 2


def test_exposures_that_do_not_fit_are_refused(tmp_path):
    first, second = cubes(tmp_path, NIGHT, 3)
    with pytest.raises(InputError, match="no cube of the other nod"):
        inspect(first, exposures=True)
    fits.setval(second, "BUNIT", value="Jy")
    with pytest.raises(InputError, match="its unit"):
        inspect([first, second], exposures=True)
    with pytest.raises(InputError, match="in twos"):
        inspect([np.ones(SHAPE)], exposures=True, nod="none")
    with pytest.raises(InputError, match="its shape"):
        inspect([np.ones(SHAPE), np.ones((9, 9))], exposures=True, nod="none")


@pytest.mark.parametrize(
    ("shape", "copies", "limit"),
    [((20_000, 2, 2), 3, "limit of 10000"), ((40_004, 2, 2), 1, "limit of 40000"), ((2, 4097), 4, "4096")],
)
def test_exposures_keep_to_the_limits(tmp_path, shape, copies, limit):
    with pytest.raises(InputError, match=limit):
        inspect([save(tmp_path / "big.fits", {}, data=np.ones(shape, "u1"))] * copies, exposures=True)


def two_beam_files(folder, name, mode):
    """Four exposures or nods, in which the star alternates between STAR and STAR ± CHOP."""
    step = CHOP if mode == "chop" else -CHOP
    planes = 2e4 + noise(SHAPE, 50 * (mode == "nod"), 5) + noise((4, *SHAPE), 5)
    planes += [stars(SHAPE, [(*STAR + k % 2 * step, FLUX)]) for k in range(4)]
    path = folder / "raw.fits"
    if name == "FORCAST":
        cards = {"NODDING": mode == "nod", "CHOPPING": mode == "chop", "NODAMP": 23.04, "NODANGLE": 126.87}
        return [save(path, FORCAST | cards, data=planes if mode == "chop" else planes[:2])], step
    if name == "VISIR" and mode == "chop":
        kinds = (fits.Header({"HIERARCH ESO DET FRAM TYPE": f"HCYCLE{k % 2 + 1}"}) for k in range(4))
        return [save(path, VISIR, *map(fits.ImageHDU, planes, kinds))], step
    if name == "VISIR":
        cards = [VISIR | {"ESO TEL CHOP ST": False, "ESO SEQ NODPOS": nod} for nod in "ABAB"]
        return [save(folder / f"{k}.fits", cards[k], fits.ImageHDU(planes[k])) for k in range(4)], step
    if mode == "chop":
        nods = [fits.ImageHDU(planes[None, k : k + 2]) for k in (0, 2)]
    else:
        nods = [
            fits.ImageHDU(planes[k, None, None]) for k in ((0, 1, 2, 3) if name == "TReCS" else (0, 1, 3, 2))
        ]
    return [save(path, GEMINI | {"INSTRUME": name, "OBSMODE": mode, "MODE": mode}, *nods)], step


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        *((name, mode) for name in ("FORCAST", "VISIR", "TReCS") for mode in ("chop", "nod")),
        ("michelle", "nod"),
    ],
)
def test_files_that_were_only_chopped_or_only_nodded_have_two_beams(tmp_path, name, mode):
    files, step = two_beam_files(tmp_path, name, mode)
    image, _, repeats, _ = averaged(files)
    assert_beams(image, [(0, 1), (step, -1)])
    assert repeats["used"] == (1 if (name, mode) == ("FORCAST", "nod") else 2)
    (report,) = inspect(files)
    assert (report["beams"], report["throw"]) == (2, pytest.approx(step, abs=0.2))
    assert not any("disagrees" in warning for warning in report["warnings"])


def test_a_file_that_only_stared_is_refused(tmp_path):
    with pytest.raises(InputError, match="neither chopped nor nodded"):
        inspect(nights.trecs(tmp_path, NIGHT, OBSMODE="stare"))


@pytest.mark.parametrize("write", [nights.trecs, nights.michelle, nights.forcast, nights.visir])
@pytest.mark.parametrize("in_extension", [False, True])
def test_a_users_stack_with_a_raw_header_is_a_difference(tmp_path, write, in_extension):
    header = fits.getheader(write(tmp_path, NIGHT, OTMODE="AD")[0], 0)
    header["BUNIT"] = "adu/s"
    hdus = [fits.PrimaryHDU(None if in_extension else difference(), header), fits.ImageHDU(difference())]
    fits.HDUList(hdus[: 1 + in_extension]).writeto(tmp_path / "mine.fits")
    (report,) = inspect(tmp_path / "mine.fits")
    assert (report["beams"], report["halved"], report["repeats"], report["unit"]) == (3, False, None, "adu/s")
    assert report["throw"] == pytest.approx(CHOP, abs=0.2)
    # No instrument's convention covers a calibration of the user's own.
    fits.setval(tmp_path / "mine.fits", "BUNIT", value="Jy")
    with pytest.raises(InputError, match="halved=True"):
        inspect(tmp_path / "mine.fits")


def test_the_advice_for_a_lone_visir_nod_works(tmp_path):
    image = fits.ImageHDU(difference(), fits.Header({"HIERARCH ESO DET FRAM TYPE": "INT"}))
    path = save(tmp_path / "mine.fits", VISIR | {"ESO SEQ NODPOS": "A"}, image)
    with pytest.raises(InputError, match=r"FILE\[1\]"):
        inspect(path)
    assert inspect(f"{path}[1]")[0]["beams"] == 3


@pytest.mark.parametrize(
    ("cards", "spectrum"),
    [
        ({"INSTRUME": "FORCAST", "DATATYPE": "SPECTRAL"}, True),
        ({"INSTRUME": "FORCAST", "DETCHAN": "LW", "SPECTEL1": "FOR_F111", "SPECTEL2": "FOR_G227"}, True),
        ({"INSTRUME": "FORCAST", "DETCHAN": "SW", "SPECTEL1": "FOR_F111", "SPECTEL2": "FOR_G227"}, False),
        ({"INSTRUME": "FORCAST", "INSTCFG": "GRISM_SWC"}, True),
        ({"INSTRUME": "TReCS", "GRATING": "HiRes-10", "SLIT": "Open"}, True),
        ({"INSTRUME": "CanariCam", "GRATING": "Mirror", "SLIT": "0.52"}, True),
        ({"INSTRUME": "TReCS", "GRATING": "Mirror", "SLIT": "Open"}, False),
        ({"INSTRUME": "michelle", "CAMERA": "spectroscopy"}, True),
        ({"INSTRUME": "michelle", "CAMERA": "imaging", "GRATNAME": "LowN", "SLITNAME": "2_pixels"}, False),
        ({"INSTRUME": "VISIR", "ESO DPR TECH": "SPECTRUM,CHOPNOD"}, True),
        ({"INSTRUME": "VISIR", "ESO DPR TECH": "IMAGE,CHOPNOD", "ESO INS GRAT1 NAME": "LR"}, False),
        ({"INSTRUME": "VISIR", "ESO INS PATH": "spe_imag"}, False),
        ({"INSTRUME": "VISIR", "ESO INS GRAT1 NAME": "LR"}, True),
        ({"INSTRUME": "VISIR", "ESO PRO CATG": "SPC_OBS_LMR_COMBINED"}, True),
        ({"CTYPE1": "WAVE"}, True),
    ],
)
def test_spectra_are_refused_unless_the_throw_is_given(tmp_path, cards, spectrum):
    path = save(tmp_path / "a.fits", cards, data=difference())
    if spectrum:
        with pytest.raises(InputError, match="is a spectrum"):
            inspect(path)
    assert inspect(path, throw=CHOP if spectrum else None)[0]["beams"] == 3


@pytest.mark.parametrize("key", ["MRGDX0", "MRGDY0", "MRGDY1"])
def test_forcast_merges_are_known_by_any_shift(tmp_path, key):
    cards = FORCAST | {"PRODTYPE": "merged", "MRGDX0": 0.0, "MRGDY0": 0.0, key: 39.0}
    with pytest.raises(InputError, match="shifted and added"):
        inspect(save(tmp_path / "a.fits", cards, data=difference()))


def test_forcast_planes_of_one_position_are_summed_as_by_its_pipeline(tmp_path):
    (path,) = nights.forcast(tmp_path, Night(steady(FLUX), "AB"), OTMODE="AD")
    planes, header = fits.getdata(path, header=True)
    header["OTSTACKS"] = 2
    fits.writeto(tmp_path / "parts.fits", np.repeat(planes / 2, 2, axis=0), header)
    whole, parts = (nights.averaged([each])[0] for each in (path, tmp_path / "parts.fits"))
    assert parts == pytest.approx(whole, abs=1e-3 * np.nanmax(whole), nan_ok=True)


@pytest.mark.parametrize(("date", "reversed_"), [("2011-05-27", False), ("2013-04-01", True)])
def test_four_forcast_beams_put_the_star_where_the_first_plane_has_it(tmp_path, date, reversed_):
    nod = np.array([18.0, -24.0])
    cards = {"DATE-OBS": date, "CHPANGLE": 53.13, "NODAMP": 23.04, "NODANGLE": -36.87}
    files = nights.forcast(tmp_path, Night(steady(FLUX), "AB", nod), **cards)
    observation = load_observation(files, ReadOptions(), tmp_path)
    (frame,) = observation.frames
    assert_beams(frame.read(frame.box), [(0, 1), (CHOP, -1), (nod, -1)])
    assert [*frame.pattern.chop, *frame.pattern.nod] == pytest.approx([*CHOP, *nod], abs=0.2)
    assert any("sign was reversed" in warning for warning in warning_texts(observation.problems)) == reversed_


@pytest.mark.parametrize(
    ("cards", "columns", "period"),
    [
        ({"INSTRUME": "TReCS"}, 320, 20),
        ({"INSTRUME": "michelle"}, 300, None),
        ({"INSTRUME": "FORCAST", "PRODTYPE": "stacked"}, 256, 16),
        ({"INSTRUME": "FORCAST", "PRODTYPE": "undistorted"}, 256, None),
        ({"INSTRUME": "FORCAST", "BUNIT": "Jy/pixel"}, 256, None),
        ({"INSTRUME": "VISIR"}, 1024, 32),
        ({}, 320, None),
    ],
)
def test_frames_on_the_detectors_pixels_know_its_channels(tmp_path, cards, columns, period):
    path = save(tmp_path / "a.fits", cards, data=noise((20, columns), 1))
    assert load_observation([path], ReadOptions(throw=(5, 0)), tmp_path).frames[0].channel_period == period
