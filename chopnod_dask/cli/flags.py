"""Flags from the dataclasses that declare options, and those dataclasses back from parsed flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, TypeVar

from ..core.errors import usage_error
from ..options.declaration import AUTO, flag, options_of, switch
from ..options.placement import Placement
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings

Group = TypeVar("Group")

_RECORDED_AUTO = "None"
"""What the commands that release 0.1.0 recorded in its outputs have in place of `auto`."""


def add_flags(parser: argparse.ArgumentParser, title: str, group: type) -> None:
    section = parser.add_argument_group(title)
    for name, option in options_of(group).items():
        explanation = option.help.replace("%", "%%")
        if option.parse is switch:
            section.add_argument(flag(name), action=argparse.BooleanOptionalAction, help=explanation)
        else:
            section.add_argument(
                flag(name),
                action="append" if option.repeated else "store",
                type=explained(_or_auto(option.parse) if option.repeated else option.parse),
                choices=option.choices,
                metavar=option.metavar,
                help=explanation,
            )


def add_work_flags(parser: argparse.ArgumentParser) -> None:
    """Those that one field and a survey have in common."""
    add_flags(parser, "frames", ReadOptions)
    add_flags(parser, "method", Settings)
    add_flags(parser, "where it runs", Placement)
    add_flags(parser, "tiles and working files", Resources)


def from_flags(arguments: argparse.Namespace, group: type[Group]) -> Group:
    given = {name: value for name in options_of(group) if (value := getattr(arguments, name)) is not None}
    return group(**{name: _entries(name, v) if isinstance(v, list) else v for name, v in given.items()})


def _or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: None if text == AUTO else text if text == _RECORDED_AUTO else parse(text)


def _entries(name: str, entries: list[Any]) -> tuple[Any, ...]:
    """The values of a repeated flag."""
    if name != "nod" or _RECORDED_AUTO not in entries:
        return tuple(None if entry == _RECORDED_AUTO else entry for entry in entries)
    if set(entries) != {_RECORDED_AUTO}:
        raise usage_error(
            "--nod None is ambiguous here; write none for chopping alone, or auto for the header's nod"
        )
    return ("none",) * len(entries)


def explained(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Make argparse print a parser's own reason, which it would replace with the parser's name."""
    if isinstance(parse, type):
        return parse

    def parse_or_explain(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_or_explain
