"""Keeping a field's sources and its table in files, so that a survey does not measure it twice.

A file is JSON, which holds every number exactly. It counts only if its format and its identity are the
expected ones. Any other file, or a damaged one, is measured anew and replaced.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from ..core.paths import input_path
from ..core.problems import Problem
from ..io.files import write_text
from ..io.fingerprints import inode_key, size_and_mtime
from ..options.apertures import Annulus
from ..options.psf import PsfOptions
from ..version import __version__
from .fluxes.field import Field
from .inputs import LazyImage
from .targets.positions import Positions

FORMAT = 2
"""The version of these files' format."""


class StoredResult(NamedTuple):
    """The file for a result of one image, which is a named tuple."""

    path: Path
    identity: str
    """The hash of all that the result depends on."""

    @classmethod
    def of_sources(cls, image: LazyImage, sizes: Annulus, psf: PsfOptions) -> StoredResult | None:
        """Return the file for the sources that are found on an image, if they are to be kept."""
        if not (image.store and isinstance(image.source, Path)):
            return None
        paths = image.source, *map(input_path, psf.psf)
        files = [(str(path), size_and_mtime(path), inode_key(path)) for path in paths]
        identity = _hash(__version__, image.name, files, image.flaws, repr((sizes, psf)))
        return cls(Path(f"{image.store}.sources.json"), identity)

    def of_table(self, targets: Positions) -> StoredResult:
        """Return the file for the same image's table, to which a new neighbour or band may add targets."""
        identity = _hash(self.identity, targets.labels, targets.first, targets.second)
        return StoredResult(self.path.with_suffix("").with_suffix(".table.json"), identity)

    def read(self, kind: type) -> Any:
        """Return the result, which is of this `kind`, or None if it must be made."""
        try:
            stored = json.loads(self.path.read_bytes(), object_hook=_decoded)
            is_current = (stored["format"], stored["identity"]) == (FORMAT, self.identity)
            return kind(**stored["result"]) if is_current else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def make(self, function: Callable[[Field], Any], field: Field) -> Any:
        """Return a function's result on an image, once it is in the file."""
        result = function(field)
        stored = {"format": FORMAT, "identity": self.identity, "result": result._asdict()}
        write_text(self.path, json.dumps(stored, default=_encoded))
        return result


def _hash(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, default=_encoded).encode()).hexdigest()


def _encoded(value: Any) -> dict[str, Any]:
    """Return an object of JSON for a value that JSON lacks. A key that starts with $ tells its type."""
    if isinstance(value, Problem):
        return {"$problem": value.as_json()}
    if isinstance(value, Table):
        return {"$table": list(value.itercols())}
    if isinstance(value, units.CompositeUnit):
        # The unit's text would round its number.
        return {"$unit": str(units.CompositeUnit(1, value.bases, value.powers)), "scale": value.scale}
    if isinstance(value, units.UnitBase):
        return {"$unit": str(value), "scale": 1}
    if isinstance(value, Column):
        details = {name: getattr(value, name) for name in ("name", "unit", "description", "meta")}
        return {"$column": np.asarray(value), "mask": getattr(value, "mask", None), "details": details}
    dtype = np.lib.format.dtype_to_descr(value.dtype)
    return {"$array": value.ravel().tolist(), "dtype": dtype, "shape": value.shape}


def _decoded(stored: dict[str, Any]) -> Any:
    """Undo `_encoded`."""
    match stored:
        case {"$problem": problem}:
            return Problem.from_json(problem)
        case {"$table": columns}:
            return Table(columns, copy=False)
        case {"$unit": text, "scale": scale}:
            unit = units.Unit(text, parse_strict="silent")
            return unit if scale == 1 else units.CompositeUnit(scale, unit.bases, unit.powers)
        case {"$column": data, "mask": None, "details": details}:
            return Column(data, **details)
        case {"$column": data, "mask": mask, "details": details}:
            return MaskedColumn(data, mask=mask, fill_value=np.nan, **details)
        case {"$array": values, "dtype": description, "shape": shape}:
            dtype = np.lib.format.descr_to_dtype(description)
            return np.array(list(map(tuple, values)) if dtype.names else values, dtype).reshape(shape)
    return stored
