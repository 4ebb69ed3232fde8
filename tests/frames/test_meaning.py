"""What frames say, or fail to say, of their filter, scale, coordinates, planes and orientation."""

import nights
import numpy as np
import pytest
import zarr
from astropy.io import fits
from astropy.nddata import CCDData
from nights import VISIR, save
from scenes import chopped, noise, photometry, stars, write_frame

from chopnod_dask import InputError, inspect
from chopnod_dask.core.problems import note_texts, warning_texts
from chopnod_dask.frames.observation import load_observation, observe_arrays
from chopnod_dask.options.reading import ReadOptions

SHAPE, THROW, TARGET = (150, 150), (0.0, -50.0), np.array([72.0, 76.0])
FRAME = chopped(stars(SHAPE, [(*TARGET, 4000)]), THROW) + noise(SHAPE, 1)


def observed(paths, **options):
    return load_observation(list(map(str, paths)), ReadOptions(**options), paths[0].parent)


def test_an_assumed_scale_is_told_once():
    frames = [CCDData(FRAME + noise(SHAPE, 1, k + 2), unit="adu") for k in (0, 1)]
    (note,) = note_texts(observe_arrays(frames, ReadOptions(throw=THROW)).problems)
    assert note.startswith("frame 1, frame 2: assumed to hold f") and "--halved" in note
    assert not note_texts(observe_arrays(frames, ReadOptions(throw=THROW, halved=False)).problems)


@pytest.mark.parametrize(
    ("cards", "kept"),
    [
        ({"GRVAL1": 1117.8, "GRVAL2": 513.4, "CDELT1": 1.0, "CDELT2": 1.0}, False),
        ({"CRVAL1": 0.0, "CRVAL2": 0.0, "CD1_1": 1.0, "CD2_2": 1.0}, False),
        ({"CDELT1": -1e-4, "CDELT2": 1e-4}, False),
        ({"CRVAL1": 0.0, "CRVAL2": 0.0, "CDELT1": -1e-4, "CDELT2": 1e-4}, True),
        ({"CRVAL1": 9.0, "CRVAL2": 9.0, "CDELT1": 1.0, "CDELT2": 1.0, "PC1_1": -1e-4, "PC2_2": 1e-4}, True),
    ],
)
def test_a_placeholder_wcs_is_dropped(tmp_path, cards, kept):
    path = write_frame(tmp_path / "a.fits", FRAME, THROW, CTYPE1="RA---TAN", CTYPE2="DEC--TAN", **cards)
    assert ("CTYPE1" in observed([path]).header) == kept


@pytest.mark.parametrize("form", ["fits", "tiled", "zarr", "hdu", "ccd"])
def test_any_plane_of_a_cube_can_be_chosen(tmp_path, form):
    cube = np.array([noise(SHAPE, 1, 2), FRAME, noise(SHAPE, 1, 3)], "f4")
    source = tmp_path / f"a.{form}"
    if form == "zarr":
        zarr.save_array(source, cube)
    elif form in ("fits", "tiled"):
        (fits.CompImageHDU if form == "tiled" else fits.PrimaryHDU)(cube).writeto(source)
    else:
        source = fits.PrimaryHDU(cube) if form == "hdu" else CCDData(cube, unit="adu")
    assert np.abs(inspect(source, plane=2)[0]["throw"]) == pytest.approx([0, 50], abs=0.2)
    with pytest.raises(InputError, match="has no plane 4"):
        inspect(source, plane=4)


def nod(position, degrees, seed, companion=6000):
    """Chop A and B of a star whose companion, 22 pixels away, is turned clockwise."""
    place = TARGET - np.multiply(THROW, position == "B")
    step = 22 * np.array([np.cos(np.radians(degrees)), -np.sin(np.radians(degrees))])
    beams = (stars(SHAPE, [(*at, 6e4), (*at + step, companion)]) for at in (place, place + THROW))
    return 1e4 + np.array(list(beams)) + noise((2, *SHAPE), 3, seed)


def rotating_night(folder, cards, sense=1, companion=6000):
    """Three pairs of nods, 20° apart. `cards` gives the keywords for an angle."""
    files = []
    for k, position in enumerate("ABBAAB"):
        degrees = 20 * (k // 2)
        own = VISIR | {"ESO TEL CHOP THROW": 2.265, "ESO SEQ NODPOS": position} | cards(degrees)
        own["ESO TEL CHOP POSANG"] = -92.5 if own.get("ESO TEL ROT ALTAZTRACK") else 0.0
        kinds = (fits.Header({"HIERARCH ESO DET FRAM TYPE": f"HCYCLE{side}"}) for side in (1, 2))
        files.append(
            save(
                folder / f"{k}.fits",
                own,
                *map(fits.ImageHDU, nod(position, sense * degrees, k, companion), kinds),
            )
        )
    return files


def pupil_tracking(degrees):
    angle = (degrees + 350) % 360 - 180
    return {"ESO TEL ROT ALTAZTRACK": True, "ESO TEL PARANG START": angle, "ESO TEL PARANG END": angle}


@pytest.mark.parametrize("sense", [1, -1])
def test_a_rotating_field_is_turned_back(tmp_path, sense):
    observation = observed(rotating_night(tmp_path, pupil_tracking, sense))
    assert len(observation.frames) == 3 and not warning_texts(observation.problems)
    assert "rotates by 40.0°" in note_texts(observation.problems)[-1]
    for frame in observation.frames:
        for beam in frame.pattern.beams:
            place = np.add(TARGET, (22 + beam.dx, beam.dy))
            flux, *centre = photometry(frame.read(frame.box), *place)
            assert flux == pytest.approx(beam.weight * 6000, rel=0.04)
            assert centre == pytest.approx(place, abs=0.2)


def test_rotation_that_cannot_be_undone_or_confirmed_is_named(tmp_path):
    def warnings(*set_up, **more):
        return " ".join(warning_texts(observed(rotating_night(tmp_path, *set_up, **more)).problems))

    assert "no companion confirms" in warnings(pupil_tracking, companion=0)
    assert "no ESO TEL PARANG START" in warnings(lambda _: {"ESO TEL ROT ALTAZTRACK": True}, companion=0)
    assert "a companion moves 40°" in warnings(lambda _: {})
    assert not warnings(lambda _: {}, sense=0)


def test_frames_without_angles_are_compared_for_rotation():
    def warnings(degrees, moved=0):
        frames = [np.subtract(*nod("A", angle, angle + 1 + k)) for k, angle in enumerate((0, degrees))]
        frames[1] = np.roll(frames[1], moved, axis=0)
        return warning_texts(observe_arrays(frames, ReadOptions(throw=THROW, nod="none")).problems)

    assert "a companion moves 30°" in warnings(30)[0]
    assert not warnings(0) and not warnings(0, moved=7)


def test_a_night_of_changing_seeing_does_not_seem_to_rotate(tmp_path):
    night = nights.Night(nights.changing(1e7, wander=1, seeing=0.2))
    assert not nights.averaged(nights.trecs(tmp_path, night))[3]
