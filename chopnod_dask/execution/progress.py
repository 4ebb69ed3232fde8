"""What a running reconstruction tells whoever watches it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    """How far a reconstruction has come. The `progress` callback gets one every few seconds.

    Attributes
    ----------
    done : int
        Iterations finished, those of the noise realisations for `errors` included.
    total : int
        Iterations in all.
    history : tuple of float
        The misfit before each iteration so far.

    Examples
    --------
    >>> import numpy as np
    >>> from chopnod_dask import reconstruct, simulate
    >>> frames, seen = simulate(np.pad([[100.0]], 30), (9, 0)).frames, []
    >>> result = reconstruct(frames, (9, 0), method="cg", iterations=10, progress=seen.append)
    >>> seen[-1].done, seen[-1].total
    (10, 10)
    """

    done: int
    total: int
    history: tuple[float, ...]


Watcher = Callable[[Progress], None]
