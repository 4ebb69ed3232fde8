import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import chopped, matrix, noise

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.kernels import forward, polynomial
from chopnod_dask.kernels.forward import stencils

parts = st.integers(-48, 48).map(lambda quarters: quarters / 4)
throws = st.tuples(parts, parts).filter(any)
shapes = st.tuples(st.integers(2, 40), st.integers(2, 40))


@given(shapes, throws, st.one_of(st.none(), throws))
def test_operator_is_scipys_bilinear_shift(shape, throw, nod):
    sky = noise(shape, 1)
    found = forward.chop(sky, BeamPattern(throw, nod).beams)
    np.testing.assert_allclose(found, chopped(sky, throw, nod), atol=1e-12)


def test_a_paraboloid_gives_its_curvature_and_a_plane_nothing():
    y, x = np.indices((40, 40)).astype(float)
    beams = BeamPattern.parallel((5, -3)).beams
    assert np.allclose(forward.chop(x**2 + y**2, beams)[6:-6, 6:-6], -2 * (25 + 9))
    assert np.allclose(forward.chop(7 + 2 * x - y, beams)[6:-6, 6:-6], 0)


@given(shapes, throws, st.one_of(st.none(), throws))
def test_adjoint_identity(shape, throw, nod):
    beams, u, v = BeamPattern(throw, nod).beams, noise(shape, 1, 1), noise(shape, 1, 2)
    operator = stencils((beams,), u.dtype)

    def positive_part(data):
        terms = np.array([[0.0, 1.0]])
        return polynomial.step(np.zeros(shape), data[None], operator, terms, Box.of(shape), "median", 0.0)[0]

    adjoint = positive_part(v) - positive_part(-v)
    assert np.vdot(forward.chop(u, beams), v) == pytest.approx(np.vdot(u, adjoint), abs=1e-9)


@pytest.mark.parametrize("throw", [(3, 0), (-2.5, 1.25)])
def test_moments_match_a_dense_matrix(throw):
    shape, core = (9, 11), Box(2, 7, 1, 9)
    dense, sky, data = matrix(shape, throw), noise(shape, 1, 1), noise(shape, 1, 2)
    assert np.allclose(dense, dense.T)
    assert np.linalg.eigvalsh(dense).min() > 0
    r = data.ravel() - dense @ sky.ravel()
    powers = [(np.linalg.matrix_power(dense, k) @ r).reshape(shape)[core.slices] for k in range(3)]
    expected = [np.vdot(powers[k // 2], powers[(k + 1) // 2]) for k in range(4)]
    operator = stencils((BeamPattern.parallel(throw).beams,), sky.dtype)
    np.testing.assert_allclose(polynomial.moments(sky, data[None], operator, core, 4)[0], expected)


def test_kernels_compile_when_only_some_are_cached(tmp_path):
    start = "import numpy as np; from chopnod_dask.kernels.forward import *; "
    start += "sky, beams = np.ones((4, 4)), (Beam(0, 0, 2.0),); "
    for call in "make_rings(sky, stencils((beams,), sky.dtype), 1)", "assert (chop(sky, beams) == 2).all()":
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", start + call], env=environment, check=True)
