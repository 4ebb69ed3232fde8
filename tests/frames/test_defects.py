"""Dead, padded, saturated and wrapped pixels, and crosstalk. Each frame is compared with its sound twin."""

import nights
import numpy as np
import pytest
from astropy.io import fits
from nights import Night, steady
from scenes import chopped, clouds, noise, sky_wcs, stars, write_frame
from scipy import ndimage

from chopnod_dask import InputError, inspect
from chopnod_dask.core.box import Box
from chopnod_dask.frames.defects import screening
from chopnod_dask.frames.observation import load_observation, observe_arrays
from chopnod_dask.options.reading import ReadOptions

SHAPE, THROW, X, Y = (128, 160), (6.0, 38.0), 70, 64


def scene(flux, sigma=1.0, width=1.8, seed=1):
    return chopped(stars(SHAPE, [(X, Y, flux)], width), THROW) + noise(SHAPE, sigma, seed)


def read(*images, **options):
    """The pixels that a method would see, and the report."""
    return seen(observe_arrays(images, ReadOptions(throw=THROW, **options)))


def seen(observation):
    (frame,) = observation.frames
    return frame.read(frame.box), observation.reports[0].as_json()


@pytest.mark.parametrize("value", [0, -9999, 32768, 25])
@pytest.mark.parametrize("whole_numbers", [False, True])
def test_constant_pixels_are_missing_data(value, whole_numbers):
    frame, dead = 25 + scene(5000, 8), np.zeros(SHAPE, bool)
    frame = frame.round() if whole_numbers else frame
    dead[:12, 100:] = dead[40:56, 20] = dead[90, 30:50] = dead[:, :3] = True
    pixels, report = read(np.where(dead, value, frame))
    assert np.isnan(pixels[dead]).all()
    # Whole numbers beside a dead run may equal it by chance.
    assert np.isnan(pixels[~dead]).sum() <= 20 * whole_numbers
    assert "dead or outside the data" in report["notes"][0]
    assert not report["saturated"] and not report["warnings"]


def test_padding_beside_a_bright_smooth_sky():
    frame = chopped(50 * clouds(SHAPE, scale=8), (3, 20)) + noise(SHAPE, 1)
    frame[:, :30] = np.nan
    assert np.array_equal(read(np.nan_to_num(frame))[0], frame, equal_nan=True)


def test_zeros_around_a_turned_frame_and_within_it():
    frame = ndimage.rotate(25 + scene(5000), 25, order=1, cval=np.nan)
    frame[tuple(np.random.default_rng(0).integers(30, 60, (2, 40)))] = np.nan
    assert np.array_equal(read(np.nan_to_num(frame))[0], frame, equal_nan=True)


@pytest.mark.parametrize(
    "frame",
    [
        scene(5000, 0).astype("f4"),
        scene(5000, 0).round(),
        scene(5000, 0.3).round(),
        scene(5000, 1).round(),
        chopped(np.pad(np.ones((20, 20)), ((54, 54), (70, 70))), THROW),
        np.kron(scene(5000)[::4, ::4], np.ones((4, 4))),
        scene(1e9).astype("f4"),
        (
            chopped(900.0 * (np.hypot(*np.indices(SHAPE) - np.array([[[Y]], [[X]]])) < 14), THROW)
            + noise(SHAPE, 1)
        ).round(),
    ],
    ids=["no noise", "counts", "faint noise", "whole numbers", "square", "enlarged", "brilliant", "planet"],
)
def test_sound_frames_are_left_alone(frame):
    pixels, report = read(frame)
    assert np.array_equal(pixels, frame)
    assert not report["saturated"]


@pytest.mark.parametrize("blank", [None, 0, np.nan, -1e30])
@pytest.mark.parametrize("flux", [2e4, 3e5])
def test_saturated_cores_are_left_out_and_listed(blank, flux):
    frame = scene(flux)
    over = np.abs(frame) > 1200
    pixels, report = read(np.where(over, 1200 * np.sign(frame) if blank is None else blank, frame))
    assert np.array_equal(np.isnan(pixels), over)
    rows, columns = np.nonzero(over)
    assert np.any([np.hypot(columns - x, rows - y) < r for x, y, r in report["saturated"]], axis=0).all()
    assert len(report["saturated"]) == (1 if flux < 1e5 else 3)
    assert any("saturated at x, y" in text and f"{X}, {Y}" in text for text in report["warnings"])


