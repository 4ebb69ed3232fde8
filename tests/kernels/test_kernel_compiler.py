"""A kernel that other kernels call is translated once, and stays callable from Python."""

import numpy as np
import pytest
from numba.core import event

from chopnod_dask.kernels.compiler import Kernel


def uncached(function):
    return Kernel(function, {}, {"nopython": True})


def test_a_callee_is_compiled_once_for_all_constants_and_callers():
    @uncached
    def scaled(value, factor, offset=0):
        if factor == 0:
            raise ValueError("no factor")
        return value * factor + offset

    @uncached
    def first(value):
        return scaled(value, 2, 1) + scaled(value, 3, offset=5)

    @uncached
    def second(value, factor):
        return scaled(value, factor, 7)

    with event.install_recorder("numba:compile") as record:
        assert (first(1.5), second(1.5, 4)) == (13.5, 13.0)
    names = [each.data["dispatcher"].py_func.__name__ for _, each in record.buffer if each.is_start]
    assert names == ["first", "scaled", "second"]
    assert scaled(np.float32(2), 3) == 6
    with pytest.raises(ValueError, match="no factor"):
        second(1.5, 0)
