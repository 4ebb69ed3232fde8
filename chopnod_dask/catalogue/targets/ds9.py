"""Reading DS9's region files.

The package regions reads each shape's coordinates and sizes. The statements and their properties are read
here, since it knows neither `physical` nor `background`, turns text into numbers, and refuses an annulus
that starts at 0.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import regions

from ...core.errors import InputError
from ...core.log import quietly
from ...io.text import read_text
from .outlines import Outlines, outlines_of

_LIMIT = 16 * 2**20
"""The size, in bytes, of the largest file that is read."""
_SYSTEMS = "image", "physical", "icrs", "fk5", "j2000", "fk4", "b1950", "galactic", "ecliptic"
_SHAPES = "circle", "annulus", "ellipse", "box", "polygon"
_MARKS = "point", "line", "vector", "ruler", "compass", "projection", "segment", "text", "composite"
"""The things that DS9 draws without an area, such as a scale bar."""
_QUOTED = r"""\{[^}]*\}|"[^"]*"|'[^']*'"""
_NEXT_STATEMENT = (
    rf";\s*(?:[+-]?\w+\s*\(|[+-]?(?:{'|'.join(_SHAPES)})\s+\d|(?:{'|'.join(_SYSTEMS)})\s*(?:;|$)|$)"
)
_STATEMENT = re.compile(
    rf"(?P<body>(?:=\s*(?:{_QUOTED}|#)|[^#;])*)"
    rf"(?:#(?P<properties>(?:=\s*(?:{_QUOTED})|(?!{_NEXT_STATEMENT}).)*))?;?",
    re.IGNORECASE,
)
_BODY = re.compile(
    r"(?P<sign>[+-]?)\s*(?:[a-z]+\s+(?=point))?(?P<word>[a-z][a-z\d]*)(?P<rest>.*)", re.IGNORECASE
)
_PROPERTY = re.compile(rf"(?P<key>\w+)\s*=\s*(?P<value>{_QUOTED}|\S*)(?:\s+\d+\b)*|(?P<word>\S+)")


def read_outlines(path: Path, backgrounds: Any = ()) -> Outlines:
    """Read the regions in a file or a pipe. `backgrounds` are further regions for the background."""
    found: list[Any] = []
    system = ""
    physical = False
    defaults: dict[str, str] = {}
    for line, body, properties in _statements(read_text(path, limit=_LIMIT)):
        try:
            statement = _BODY.fullmatch(body)
            if statement is None:
                raise ValueError(f"{body[:40]!r} is no region")
            word = statement["word"].lower()
            if word == "global":
                defaults |= _properties(statement["rest"])
            elif word in _SYSTEMS and not statement["rest"].strip():
                system = word
            elif word in _SHAPES:
                sign = {"include": "0"} if statement["sign"] == "-" else {}
                meta = _meta(defaults | sign | _properties(properties))
                for region in _shapes(system, word, statement["rest"]):
                    region.meta.update(meta)
                    found.append(region)
                physical = physical or system == "physical"
            elif word == "point":
                # It has no place to keep, but the user is told that it gets no row.
                found.append(regions.PointPixelRegion(regions.PixCoord(0, 0)))
            elif word not in _MARKS:
                raise ValueError(
                    f"{body[:40]!r} is neither a shape that can be measured ({', '.join(_SHAPES)}) "
                    f"nor a known coordinate system ({', '.join(_SYSTEMS)})"
                )
        except ValueError as error:
            cause = f"cannot be read as DS9 regions: line {line}: {error}"
            raise InputError(cause, code="bad-regions", file=path, line=line) from None
    return outlines_of(found, str(path), backgrounds, physical=physical)


def _statements(text: str) -> Iterator[tuple[int, str, str]]:
    """Yield each statement's line, and its text before and after the #."""
    for number, line in enumerate(text.split("\n"), 1):
        if not line.lstrip().startswith("#"):
            for statement in _STATEMENT.finditer(line):
                # The parts of a composite end in ||.
                body = statement["body"].strip().rstrip("| \t")
                if body:
                    yield number, body, statement["properties"] or ""


def _properties(text: str) -> dict[str, str]:
    """Return the properties in the text after a #. Words among them make a comment, and mean nothing."""
    found: dict[str, str] = {}
    words = []
    for match in _PROPERTY.finditer(text):
        if match["key"]:
            key, value = match["key"].lower(), match["value"]
            value = value[1:-1] if re.fullmatch(_QUOTED, value) else value
            found[key] = value
        elif match["word"].startswith("#"):
            break
        else:
            words.append(match["word"].lower())
    if words in (["background"], ["source"]):
        found["source"] = "1" if words == ["source"] else "0"
    return found


def _meta(properties: dict[str, str]) -> dict[str, Any]:
    is_background = properties.get("source") == "0" or properties.get("background") == "1"
    return {
        "text": properties.get("text", ""),
        "include": properties.get("include") != "0",
        "tag": ["background"] if is_background else [],
    }


def _shapes(system: str, shape: str, arguments: str) -> list[Any]:
    """Return the regions of one statement, of which an annulus has one between each size and the next."""
    if not system:
        raise ValueError("a coordinate frame was not found; put a line such as image or fk5 before it")
    values = re.findall(r"[^\s,()]+", arguments)
    if shape == "polygon":
        if len(values) < 6 or len(values) % 2:
            raise ValueError("a polygon needs two coordinates for each of three or more corners")
        return [_parsed(system, shape, values)]
    centre, sizes = values[:2], values[2:]
    if shape in ("circle", "annulus"):
        kind = "circle"
        angle = []
        groups = [[size] for size in sizes]
    else:
        kind = shape
        angle = [sizes.pop()] if len(sizes) % 2 else ["0"]
        groups = [sizes[k : k + 2] for k in range(0, len(sizes), 2)]
    if not groups or (shape == "circle" and len(groups) > 1) or (shape == "annulus" and len(groups) < 2):
        raise ValueError(f"{len(values)} numbers do not make the shape {shape}")
    from_zero = len(groups) > 1 and not re.search("[1-9]", "".join(groups[0]))
    solids = [_parsed(system, kind, centre + group + angle) for group in groups[1 if from_zero else 0 :]]
    rings = [outer ^ inner for inner, outer in pairwise(solids)]
    return solids[:1] + rings if from_zero or not rings else rings


def _parsed(system: str, shape: str, values: list[str]) -> Any:
    text = f"{'image' if system == 'physical' else system}\n{shape}({','.join(values)})"
    with quietly():
        # The package would skip what it cannot read.
        warnings.simplefilter("error", UserWarning)
        try:
            (region,) = regions.Regions.parse(text, format="ds9")
        except Exception as error:  # It raises many kinds.
            raise ValueError(" ".join(str(error).split())[:200]) from None
    return region
