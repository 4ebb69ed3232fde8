"""The functions and classes that `chopnod_dask` exports."""

from ..execution.progress import Progress
from ..pipeline.summary import Summary
from .measuring import photometry
from .planning import plan
from .reconstructing import inspect, reconstruct, reconstruct_files
from .resolution import deconvolve, match
from .result import Result
from .simulating import Simulation, simulate
from .surveying import survey

__all__ = [
    "Progress",
    "Result",
    "Simulation",
    "Summary",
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
