"""The reductions over a window, against NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import noise

from chopnod_dask.core.box import Box
from chopnod_dask.kernels.sums import inner_product, squared_moves, whitened_squares

sides, corners = st.integers(0, 30), st.integers(0, 10)
windows = st.builds(Box.of, st.tuples(sides, sides), st.tuples(corners, corners))
A, B, C, D = (noise((40, 40), 1, seed).astype("f4") for seed in range(4))


@given(windows)
def test_an_inner_product(window):
    expected = (A.astype("f8") * B)[window.slices].sum()
    assert inner_product(A, B, window.corners) == pytest.approx(expected, abs=1e-9)


@given(windows)
def test_pixels_without_weight_add_no_whitened_squares(window):
    weights = np.maximum(B, 0)
    expected = (weights * (A + C) ** 2)[window.slices].sum()
    assert whitened_squares(weights * A, weights, C, window.corners) == pytest.approx(expected, rel=1e-4)


@given(windows)
def test_a_move_is_that_of_a_projected_gradient_step(window):
    values, penalty, step = np.maximum(A, 0), np.abs(C), 0.1 + np.abs(D)
    moves = values - np.maximum(values - step * (B + penalty), 0)
    expected = (moves**2 / step)[window.slices].sum(), np.count_nonzero(values[window.slices])
    assert squared_moves(values, B, penalty, step, window.corners) == pytest.approx(expected, rel=1e-4)
