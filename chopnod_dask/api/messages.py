"""Messages and help for callers of the library, who know keywords and not flags."""

from __future__ import annotations

import inspect
import re
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeVar

from ..core.errors import ChopNodError, ChopNodWarning
from ..core.problems import Gravity, Problem
from ..options.declaration import Option, switch
from ..options.keywords import KEYWORDS
from ..options.settings import METHODS
from .signatures import OPTIONS

Function = TypeVar("Function", bound=Callable[..., Any])

# Only a word of its own, so that a file called a--tile.fits keeps its name.
_FLAG = re.compile(r"(?<![^\s(])--(no-)?([a-z][a-z\d-]*)(?![\w/]|\.\w)( DX,DY| [a-z][a-z\d-]*)?")


def in_keywords(message: str) -> str:
    """Rewrite the flags in a message as keywords, such as `method="cg"` for --method cg."""

    def keyword(match: re.Match[str]) -> str:
        name = match[2].replace("-", "_")
        following = match[3] or ""
        rules = KEYWORDS.get(name)
        if rules is None:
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
    """Reword the errors that the block raises, so that they name keywords."""
    try:
        yield
    except ChopNodError as error:
        error.problem = reworded(error.problem)
        error.args = (str(error.problem),)
        raise


def warn(problems: Iterable[Problem], *, notes_too: bool = False) -> None:
    """Warn of each problem that is more than a note, from the line that called a public function."""
    for problem in map(reworded, problems):
        if notes_too or problem.gravity is not Gravity.NOTE:
            warnings.warn(ChopNodWarning(str(problem), problem), stacklevel=3)


def lists_options(keywords: Any) -> Callable[[Function], Function]:
    """Add the section Other Parameters to a docstring, so that an option is explained in one place only."""

    def decorate(function: Function) -> Function:
        entries = [_entry(name, rules) for name, rules in OPTIONS.items() if name in keywords.__annotations__]
        before, heading, after = (inspect.getdoc(function) or "").partition("Raises\n------\n")
        function.__doc__ = f"{before}Other Parameters\n----------------\n{''.join(entries)}\n{heading}{after}"
        return function

    return decorate


def _entry(name: str, rules: Option) -> str:
    """Return an option's entry in a numpydoc section."""
    text = in_keywords(rules.help)
    if len(rules.metavar or "") == 1 and re.search(rf"(?<![A-Za-z]){rules.metavar}\b", text):
        text += f". This is {rules.metavar}"
    # A method's name keeps its case.
    text = text if text.split()[0] in METHODS else text[0].upper() + text[1:]
    return f"{name} : {_kind(rules)}, optional\n{textwrap.indent(textwrap.fill(text + '.', 96), '    ')}\n"


def _kind(rules: Option) -> str:
    """Return the type of an option in numpydoc's words."""
    if rules.choices:
        return "{" + ", ".join(map(repr, rules.choices)) + "}"
    if rules.repeated:
        forms = (rules.metavar or "").split("|")
        spelled = [f"({form.lower().replace(',', ', ')})" if "," in form else repr(form) for form in forms]
        return ", ".join(spelled) + " or a list of such"
    kind = "bool" if rules.parse is switch else rules.parse.__name__.replace("Path", "path-like")
    return f"{kind} or Quantity" if rules.unit else kind
