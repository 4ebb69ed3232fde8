"""Messages for callers of the library, who know keywords and not flags."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ..core.errors import ChopNodError, ChopNodWarning
from ..core.problems import Problem
from ..options.apertures import Apertures
from ..options.declaration import Option, options_of, switch
from ..options.planning import PlanOptions
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings
from ..options.simulation import NoiseModel

_KEYWORDS = {
    **{
        name: rules
        for group in (PlanOptions, ReadOptions, Settings, Resources, NoiseModel, Apertures)
        for name, rules in options_of(group).items()
    },
    "overwrite": Option("", switch),
    "redo_older": Option("", switch),
    "group_by": Option(""),
    "plot": Option(""),
    **dict.fromkeys(("target", "wavelength", "unit", "positions", "standard", "standard_flux"), Option("")),
}
# Only a word of its own, so that a file called a--tile.fits keeps its name.
_FLAG = re.compile(r"(?<![^\s(])--(no-)?([a-z][a-z\d-]*)(?![\w/]|\.\w)( DX,DY| [a-z][a-z\d-]*)?")


def in_keywords(message: str) -> str:
    """Such as `method="cg"` for --method cg, and `overwrite=True` for --overwrite."""

    def keyword(match: re.Match[str]) -> str:
        name, following = match[2].replace("-", "_"), match[3] or ""
        if (rules := _KEYWORDS.get(name)) is None:
            return match[0]
        if rules.parse is switch:
            return f"`{name}={not match[1]}`{following}"
        if following == " DX,DY":
            return f"`{name}=(dx, dy)`"
        if following[1:] in (rules.choices or (rules.metavar or "").split("|")):
            return f'`{name}="{following[1:]}"`'
        return f"`{name}`{following}"

    return _FLAG.sub(keyword, message)


def reworded(problem: Problem) -> Problem:
    """Return the problem with keywords in place of the flags that it names."""
    return replace(problem, cause=in_keywords(problem.cause), remedy=in_keywords(problem.remedy))


@contextmanager
def errors_in_keywords() -> Iterator[None]:
    try:
        yield
    except ChopNodError as error:
        error.problem = reworded(error.problem)
        error.args = (str(error.problem),)
        raise


def warn(messages: Sequence[str]) -> None:
    """Issue warnings from the line that called a public function."""
    for message in messages:
        warnings.warn(in_keywords(message), ChopNodWarning, stacklevel=3)
