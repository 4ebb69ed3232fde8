"""Writing so that a reader, or a crash, finds the old file or the new one and never half of either."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ..core.errors import InputError, writing
from ..core.paths import check_local, real_path

_WORTH_SYNCING = 2**24


def check_output(path: Path, inputs: Iterable[Path] = (), *, overwrite: bool) -> None:
    """Refuse, before any work is done, an output that would destroy something or cannot be made."""
    check_local(path)
    try:
        _check_output(path, inputs, overwrite)
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}", code="cannot-write") from error


def _check_output(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    target = real_path(path)
    for source in inputs:
        place = real_path(source)
        same = path.exists() and os.path.exists(source) and path.samefile(source)
        if same or place.is_relative_to(target) or target.is_relative_to(place):
            raise InputError(f"{path}: the output would overwrite the input {source}", code="output-is-input")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path}: the output exists; pass --overwrite to replace it", code="output-exists")
    if path.is_dir() and not (path.suffix == ".zarr" and (path / "zarr.json").exists()):
        raise InputError(f"{path}: the output is a folder; give a file name", code="bad-output")
    if path.exists() and not (path.is_dir() or path.is_file()):
        raise InputError(f"{path}: the output is not an ordinary file", code="bad-output")
    folder = next(parent for parent in target.parents if parent.exists() or parent.is_symlink())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: cannot write in {folder}", code="cannot-write")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`; the file or folder made there takes its place on success."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            if draft.is_file():
                with draft.open("rb") as file:
                    os.fsync(file.fileno())
            if draft.is_dir() and path.is_dir():
                # One rename cannot replace a folder.
                old = path.rename(draft.with_suffix(".old"))
                draft.rename(path)
                shutil.rmtree(old)
            else:
                draft.replace(path)
    finally:
        with suppress(OSError):
            _remove(draft)


@contextmanager
def synced_early(file: BinaryIO) -> Iterator[Callable[[], None]]:
    """Gives a call that has another thread send a large draft to the disk while the rest is written."""
    started: dict[int, Future[None]] = {}
    with ThreadPoolExecutor(1, "chopnod-sync") as thread:

        def sync() -> None:
            if file.tell() >= max(started, default=0) + _WORTH_SYNCING:
                started[file.tell()] = thread.submit(os.fsync, file.fileno())

        yield sync
    # The system reports a failed write only once.
    for each in started.values():
        each.result()


def discard_drafts(path: Path) -> None:
    """Remove what killed writers of `path` left. Only for a caller that knows no other is alive."""
    for draft in path.parent.glob(".*.part"):
        if draft.name.rsplit(".", 2)[0] == f".{path.name}":
            _remove(draft)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
