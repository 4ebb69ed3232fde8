"""This module holds the decorators that compile the kernels, and the cache of their machine code.

`njit(cache=True)` would not do. Numba's own cache raises on a full disk or a damaged file, and misses a
change to a callee in another file. It keeps an index of numbered files, which nodes that share a home folder
can mix up, so that one loads code that was made for another's processor. It also loads the whole compiler
before it reads anything.

Numba has no public way to replace its cache, or to turn off reference counts (`_nrt`). Both rest on its
private API, which is why pyproject.toml bounds its version.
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
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps
from numba.extending import intrinsic

from ..core.log import COMPILING, PACKAGE
from .compiler import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])


logger = logging.getLogger(__name__)
_compiling = logging.getLogger(COMPILING)
# The level is set here so that it also holds on workers, which pass the message on to the driver.
_compiling.setLevel(logging.INFO)


class _CompilationLogger(event.Listener):
    """This listener logs each compilation of a kernel, so that the user can be told of the wait."""

    def on_start(self, event: Any) -> None:
        function = getattr(event.data["dispatcher"], "py_func", None)
        if function and str(function.__module__).startswith(PACKAGE):
            _compiling.info("compiling %s", function.__name__)

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _CompilationLogger())


def _compile(function: Function, **flags: Any) -> Function:
    compiled: Any = Kernel(function, {}, {"nopython": True, "nogil": True, "error_model": "numpy", **flags})
    # Numba raises this if it finds no writable cache, neither beside the package nor in the user's home.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile with strict arithmetic, so that a pixel's value does not depend on its place in a tile."""
    return _compile(function)


def row_kernel(function: Function) -> Function:
    """Compile a kernel that allocates nothing, without the atomic reference count of each row it slices.

    It may call no method of an array, such as `max`: Numba's own code for those needs the counts.
    """
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """Compile a helper that allocates nothing into the loops of its callers."""
    return _compile(function, forceinline=True, _nrt=False)


def emitted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Define a helper that emits its own machine code.

    Callers omit its first argument, the typing context.
    """
    return cast(Callable[..., Any], intrinsic(function))


def reduction(function: Function) -> Function:
    """Compile a sum, which vectorises only if its terms may be reordered. NaN keeps its meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})


class KernelCache(FunctionCache):
    """This cache of compiled kernels is like Numba's, but its faults cost a compilation and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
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
        except OSError as error:
            logger.info("cannot write to the cache in %s: %r", self.cache_path, error)


class _Entries:
    """The entries are one file for each key, which holds the argument types and the processor.

    Each file has a checksum, and appears whole or not at all. There is no index for two nodes to race on.
    """

    def __init__(self, stem: Path, source_stamp: object) -> None:
        self._stem = stem
        self._source_stamp = source_stamp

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
        content = dumps((self._source_stamp, key, dumps(data)))
        path = self._path(key)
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
    """Return a checksum of all modules in the folder, since a kernel holds its callees' code too."""
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content).to_bytes(4)
