"""Raw files built from each instrument's documented layout, with a known star on a large background."""

import numpy as np
import pytest
from astropy.io import fits
from nights import save
from scenes import noise, photometry, sky_wcs, stars, write_frame

from chopnod_dask import InputError, inspect, reconstruct

SHAPE, STAR, FLUX = (96, 110), (52, 45), 40_000
CHOP = np.array([-16.0, -12.0])
"""Twenty pixels."""


def exposure(chop_b, nod_b, seed, nod=-CHOP, jitter=(0, 0)):
    """Counts above 32767, which a signed difference would wrap, and an offset that only nodding removes."""
    x, y = STAR + CHOP * chop_b + nod * nod_b + jitter
    offset = chop_b * np.linspace(200, 500, SHAPE[1])
    return (40_000 + offset + stars(SHAPE, [(x, y, FLUX)]) + noise(SHAPE, 6, seed)).round().astype("u2")


def check(files, factor=1.0, variance=True, **options):
    result = reconstruct(files, **options)
    assert photometry(result.sky, *STAR) == pytest.approx((FLUX * factor, *STAR), rel=0.02, abs=0.1 * factor)
    assert np.nanmax(result.sky[stars(SHAPE, [(*STAR, 1)]) < 1e-6]) < 0.01 * np.nanmax(result.sky)
    assert result.frames[0]["variance"] == variance
    assert not any("sign" in warning or "disagrees" in warning for warning in result.warnings)
    return result


FORCAST = {
    **{"INSTRUME": "FORCAST", "INSTMODE": "C2N", "SKYMODE": "NMC", "DATE-OBS": "2019-07-01T08:00:00"},
    **{"CHPAMP1": 7.68, "CHPANGLE": -53.13, "CHPCRSYS": "SIRF", "FRMRATE": 100.0, "EPERADU": 1000.0},
}


@pytest.mark.parametrize("nod_beam", "AB")
def test_forcast(tmp_path, nod_beam):
    nods = (0, 1) if nod_beam == "A" else (1, 0)
    planes = [exposure(c, n, [k, c, n]) for k in range(3) for n in nods for c in (0, 1)]
    check(save(tmp_path / "raw.fits", FORCAST | {"NODBEAM": nod_beam}, data=np.array(planes)), 0.1)


def test_forcast_products(tmp_path):
    frame = sum(
        s * exposure(c, n, [c, n]).astype(float) for c, n, s in [(0, 0, 1), (1, 0, -1), (0, 1, -1), (1, 1, 1)]
    )
    path = write_frame(tmp_path / "a.fits", frame / 2, INSTRUME="FORCAST", FUNITS="Jy/pix")
    assert check(path, variance=False).frames[0]["halved"]
    check(path, 0.5, variance=False, halved=False)
    with pytest.raises(InputError, match="shifted and added"):
        inspect(write_frame(path, frame, **FORCAST | {"PRODTYPE": "merged", "MRGDX0": 20.0}))


def visir(folder, layout, direction="PARALLEL", jitters=((0, 0),)):
    nod, files = -CHOP if direction == "PARALLEL" else np.array([12.0, -16.0]), []
    for number, (jitter, n) in enumerate((jitter, n) for jitter in jitters for n in (0, 1)):
        offset = np.add(jitter, nod * n)
        cards = {
            **{"INSTRUME": "VISIR", "ESO SEQ NODPOS": "AB"[n], "ESO SEQ CHOPNOD DIR": direction},
            **{"ESO TEL CHOP THROW": 0.906, "ESO INS PFOV": "0.0453", "ESO TEL CHOP POSANG": 63.13},
            **{"ESO ADA POSANG": 10.0, "ESO DET SEQ1 DIT": 0.01, "ESO DET NDIT": 4, "ESO DET NAVRG": 2},
            **{"ESO SEQ CUMOFFSETX": offset[0], "ESO SEQ CUMOFFSETY": offset[1]},
        }
        sides = [1, 1, 0, 0] * 3 if layout == "burst" else [1, 0] * 3
        planes = [exposure(c, n, [number, k], nod, jitter) for k, c in enumerate(sides)]
        if layout == "burst":
            cards["ESO DET FRAM FORMAT"], images = "cube-ext", [fits.ImageHDU(np.array(planes))]
        elif layout == "old cube":
            images = [fits.ImageHDU(np.array([*planes, planes[1].astype(float) - planes[0]]))]
        else:
            kinds = [*(f"HCYCLE{c + 1}" for c in sides), "INT"]
            images = [
                fits.ImageHDU(plane, fits.Header({"HIERARCH ESO DET FRAM TYPE": kind}))
                for plane, kind in zip([*planes, planes[0]], kinds, strict=True)
            ]
        files.append(save(folder / f"{number}.fits", cards, *images))
    return files


