"""The one way in which kernels are compiled."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **flags: Any) -> Function:
    flags = {"nogil": True, "error_model": "numpy", **flags}
    try:
        return cast(Function, numba.njit(cache=True, **flags)(function))
    except RuntimeError:
        # Numba found no writable cache, neither beside the package nor in the user's home.
        return cast(Function, numba.njit(**flags)(function))


def kernel(function: Function) -> Function:
    """Compile with strict arithmetic, so that a pixel's value does not depend on its place in a tile."""
    return _compile(function)


def row_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, without the atomic reference count of each row it slices.

    It may call no method of an array, such as `max`: Numba's own code for those needs the counts.
    """
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a helper that allocates nothing into the loops of its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def emitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that emits its own machine code. Callers leave out its first argument, the typing context."""
    return cast(Callable[..., Any], intrinsic(function))


def reduction(function: Function) -> Function:
    """Compile a sum, which vectorises only if its terms may be reordered. NaN keeps its meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})
