"""Threads that would be idle share the rows of a task, and change no pixel."""

import threading

import numpy as np
import pytest
from scenes import THROWS, clouds, frames_of, off

from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Frame
from chopnod_dask.execution import plan
from chopnod_dask.execution.plan import make_plan
from chopnod_dask.execution.reconstruction import Reconstruction
from chopnod_dask.execution.runner import Capacity, Runner
from chopnod_dask.kernels import team
from chopnod_dask.methods.paper.projected import ConjugateGradients
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings


@pytest.mark.parametrize(
    ("side", "tile", "capacity", "solves", "threads"),
    [
        (2048, 4096, Capacity(4, 2**33, False, 4), 1, 4),
        (2048, 4096, Capacity(4, 2**33, False, 4), 2, 2),
        (2048, 512, Capacity(4, 2**33, False, 4), 1, 1),
        (2048, 4096, Capacity(8, 2**33, True, 2), 1, 2),
        (200, 4096, Capacity(4, 2**33, False, 4), 1, 1),
    ],
    ids=["one tile", "two solves", "many tiles", "workers of two threads", "a small frame"],
)
def test_a_task_gets_only_idle_threads(side, tile, capacity, solves, threads):
    frames = [Frame("", np.broadcast_to(0.0, (side, side)), BeamPattern.parallel((9, 4)))]
    method = ConjugateGradients(frames, Settings(method="cg"))
    made = make_plan(frames, (side, side), method, Resources(tile=tile, parallel="tiles"), capacity)
    assert made.threads(solves) == threads


@pytest.mark.parametrize("method", ["joint", "cg", "lavrentiev"])
def test_three_threads_give_the_pixels_of_one(monkeypatch, tmp_path, method):
    for module in team, plan:
        monkeypatch.setattr(module, "LEAST_SHARE", 64)
    helpers, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: (helpers.append(self.name), start(self)))
    throws, shape = THROWS[:2], (75, 90)
    images = frames_of(clouds(shape), throws, sigma=0.1)
    frames = [Frame("", f, BeamPattern.parallel(h), noise=0.1) for f, h in zip(images, throws, strict=True)]
    settings, resources = Settings(method=method, iterations=25), Resources(tile=1000, parallel="tiles")
    one, three = (
        Reconstruction(settings, resources, Runner(threads=n), tmp_path).run(frames, shape).sky[:, :]
        for n in (1, 3)
    )
    assert any(name.startswith("chopnod-team") for name in helpers)
    assert off(three, one) < 1e-5
