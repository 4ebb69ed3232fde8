"""Checkpoints, which keep the progress of a run in a Zarr group.

Each save is a new array. It counts only once the group's attributes, which are replaced in one step, name it.
So whatever interrupts a save, the one before it is whole.
"""

from __future__ import annotations

import json
import math
import os
import re
import secrets
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.box import Box, Shape
from ..core.errors import InputError, reading, writing
from ..core.frame import Array
from ..io.files import discard_drafts, write_text
from ..methods.base import Choices

FORMAT = 4
"""The version of the format. Earlier ones differ only in the state of `joint`, and in its "model"."""
_MARK = "chopnod_checkpoint"
"""The attribute that marks a Zarr group as a checkpoint, and holds its format's version."""
_ADVICE = "remove it to start afresh"
_STATE = re.compile(r"state-[0-9a-f]{12}")
"""The pattern of the names of our arrays in the group."""


@dataclass(frozen=True)
class SavedArray:
    """An array of (planes, rows, columns) in a checkpoint, which any worker can read or write."""

    path: Path

    @property
    def shape(self) -> Shape:
        with self._opened() as array:
            return array.shape[1], array.shape[2]

    def read(self, box: Box) -> Array:
        with self._opened() as array:
            values = np.asarray(array[:, *box.slices])
        if np.isnan(values).any():
            raise _unusable(self.path.parent, "the checkpoint has lost a chunk")
        return values

    def write(self, box: Box, values: Array) -> None:
        import zarr

        with writing(self.path.parent):
            zarr.open_array(self.path, mode="r+")[:, *box.slices] = values

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        import zarr

        try:
            yield zarr.open_array(self.path, mode="r")
        except (OSError, ValueError) as error:
            raise _unusable(self.path.parent, f"the checkpoint is damaged ({error})") from None


class SavedState(NamedTuple):
    """The state of one solve, as a checkpoint holds it."""

    array: SavedArray
    done: int
    """The number of iterations behind this state, or of realisations for Monte Carlo sums."""
    history: Sequence[float]
    """The misfit before each of those iterations."""
    outdated: Choices | None = None
    """The method's choices if an older release saved a state that meant something else; otherwise None."""


