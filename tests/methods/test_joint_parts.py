"""The objective, the state, and the tiles of the joint fit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, noise, off, star_field
from scipy import ndimage, optimize

from chopnod_dask import reconstruct
from chopnod_dask.core.beams import NO_THROW, Beam, BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.core.frame import Frame
from chopnod_dask.kernels.pyramid import analyse, synthesise
from chopnod_dask.methods.base import read_block
from chopnod_dask.methods.joint.build import build_joint
from chopnod_dask.methods.joint.fit import continuation
from chopnod_dask.methods.joint.fit.continuation import Fit
from chopnod_dask.methods.joint.fit.minimiser import optimality, set_steps, take_step
from chopnod_dask.methods.joint.fit.objective import Bounds, Objective, Term
from chopnod_dask.methods.joint.fit.prior import LassoPrior
from chopnod_dask.methods.joint.fit.state import State, pack, split_sky, unpack, zeros
from chopnod_dask.methods.joint.method import Joint
from chopnod_dask.methods.resident import Memory
from chopnod_dask.model import frame_model as frames
from chopnod_dask.model.optics import BeamOperator, Optics
from chopnod_dask.model.scales import LEVELS, Noise
from chopnod_dask.options.settings import Settings

PATTERNS = [
    BeamPattern.parallel((9.5, 4)),
    BeamPattern.parallel((3, 2)),
    BeamPattern((21, 0), (0, 17.5)),
    NO_THROW,
]


def serial(function, items):
    return list(map(function, items))


@pytest.fixture(scope="module", params=PATTERNS)
def fit(request):
    """In double precision, with a hole and a background, when its weights have just been fixed."""
    pattern, sky = request.param, star_field((96, 90), 20)
    pixels = chopped(sky, pattern.chop, pattern.nod) if pattern.has_throw else sky
    pixels = pixels + noise((96, 90), 0.02) + ndimage.gaussian_filter(noise((96, 90), 1, 3), 6)
    pixels[:20, :30] = np.nan
    frame = Frame("frame", pixels, pattern, noise=0.02)
    method = build_joint([frame], Settings(dtype="float64"), serial)
    domain = method.domain(pixels.shape)
    block = read_block(method, {0: frame}, domain, domain)
    tile = method.tile(block, None, Memory())
    list(tile.advance(range(method.schedule.end + 1)))
    return tile.fit


def flat(levels):
    return np.concatenate([level.ravel() for level in levels])


def value_and_gradient(objective, levels):
    objective.move_to(levels)
    return objective.value(), flat(analyse(objective.gradient(), LEVELS)) + flat(objective.penalties)


def hessian_product(fit, direction):
    """Return Sᵀ Σ AᵀC⁻¹A S v on each level, by the plain operators and not by the fit's fused kernels."""
    image = synthesise(direction)
    total = np.zeros_like(image)
    for term in fit.terms:
        term.operator.add_adjoint(term.noise.solve(term.operator.apply(image, term.box)), term.box, total)
    return analyse(total, LEVELS)


def random_levels(like, sigma=1.0):
    return [noise(level.shape, sigma, k) for k, level in enumerate(like)]


@pytest.mark.parametrize("pattern", [BeamPattern.parallel((3, -2)), BeamPattern((4, 0), (0, 3)), NO_THROW])
def test_an_operator_and_its_adjoint_are_the_dense_matrix(pattern):
    model, box = BeamOperator(Optics.ideal(pattern), "float64"), Box(2, 9, 3, 11)
    matrix = np.zeros((*box.shape, 12, 14))
    for y, x in np.ndindex(box.shape):
        for dx, dy, weight in pattern.beams:
            row, column = y + box.top - int(dy), x + box.left - int(dx)
            if 0 <= row < 12 and 0 <= column < 14:
                matrix[y, x, row, column] = weight
    sky, data, totals = noise((12, 14), 1), noise(box.shape, 1, 2), np.zeros((2, 12, 14))
    model.add_adjoint(data, box, totals[0])
    model.add_at_sources(data, box, 2, totals[1])
    np.testing.assert_allclose(model.apply(sky, box), np.tensordot(matrix, sky), atol=1e-12)
    np.testing.assert_allclose(model.at_beams(sky, box, 2), np.tensordot(matrix**2, sky), atol=1e-12)
    np.testing.assert_allclose(totals, [np.tensordot(data, each) for each in (matrix, matrix**2)], atol=1e-12)


def test_the_gradient_and_the_hessian_match_finite_differences(fit):
    objective, at, step = fit.objective, fit.state.coefficients, random_levels(fit.state.ahead, 1e-2)
    here, gradient = value_and_gradient(objective, at)
    ahead, behind = (
        value_and_gradient(objective, [a + sign * b for a, b in zip(at, step, strict=True)])[0]
        for sign in (1, -1)
    )
    assert gradient @ flat(step) == pytest.approx((ahead - behind) / 2, rel=1e-5)
    assert flat(hessian_product(fit, step)) @ flat(step) == pytest.approx(ahead + behind - 2 * here, rel=1e-5)


