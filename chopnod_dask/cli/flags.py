"""What the commands share: their declaration, the flags of their options, and where their work runs."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from ..core.errors import usage_error
from ..options.declaration import AUTO, Group, Option, flag, options_of, switch
from ..options.reading import ReadOptions
from ..options.resources import Placement, Resources
from ..options.settings import Settings


class Operand(NamedTuple):
    """An argument of a command that is given by its position."""

    name: str
    metavar: str
    help: str
    parse: Callable[[str], Any] = Path
    nargs: str | int | None = None
    choices: tuple[str, ...] | None = None


class OutputFlag(NamedTuple):
    """A command's flag `-o`. It is required unless it has a default."""

    metavar: str
    help: str
    default: Path | None = None


class Section(NamedTuple):
    """Flags that `--help` and the manual list under one heading."""

    title: str
    options: dict[str, Option]
    description: str | None = None


@dataclass(frozen=True, kw_only=True)
class Command:
    """One command of `chopnod`, from which its parser and its part of the manual's reference are made."""

    name: str
    purpose: str
    run: Callable[[argparse.Namespace], int]
    """The function that does the work and returns the exit status."""
    check: Callable[[argparse.Namespace], object] = lambda arguments: None
    """A function that refuses whatever `run` would refuse before it starts to work, for `chopnod submit`."""
    operands: tuple[Operand, ...] = ()
    output: OutputFlag | None = None
    sections: tuple[Section, ...]
    epilog: str | None = None

    @property
    def options(self) -> dict[str, Option]:
        return {name: option for section in self.sections for name, option in section.options.items()}

    @property
    def usage(self) -> str:
        """The command line with all that it needs, and a placeholder for the rest."""
        words = ["chopnod", self.name]
        for operand in self.operands:
            words.append(operand.metavar)
            if operand.nargs == "+":
                words.append(f"[{operand.metavar} ...]")
        words += [
            f"{flag(name)} {option.metavar}" for name, option in self.options.items() if option.required
        ]
        if self.output and not self.output.default:
            words.append(f"-o {self.output.metavar}")
        return " ".join([*words, "[options]"])


def own_switch(help: str) -> Option:
    """Return a switch that only the command reads, and so needs no dataclass."""
    return Option(help, switch, negatable=False)


FRAMES = Operand("frames", "FRAME", "FITS file, FILE[HDU] or Zarr store", str, nargs="+")
READING = Section("reading the frames", options_of(ReadOptions))
PLACEMENT = Section("where it runs", options_of(Placement))
WORK = (
    READING,
    Section("the method", options_of(Settings)),
    PLACEMENT,
    Section("tiles and working files", options_of(Resources)),
)
"""The sections that the commands for one field and for a survey have in common."""


class Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line."""

    def __init__(self, **details: Any) -> None:
        # An abbreviation that works today would break when a later release adds a flag.
        super().__init__(**{**details, "allow_abbrev": False})

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def add_command(parser: argparse.ArgumentParser, command: Command) -> None:
    """Give a parser the command's arguments and help."""
    parser.usage = command.usage
    parser.description = f"{command.purpose[0].upper()}{command.purpose[1:]}."
    parser.epilog = command.epilog
    for each in command.operands:
        parser.add_argument(
            each.name,
            type=each.parse,
            nargs=each.nargs,
            choices=each.choices,
            metavar=each.metavar,
            help=each.help,
        )
    if command.output:
        metavar, help, default = command.output
        parser.add_argument(
            "-o", "--output", type=Path, required=not default, default=default, metavar=metavar, help=help
        )
    parser.add_argument("-v", "--verbose", action="store_true", help="log each step on standard error")
    for section in command.sections:
        add_section(parser, section)


def add_section(parser: argparse.ArgumentParser, section: Section) -> None:
    """Give a parser a flag for each option of the section.

    A flag that is not given is parsed as None, or as False if it is a switch that has no negation.
    """
    flags = parser.add_argument_group(section.title, section.description)
    for name, option in section.options.items():
        flags.add_argument(flag(name), help=option.help.replace("%", "%%"), **_argparse_details(option))


def _argparse_details(option: Option) -> dict[str, Any]:
    if option.parse is switch:
        return {"action": argparse.BooleanOptionalAction if option.negatable else "store_true"}

    def parse_or_explain(text: str) -> Any:
        try:
            return None if option.takes_auto and text == AUTO else option.parse(text)
        except ValueError as error:
            # argparse would replace the reason with the name of the function.
            raise argparse.ArgumentTypeError(str(error)) from None

    return {
        "action": "append" if option.repeated else "store",
        "type": option.parse if isinstance(option.parse, type) else parse_or_explain,
        "choices": option.choices,
        "metavar": option.metavar,
        "required": option.required,
        "nargs": None if option.bare is None else "?",
        "const": option.bare,
    }


def given_flags(arguments: argparse.Namespace, *groups: type) -> dict[str, Any]:
    """Return the values of those options of some dataclasses whose flags were given."""
    values = {}
    for name, option in options_of(*groups).items():
        value = getattr(arguments, name)
        if value is None:
            continue
        try:
            values[name] = option.join(value) if option.repeated else value
        except ValueError as error:
            raise usage_error(f"{flag(name)} {error}") from None
    return values


def from_flags(arguments: argparse.Namespace, group: type[Group]) -> Group:
    """Make a dataclass of options from the parsed flags, which it checks."""
    return group(**given_flags(arguments, group))


def early_placement(arguments: argparse.Namespace, *, for_photometry: bool = False) -> Placement:
    """Return where the work runs. Local workers start their imports now, so that those overlap with ours."""
    placement = from_flags(arguments, Placement)
    if placement.workers and not getattr(arguments, "dry_run", False):
        from ..cluster.forking import start_fork_server

        start_fork_server(for_photometry=for_photometry)
    return placement


def check_cluster_files(
    arguments: argparse.Namespace, outputs: Mapping[str, Path | None], inputs: Iterable[Path]
) -> None:
    """Refuse outputs that would replace each other or a cluster's files, and a report that would replace any.

    The keys of `outputs` are what messages call them.
    """
    from ..io.files import check_distinct, check_not_input

    placement = from_flags(arguments, Placement)
    report = placement.performance_report
    check_distinct({**outputs, "the performance report": report})
    for output in filter(None, outputs.values()):
        check_not_input(output, placement.files)
    if report:
        from ..cluster.connect import check_report

        check_report(report, [*inputs, *placement.files], overwrite=arguments.overwrite)
