"""The default method on the flaws of a real night: backgrounds, stripes, and frames that do not match."""

import contextlib

import numpy as np
import pytest
from astropy.io import fits
from scenes import (
    THROWS,
    chopped,
    clouds,
    error,
    noise,
    photometry,
    shifted,
    sky_of,
    sky_wcs,
    star_field,
    stars,
    write_frame,
)
from scipy import ndimage

from chopnod_dask import InputError, reconstruct
from chopnod_dask.methods.joint.pilot import first_guess as pilot
from chopnod_dask.model.tuning import TUNING

SHAPE, THROW = (192, 192), (48.3, 21.6)


def rough(seed=3):
    """Resampled noise of about 1, noisier along one edge, on a background of the same size."""
    fine = 2.4 * ndimage.gaussian_filter(noise(SHAPE, 1, seed), 0.7)
    fine[:14] *= 3
    wide = [ndimage.gaussian_filter(noise(SHAPE, 1, [seed, width]), width) for width in (8, 30)]
    return fine, 0.3 * wide[0] / wide[0].std() + wide[1] / wide[1].std() + 40


def test_a_background_is_not_sky_and_is_written_out():
    fine, background = rough()
    result = reconstruct(fine + background, THROW)
    assert result.sky.mean() < 0.02
    assert np.sqrt(np.mean((result.backgrounds[0] - background) ** 2)) < 0.45
    assert any("no better than an empty sky" in warning for warning in result.warnings)
    assert any(note.startswith("uneven background") for note in result.notes)
    unexplained = np.abs(result.residuals[0] + result.backgrounds[0] - fine - background)
    # Hot pixels are replaced, so they cannot add up to the frame. Only a pixel whose noise passes the
    # threshold for those is excused, and only the noisy edge has such pixels.
    may_be_hot = np.abs(fine) > TUNING.spike_significance
    assert not may_be_hot[14:].any()
    assert not np.any(unexplained[~may_be_hot] > 2 * result.sky.max() + 1e-3)


@pytest.mark.parametrize("striped", [False, True])
def test_stripes_are_sought_on_a_large_frame(monkeypatch, striped):
    frame = noise(SHAPE, 1) + striped * noise((1, SHAPE[1]), 2, 5)
    monkeypatch.setattr(pilot, "_SEARCHED_WHOLE", 100)
    assert ("stripes" in [each.code for each in reconstruct(frame, THROW, iterations=1).problems]) == striped
    monkeypatch.setattr(pilot, "_LARGEST_STRIPED", 100)
    with pytest.raises(InputError, match="has stripes") if striped else contextlib.nullcontext():
        reconstruct(frame, THROW, iterations=1)


def test_a_smooth_background_under_a_short_throw_is_not_sky():
    """Its gradient is coherent over many cells, and so scatters far more than white bands predict."""
    for seed in range(2):
        wide = ndimage.gaussian_filter(noise(SHAPE, 1, seed), (30, 12))
        sky = reconstruct(8 * wide / wide.std() + noise(SHAPE, 1), (24, 9)).sky
        assert ndimage.gaussian_filter(sky, 4).max() < 0.4


def test_bright_clouds_under_one_short_throw_get_no_pedestal_or_streaks():
    sky, inner = 30 * np.maximum(ndimage.gaussian_filter(noise((290, 290), 1), 8), 0), np.s_[17:-17, 17:-17]
    miss = reconstruct((chopped(sky, (9, 4)) + noise(sky.shape, 0.02, 5))[inner], (9, 4)).sky - sky[inner]
    assert miss.mean() < 0.25 * sky.std()
    assert miss.std() < 0.2 * sky.std()


def test_a_nebula_is_not_background():
    nebula = stars(SHAPE, [(96, 96, 6000)], 12) + stars(SHAPE, [(90, 104, 400)], 2)
    results = [reconstruct(chopped(nebula, THROW, order=3) + sum(rough(seed)), THROW) for seed in range(4)]
    # The background under the nebula gives each flux an error of about a tenth.
    fluxes = [result.sky[50:140, 50:140].sum() / nebula.sum() for result in results]
    assert np.mean(fluxes) == pytest.approx(1, abs=0.1)
    assert fluxes == pytest.approx([1] * 4, abs=0.25)
    assert not any(result.warnings for result in results)


def test_a_throw_that_varies_over_the_field_leaves_no_ghosts():
    """The beams are calibrated on the brightest star, and those of the far ones lie up to 2 pixels off."""
    shape, throw = (224, 224), np.array([12.3, 68.0])
    sources = [(35, 108, 4e4), (85, 118, 3e3), (135, 104, 5e3), (185, 114, 3e3)]
    frame = 2 * stars(shape, sources, 2.5) + noise(shape, 1)
    for sign in 1, -1:
        beams = [(*((x, y) + sign * (throw + 0.009 * (x - 35))), flux) for x, y, flux in sources]
        frame -= stars(shape, beams, 2.5)
    sky = sky_of(frame, tuple(throw))
    assert sky[:75].sum() + sky[150:].sum() < 30
    for x, y, flux in sources:
        assert photometry(sky, x, y, 10)[0] == pytest.approx(flux, rel=0.02)


def test_the_restored_image_keeps_stars_that_are_too_faint_for_the_sky():
    places = [(x, y, 3) for x in (70, 96, 122) for y in (60, 96, 132)]
    faint, blank = stars(SHAPE, places), noise(SHAPE, 1)
    without, result = (reconstruct(blank + chopped(sky, THROW, order=3), THROW) for sky in (0 * faint, faint))
    core = faint > 0.002
    assert result.sky[core].sum() < 0.3 * faint.sum()
    assert (result.restored - without.restored)[core].sum() == pytest.approx(faint[core].sum(), rel=0.1)
    middle = (slice(60, 130),) * 2
    assert without.restored[middle].std() == pytest.approx(6**-0.5, rel=0.1)
    assert without.noise[middle].mean() == pytest.approx(6**-0.5, rel=0.1)