def test_the_fused_kernels_give_what_a_plain_term_does(fit):
    (fused,), sky = fit.terms, split_sky(fit.state.coefficients)
    plain, totals = (
        Term(fused.data, fused.box, fused.operator, fused.noise, fused.box),
        np.zeros((2, *sky[0].shape)),
    )
    assert fused.move_to(sky) == pytest.approx(plain.move_to(sky))
    for term, total in zip((fused, plain), totals, strict=True):
        term.add_gradient(total, Box.of(total.shape))
    assert off(*totals) < 1e-9


def largest_eigenvalue(fit):
    """By power iteration on the Hessian, scaled by the step lengths. The minimiser diverges past 1."""
    roots = [np.sqrt(step) for step in fit.state.steps]
    vector = [each.astype(roots[0].dtype) for each in random_levels(roots)]
    for _ in range(30):
        product = hessian_product(fit, list(map(np.multiply, vector, roots)))
        vector = list(map(np.multiply, product, roots))
        size = np.linalg.norm(flat(vector))
        vector = [each / size for each in vector]
    return size


def test_the_steps_are_stable_and_not_wastefully_short(fit):
    assert 0.375 < largest_eigenvalue(fit) < 0.9375


@pytest.mark.parametrize("throw", [(24, 48), (0, 53), (63.5, 8)])
def test_the_steps_are_stable_while_a_planet_passes_for_noise(throw, monkeypatch):
    """The spectrum is then far steeper than any background's, and the weights are uneven."""
    y, x = np.indices((224, 224)) - 112
    disc = ndimage.gaussian_filter((100 + 20 * np.cos(y / 6)) * (np.hypot(x, y) < 75), 1.5)
    frame = Frame("frame", chopped(disc, throw) + noise(disc.shape, 1), BeamPattern.parallel(throw), noise=1)
    run_round, found = Fit.run_round, []

    def watched(fit, number, error, *, first=False):
        run_round(fit, number, error, first=first)
        if first:
            found.append(largest_eigenvalue(fit))

    monkeypatch.setattr(Fit, "run_round", watched)
    build_joint([frame], Settings(), serial)
    assert 0.375 < max(found) < 0.9375


class Blurred:
    """An operator of another kind, which the minimiser has never met."""

    beams, norm = (Beam(0.0, 0.0, 1.0),), 1.0

    def apply(self, sky, box):
        return ndimage.gaussian_filter(sky, 1.5, mode="constant")

    def add_adjoint(self, image, box, total):
        total += self.apply(image, box)

    def add_at_sources(self, image, box, power, total):
        total += self.apply(image, box)[Box.of(total.shape).within(box).slices]


def test_the_minimiser_reaches_scipys_minimum_for_two_kinds_of_term():
    sky, box = 30 * star_field((32, 32), 4), Box.of((32, 32))
    operators = BeamOperator(Optics.ideal(BeamPattern.parallel((5.5, 2))), "float64"), Blurred()
    terms = [
        Term(
            each.apply(sky, box) + noise(box.shape, 1, k), box, each, Noise(np.ones(box.shape), spectrum), box
        )
        for k, (each, spectrum) in enumerate(
            zip(operators, [(1, 1, 2, 9, 30, 30), (1,) * LEVELS], strict=True)
        )
    ]
    state, bounds = State.blank(box.shape, 0, "float64"), Bounds.blank(sky)
    for term in terms:
        term.add_bounds(bounds)
    state = state._replace(penalties=list(map(np.sqrt, bounds.informations)))
    set_steps(state, bounds.curvatures)
    objective = Objective(terms, state.penalties, box)
    objective.move_to(state.coefficients)
    first = optimality(objective, state)[0]
    for iteration in range(3000):
        objective.move_to(state.ahead)
        take_step(objective, state, iteration)

    def on_one_vector(values):
        parts = np.split(values, np.cumsum([each.size for each in state.ahead])[:-1])
        return value_and_gradient(objective, [part.reshape(32 >> j, -1) for j, part in enumerate(parts)])

    start = 0 * flat(state.ahead)
    theirs = optimize.minimize(on_one_vector, start, jac=True, bounds=optimize.Bounds(0), tol=1e-12)
    assert value_and_gradient(objective, state.coefficients)[0] == pytest.approx(theirs.fun, abs=0.01)
    assert optimality(objective, state)[0] < 1e-8 * first


