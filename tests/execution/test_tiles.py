"""However the work is cut up and wherever it runs, the pixels are those of the whole image."""

from collections import Counter

import numpy as np
import pytest
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st
from scenes import THROWS, clouds, frames_of, noise, off, sky_of

from chopnod_dask import InputError, reconstruct
from chopnod_dask.core.beams import BeamPattern
from chopnod_dask.core.frame import Frame
from chopnod_dask.execution.plan import make_plan
from chopnod_dask.execution.runner import Capacity, Runner
from chopnod_dask.methods.paper.projected import ConjugateGradients
from chopnod_dask.options.resources import Resources
from chopnod_dask.options.settings import Settings

SHAPE = (75, 90)
CASES = [
    ([(-6.5, 3.3)], {"method": "landweber", "median": 2}),
    (THROWS, {"method": "lavrentiev", "combine": "clipped-mean"}),
    (THROWS[:4], {"method": "cg"}),
    ([(7, 14)], {"method": "cg", "median": 3}),
    ([(5, 3)], {"method": "cg", "median": 0, "stop": "residual", "iterations": 40}),
    (THROWS[:3], {"method": "cg", "combine_at": "end", "combine": "mean"}),
    ([(45, -38)], {"method": "cg"}),
    (THROWS[:2], {"method": "framelet"}),
    # Its overlap covers this image. Its reach is tested on a long strip, in test_joint_parts.py.
    ([(9.5, 4), (-3, 11)], {"iterations": 15, "beam_error": 0.2}),
    ([(9, 4)], {"method": "lavrentiev", "errors": 3}),
]


def damaged_frames(throws):
    frames = frames_of(clouds(SHAPE), throws, sigma=0.1)
    for frame in frames:
        frame[:34, :34] = frame[63, 64] = np.nan
    frames[0][50:60, 30:70], frames[0][40, 63] = np.nan, 90
    return frames


@pytest.mark.parametrize(("throws", "options"), CASES)
def test_tiled_equals_whole(throws, options):
    frames, options = damaged_frames(throws), {"iterations": 7, **options}
    whole = reconstruct(frames, throws, tile=1000, **options)
    for parallel in "tiles", "amplitudes":
        tiled = reconstruct(frames, throws, tile=32, parallel=parallel, **options)
        assert off(tiled.sky, whole.sky) < 1e-5
        assert off(tiled.residuals[-1], whole.residuals[-1]) < 1e-4
        assert tiled.history == pytest.approx(whole.history, rel=1e-5)
        assert tiled.chi2 == pytest.approx(whole.chi2, rel=1e-4)
        assert tiled.choices == whole.choices
        assert whole.error is None or off(tiled.error, whole.error) < 1e-4


@given(st.integers(8, 40), st.floats(-12, 12), st.floats(0.5, 12), st.integers(0, 3))
def test_any_tile_and_throw(tile, dx, dy, median):
    frame, options = noise((37, 41), 1), {"method": "cg", "iterations": 3, "median": median}
    assert off(sky_of(frame, (dx, dy), tile=tile, **options), sky_of(frame, (dx, dy), **options)) < 1e-5


@pytest.mark.parametrize(("throws", "options"), [CASES[2], CASES[8], CASES[9]])
def test_a_cluster_gives_the_same_pixels(client, tmp_path, throws, options):
    frames, options = damaged_frames(throws), {"iterations": 7, **options}
    remote = sky_of(frames, throws, client=client, tile=64, scratch=tmp_path, **options)
    assert off(remote, sky_of(frames, throws, **options)) < 1e-5
    assert not list(tmp_path.iterdir())


def test_workers_share_the_tiles(client, tmp_path):
    with get_task_stream(client) as stream:
        options = {"method": "cg", "iterations": 1, "tile": 32, "parallel": "tiles"}
        sky_of(noise((128, 128), 1), (4, 2), client=client, scratch=tmp_path, **options)
    shares = Counter(task["worker"] for task in stream.data if task["key"][0].startswith("step"))
    assert max(shares.values()) <= 12 < shares.total()


@pytest.fixture
def graphs(monkeypatch):
    seen, compute = [], Runner.compute

    def record(self, graph, wanted):
        seen.append(graph.tasks)
        return compute(self, graph, wanted)

    monkeypatch.setattr(Runner, "compute", record)
    return seen


def named(graphs, name):
    return [task for tasks in graphs for key, task in tasks.items() if key[0].startswith(name)]


def test_amplitudes_meet_in_a_median_at_every_iteration(graphs):
    sky_of(frames_of(clouds(SHAPE), THROWS), THROWS, method="lavrentiev", iterations=4, parallel="amplitudes")
    medians = named(graphs, "median")
    assert len(medians) == 4
    assert all(sum(key[0].startswith("amplitude") for key in task.dependencies) == 5 for task in medians)


def test_the_graph_grows_in_step_with_the_tiles(graphs):
    sizes = []
    for side in 128, 256:
        graphs.clear()
        sky_of(noise((side, side), 1), (4, 2), method="cg", iterations=4, tile=32)
        sizes.append(sum(map(len, graphs)))
        assert max(len(task.dependencies) for task in named(graphs, "overlap")) == 9
        assert max(len(task.dependencies) for task in named(graphs, "step")) == 3
    assert 3.5 < sizes[1] / sizes[0] <= 4


def test_the_graph_is_bounded_however_many_iterations(graphs):
    sky_of(noise((16, 16), 1), (4, 2), method="lavrentiev", iterations=4500, parallel="amplitudes")
    assert sum(map(len, graphs)) > 9000
    assert max(map(len, graphs)) <= 4000


def test_a_large_cluster_gets_larger_tiles():
    frames = [Frame("", np.broadcast_to(0.0, (100_000,) * 2), BeamPattern.parallel(h)) for h in THROWS]
    method = ConjugateGradients(frames, Settings(method="cg"))
    few, many = (
        make_plan(frames, (100_000,) * 2, method, Resources(), Capacity(n, 2**33, True)) for n in (8, 1000)
    )
    assert len(many.tiling) < len(few.tiling) / 4


def test_tiles_follow_the_memory(monkeypatch, graphs):
    frame = noise((700, 700), 1)
    expected = sky_of(frame, (9, 4), method="cg", iterations=2)
    monkeypatch.setattr("chopnod_dask.execution.runner.memory_of_a_thread", lambda _: 2**22)
    graphs.clear()
    assert off(sky_of(frame, (9, 4), method="cg", iterations=2), expected) < 1e-5
    assert len(named(graphs, "read")) >= 10
    with pytest.raises(InputError, match="smaller `tile`"):
        sky_of(frame, (9, 4), method="cg", tile=700)
