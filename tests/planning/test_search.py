"""The choice of trials, with scores that cost nothing."""

import math

import pytest

from chopnod_dask.planning.search import Search, Throw, trial_lengths


def apart(first, second):
    return abs((first - second + 90) % 180 - 90)


def best(search, count):
    return min((each for each in search.errors if len(each) == count), key=search.error)


@pytest.mark.parametrize(
    ("radius", "longest", "lengths"),
    [(10, 19, [19, 13, 9.5]), (25, 200, [200, 100, 50]), (1, 600, [600, 210, 75])],
)
def test_lengths_run_down_to_the_target(radius, longest, lengths):
    assert trial_lengths(radius, longest) == lengths


def test_a_single_throw_is_refined_between_the_trials():
    search = Search(lambda throws: 1 + apart(throws[0].angle, 174) + abs(throws[0].length - 20))
    search.explore([40, 20, 10], 1)
    assert best(search, 1) == (Throw(20, 175),)
    assert max(throw.length for (throw,) in search.errors) == 40


@pytest.mark.parametrize("count", [2, 3, 6])
def test_a_set_has_angles_apart_although_one_angle_is_best_alone(count):
    search = Search(lambda throws: sum(1 + apart(each.angle, 30) + 1 / each.length for each in throws))
    search.explore([40, 20, 10], count)
    angles = [throw.angle for throw in best(search, count)]
    assert len(angles) == count
    assert min(apart(a, b) for k, a in enumerate(angles) for b in angles[:k]) >= 90 / count
    assert len(search.errors) < 36 + 14 * count


def test_throws_of_unknown_error_join_no_set():
    search = Search(lambda throws: math.nan if any(each.angle for each in throws) else 1.0)
    search.explore([40, 20, 10], 2)
    pairs = [each for each in search.errors if len(each) == 2]
    assert pairs
    assert {throw.angle for each in pairs for throw in each} == {0}
