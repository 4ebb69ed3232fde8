"""The functions and classes that `chopnod_dask` exports."""

from ..graph.progress import Progress
from ..pipeline.summary import Summary
from .functions import Simulation, inspect, reconstruct, reconstruct_files, simulate
from .result import Result

__all__ = [
    "Progress",
    "Result",
    "Simulation",
    "Summary",
    "inspect",
    "reconstruct",
    "reconstruct_files",
    "simulate",
]
