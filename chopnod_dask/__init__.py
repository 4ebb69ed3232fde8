"""Recover the true sky from chopped and nodded mid-infrared images.

The names in `__all__` are the public API. Every submodule is internal.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.errors import ChopNodError, ChopNodWarning, InputError, RunError
from .core.problems import Gravity, Problem
from .version import __version__

if TYPE_CHECKING:
    from .api import (
        Progress,
        Result,
        Simulation,
        Summary,
        deconvolve,
        inspect,
        match,
        photometry,
        plan,
        reconstruct,
        reconstruct_files,
        simulate,
        survey,
    )

__all__ = [
    "ChopNodError",
    "ChopNodWarning",
    "Gravity",
    "InputError",
    "Problem",
    "Progress",
    "Result",
    "RunError",
    "Simulation",
    "Summary",
    "__version__",
    "deconvolve",
    "inspect",
    "match",
    "photometry",
    "plan",
    "reconstruct",
    "reconstruct_files",
    "simulate",
    "survey",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `chopnod --help` does not wait for NumPy, Numba and Dask.
    if name in __all__:
        return getattr(import_module(f"{__name__}.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
