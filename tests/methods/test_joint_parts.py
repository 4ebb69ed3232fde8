"""The objective, the state, and the tiles of the joint fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, noise, off, star_field

from chopnod_dask import reconstruct
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.core.frame import Frame
from chopnod_dask.graph import plan
from chopnod_dask.kernels.pyramid import analyse, resample, synthesise
from chopnod_dask.methods.base import read_block
from chopnod_dask.methods.joint.method import build
from chopnod_dask.methods.joint.state import LEVELS, MAP_LEVELS, State, pack, split_sky, unpack, zeros
from chopnod_dask.options.settings import Settings


def serial(function, items):
    return list(map(function, items))


@pytest.fixture(scope="module", params=[((9.5, 4), (-9.5, -4)), ((3, 2), (-3, -2)), ((21, 0), (0, 17.5))])
def problem(request):
    """A fit in double precision, with a hole and a slope, just after a reweighting."""
    pixels = (
        chopped(star_field((96, 90), 20), *request.param) + noise((96, 90), 0.02) + np.linspace(0, 0.3, 90)
    )
    pixels[:20, :30] = np.nan
    frame = Frame("frame", pixels, BeamPattern(*request.param), noise=0.02)
    method = build([frame], pixels.shape, Settings(dtype="float64"), serial)
    domain = method.domain(pixels.shape)
    block = read_block(method, {0: frame}, domain, domain)
    return method, method._fit(block, method.steps(block, method.start.copy(), 0, 1)[0])


def test_the_gradient_matches_finite_differences(problem):
    _, fit = problem
    (term,), sky = fit.terms, fit.sky()

    def half_chi2(image):
        return sum(map(np.vdot, term.weights, term.bands.energies(term.residual(image)[0]))) / 2

    gradient, direction = np.zeros(sky.shape), noise(sky.shape, 1e-3)
    term.add_gradient(split_sky(fit.state.coefficients), gradient)
    expected = (half_chi2(sky + direction) - half_chi2(sky - direction)) / 2
    assert np.vdot(gradient, direction) == pytest.approx(expected, rel=1e-5)


def test_the_steps_are_stable_and_not_wastefully_short(problem):
    """By power iteration on the Hessian, scaled by the step lengths. FISTA diverges past 4/3."""
    _, fit = problem
    (term,) = fit.terms
    roots = [np.sqrt(resample(fit.state.steps[j], on, j)) for j, on in enumerate(MAP_LEVELS)]
    vector = [noise(root.shape, 1) for root in roots]
    for _ in range(30):
        sky = synthesise([a * b for a, b in zip(vector, roots, strict=True)])
        image = np.zeros(sky.shape)
        weighted = term.precision.apply(term.operator.apply(sky, term.box))
        term.operator.add_adjoint(weighted, term.box, image)
        vector = [a * b for a, b in zip(analyse(image, LEVELS), roots, strict=True)]
        size = np.sqrt(sum(np.sum(each**2) for each in vector))
        vector = [each / size for each in vector]
    assert 0.2 < size < 4 / 3


def test_an_older_releases_sky_becomes_a_state_with_that_sky(problem):
    method, fit = problem
    state = State.unpacked(method.state_for(fit.sky()), method.slots)
    assert off(synthesise(state.coefficients), fit.sky()) < 1e-9


@given(st.lists(st.integers(0, 5), min_size=1, max_size=12))
def test_a_block_cut_from_packed_planes_holds_its_part_of_each_map(levels):
    maps = [each + noise(each.shape, 1, k) for k, each in enumerate(zeros((64, 96), levels, "float64"))]
    cut = Box(32, 64, 32, 96)
    parts = unpack(np.ascontiguousarray(pack(maps, (64, 96))[:, *cut.slices]), tuple(levels))
    for whole, part, level in zip(maps, parts, levels, strict=True):
        np.testing.assert_array_equal(part, whole[32 >> level :, 32 >> level :])


@pytest.mark.parametrize(("turned", "fused", "errors"), [(False, 1, 0), (True, 1, 0), (False, 3, 2)])
def test_tiles_change_no_bit_of_a_strip_longer_than_their_overlap(turned, fused, errors, monkeypatch):
    monkeypatch.setattr(plan, "_fusions", lambda *_, **__: [fused])
    shape = (40, 1500)
    frame = chopped(star_field(shape, 60), (12.4, 5)) + noise(shape, 0.02) + np.sin(np.arange(1500) / 70)
    frame, throw = (frame.T, (5, 12.4)) if turned else (frame, (12.4, 5))
    options = {"iterations": 23, "parallel": "tiles", "errors": errors}
    whole, tiled = (reconstruct(frame, throw, tile=tile, **options) for tile in (2000, 400))
    for name in "sky", "restored", "noise", "error":
        np.testing.assert_array_equal(getattr(tiled, name), getattr(whole, name))
    np.testing.assert_array_equal(tiled.backgrounds[0], whole.backgrounds[0])
