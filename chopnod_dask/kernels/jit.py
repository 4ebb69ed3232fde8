"""The one way in which kernels are compiled."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import intrinsic

from ..core.log import COMPILING, PACKAGE
from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


_compiling = logging.getLogger(COMPILING)
# On workers too, which pass it on to the driver.
_compiling.setLevel(logging.INFO)


class _Announcer(event.Listener):
    def on_start(self, event: Any) -> None:
        function = event.data["dispatcher"].py_func
        if str(function.__module__).startswith(PACKAGE):
            _compiling.info("compiling %s", function.__name__)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def _compile(function: Function, **flags: Any) -> Function:
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **flags)(function)
    # Numba raises this if it finds no writable cache, neither beside the package nor in the user's home.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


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
