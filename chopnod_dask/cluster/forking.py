"""A process that imports the heavy libraries once, while we start the scheduler, and forks the workers."""

from __future__ import annotations

import os
import signal

from ..core.signals import WARNINGS

_PRELOADED = ["distributed", "chopnod_dask.pipeline.job"]
"""The modules that the fork server imports for the workers."""
_FOR_PHOTOMETRY = [
    "chopnod_dask.catalogue.make_catalogue",
    "chopnod_dask.catalogue.uncertainty.kriging.estimator",
    "scipy.ndimage",
    "scipy.spatial",
]
"""The modules that it imports as well if the workers are to measure sources."""

ALLOCATOR = {
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_ARENA_MAX": "1",
}
"""The environment that has glibc keep freed memory, so that no iteration faults its pages in anew.

Only its main arena does so.
"""

# Libraries read these when imported, which is too early for Dask's nannies to set them.
_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONHASHSEED": "6640",
    **ALLOCATOR,
}


def start_fork_server(*, for_photometry: bool = False) -> None:
    """Start the process from which local workers are forked, unless it is running."""
    from multiprocessing import forkserver, resource_tracker

    added = {name: value for name, value in _ENVIRONMENT.items() if name not in os.environ}
    # Our children inherit this, and so leave a batch system's warning and Ctrl-C to the driver from their
    # first moment.
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, WARNINGS)
    # Before Ctrl-C is blocked, because starting it would unblock that again.
    resource_tracker.ensure_running()
    os.environ.update(added)
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        forkserver.set_forkserver_preload(_PRELOADED + _FOR_PHOTOMETRY if for_photometry else _PRELOADED)
        forkserver.ensure_running()
    finally:
        for name in added:
            del os.environ[name]
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