@pytest.mark.parametrize("flux", [2e4, 3e5, 3e6])
def test_a_saturated_frame_still_shows_its_throw(flux):
    (report,) = inspect(np.clip(scene(flux), -1200, 1200))
    assert (report["beams"], report["throw"]) == (3, pytest.approx(THROW, abs=0.1))


def test_bad_pixels_on_a_bright_star_are_not_saturation():
    frame = scene(3e5)
    frame[Y, X] = frame[Y - 1 : Y + 1, X + 3 : X + 5] = np.nan
    assert not read(frame)[1]["saturated"]


@pytest.mark.parametrize(("rail", "kind"), [(65535, "u2"), (52000.5, "f4")])
def test_exposures_at_the_rail(rail, kind):
    beams = [stars(SHAPE, [(X + k * THROW[0], Y + k * THROW[1], 1e6)], 2) for k in (0, 1, -1, 0)]
    exposures = np.minimum(4e4 + np.array(beams) + noise((4, *SHAPE), 10), rail).astype(kind)
    exposures[:, 5, 5] = rail
    pixels, report = read(*exposures, exposures=True)
    assert np.array_equal(np.isnan(pixels), (exposures == rail).any(axis=0))
    assert len(report["saturated"]) == 3, "the stuck pixel is not one of them"


@pytest.mark.parametrize("write", [nights.trecs, nights.michelle, nights.visir])
def test_saturation_in_some_repeats_and_dead_pixels_in_all(tmp_path, write):
    def spoil(nod, cycle, sides):
        np.minimum(sides, 24000, out=sides)
        sides[:, 10:26, 30] = 7

    def star(nod, cycle):
        return 0, 0, 1.2e5 if cycle == 1 else 6e4, nights.WIDTH

    files = write(tmp_path, Night(star, spoil=spoil))
    pixels, report = seen(load_observation(list(map(str, files)), ReadOptions(register=False), tmp_path))
    assert np.isnan(pixels[10:26, 30]).all() and np.isnan(pixels[*nights.STAR[::-1].astype(int)])
    assert sorted(report["saturated"])[1][:2] == pytest.approx(nights.STAR, abs=0.3)


def test_a_changing_sky_level_does_not_mark_the_pixels_that_a_repeat_lacks(tmp_path):
    def spoil(nod, cycle, sides):
        sides[0] += 900 * (nod == cycle == 0)
        sides[0, 20, 20] += 5000 * (nod == cycle == 0)

    image, _, repeats, _ = nights.averaged(nights.trecs(tmp_path, Night(steady(1e4), spoil=spoil)))
    assert repeats["cosmic_ray_pixels"] == 1
    assert [image[20, 20], np.median(image)] == pytest.approx([100, 100], abs=12)


def test_saturated_places_are_on_the_grid_of_a_mosaic(tmp_path):
    systems = sky_wcs(SHAPE), sky_wcs(SHAPE, (83.81, -5.4), 2.0, 30)
    paths = [
        str(write_frame(tmp_path / f"{k}.fits", np.minimum(scene(2e4), 1200), THROW, **wcs.to_header()))
        for k, wcs in enumerate(systems)
    ]
    observation = load_observation(paths, ReadOptions(), tmp_path)
    for wcs, report, zoom in zip(systems, observation.reports, (1, 2), strict=True):
        expected = type(wcs)(observation.header).world_to_pixel(wcs.pixel_to_world(X, Y))
        assert report.as_json()["saturated"] == [
            pytest.approx([*map(float, expected), 1.91 * zoom], abs=0.02)
        ]


def test_strips_and_sections_change_nothing(monkeypatch):
    frame = np.minimum(scene(3e5), 1200)
    frame[20:70, 100:104] = 0
    whole, report = read(frame)
    monkeypatch.setattr(
        screening, "strips", lambda box: [box._replace(top=k, bottom=k + 32) for k in range(0, 128, 32)]
    )
    observation = observe_arrays([frame], ReadOptions(throw=THROW))
    assert observation.reports[0].as_json() == report
    for box in Box(0, 128, 0, 160), Box(60, 66, 69, 102), Box(0, 10, 0, 10):
        assert np.array_equal(observation.frames[0].read(box), whole[box.slices], equal_nan=True)