def test_a_frame_that_is_read_in_bands_gives_the_same_planes(monkeypatch):
    pixels = chopped(star_field((300, 70), 30), (5, 2)) + noise((300, 70), 0.02)
    pixels[::17, ::13] += 5
    pixels[3::29, 2::11] = np.nan
    variance = 4e-4 + noise(pixels.shape, 0.01, 1) ** 2
    frame = Frame("frame", pixels, BeamPattern.parallel((5, 2)), variance, origin=(7, 9), noise=0.02)
    model, box = build_joint([frame], Settings(), serial).models[0], Box(0, 320, 0, 96)
    whole = frames.read_planes(frame, model, box, 0.02, True, "f8")
    assert np.count_nonzero(whole[1][frame.box.slices][::17, ::13] == 0) > 50

    monkeypatch.setattr(frames, "_BAND_PIXELS", 1)
    np.testing.assert_array_equal(frames.read_planes(frame, model, box, 0.02, True, "f8"), whole)
    part = Box(100, 200, 30, 60)
    of_part = frames.read_planes(frame, model, part, 0.02, True, "f8")
    np.testing.assert_array_equal(of_part, whole[:, *part.slices])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_migrated_checkpoint_holds_the_stored_sky(version):
    shape, margin, box = (64, 96), (32, 32), Box(-32, 64, 32, 160)
    domain = Box.of(shape).grown(margin)
    layouts = {
        1: (0, 0),
        2: (0, 1, 2, 3, 4) * 3 + (1, 1, 2, 3, 4) + (1, 2, 3, 4, 5, 5),
        3: (0, 1, 2, 3, 4, 5) * 4 + (0,),
    }
    maps = [np.abs(each) for each in random_levels(zeros(domain.shape, layouts[version], "float64"))]
    planes = pack(maps, domain.shape)
    choices = {} if version == 1 else {"model": version, "margin": list(margin)}
    method = Joint({}, 1.0, LassoPrior(), 1, 100, 8, "float64", margin)

    state = method.migrated(lambda part: planes[:, *part.slices], domain.shape, choices, shape, box)
    migrated = State.unpacked(state, 1)
    sky = synthesise(migrated.coefficients)
    stored = synthesise(maps[: {1: 1, 2: 5, 3: 6}[version]])
    # The box cuts the stored state on two sides, where the widest components lack their neighbours.
    np.testing.assert_allclose(sky[:64, 32:96], stored[:64, 96:], atol=1e-9)
    assert not sky[:, 96:].any()
    assert flat(migrated.coefficients).min() >= 0
    np.testing.assert_array_equal(flat(migrated.ahead), flat(migrated.coefficients))


@given(st.lists(st.integers(0, 5), min_size=1, max_size=12))
def test_a_block_cut_from_packed_planes_holds_its_part_of_each_map(levels):
    maps = [each + noise(each.shape, 1, k) for k, each in enumerate(zeros((64, 96), levels, "float64"))]
    cut = Box(32, 64, 32, 96)
    parts = unpack(np.ascontiguousarray(pack(maps, (64, 96))[:, *cut.slices]), tuple(levels))
    for whole, part, level in zip(maps, parts, levels, strict=True):
        np.testing.assert_array_equal(part, whole[32 >> level :, 32 >> level :])


def strip(turned):
    """Longer than the overlap of its tiles, with a background and with noise that varies."""
    shape = (40, 1500)
    frame = chopped(star_field(shape, 12), (12.4, 5)) + np.sin(np.arange(1500) / 70)
    frame += noise(shape, 0.02) * (2 + np.sin(np.arange(1500) / 45)) ** 2
    return (frame.T, (5, 12.4)) if turned else (frame, (12.4, 5))


@pytest.mark.parametrize(("turned", "errors"), [(False, 2), (True, 0)])
def test_tiles_change_no_bit_of_a_strip_longer_than_their_overlap(turned, errors):
    options = {"iterations": 23, "errors": errors}
    whole, tiled = (reconstruct(*strip(turned), tile=tile, **options) for tile in (2000, 400))
    for name in "sky", "restored", "noise", "error":
        np.testing.assert_array_equal(getattr(tiled, name), getattr(whole, name))
    np.testing.assert_array_equal(tiled.backgrounds[0], whole.backgrounds[0])
    assert tiled.header["CNOPTIM"] == whole.header["CNOPTIM"]
    assert tiled.chi2 == pytest.approx(whole.chi2)


@pytest.mark.parametrize("reach", ["WEIGHTS_REACH", "NOISE_REACH"])
def test_that_strip_would_show_too_short_a_reach(monkeypatch, reach):
    monkeypatch.setattr(continuation, reach, 0)
    whole, tiled = (reconstruct(*strip(False), tile=tile, iterations=23) for tile in (2000, 400))
    assert not np.array_equal(tiled.sky, whole.sky)
