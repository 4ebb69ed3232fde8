"""`help()` and a type checker know every public name and option."""

import dataclasses
import doctest
import inspect
import re
import typing
import warnings

import pytest

import chopnod_dask
from chopnod_dask.api.keywords import FIELD_GROUPS, KEYWORDS, FileKeywords
from chopnod_dask.cli.main import load_commands
from chopnod_dask.options.declaration import options_of

OPTIONS = options_of(*FIELD_GROUPS)
NAMES = [name for name in chopnod_dask.__all__ if name != "__version__"]
FUNCTIONS = [name for name in NAMES if inspect.isfunction(getattr(chopnod_dask, name))]
LAZY_NAMES = {name for names in chopnod_dask._LAZY_NAMES.values() for name in names}
RECORDS = sorted(LAZY_NAMES - set(FUNCTIONS))


def entries(name, section):
    """The names that a numpydoc section explains."""
    text = inspect.getdoc(getattr(chopnod_dask, name))
    body = re.search(rf"^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return set(re.findall(r"^\**(\w+).*\n +\S", body[1] if body else "", re.MULTILINE))


def test_the_package_exports_the_whole_library():
    assert set(dir(chopnod_dask)) >= LAZY_NAMES


def test_every_option_has_a_type():
    assert FileKeywords.__annotations__.keys() == OPTIONS.keys(), "list it in api/keywords.py"


def test_messages_reword_just_those_flags_that_are_keywords():
    sections = "Parameters", "Other Parameters"
    parameters = {each for name in FUNCTIONS for section in sections for each in entries(name, section)}
    flags = {name for command in load_commands() for name in command.options}
    assert KEYWORDS.keys() == flags & parameters


def test_help_gives_a_sign_as_words_and_not_as_a_pair():
    assert "sign : 'usual', 'reversed' or a list of such" in chopnod_dask.inspect.__doc__


@pytest.mark.parametrize("name", OPTIONS)
def test_types_offer_the_choices_that_options_have(name):
    spelled = FileKeywords.__annotations__[name].__forward_arg__
    if "Literal" in spelled or (OPTIONS[name].choices and name != "method"):
        assert re.findall(r"'([^']*)'", spelled) == list(OPTIONS[name].choices)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_every_parameter_is_explained(name):
    function = getattr(chopnod_dask, name)
    parameters = inspect.signature(function).parameters
    assert entries(name, "Parameters") == set(parameters)
    assert entries(name, "Returns")
    assert not re.search(r"\s--(?!json)[a-z]", function.__doc__)
    for parameter in parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            (keywords,) = typing.get_args(eval(parameter.annotation, function.__globals__))
            assert entries(name, "Other Parameters") == set(keywords.__annotations__)


@pytest.mark.parametrize("name", RECORDS)
def test_every_attribute_is_explained(name):
    kind = getattr(chopnod_dask, name)
    fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert entries(name, "Attributes") == {field for field in fields if not field.startswith("_")}


@pytest.mark.parametrize("name", NAMES)
def test_every_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    own, *methods = doctest.DocTestFinder(exclude_empty=False).find(
        getattr(chopnod_dask, name), name, globs={}
    )
    assert own.examples
    with warnings.catch_warnings():
        assert not any(doctest.DocTestRunner().run(test).failed for test in (own, *methods))
