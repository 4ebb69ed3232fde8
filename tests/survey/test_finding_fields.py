"""Which fields a folder holds."""

from pathlib import Path

import numpy as np
import pytest
from scenes import write_frame

from chopnod_dask import InputError
from chopnod_dask.survey.field import Options
from chopnod_dask.survey.source import find_fields

CARDS = {
    "a.fits": {"OBJECT": "M17", "WAVE": 11},
    "a.fit": {"OBJECT": "M17", "WAVE": 11.0},
    "b_sky.fits": {"OBJECT": "M17", "WAVE": 19.7},
    "c.fits": {"WAVE": 11},
    "ours_sky.fits": {"CNFORMAT": 1},
    ".hidden.fits": {},
}


@pytest.fixture
def night(tmp_path):
    for name, cards in CARDS.items():
        write_frame(tmp_path / name, np.eye(4), **cards)
    (tmp_path / "log.txt").write_text("file\na.fits\n")
    (tmp_path / "empty").mkdir()
    return tmp_path


def found(source, *group_by):
    fields = find_fields(source, Options(), group_by, print)
    return {field.name: field.fault or [Path(name).name for name in field.inputs] for field in fields}


def test_each_frame_is_a_field_but_our_own_skies_are_not(night):
    assert found(night) == {
        "a.fit": ["a.fit"],
        "a.fits": ["a.fits"],
        "b_sky": ["b_sky.fits"],
        "c": ["c.fits"],
    }


def test_grouping_by_keywords(night):
    assert found(night, "object, wave") == {
        "M17_11": ["a.fit", "a.fits"],
        "M17_19.7": ["b_sky.fits"],
        "c.fits": f"{night}/c.fits: has no keyword OBJECT to group by",
    }


@pytest.mark.parametrize(
    ("source", "group_by", "cause"),
    [
        ("empty", [], "holds no FITS or Zarr frames"),
        ("a.fits", [], "takes a folder or a manifest"),
        ("log.txt", ["OBJECT"], "is for a folder"),
        (".", ["FILTER"], "no frame can be grouped"),
    ],
)
def test_sources_without_fields(night, source, group_by, cause):
    with pytest.raises(InputError, match=cause):
        found(night / source, *group_by)
