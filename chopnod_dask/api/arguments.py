"""Turning a caller's keywords into groups of options, with the checks that flags get from being parsed."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import usage_error
from ..io.units import conversion, parse_unit
from ..options.declaration import IMAGE_UNIT, Option, options_of, switch

UnitFinder = Callable[[], Collection[str]]
"""A function that gives the units of the images. It reads them, so only a Quantity makes it run."""


def option_groups(keywords: Mapping[str, Any], *groups: type, units: UnitFinder = tuple) -> list[Any]:
    """Make an instance of each group from keywords that belong to any of them. None means the default."""
    known = {name: rules for group in groups for name, rules in options_of(group).items()}
    unknown = keywords.keys() - known.keys()
    if unknown:
        raise TypeError(f"there is no option {min(unknown)!r}; there are {', '.join(sorted(known))}")
    values = {
        name: as_parsed(name, known[name], value, units)
        for name, value in keywords.items()
        if value is not None
    }
    return [group(**{name: values[name] for name in values.keys() & options_of(group)}) for group in groups]


def listed(given: Any) -> list[Any]:
    """Return a list or tuple as a list, None as an empty one, and anything else as the only item."""
    # An HDUList is a list too, but of the parts of one image.
    if isinstance(given, list | tuple) and not hasattr(given, "index_of"):
        return list(given)
    return [] if given is None else [given]


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def as_path(name: str, value: Any) -> Path:
    if not is_path(value) or not os.fspath(value) or "\0" in os.fsdecode(value):
        raise usage_error(f"`{name}` must be the name of a file or folder, not {value!r:.60}")
    return Path(os.fsdecode(value))


def as_switch(name: str, value: Any) -> bool:
    """Return a truth value, and refuse text, all of which Python would take for True, even "no"."""
    if value is None or (isinstance(value, numbers.Integral | np.bool_) and value in (0, 1)):
        return bool(value)
    raise usage_error(f"`{name}` must be True or False, not {value!r}")


def check_callback(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise usage_error(f"`{name}` must be a function, not {value!r}")


def length_options(name: str, given: Any, in_arcsec: Any) -> dict[str, Any]:
    """Return the options for lengths that may be numbers of pixels, or Quantities of either kind."""
    if given is not None and in_arcsec is not None:
        raise usage_error(f"give `{name}` or `{name}_arcsec`, not both")
    units = [getattr(each, "unit", None) for each in values_of(given)]
    if units and all(unit and unit.is_equivalent("arcsec") for unit in units):
        return {f"{name}_arcsec": magnitudes(name, given, "arcsec")}
    if in_arcsec is not None:
        return {f"{name}_arcsec": magnitudes(f"{name}_arcsec", in_arcsec, "arcsec")}
    return {} if given is None else {name: magnitudes(name, given, "pix")}


def values_of(given: Any) -> list[Any]:
    """Return one value, or any iterable of them, as a list."""
    return list(given) if np.iterable(given) and not isinstance(given, str) else listed(given)


def magnitudes(name: str, given: Any, unit: str) -> Any:
    """Return a tuple with each Quantity as a number. The options refuse whatever else is wrong."""
    if isinstance(given, str):
        return given
    try:
        return tuple(each.to_value(unit) if hasattr(each, "unit") else each for each in values_of(given))
    except (ValueError, TypeError):
        kinds = "all in pixels or all angles" if unit == "pix" else f"in a unit like {unit}"
        raise usage_error(f"`{name}` must be {kinds}, not {given}") from None


def as_parsed(name: str, rules: Option, value: Any, units: UnitFinder) -> Any:
    """Return the value as the type that its flag would give. The groups refuse whatever is left as it is."""
    if rules.parse is Path:
        return as_path(name, value)
    if rules.parse is switch:
        return as_switch(name, value)
    if rules.repeated:
        return _pairs(name, value, rules.unit.split(",")) if rules.unit else value
    if rules.parse is str:
        return _text(name, value)
    if hasattr(value, "unit"):
        value = _magnitude(name, value, rules.unit, units)
    # False has a plain meaning, as in errors=False, but True is hardly ever meant as 1.
    if value is True or not isinstance(value, numbers.Real):
        raise usage_error(f"`{name}` must be a number, not {value!r}")
    return int(value) if rules.parse is int and isinstance(value, numbers.Integral) else float(value)


def _text(name: str, value: Any) -> str:
    # Astropy names an extension by its number, or by a name and a version.
    parts = value if name == "hdu" and isinstance(value, tuple) else (value,)
    if any(
        isinstance(part, bool) or not isinstance(part, str | numbers.Integral | np.dtype) for part in parts
    ):
        raise usage_error(f"`{name}` must be a string, not {value!r}")
    return ",".join(map(str, parts))


def _pairs(name: str, value: Any, units: list[str]) -> Any:
    """Return a pair, or a sequence of them, with each Quantity as a number."""
    if isinstance(value, str) or not np.iterable(value):
        return value
    items = list(value)
    if len(items) != 2 or any(map(np.iterable, items)):
        return [_pairs(name, item, units) for item in items]
    return tuple(
        _magnitude(name, item, unit, tuple) if hasattr(item, "unit") else item
        for item, unit in zip(items, units, strict=True)
    )


def _magnitude(name: str, quantity: Any, unit: str, units: UnitFinder) -> Any:
    """Return a Quantity as a number in the option's unit."""
    if unit == IMAGE_UNIT:
        return _in_image_unit(name, quantity, units())
    if quantity.unit.is_equivalent(unit):
        return quantity.to_value(unit)
    wanted = f"in {unit}" if unit else "a plain number"
    advice = f"; for an angle on the sky, use `{name}_arcsec`" if unit == "pix" else ""
    raise usage_error(f"`{name}` must be {wanted}, not {quantity}{advice}")


def _in_image_unit(name: str, quantity: Any, units: Collection[str]) -> Any:
    found = sorted(set(units))
    wanted = parse_unit(found[0]) if len(found) == 1 else None
    if wanted is None:
        raise usage_error(
            f"`{name}` can be a Quantity only where all images have one known unit; give a number"
        )
    factor = conversion(parse_unit(str(quantity.unit)) or quantity.unit, wanted)
    if factor is None:
        raise usage_error(f"`{name}` must be in a unit like the image's, {found[0]}, not {quantity}")
    return quantity.value * factor