@pytest.mark.parametrize(
    "set_up",
    [
        ("half-cycle",),
        ("burst",),
        ("old cube",),
        ("half-cycle", "PERPENDICULAR"),
        ("half-cycle", "PARALLEL", [(0, 0), (5, -3)]),
    ],
)
def test_visir(tmp_path, set_up):
    check(visir(tmp_path, *set_up), 100, variance=set_up[0] != "old cube")


def test_visir_needs_both_nods_and_takes_added_beams_as_one(tmp_path):
    with pytest.raises(InputError, match="no file of its set-up holds nod B"):
        inspect(visir(tmp_path, "burst")[0])
    cards = {"INSTRUME": "VISIR", "ESO PRO CATG": "COADDED_IMAGE"}
    assert inspect(save(tmp_path / "product.fits", cards, data=np.ones(SHAPE)))[0]["beams"] == 1


GEMINI = {"CHPTHROW": 2.0, **sky_wcs(SHAPE, arcsec=0.1).to_header()}


@pytest.mark.parametrize(("name", "order"), [("TReCS", "ABAB"), ("CanariCam", "ABBA")])
def test_trecs_and_canaricam(tmp_path, name, order):
    nods = []
    for k, beam in enumerate(order):
        savesets = np.array([[exposure(c, beam == "B", [k, s, c]) for c in (0, 1)] for s in range(3)])
        savesets[1, 0, :40] = 0
        nods.append(fits.ImageHDU(savesets, fits.Header({"NOD": beam, "NBADSET": 1, "BADSET01": 2})))
    check(
        save(
            tmp_path / "raw.fits", GEMINI | {"INSTRUME": name, "OBSMODE": "chop-nod", "CHPPA": 126.87}, *nods
        )
    )


def test_a_raw_file_of_the_wrong_sign_is_turned_over(tmp_path):
    planes = [exposure(c, n, [c, n]) for n in (1, 0) for c in (0, 1)]
    result = reconstruct(save(tmp_path / "raw.fits", FORCAST, data=np.array(planes)))
    assert photometry(result.sky, *STAR)[0] == pytest.approx(0.1 * FLUX, rel=0.02)
    assert any("its sign was reversed" in warning for warning in result.warnings)


def michelle(path, **cards):
    nods = []
    for k, beam in enumerate("ABBA"):
        on, off = (exposure(c, beam == "B", [k, c]).astype(float) for c in (0, 1))
        nods.append(fits.ImageHDU(np.array([[on - off, on, off]])))
    return save(path, GEMINI | {"INSTRUME": "michelle", "MODE": "ndchop", "CHPANGLE": 126.87} | cards, *nods)


def test_michelle(tmp_path):
    check(michelle(tmp_path / "raw.fits"))


def test_geminis_prepared_and_stacked_files(tmp_path):
    cards, nods = GEMINI | {"INSTRUME": "TReCS", "CHPPA": 126.87, "TPREPARE": "done"}, []
    for k, beam in enumerate("ABAB"):
        first, second = (exposure(c, beam == "B", [k, c]).astype(float) for c in (0, 1))
        on, off = (first, second) if beam == "A" else (second, first)
        nods.append(fits.ImageHDU(np.array([on, off, on - off]), fits.Header({"NOD": beam})))
    check(save(tmp_path / "prepared.fits", cards, *nods))
    stack = fits.ImageHDU(np.mean([nod.data[2] for nod in nods], axis=0), name="SCI")
    check(save(tmp_path / "stacked.fits", cards | {"MISTACK": "done"}, stack), variance=False)


def test_the_pixels_overrule_a_half_throw_and_say_so(tmp_path):
    (report,) = inspect(michelle(tmp_path / "raw.fits", CHPTHROW=1.0))
    assert np.abs(report["throw"]) == pytest.approx([16, 12], abs=0.2)
    assert report["throw_from"] == "the pixels"
    assert "disagrees" in report["warnings"][0]


def test_four_plain_exposures(tmp_path):
    files = [save(tmp_path / f"{n}{c}.fits", {}, data=exposure(c, n, [n, c])) for n in (0, 1) for c in (0, 1)]
    check(files, variance=False, exposures=True)
    with pytest.raises(InputError, match="in fours"):
        inspect(files[:3], exposures=True)
