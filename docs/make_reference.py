"""Write reference.md from the declarations of the commands and the docstrings of the library.

Run it with `make reference`.
"""

from __future__ import annotations

import inspect
import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import chopnod_dask
from chopnod_dask.api.keywords import FIELD_GROUPS
from chopnod_dask.cli.flags import WORK, Command, Section
from chopnod_dask.cli.main import load_commands
from chopnod_dask.core.problems import HasProblems
from chopnod_dask.options.declaration import Option, flag, options_of, switch
from chopnod_dask.options.settings import METHODS

COMMANDS = load_commands()
OPTIONS = options_of(*FIELD_GROUPS)
PAGE = Path(__file__).with_name("reference.md")
LONGEST_LINE = 100
"""The most characters in a line of a function's signature."""


def page() -> str:
    """Return the text of the page."""
    blocks = [
        "# Reference",
        "<!-- `make reference` writes this page from the code. Do not edit it. -->",
        "This page lists every [command](#commands) with its flags, and every public "
        "[function](#functions) and [class](#classes). [The tutorial](tutorial.md) and "
        "[Python API](python.md) show how they are used.",
        *commands(),
        *library(),
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def commands() -> Iterator[str]:
    yield "## Commands"
    yield table(
        ["Command", "Purpose"],
        [[link(f"`{each.name}`", f"chopnod {each.name}"), sentence(each.purpose)] for each in COMMANDS],
    )
    yield (
        "Every command takes `--help`, and `--verbose` or `-v`, which logs each step on standard error. "
        "`chopnod --version` prints the release. The exit status is 0 when the work is done, 1 if some of "
        "it failed, and 2 for bad input."
    )
    for command in COMMANDS:
        yield from one_command(command)
    yield "## Flags of several commands"
    for section in WORK:
        yield f"### {capitalised(section.title)}"
        names = [f"`{command.name}`" for command in COMMANDS if section in command.sections]
        yield f"These flags are for {listed(names)}."
        if any(option.takes_auto for option in section.options.values()):
            yield "Where a flag is given once for each frame, the value `auto` says nothing about that frame."
        yield flag_table(section.options)


def one_command(command: Command) -> Iterator[str]:
    yield f"### chopnod {command.name}"
    yield " ".join(filter(None, [sentence(command.purpose), command.epilog]))
    yield f"```text\n{command.usage}\n```"
    arguments = [[f"`{each.metavar}`", sentence(each.help)] for each in command.operands]
    if command.output:
        arguments.append([f"`-o {command.output.metavar}`, `--output`", sentence(command.output.help)])
    yield table(["Argument", "Meaning"], arguments)
    own = [section for section in command.sections if section not in WORK]
    yield flag_table({name: option for section in own for name, option in section.options.items()})
    yield " ".join(with_code(section.description) for section in own if section.description)
    shared = [section for section in command.sections if section in WORK]
    if shared:
        yield f"It also takes the flags for {listed(map(section_link, shared))}."


def flag_table(options: dict[str, Option]) -> str:
    rows = []
    for name, option in options.items():
        meaning, default = meaning_and_default(option)
        methods = ", ".join(f"`{method}`" for method in option.methods)
        rows.append([spelled(name, option), meaning, default, methods])
    return table(["Flag", "Meaning", "Default", "Only for"], rows)


def spelled(name: str, option: Option) -> str:
    """Return a flag with the placeholder for its value, or with its negation."""
    if option.parse is switch:
        return f"`{flag(name)}`, `{flag('no_' + name)}`" if option.negatable else f"`{flag(name)}`"
    value = "|".join(option.choices or [option.metavar or name.upper()])
    return f"`{flag(name)} {value}`" if option.bare is None else f"`{flag(name)} [{value}]`"


def meaning_and_default(option: Option) -> tuple[str, str]:
    text, _, default = option.help.partition(" (default: ")
    sentences = [sentence(text)]
    if option.most is not None:
        sentences.append(f"The range is {option.least:g} to {option.most:g}.")
    if option.repeated and "once" not in text:
        sentences.append("It may be repeated.")
    return " ".join(sentences), "required" if option.required else with_code(default.removesuffix(")"))


def library() -> Iterator[str]:
    public = {name: getattr(chopnod_dask, name) for name in chopnod_dask.__all__}
    functions = {name: each for name, each in public.items() if inspect.isfunction(each)}
    yield "## Functions"
    yield "All are in `chopnod_dask`, and `help()` on each gives an example."
    for name, function in functions.items():
        yield f"### {name}"
        yield from one_function(name, function)
    yield "### Options of the functions"
    yield (
        "Each of these keywords means what the flag of the same name does, with underscores for hyphens. "
        "None stands for the default."
    )
    yield from option_tables(functions)
    yield "## Classes"
    for name, each in public.items():
        if inspect.isclass(each):
            yield from one_class(name, each)


def one_function(name: str, function: Any) -> Iterator[str]:
    parts = sections(function)
    yield f"```text\n{signature(name, function)}\n```"
    yield paragraphs(parts[""])
    parameters = entries(parts.get("Parameters", ""))
    if not takes_field_options(function):
        parameters = [each for each in parameters if each[0] != "**options"]
        parameters += entries(parts.get("Other Parameters", ""))
    rows = []
    for parameter, kind, meaning in parameters:
        meaning = meaning.replace("Other Parameters", link("the options", "Options of the functions"))
        rows.append([f"`{parameter}`", kind, meaning])
    yield table(["Parameter", "Type", "Meaning"], rows)
    for kind, _, meaning in entries(parts.get("Returns", "")):
        yield f"**Returns** {class_link(kind)}. {meaning}"
    raised = entries(parts.get("Raises", ""))
    yield " ".join(f"**Raises** {class_link(kind)} {text[0].lower()}{text[1:]}" for kind, _, text in raised)


def takes_field_options(function: Any) -> bool:
    """Return whether a function's `**options` are those for a field, which have tables of their own."""
    others = entries(sections(function).get("Other Parameters", ""))
    return bool(others) and all(keyword in OPTIONS for keyword, _, _ in others)


def option_tables(functions: dict[str, Any]) -> Iterator[str]:
    """Yield the keywords of `**options` with their types, grouped by section and by who takes them."""
    kinds: dict[str, str] = {}
    takers = defaultdict(list)
    for name, function in functions.items():
        if takes_field_options(function):
            parts = sections(function)
            others = entries(parts["Other Parameters"])
            kinds |= {keyword: kind for keyword, kind, _ in others}
            for keyword, _, _ in entries(parts["Parameters"]) + others:
                takers[keyword].append(f"`{name}`")
    for section in WORK:
        keywords = [name for name in section.options if name in OPTIONS]
        for names, group in groupby(keywords, takers.get):
            yield f"{listed(names)} take these options for {section_link(section)}:"
            yield table(["Keyword", "Type"], [[f"`{keyword}`", kinds[keyword]] for keyword in group])


def one_class(name: str, kind: type) -> Iterator[str]:
    parts = sections(kind)
    yield f"### {name}"
    yield paragraphs(parts[""])
    if issubclass(kind, Exception):
        yield f"It is a kind of {listed(class_link(base.__name__) for base in kind.__bases__)}."
    inherited = vars(HasProblems) if issubclass(kind, HasProblems) else {}
    members = {key: value for key, value in {**inherited, **vars(kind)}.items() if not key.startswith("_")}
    rows = [[f"`{key}`", text, meaning] for key, text, meaning in entries(parts.get("Attributes", ""))]
    for key, value in members.items():
        if isinstance(value, property):
            returned = (
                value.fget.__annotations__["return"].replace("|", "or").replace("list[str]", "list of str")
            )
            rows.append([f"`{key}`", returned, " ".join(sections(value)[""].split())])
    yield table(["Attribute", "Type", "Meaning"], rows)
    for key, value in members.items():
        if inspect.isfunction(value) or isinstance(value, classmethod):
            yield f"#### {name}.{key}"
            yield from one_function(key, getattr(kind, key))


def signature(name: str, function: Any) -> str:
    """Return how a function is called, without the annotations, in lines of a readable length."""
    own = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in own])
    indent = " " * (len(name) + 1)
    return textwrap.fill(f"{name}{plain}", LONGEST_LINE, subsequent_indent=indent)


