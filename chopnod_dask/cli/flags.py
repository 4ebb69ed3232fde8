"""Flags from the dataclasses that declare options, and those dataclasses back from parsed flags."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any, TypeVar

from ..options.declaration import flag, options_of, switch
from ..options.placement import Placement
from ..options.reading import ReadOptions
from ..options.resources import Resources
from ..options.settings import Settings

Group = TypeVar("Group")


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
                type=explained(option.parse),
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
    given = {name: getattr(arguments, name) for name in options_of(group)}
    return group(**{k: tuple(v) if isinstance(v, list) else v for k, v in given.items() if v is not None})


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
