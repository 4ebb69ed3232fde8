"""Recover the true sky from chopped and nodded mid-infrared images.

The names in `__all__` are the public API. Every submodule is internal. One flux and its error come about so:

1. `frames/` reads each file as a frame f = Au + background + noise, where u is the sky and A makes its
   positive and negative beams (`core/beams.py`).
2. `methods/joint/` measures each frame's beams, background and noise (`model/`), and fits one sky to all the
   frames. `execution/` runs that fit in tiles, and `pipeline/job.py` leads through these first steps.
3. `pipeline/product.py` lays out the output: the sky, and each frame's residual, noise and model.
4. `catalogue/` sums the fitted sky in an aperture, and estimates from the residuals what that sum has missed.
   The standard error of that estimate is the flux's error.

The `__init__.py` of each package says what its files do.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .core.errors import ChopNodError, ChopNodWarning, InputError, RunError
from .core.problems import Gravity, Problem
from .version import __version__

if TYPE_CHECKING:
    from .api.measuring import photometry
    from .api.planning import plan
    from .api.reconstructing import inspect, reconstruct, reconstruct_files
    from .api.resolution import deconvolve, match
    from .api.result import Result
    from .api.simulating import Simulation, simulate
    from .api.surveying import survey
    from .execution.progress import Progress
    from .pipeline.summary import Summary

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

_LAZY_NAMES = {
    "api.measuring": ["photometry"],
    "api.planning": ["plan"],
    "api.reconstructing": ["inspect", "reconstruct", "reconstruct_files"],
    "api.resolution": ["deconvolve", "match"],
    "api.result": ["Result"],
    "api.simulating": ["Simulation", "simulate"],
    "api.surveying": ["survey"],
    "execution.progress": ["Progress"],
    "pipeline.summary": ["Summary"],
}
"""The names that are imported on first use, by module, so that nobody waits for what they do not call."""


def __getattr__(name: str) -> Any:
    for module, names in _LAZY_NAMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