class Checkpoint:
    """Holds the latest state of each of a run's solves, by the solve's label."""

    def __init__(self, path: Path, identity: dict[str, Any], interval: float) -> None:
        """Open the checkpoint at `path`, which need not exist, for a save every `interval` seconds.

        `identity` names the inputs and settings. A checkpoint with any other is refused.
        """
        self.path = path
        self.interval = interval
        self._identity = json.loads(json.dumps(identity))
        self._entries: dict[str, Any] = self._read()
        self._users_folder = os.path.isdir(path) and not any(path.iterdir())
        self._last = time.monotonic()

    def due(self, within: float = 0.0) -> bool:
        """Return whether a save is due now, or will be within so many seconds."""
        return time.monotonic() + within - self._last >= self.interval

    def holds(self, label: str) -> bool:
        """Return whether a state has been saved under this label."""
        return label in self._entries

    def latest(self, label: str, choices: Choices) -> SavedState | None:
        """Return the state under this label, if any. Raise if the method then made other choices."""
        entry = self._entries.get(label)
        if entry is None:
            return None
        now = json.loads(json.dumps(choices))
        array = SavedArray(self.path / entry["array"])
        if entry["choices"].get("model", 1) < now.get("model", 1):
            return SavedState(array, entry["done"], entry["history"], entry["choices"])
        self._refuse_changes(
            [name for name, then in entry["choices"].items() if not _same(then, now.get(name))]
        )
        return SavedState(array, entry["done"], entry["history"])

    def create(self, shape: tuple[int, ...], tile: Shape, dtype: str) -> SavedArray:
        """Return a new array, which counts for nothing until it is committed."""
        import zarr
        from zarr.codecs import Crc32cCodec

        path = self.path / f"state-{secrets.token_hex(6)}"
        self._write(self._entries)
        with writing(self.path):
            # The state holds the user's pixels, which others on a shared disk must not read.
            path.mkdir(mode=0o700, exist_ok=True)
            # Noisy floats hardly compress, but a checksum catches a chunk that a crash cut short.
            zarr.create_array(
                path,
                shape=shape,
                chunks=(shape[0], *tile),
                dtype=dtype,
                fill_value=np.nan,
                compressors=Crc32cCodec(),
            )
        return SavedArray(path)

    def commit(self, label: str, choices: Choices, saved: SavedState) -> None:
        """Make a state whose array has been filled the latest under this label."""
        entry = {
            "array": saved.array.path.name,
            "done": saved.done,
            "history": saved.history,
            "choices": choices,
        }
        self._write({**self._entries, label: entry})
        self.prune()
        self._last = time.monotonic()

    def forget(self, label: str) -> None:
        if label in self._entries:
            self._write({name: entry for name, entry in self._entries.items() if name != label})
            self.prune()

    def prune(self) -> None:
        """Remove the arrays that no entry names, and the group if there are no entries.

        Whatever else has been put in the folder stays, and so does the folder if we found it there empty.
        """
        wanted = {entry["array"] for entry in self._entries.values()}
        with suppress(OSError):
            for path in self.path.iterdir():
                if _STATE.fullmatch(path.name) and path.name not in wanted:
                    shutil.rmtree(path, ignore_errors=True)
            if not wanted:
                discard_drafts(self.path / "zarr.json")
                (self.path / "zarr.json").unlink(missing_ok=True)
                if not self._users_folder:
                    self.path.rmdir()

    def remove(self) -> None:
        if self._entries:
            # First, so that a run which is killed while deleting leaves nothing that looks usable.
            self._write({})
        self.prune()

    def _write(self, entries: dict[str, Any]) -> None:
        attributes = {_MARK: FORMAT, "identity": self._identity, "entries": entries}
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_text(self.path / "zarr.json", json.dumps(group))
        self._entries = json.loads(json.dumps(entries))

    def _read(self) -> dict[str, Any]:
        group = self.path / "zarr.json"
        with reading(self.path):
            # A run that was killed in its first save leaves only a draft.
            unused = self.path.is_dir() and all(
                part.match(".zarr.json.*.part") for part in self.path.iterdir()
            )
            if unused or not self.path.exists():
                return {}
            text = group.read_bytes() if group.is_file() else b""
        try:
            attributes = json.loads(text)["attributes"]
            if attributes[_MARK] > FORMAT:
                cause = "the checkpoint is from a newer release of chopnod_dask"
                raise InputError(cause, code="newer-format", file=self.path)
            identity = dict(attributes["identity"])
            entries = dict(attributes["entries"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise _unusable(
                self.path, "is not a checkpoint", "give --checkpoint a new or empty folder"
            ) from None
        if entries:
            names = identity.keys() | self._identity.keys()
            self._refuse_changes(sorted(n for n in names if identity.get(n) != self._identity.get(n)))
        return entries

    def _refuse_changes(self, changed: list[str]) -> None:
        if changed:
            cause = f"the checkpoint is from a run that differs in {', '.join(changed)}"
            raise _unusable(self.path, cause, f"repeat that run's command, or {_ADVICE}")


def _unusable(path: Path, cause: str, remedy: str = _ADVICE) -> InputError:
    return InputError(cause, remedy, code="bad-checkpoint", file=path)


def _same(then: Any, now: Any) -> bool:
    """Return whether two values are equal, but for the rounding in which two processors may differ."""
    if isinstance(then, list) and isinstance(now, list):
        return len(then) == len(now) and all(map(_same, then, now))
    if isinstance(then, dict) and isinstance(now, dict):
        return all(_same(value, now.get(name)) for name, value in then.items())
    if isinstance(then, float) and isinstance(now, float):
        return math.isclose(then, now, rel_tol=1e-4)
    return bool(then == now)
