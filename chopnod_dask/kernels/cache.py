"""A cache of compiled kernels whose faults cost a compilation and no more.

Numba's own fails on a full disk or a damaged file. It also keeps an index of numbered files, which nodes
that share a home folder can mix up, so that one loads code that was made for another's processor.

This one is built on Numba's private classes. Where they have changed, `jit.py` does without it.
"""

from __future__ import annotations

import hashlib
import logging
import pickle
import secrets
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

logger = logging.getLogger(__name__)


def install(dispatcher: Any) -> None:
    """Give a compiled function this cache. Raises AttributeError if Numba would not use it."""
    _require(dispatcher, "_cache")
    dispatcher._cache = KernelCache(dispatcher.py_func)


def _require(owner: object, *names: str) -> None:
    """Setting or overriding a name that Numba has dropped would do nothing, and raise nothing."""
    for name in names:
        getattr(owner, name)


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        _require(self, "_cache_file", "_load_overload")
        _require(rtsys, "initialize")
        stem = Path(self.cache_path, self._impl.filename_base)
        self._cache_file = _Entries(stem, _source_stamp(Path(function.__code__.co_filename).parent))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # Numba would first import all that it needs for compiling, which takes a quarter of a second.
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except Exception as error:  # Unpickling can raise anything.
            logger.info("cannot read from the cache in %s: %r", self.cache_path, error)
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # A full disk, or a Numba that calls its entries otherwise.
            logger.info("cannot write to the cache in %s: %r", self.cache_path, error)


class _Entries:
    """A file for each key, which is a function's argument types and processor. Each file checks itself."""

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem, self._source_stamp = stem, source_stamp

    def load(self, key: object) -> Any:
        try:
            content = self._path(key).read_bytes()
        except FileNotFoundError:
            return None
        if content[:4] != _checksum(content[4:]):
            raise ValueError("a file is damaged")
        stamp, saved_key, code = pickle.loads(content[4:])
        return pickle.loads(code) if (stamp, saved_key) == (self._source_stamp, key) else None

    def save(self, key: object, data: Any) -> None:
        content, path = dumps((self._source_stamp, key, dumps(data))), self._path(key)
        draft = path.with_suffix(f".{secrets.token_hex(8)}")
        try:
            draft.write_bytes(_checksum(content) + content)
            draft.replace(path)
        finally:
            with suppress(OSError):
                draft.unlink()

    def _path(self, key: object) -> Path:
        name = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return Path(f"{self._stem}.{name}.nbc")


@cache
def _source_stamp(folder: Path) -> int:
    """Of all modules in the folder, because a kernel holds the code of those that it calls."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
