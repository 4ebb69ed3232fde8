"""The one way in which kernels are compiled.

Three things here rest on Numba's private API: our cache, rows without reference counts, and the notice of a
compilation. Each is left out where that API has changed, which costs time but changes no result.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import intrinsic

from ..core.log import COMPILING, PACKAGE

Function = TypeVar("Function", bound=Callable[..., Any])

_GONE = ImportError, AttributeError, TypeError, ValueError
"""What a private part of Numba raises once it has been moved, renamed or given other arguments."""

integer, boolean = cast(type[int], np.int64), cast(type[bool], np.bool_)
"""For a constant that one kernel passes to another, which Numba would compile anew for each literal."""

_compiling = logging.getLogger(COMPILING)
# On workers too, which pass it on to the driver.
_compiling.setLevel(logging.INFO)


def _announce_compiling() -> None:
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, event: Any) -> None:
            function = getattr(event.data.get("dispatcher"), "py_func", None)
            if function and str(function.__module__).startswith(PACKAGE):
                _compiling.info("compiling %s", function.__name__)

        def on_end(self, event: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


def _uncounted() -> dict[str, bool]:
    """The flag that turns off reference counts, if Numba knows it. An unknown one fails at the first call."""
    with suppress(*_GONE):
        from numba.core.cpu import CPUTargetOptions

        if hasattr(CPUTargetOptions, "_nrt"):
            return {"_nrt": False}
    return {}


with suppress(*_GONE):
    _announce_compiling()


def _compile(function: Function, **flags: Any) -> Function:
    """With our cache, or else with Numba's, or else with none."""
    jit: Any = partial(numba.njit, nogil=True, error_model="numpy", **flags)
    compiled = jit()(function)
    # Numba raises this if it finds no writable cache, neither beside the package nor in the user's home.
    with suppress(RuntimeError):
        try:
            from .cache import install

            install(compiled)
        except _GONE:
            compiled = jit(cache=True)(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with strict arithmetic, so that a pixel's value does not depend on its place in a tile."""
    return _compile(function)


def row_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, without the atomic reference count of each row it slices.

    It may call no method of an array, such as `max`: Numba's own code for those needs the counts.
    """
    return _compile(function, **_uncounted())


def inlined(function: Function) -> Function:
    """Compile a helper that allocates nothing into the loops of its callers."""
    return _compile(function, forceinline=True, **_uncounted())


def emitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that emits its own machine code. Callers leave out its first argument, the typing context."""
    return cast(Callable[..., Any], intrinsic(function))


def reduction(function: Function) -> Function:
    """Compile a sum, which vectorises only if its terms may be reordered. NaN keeps its meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})