def sections(thing: Any) -> dict[str, str]:
    """Return the sections of a numpydoc docstring by their headings. Its opening has an empty one."""
    opening, *rest = re.split(r"(?m)^(\w[\w ]*)\n-+\n", inspect.cleandoc(thing.__doc__))
    return {"": opening, **dict(zip(rest[::2], rest[1::2], strict=True))}


def entries(section: str) -> list[tuple[str, str, str]]:
    """Return the name, the type and the explanation of each entry of a numpydoc section."""
    found = []
    for head, body in re.findall(r"(?m)^(\S.*)\n((?: +.*\n?)+)", section):
        name, _, kind = head.partition(" : ")
        found.append((name, kind.removesuffix(", optional"), " ".join(body.split())))
    return found


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a Markdown table without its empty columns, or nothing if it has no rows."""
    used = [k for k in range(len(header)) if any(row[k] for row in rows)]
    if not used:
        return ""
    lines = ["| " + " | ".join(row[k].replace("|", r"\|") for k in used) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(used) + "|", *lines[1:]])


def paragraphs(text: str) -> str:
    return "\n\n".join(" ".join(each.split()) for each in text.strip().split("\n\n"))


def sentence(text: str) -> str:
    """Return a line of help as a sentence. A method's name at its start is set as code."""
    first, _, rest = text.partition(" ")
    name = first.removesuffix("'s")
    if name in METHODS:
        return with_code(f"`{name}`{first.removeprefix(name)} {rest}.")
    return with_code(f"{capitalised(text)}.")


def with_code(text: str) -> str:
    """Return the text with each flag that it names set as code."""
    return re.sub(r"(?<![\w`-])--[a-z][a-z\d-]*( none| residual)?", r"`\g<0>`", text)


def capitalised(text: str) -> str:
    return text[0].upper() + text[1:]


def listed(items: Iterable[str], conjunction: str = "and") -> str:
    *others, last = items
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def link(text: str, heading: str) -> str:
    return f"[{text}](#{heading.lower().replace(' ', '-')})"


def section_link(section: Section) -> str:
    return link(section.title, section.title)


def class_link(name: str) -> str:
    return link(f"`{name}`", name) if name in chopnod_dask.__all__ else f"`{name}`"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
