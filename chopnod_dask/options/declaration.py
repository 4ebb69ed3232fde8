"""Options declared once, as dataclass fields, for the command line, manifests and the library."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..core.errors import usage_error
from ..core.paths import check_local

Group = TypeVar("Group")

IMAGE_UNIT = "image"
"""The `Option.unit` of a value that is in whatever unit the image has."""
AUTO = "auto"
"""The word by which a flag that has an entry for each frame leaves one frame to its header."""


@dataclasses.dataclass(frozen=True)
class Option:
    """How one field is explained, read from text and checked."""

    help: str
    """The explanation in `--help` and in the manual. It ends in "(default: …)" where there is one."""
    parse: Callable[[str], Any] = str
    """The function that turns text into a value, or raises ValueError. `switch` makes a flag without one."""
    metavar: str | None = None
    """The placeholder for the value in `--help`."""
    choices: Sequence[Any] | None = None
    least: float | None = None
    most: float | None = None
    positive: bool = False
    methods: tuple[str, ...] = ()
    """The methods that take the option. It is empty if all do."""
    unit: str = ""
    """The unit to which the library converts a Quantity. A pair has two, with a comma between them."""
    required: bool = False
    """Whether the command refuses to run without the flag."""
    negatable: bool = True
    """Whether a switch also has the form `--no-…`."""
    bare: Any = None
    """The value of a flag that is given without one. It is None if the flag needs a value."""
    repeated: bool = False
    """Whether the flag may be given several times."""
    join: Callable[[list[Any]], Any] = tuple
    """The function that makes the field from the values of a repeated flag, or raises ValueError."""
    takes_auto: bool = False
    """Whether a repeated flag takes the word `auto`, which becomes None."""

    def applies_to(self, method: str) -> bool:
        return method in self.methods or not self.methods

    def fault(self, value: Any) -> str | None:
        """Return what is wrong with a value, if anything, as words that follow the option's name."""
        if self.choices is not None and value not in self.choices:
            return f"must be one of {', '.join(map(str, self.choices))}"
        if self.parse is int and not isinstance(value, numbers.Integral):
            return "must be a whole number"
        if self.parse is float and not (isinstance(value, numbers.Real) and math.isfinite(value)):
            return "must be a finite number"
        if self.least is not None and value < self.least:
            return f"must be at least {self.least:g}"
        if self.positive and value <= 0:
            return "must be positive"
        if self.most is not None and value > self.most:
            return f"must be at most {self.most:g}"
        return None


def option(
    default: Any, help: str, parse: Callable[[str], Any] = str, metavar: str | None = None, **details: Any
) -> Any:
    """Return a dataclass field that carries an `Option`."""
    return dataclasses.field(default=default, metadata={"option": Option(help, parse, metavar, **details)})


def optional(help: str, parse: Callable[[str], Any] = str, metavar: str | None = None, **details: Any) -> Any:
    """Return the dataclass field of an option that is None unless it is given."""
    return option(None, help, parse, metavar, **details)


def plain_switch(help: str) -> Any:
    """Return a dataclass field for a switch that is off unless it is given."""
    return option(False, help, switch, negatable=False)


def options_of(*groups: Any) -> dict[str, Option]:
    """Return the options of some dataclasses, or of their instances, by field name."""
    fields = [field for group in groups for field in dataclasses.fields(group)]
    return {field.name: field.metadata["option"] for field in fields if "option" in field.metadata}


def from_values(group: type[Group], values: Mapping[str, Any]) -> Group:
    """Make a dataclass of options from those of the `values` that are its own. It checks them."""
    names = {field.name for field in dataclasses.fields(group)}  # type: ignore[arg-type]
    return group(**{name: values[name] for name in names & values.keys()})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_options(group: Any) -> None:
    """Refuse the first value of a dataclass instance that its option does not allow."""
    for name, rules in options_of(group).items():
        value = getattr(group, name)
        if value is None:
            continue
        for item in value if rules.repeated else [value]:
            fault = rules.fault(item)
            if fault:
                raise usage_error(f"{flag(name)} {fault}, not {item!r}")
            if rules.parse is Path:
                check_local(Path(item))


def check_exclusive(group: Any, *names: str) -> None:
    """Refuse a dataclass instance in which more than one of these options is given."""
    flags = flags_among(group, *names)
    if len(flags) > 1:
        raise usage_error(f"give {flags[0]} or {flags[1]}, not both")


def flags_among(group: Any, *names: str) -> list[str]:
    """Return the flags of those options that are neither None nor the empty tuple of a repeated flag."""
    values = {flag(name): getattr(group, name) for name in names}
    return [key for key, each in values.items() if (each if isinstance(each, tuple) else each is not None)]


def given(group: Any) -> dict[str, Any]:
    """Return the options of a dataclass instance that are not at their defaults."""
    defaults = {field.name: field.default for field in dataclasses.fields(group)}
    values = {name: getattr(group, name) for name in options_of(group)}
    return {name: value for name, value in values.items() if value != defaults[name]}


def as_flags(group: Any) -> list[str]:
    """Return the words of a command line that would make this instance."""

    def spell(value: Any) -> str:
        if value is None:
            return AUTO
        return ",".join(map(spell, value)) if isinstance(value, tuple | list) else str(value)

    options = options_of(group)
    words = []
    for name, value in given(group).items():
        if options[name].parse is switch:
            words.append(flag(name if value else f"no_{name}"))
        else:
            items = value if options[name].repeated else [value]
            words += [f"{flag(name)}={spell(item)}" for item in items]
    return words


def switch(text: str) -> bool:
    """Read yes or no, as a manifest may spell it."""
    word = text.strip().lower()
    if word not in ("yes", "true", "on", "1", "no", "false", "off", "0"):
        raise ValueError(f"expected yes or no, not {text!r}")
    return word in ("yes", "true", "on", "1")


def coordinates(text: str) -> tuple[str, str]:
    """Split RA,DEC as users type it. The reader of tables of positions interprets the two parts."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) != 2 or not all(parts):
        raise ValueError(f"expected RA,DEC like 83.82,-5.39 or 05:35:17,-05:23:28, not {text!r}")
    return parts[0], parts[1]


def pair(text: str) -> tuple[float, float]:
    """Read two finite numbers with a comma between them."""
    try:
        first, second = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"expected two numbers like 12.5,-7, not {text!r}") from None
    if not math.isfinite(first + second):
        raise ValueError(f"expected finite numbers, not {text!r}")
    return first, second
