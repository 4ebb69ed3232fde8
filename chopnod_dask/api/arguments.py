"""Turning a caller's arguments into what the command's flags would give, with the same checks."""

from __future__ import annotations

import os
import sys
import tempfile
from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager, suppress
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import usage_error
from ..core.paths import private_folder
from ..io.units import conversion, parse_unit
from ..options.apertures import annulus_radii, numbers
from ..options.declaration import IMAGE_UNIT, Option, options_of, switch

if TYPE_CHECKING:
    from distributed import Client

    from ..execution.runner import Runner

UnitFinder = Callable[[], Collection[str]]
"""A function that gives the units of the images. It reads them, so only a Quantity makes it run."""


def given_keywords(keywords: Mapping[str, Any], *groups: type, units: UnitFinder = tuple) -> dict[str, Any]:
    """Return each keyword that is not None as its flag would give it. All must be options of the groups."""
    known = options_of(*groups)
    unknown = keywords.keys() - known.keys()
    if unknown:
        raise TypeError(f"there is no option {min(unknown)!r}; there are {', '.join(sorted(known))}")
    values: dict[str, Any] = {}
    for name, value in keywords.items():
        if value is None:
            continue
        if known[name].parse in (numbers, annulus_radii):
            values |= _lengths(name, value, keywords)
        else:
            values[name] = _as_parsed(name, known[name], value, units)
    return values


def runner_for(client: Client | None) -> Runner:
    """Return a runner on `client`, or else on Dask's current client, or else on threads."""
    from ..execution.runner import Runner  # It imports Dask, which some commands do without.

    # Whoever has a client has imported distributed, and others need not wait for it.
    distributed = sys.modules.get("distributed")
    if client is not None and not (distributed and isinstance(client, distributed.Client)):
        raise usage_error(f"`client` must be a distributed.Client, not {client!r}")
    if distributed is None:
        return Runner()
    from ..execution.remote import ClusterRunner

    if client is not None:
        return ClusterRunner(client)
    with suppress(ValueError):
        distributed.get_worker()
        # A task that waited for tasks of its own could take the last free thread.
        return Runner(threads=1)
    try:
        return ClusterRunner(distributed.Client.current())
    except ValueError:
        return Runner()


def scratch_folder(parent: Path | None, runner: Runner) -> AbstractContextManager[Path]:
    """Return a context with a private folder for working files, in `parent` if the caller gave one."""
    # Workers on other hosts are far more likely to see the current folder than our temporary one.
    default = Path.cwd() if runner.remote and os.access(Path.cwd(), os.W_OK) else Path(tempfile.gettempdir())
    return private_folder(parent or default)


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
    if value is None or (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        return bool(value)
    raise usage_error(f"`{name}` must be True or False, not {value!r}")


def check_callback(name: str, value: Any) -> None:
    if value is not None and not callable(value):
        raise usage_error(f"`{name}` must be a function, not {value!r}")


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


def _lengths(name: str, given: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the option for some lengths. Angles go to its twin, whose name ends in `_arcsec`."""
    if name.endswith("_arcsec"):
        return {name: magnitudes(name, given, "arcsec")}
    if keywords.get(f"{name}_arcsec") is not None:
        raise usage_error(f"give `{name}` or `{name}_arcsec`, not both")
    units = [getattr(each, "unit", None) for each in values_of(given)]
    if units and all(unit and unit.is_equivalent("arcsec") for unit in units):
        return {f"{name}_arcsec": magnitudes(name, given, "arcsec")}
    return {name: magnitudes(name, given, "pix")}


def _as_parsed(name: str, rules: Option, value: Any, units: UnitFinder) -> Any:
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
    if value is True or not isinstance(value, Real):
        raise usage_error(f"`{name}` must be a number, not {value!r}")
    return int(value) if rules.parse is int and isinstance(value, Integral) else float(value)


def _text(name: str, value: Any) -> str:
    # Astropy names an extension by its number, or by a name and a version.
    parts = value if name == "hdu" and isinstance(value, tuple) else (value,)
    if any(isinstance(part, bool) or not isinstance(part, str | Integral | np.dtype) for part in parts):
        raise usage_error(f"`{name}` must be a string, not {value!r}")
    return ",".join(map(str, parts))


def _pairs(name: str, value: Any, units: list[str]) -> Any:
    """Return a pair, or a sequence of them, with each Quantity as a number."""
    if isinstance(value, str) or not np.iterable(value):
        return value
    items = list(value)
    if len(items) != 2 or any(np.iterable(item) and not isinstance(item, str) for item in items):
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