@pytest.mark.parametrize(("kind", "flux", "level"), [("u2", 1e5, 0), ("u2", 3.4e5, 300), ("u4", 1e7, 0)])
def test_a_wrapped_difference_is_undone(tmp_path, kind, flux, level):
    frame = (level + scene(flux, 20)).round()
    fits.writeto(tmp_path / "a.fits", frame.astype("i8").astype(kind))
    pixels, report = seen(load_observation([str(tmp_path / "a.fits")], ReadOptions(), tmp_path))
    assert np.array_equal(pixels, frame)
    assert "wrapped round in unsigned" in report["warnings"][0]


def test_counts_that_did_not_wrap_or_wrapped_too_far():
    counts = (2000 + scene(1e4, 20)).astype("u2")
    counts[10:90:9, 11] = 65535
    assert np.array_equal(read(counts)[0], counts)
    with pytest.raises(InputError, match="too bright for that to be undone"):
        read(scene(3e6, 20).astype("i8").astype("u2"))


@pytest.mark.parametrize(
    ("period", "share", "turned"), [(16, 0.0035, False), (20, -0.01, False), (10, 0.002, True)]
)
def test_crosstalk_is_removed(period, share, turned):
    sky = scene(2e5, 0).reshape(SHAPE[0], -1, period)
    frame, sound = (
        (sky - s * (sky.sum(1, keepdims=True) - sky)).reshape(SHAPE) + noise(SHAPE, 1) for s in (share, 0)
    )
    frame, sound = (frame.T, sound.T) if turned else (frame, sound)
    observation = observe_arrays([frame], ReadOptions(throw=THROW[:: -1 if turned else 1]))
    pixels, report = seen(observation)
    assert np.abs(pixels - sound).max() < 1
    assert f"{-share:+.2%} between {'rows' if turned else 'columns'} {period} apart" in report["notes"][0]
    box = Box(60, 70, 50, 58)
    assert np.array_equal(observation.frames[0].read(box), pixels[box.slices])


def test_crosstalk_is_removed_on_a_large_detector():
    sky = np.pad(scene(2e6, 0), ((0, 0), (0, 1280 - SHAPE[1]))).reshape(SHAPE[0], -1, 64)
    frame = (sky - 0.003 * (sky.sum(1, keepdims=True) - sky)).reshape(SHAPE[0], -1)
    observation = observe_arrays([frame + noise(frame.shape, 1)], ReadOptions(throw=THROW))
    assert np.abs(seen(observation)[0] - sky.reshape(frame.shape) - noise(frame.shape, 1)).max() < 1


def test_the_beams_of_a_wide_source_are_not_crosstalk():
    sky = stars((96, 96), [(47, 53, 8000)], width=3.8) + stars((96, 96), [(29, 62, 300), (53, 47, 150)], 1.4)
    for throw in np.arange(24, 30, 0.5):
        (report,) = inspect(chopped(sky, (throw, 2.9)) + noise(sky.shape, 1), throw=(throw, 2.9))
        assert not any("crosstalk" in note for note in report["notes"])


def test_a_row_of_true_stars_is_not_crosstalk():
    fluxes = np.random.default_rng(0).lognormal(6, 1, 10)
    frame = scene(2e5) + stars(SHAPE, [(X % 16 + 16 * k, Y, flux) for k, flux in enumerate(fluxes)], 1.8)
    assert np.array_equal(read(frame)[0], frame)


@pytest.mark.parametrize("flaw", ["a gap", "off the period", "none beside another star"])
def test_equal_stars_at_a_detectors_period_from_a_bright_one_are_not_crosstalk(flaw):
    shape, draws = (128, 256), np.random.default_rng(0)
    row = np.array([(14.0 + 32 * k, 60, 1e5 if k == 3 else 300) for k in range(8)])
    if flaw == "a gap":
        row = row[:-1]
    elif flaw == "off the period":
        row[:, :2] += draws.uniform(-1.5, 1.5, (8, 2))
    else:
        row = np.vstack([row, (70, 80, 6e4)])
    frame = chopped(stars(shape, row, 1.8), THROW) + noise(shape, 1)
    assert np.array_equal(read(frame)[0], frame)
