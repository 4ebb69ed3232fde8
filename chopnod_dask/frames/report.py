"""What was found out about one frame, and how a beam pattern is put in words, cards and JSON."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from ..core.beams import BeamPattern
from ..core.box import Shape
from ..core.problems import Problem, note_texts, warning_texts


@dataclass(frozen=True, kw_only=True)
class FrameReport:
    """What was found out about one frame. Patterns are in its own pixels, not those of a mosaic."""

    name: str
    shape: Shape
    reader: str
    pattern: BeamPattern
    throw_from: str
    measured: BeamPattern | None
    """What the pixels show, if they show a pattern."""
    confirmed: bool
    """Whether the pixels show the negative beams of `pattern`."""
    fell_back: bool
    """Whether no throw was found, so that it has another frame's or is taken to have no negative beams."""
    scale: float
    """What turns its pixels into f."""
    unit: str
    has_variance: bool
    problems: tuple[Problem, ...]
    saturated: tuple[tuple[float, float, float], ...]
    """The saturated cores, as (x, y, radius). In an `Observation` they are on the pixels of its grid."""
    oversampling: int
    """The number of pixels along an axis that share a sample of the noise."""
    repeats: dict[str, Any] | None
    """The record of how a raw observation was averaged."""

    def as_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "shape": list(self.shape),
            "reader": self.reader,
            **_pattern_json(self.pattern),
            "throw_from": self.throw_from,
            "measured": self.measured and _pattern_json(self.measured),
            "confirmed": self.confirmed,
            "throw_borrowed": self.fell_back and self.pattern.has_throw,
            "throw_missing": self.fell_back and not self.pattern.has_throw,
            "halved": self.scale == 2,
            "scale": self.scale,
            "unit": self.unit,
            "variance": self.has_variance,
            "warnings": warning_texts(self.problems),
            "notes": note_texts(self.problems),
            "problems": [problem.as_json() for problem in self.problems],
            "saturated": [[round(value, 2) for value in core] for core in self.saturated],
            "oversampling": self.oversampling,
            "repeats": self.repeats,
        }

    @property
    def _origin(self) -> str:
        unconfirmed = self.pattern.has_throw and not self.confirmed
        return f"{self.throw_from}, unconfirmed" if unconfirmed else self.throw_from

    @property
    def _holds(self) -> str:
        if self.scale < 1:
            return f"a beam of {1 / self.scale:g} times the flux"
        return "f" if self.scale == 1 else f"f/{self.scale:g}"

    def describe(self) -> str:
        """Return the report in one line, for a summary."""
        line = f"{self.name}: {in_words(self.pattern)} from {self._origin}"
        if self.scale != 1:
            line += f"; holds {self._holds}"
        return f"{line}; repeats: {_repeats_in_words(self.repeats)}" if self.repeats else line

    def lines(self) -> list[str]:
        """Return the whole report, for reading."""
        source = "from its repeats" if self.repeats else "from the file"
        facts = {
            "read as": f"{self.reader}, {self.shape[1]} × {self.shape[0]} px",
            "beams": f"{len(self.pattern.beams)}, {in_words(self.pattern)}",
            "taken from": self._origin,
            "pixels show": in_words(self.measured) if self.measured else "no clear beam pattern",
            "holds": self._holds + (f", in {self.unit}" if self.unit else ""),
            "variance": source if self.has_variance else "none given",
        }
        if self.oversampling > 1:
            facts["resampled"] = f"about {self.oversampling} × {self.oversampling} px share their noise"
        if self.repeats:
            facts["repeats"] = _repeats_in_words(self.repeats)
        rows = [*facts.items(), *(("note", text) for text in note_texts(self.problems))]
        rows += [("warning", text) for text in warning_texts(self.problems)]
        return [self.name, *(f"  {label:12} {text}" for label, text in rows)]


def in_words(pattern: BeamPattern) -> str:
    """Describe a pattern, such as `throw 10,-3.5 px`, with the numbers as the flags take them."""

    def offset(dx: float, dy: float) -> str:
        return f"{round(dx, 2) + 0:g},{round(dy, 2) + 0:g} px"

    if not pattern.has_throw:
        return "throw none"
    throw = f"throw {offset(*pattern.chop)}"
    if pattern.symmetric:
        return throw
    return f"{throw} with no nod" if pattern.nod is None else f"{throw} and nod {offset(*pattern.nod)}"


def pattern_cards(pattern: BeamPattern) -> dict[str, tuple[float | str, str]]:
    """Return the values and comments of the cards from which `carded_pattern` reads a pattern back."""
    cards: dict[str, tuple[float | str, str]] = {
        "CHOPDX": (float(pattern.chop[0]), "[pixel] chop throw along axis 1"),
        "CHOPDY": (float(pattern.chop[1]), "[pixel] chop throw along axis 2"),
    }
    if pattern.nod is None:
        cards["NODMODE"] = ("NONE", "chopped without nodding")
    elif not pattern.symmetric:
        cards["NODDX"] = (float(pattern.nod[0]), "[pixel] nod along axis 1")
        cards["NODDY"] = (float(pattern.nod[1]), "[pixel] nod along axis 2")
    return cards


def _repeats_in_words(repeats: dict[str, Any]) -> str:
    largest = max((math.hypot(*shift) for run in repeats["shifts"] for shift in run["shift"]), default=0)
    moved = f"moved by up to {largest:.1f} px" if largest else "not moved"
    parts = [f"{repeats['used']} of {repeats['count']} used", moved]
    hits = repeats["cosmic_ray_pixels"]
    if hits:
        parts.append(f"{hits} cosmic-ray pixel{'' if hits == 1 else 's'} left out")
    return ", ".join(parts)


def _pattern_json(pattern: BeamPattern) -> dict[str, Any]:
    return {
        "throw": [value + 0.0 for value in pattern.chop] if pattern.has_throw else None,
        "nod": pattern.nod and [value + 0.0 for value in pattern.nod],
        "beams": len(pattern.beams),
    }
