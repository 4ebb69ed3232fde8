"""The solvers and filters in one process, beside their peers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from scipy import ndimage

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.box import Box
from chopnod_dask.core.frame import Array, Frame
from chopnod_dask.execution.reconstruction import Reconstruction
from chopnod_dask.execution.runner import Runner
from chopnod_dask.kernels import polynomial
from chopnod_dask.kernels.forward import stencils
from chopnod_dask.kernels.median import median_filter
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings

from . import peers
from .harness import THROWS, Figure, cloudy_frames, fastest, require_same, share_of_limit


def run(folder: Path, large: bool) -> Iterator[Figure]:
    yield from _solvers(folder)
    yield from _medians()
    yield _bandwidth()


def solve(frames: Sequence[Array], iterations: int, threads: int, scratch: Path) -> Array:
    """Conjugate gradients through the planner and the graph, with the residuals and χ² at the end."""
    placed = [Frame("", f, BeamPattern.parallel(h)) for f, h in zip(frames, THROWS, strict=False)]
    settings = Settings(method="cg", iterations=iterations, median=0)
    work = Reconstruction(settings, Resources(), Runner(threads=threads), scratch)
    return work.run(placed, frames[0].shape).sky[:, :]


def _solvers(scratch: Path) -> Iterator[Figure]:
    frames, work = cloudy_frames(2048), "Five-throw CG with pointwise median, 2048²"
    require_same(solve(frames, 3, 2, scratch), peers.with_numpy(frames, THROWS, 3))
    one, two = (partial(solve, frames, 40, threads, scratch) for threads in (1, 2))
    (ours,) = fastest(one, repeats=3)
    (plain,) = fastest(partial(peers.with_numpy, frames, THROWS, 10), repeats=2)
    yield Figure(work, "speed over plain NumPy, one thread", 4 * plain / ours, least=15)
    yield Figure(
        work, "two threads' share of the machine's limit", share_of_limit(lambda _: one(), two, 4), least=0.85
    )

    require_same(solve(frames[:1], 5, 1, scratch), peers.with_pylops(frames[0], THROWS[0], 5))
    calls = partial(solve, frames[:1], 60, 1, scratch), partial(peers.with_pylops, frames[0], THROWS[0], 60)
    ours_alone, pylops = fastest(*calls, repeats=3)
    yield Figure("CG on one throw, 2048²", "speed over PyLops", pylops / ours_alone, least=5)


def _medians() -> Iterator[Figure]:
    cv2.setNumThreads(1)
    (image,) = cloudy_frames(2048, THROWS[:1])
    for side in 3, 5:
        calls = partial(median_filter, image, side // 2), partial(cv2.medianBlur, image, side)
        require_same(*(call() for call in calls), 0)
        ours, theirs = fastest(*calls, repeats=40)
        yield Figure(f"{side}×{side} median, 2048²", "time over OpenCV's", ours / theirs, most=1.2)
    calls = partial(median_filter, image, 3), partial(ndimage.median_filter, image, 7, mode="nearest")
    require_same(*(call() for call in calls), 0)
    ours, theirs = fastest(*calls, repeats=2)
    yield Figure("7×7 median, 2048²", "speed over SciPy", theirs / ours, least=40)


def _bandwidth() -> Figure:
    """A step reads two images and writes a new one. The copy, also into new memory, moves as many bytes."""
    (frame,) = cloudy_frames(4096, THROWS[:1])
    sky, operator = np.abs(frame), stencils((BeamPattern.parallel(THROWS[0]).beams,), frame.dtype)
    terms, core, source = np.array([[0.1]]), Box.of(frame.shape), np.ones(frame.size * 3 // 2, "f4")
    ours, copy = fastest(
        lambda: polynomial.step(sky, frame[None], operator, terms, core, "median", 0.0),
        source.copy,
        repeats=20,
    )
    return Figure("Lavrentiev step, 4096²", "bandwidth over that of copying", copy / ours, least=0.6)
