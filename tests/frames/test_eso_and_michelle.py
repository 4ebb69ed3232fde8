"""The layouts that real files of VISIR's older detector, its pipeline, TIMMI2 and Michelle have."""

import numpy as np
import pytest
from astropy.io import fits
from nights import CHOP, GEMINI, SHAPE, STAR, VISIR, Night, flux_at, save, steady
from scenes import chopped, noise, photometry, stars

from chopnod_dask import InputError, inspect
from chopnod_dask.frames.observation import load_observation
from chopnod_dask.options.reading import ReadOptions

FLUX = 5e4
NIGHT, SKY = Night(steady(FLUX), "AB"), stars(SHAPE, [(*STAR, FLUX)])


def read(*paths, **options):
    observation = load_observation(list(map(str, paths)), ReadOptions(**options), paths[0].parent)
    (frame,) = observation.frames
    return frame.read(frame.box), observation.reports[0].as_json()


def old_cube(folder, nod):
    """Chop A alternates with the running mean of A − B. Dead pixels sit at the rail."""
    exposures = NIGHT.exposures(nod) - 2e4
    exposures[:, :, 5:21, 8] = 32767
    exposures[:, :, :, -1] = 29000 + noise((3, 2, SHAPE[0]), 0.5)
    exposures[1, 0, 80, 90] += 3000 * (nod == 0)
    means = np.cumsum(exposures[:, 0] - exposures[:, 1], axis=0) / np.arange(1, 4)[:, None, None]
    planes = [plane for pair in zip(exposures[:, 0], means, strict=True) for plane in pair]
    cards = VISIR | {"ESO SEQ NODPOS": "AB"[nod], "ESO DET DIT": 0.5, "ESO DET FRAM TYPE": "CUBE2"}
    return save(folder / f"{nod}.fits", cards, data=np.array([*planes, means[-1]], "f4"))


def test_the_cycles_of_old_visir_cubes_are_repeats(tmp_path):
    image, report = read(old_cube(tmp_path, 0), old_cube(tmp_path, 1))
    assert (report["repeats"]["used"], report["repeats"]["cosmic_ray_pixels"], report["variance"]) == (
        3,
        1,
        True,
    )
    assert flux_at(image) == pytest.approx(4 * FLUX, rel=0.01)
    assert np.isnan(image[5:21, 8]).all() and np.isnan(image[:, -1]).all()
    assert np.isnan(image).sum() == 16 + SHAPE[0]


def test_a_lone_visir_nod_b_has_two_beams(tmp_path):
    image, report = read(old_cube(tmp_path, 1), nod="none")
    assert (report["beams"], report["throw"]) == (2, pytest.approx(CHOP, abs=0.01))
    assert [photometry(image, *at)[0] for at in (STAR - CHOP, STAR)] == pytest.approx(
        [2 * FLUX, -2 * FLUX], rel=0.03
    )


@pytest.mark.parametrize(
    ("ending", "difference", "beams", "divisor"),
    [
        ("CNJ", chopped(SKY, CHOP), 3, 4),
        ("CJ", chopped(SKY, CHOP, None), 2, 2),
        ("NJ", chopped(SKY, -CHOP, None), 2, 4),
    ],
)
def test_the_visir_pipelines_products_hold_a_part_of_f(tmp_path, ending, difference, beams, divisor):
    cards = VISIR | {"ESO PRO CATG": f"IMG_OBS_COMBINED_{ending}", "ESO INS SLIT1 NAME": "ST_0.14"}
    path = save(tmp_path / "a.fits", cards, data=difference / divisor + noise(SHAPE, 1))
    for options in {}, {"throw": CHOP * (-1 if ending == "NJ" else 1)}:
        image, report = read(path, **options)
        assert (report["beams"], report["confirmed"], report["unit"]) == (beams, True, "adu/s")
        assert flux_at(image) == pytest.approx((beams - 1) * FLUX, rel=0.01)


def timmi2(folder, position=0, planes=2):
    cube = np.array([200 + chopped(SKY, CHOP, None) + noise(SHAPE, 8), 7e5 + noise(SHAPE, 3e4, 2)] * 2)
    cube[:, -9:] = [[[0]], [[1]]] * 2
    cube[:, :, -3] = 1e4
    cards = {"INSTRUME": "TIMMI2", "ESO OBS NODPOS": position, "ESO OBS OBTYPE": "imag", "GRVAL1": 1117.8}
    cards |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": 1.0, "CDELT2": 1.0}
    return save(folder / f"{position}.fits", cards, data=cube[:planes].astype("i4"))


def test_timmi2(tmp_path):
    for options in {}, {"throw": CHOP}:
        image, report = read(timmi2(tmp_path), **options)
        assert (report["beams"], report["throw"]) == (2, pytest.approx(CHOP, abs=0.2))
        assert flux_at(image - 199.5) == pytest.approx(FLUX, rel=0.01)
        assert (
            np.isnan(image[-9:]).all() and np.isnan(image[:, -3]).all() and np.isfinite(image[:-9, :-3]).all()
        )
    with pytest.raises(InputError, match="not 3"):
        inspect(timmi2(tmp_path, planes=3))


def test_prepared_michelle_nods_are_subtracted(tmp_path):
    nods = [
        fits.ImageHDU(sign * (2e4 + stars(SHAPE, [(*STAR - CHOP * (sign < 0), FLUX)]) + noise(SHAPE, 5, k)))
        for k, sign in enumerate((1, -1, -1, 1))
    ]
    cards = GEMINI | {"INSTRUME": "michelle", "MODE": "nod", "MPREPARE": "2008-06-12"}
    image, _ = read(save(tmp_path / "a.fits", cards, *nods))
    assert [flux_at(image), flux_at(image, STAR - CHOP)] == pytest.approx([FLUX, -FLUX], rel=0.01)


def test_one_michelle_nod_is_chopping_alone(tmp_path):
    on, off = NIGHT.exposures(0)[0]
    cards = GEMINI | {"INSTRUME": "michelle", "MODE": "chop-nod"}
    image, report = read(save(tmp_path / "a.fits", cards, fits.ImageHDU(np.array([[on - off, on, off]]))))
    assert (report["beams"], report["throw"]) == (2, pytest.approx(CHOP, abs=0.2))
    assert np.array_equal(image.round(6), (on - off).round(6))
