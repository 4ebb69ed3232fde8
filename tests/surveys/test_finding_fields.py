"""Which fields a folder holds."""

from pathlib import Path

import numpy as np
import pytest
from scenes import write_frame

from chopnod_dask import InputError
from chopnod_dask.surveys.field import Options
from chopnod_dask.surveys.scan import find_fields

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
    return {
        field.name: str(field.fault or "") or [Path(name).name for name in field.inputs] for field in fields
    }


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


def test_grouping_keeps_bands_apart_and_renames_only_groups_of_several(night):
    write_frame(night / "d.fits", np.eye(4), OBJECT="W3", WAVE=11)
    write_frame(night / "e.fits", np.eye(4), OBJECT="W3", WAVE=11.02)
    for name, second in ("f", "ND1"), ("g", "ND2"):
        write_frame(night / f"{name}.fits", np.eye(4), OBJECT="M8", FILTER1="N", FILTER2=second)
    fields = found(night, "object")
    del fields["c.fits"]
    assert fields == {
        **{"M17_11um": ["a.fit", "a.fits"], "M17_19.7um": ["b_sky.fits"], "W3": ["d.fits", "e.fits"]},
        **{"M8_N-1": ["f.fits"], "M8_N-2": ["g.fits"]},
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
