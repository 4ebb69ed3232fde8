"""The command that an output records makes that output again."""

import json
import shlex

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import clouds, frames_of, sky_wcs, write_frame

from chopnod_dask import reconstruct_files
from chopnod_dask.cli.flags import from_flags
from chopnod_dask.cli.main import build_parser, main
from chopnod_dask.options.declaration import as_flags, options_of, switch
from chopnod_dask.options.reading import ReadOptions
from chopnod_dask.options.settings import METHODS, Settings

PAIRS = st.tuples(st.floats(1, 9), st.floats(-9, 9))


def values(name, rules):
    """Any that an option allows. New options join the test by themselves."""
    if rules.repeated:
        entry = PAIRS | st.sampled_from(["none", "parallel"]) if name == "nod" else PAIRS
        entry = st.sampled_from(["usual", "reversed"]) if name == "sign" else entry
        return st.lists(st.none() | entry, min_size=1, max_size=2).map(tuple)
    if rules.choices:
        return st.sampled_from(rules.choices)
    if rules.parse is int:
        return st.integers(max(rules.least or 0, 2), min(rules.most or 3, 3))
    if rules.parse is float:
        return st.floats(0.01, 0.1)
    return st.booleans() if rules.parse is switch else st.sampled_from(["SCI,2", "-a b'"]).map(rules.parse)


def some_of(group, names):
    options = options_of(group)
    return st.fixed_dictionaries({}, optional={name: values(name, options[name]) for name in names})


def settings_for(methods):
    def taken_by(method):
        return [
            name
            for name, rules in options_of(Settings).items()
            if rules.applies_to(method) and name != "method"
        ]

    return st.sampled_from(methods).flatmap(
        lambda method: some_of(Settings, taken_by(method)).map(lambda options: {"method": method, **options})
    )


def parsed(*flags):
    return build_parser().parse_args(["reconstruct", "a.fits", "-o", "sky.fits", *flags])


@settings(max_examples=50)
@given(
    some_of(ReadOptions, sorted(options_of(ReadOptions).keys() - {"aligned"})),
    settings_for(list(METHODS)),
)
def test_all_options_survive_as_flags(reading, method):
    groups = ReadOptions(**reading), Settings(**method)
    arguments = parsed(*as_flags(groups[0]), *as_flags(groups[1]))
    assert (from_flags(arguments, ReadOptions), from_flags(arguments, Settings)) == groups


@settings(max_examples=12)
@given(
    st.sampled_from(["throw", "throw_arcsec"]),
    st.lists(st.none() | PAIRS, min_size=2, max_size=2),
    some_of(ReadOptions, ["halved", "aligned"]),
    settings_for(["cg", "landweber"]),
)
def test_a_replay_gives_the_same_sky(tmp_path_factory, name, throws, reading, method):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("replay"))
        cards, frames = sky_wcs((30, 32)).to_header(), frames_of(clouds((30, 32)), [(7, 3)] * 2)
        files = [write_frame(file, frames.pop(), (7, 3), **cards) for file in ("-a.fits", "it's März.fits")]
        reconstruct_files(files, "sky.fits", **{name: throws, "iterations": 3} | reading | method)
        command = json.loads(dict(map(tuple, fits.getdata("sky.fits", "PARAMETERS")))["command"])
        assert main([*shlex.split(command)[1:], "-o", "again.fits"]) == 0
        np.testing.assert_array_equal(fits.getdata("again.fits"), fits.getdata("sky.fits"))


def test_auto_leaves_one_frame_to_its_header():
    assert from_flags(parsed("--throw=3.0,4.0", "--throw=auto"), ReadOptions).throw == ((3, 4), None)