STRIPES = {
    "rows": lambda: noise((192, 1), 2, 7),
    "columns": lambda: noise((1, 192), 2, 7),
    "channels": lambda: np.tile(noise((192, 16), 1.5, 7), 12),
}


@pytest.mark.parametrize("kind", STRIPES)
def test_stripes_go_and_a_filament_along_the_rows_keeps_its_flux(kind):
    filament = 6 * np.exp(-(((np.arange(192) - 96) / 2) ** 2) / 2)[:, None] * np.ones(SHAPE)
    frame = chopped(filament, (0, 40)) + noise(SHAPE, 1) + STRIPES[kind]()
    result = reconstruct(frame, (0, 40))
    found = result.choices["stripes"][0]
    assert max(found, key=found.get) == kind
    assert result.sky[86:107].sum() == pytest.approx(filament.sum(), rel=0.3 if kind == "rows" else 0.1)
    assert result.residuals[0].std() < 1.15
    assert not reconstruct(frame, (0, 40), destripe=False, iterations=1).choices["stripes"][0]


def test_streaks_in_the_sky_are_not_stripes():
    streaks = np.maximum(noise((252, 1), 2, 5), 0) * np.ones((252, 252))
    frame = chopped(streaks, (3, 20))[30:-30, 30:-30] + noise(SHAPE, 1)
    assert not reconstruct(frame, (3, 20), iterations=1).choices["stripes"][0]


def test_offsets_and_gains_of_several_throws_are_measured_about_their_mean():
    sky, inner = star_field((170, 170), 30) + 0.3 * clouds((170, 170)), (slice(25, -25),) * 2
    offsets, gains = np.array([(1.3, -0.4), (-2.1, 0.9), (0.8, -0.5)]), [1.05, 0.96, 0.99]
    frames = [
        chopped(gain * shifted(sky, *offset, 3), throw)[inner] + noise((120, 120), 0.02, k)
        for k, (offset, gain, throw) in enumerate(zip(offsets, gains, THROWS, strict=False))
    ]
    result = reconstruct(frames, THROWS[:3])
    np.testing.assert_allclose(result.choices["offsets"], offsets, atol=0.05)
    assert result.choices["gains"] == pytest.approx(gains, abs=0.01)
    assert error(result.sky, sky[inner]) < 0.5 * error(sky_of(frames, THROWS[:3], register=False), sky[inner])


def test_noise_is_never_aligned_on_noise_nor_seeing_taken_for_a_gain():
    blanks = [noise((90, 90), 1, k) for k in range(3)]
    assert not np.any(reconstruct(blanks, (20, 3), iterations=1).choices["offsets"])
    seen = [
        chopped(stars((90, 90), [(45, 45, 900)], w), (20, 3)) + n
        for w, n in zip((1.6, 2), blanks, strict=False)
    ]
    assert reconstruct(seen, (20, 3), iterations=1).choices["gains"] == pytest.approx([1, 1], abs=0.02)


def test_a_raster_with_pointing_errors_gains_and_backgrounds_has_no_seams(tmp_path):
    draws, grid = np.random.default_rng(4), sky_wcs((280, 280))
    lattice = [(x, y) for x in range(40, 250, 25) for y in range(40, 250, 25)]
    sources = [(*(place + draws.uniform(-4, 4, 2)), draws.uniform(40, 90)) for place in lattice]
    truth = stars((280, 280), sources, 1.8)
    offsets, gains = (
        each - each.mean(axis=0) for each in (draws.normal(0, 2, (25, 2)), draws.normal(0, 0.05, 25))
    )
    files = []
    for k, (top, left) in enumerate((20 + 40 * i, 20 + 40 * j) for i in range(5) for j in range(5)):
        seen = chopped(
            stars((280, 280), [(x + offsets[k, 0], y + offsets[k, 1], f) for x, y, f in sources], 1.8),
            (13, 5),
        )
        cut = slice(top, top + 80), slice(left, left + 80)
        background = draws.normal(0, 2) + draws.normal(0, 5e-4, 2) @ np.indices((80, 80)).swapaxes(0, 1)
        pixels = (1 + gains[k]) * seen[cut] + background + noise((80, 80), 0.02, k)
        files.append(write_frame(tmp_path / f"{k}.fits", pixels, (13, 5), **grid[cut].to_header()))
    (fits.Header({"NAXIS1": 280, "NAXIS2": 280}) + grid.to_header()).totextfile(tmp_path / "grid.hdr")
    result = reconstruct(files, grid=tmp_path / "grid.hdr")
    for x, y, _ in sources:
        (flux, *place), (true_flux, *true_place) = photometry(result.sky, x, y), photometry(truth, x, y)
        assert flux == pytest.approx(true_flux, rel=0.05)
        assert place == pytest.approx(true_place, abs=0.15)
    steps, seams = (np.diff(image[40:240, 40:240]) for image in (result.restored - truth, result.coverage))
    # A seam would be a step of one sign along a frame's edge, which a mean over its rows brings out.
    at_edges, elsewhere = (np.abs(steps.mean(axis=0)[seams.any(axis=0) == at]) for at in (True, False))
    assert at_edges.max() < 5 * elsewhere.mean() < 0.005
