"""Writing files safely: an output replaces only what it may, and appears whole or not at all."""

from __future__ import annotations

import json
import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import permutations
from pathlib import Path
from typing import BinaryIO

from ..core.errors import InputError, writing
from ..core.paths import check_local, real_path

_WORTH_SYNCING = 2**24
"""The bytes that must be written before another thread is asked to send them to the disk."""
_ACCESS_LIST = "system.posix_acl_access"
"""The extended attribute in which Linux keeps a file's access control list."""


def check_output(path: Path, inputs: Iterable[Path] = (), *, overwrite: bool) -> None:
    """Refuse, before any work is done, an output that would destroy something or cannot be made."""
    check_local(path)
    try:
        check_not_input(path, inputs)
        if path.is_dir():
            _check_folder(path)
        elif path.exists() and not path.is_file():
            raise InputError(f"{path}: the output is not an ordinary file", code="bad-output")
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                "the output exists", "pass --overwrite to replace it", code="output-exists", file=path
            )
        folder = next(parent for parent in real_path(path).parents if parent.exists() or parent.is_symlink())
        if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path}: cannot write in {folder}", code="cannot-write")
    except OSError as error:
        raise InputError(f"{path}: cannot write there: {error.strerror}", code="cannot-write") from error


def check_not_input(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that is one of the inputs, holds one, or lies inside one."""
    target = real_path(path)
    for source in inputs:
        place = real_path(source)
        same = os.path.exists(path) and os.path.exists(source) and path.samefile(source)
        if same or place.is_relative_to(target) or target.is_relative_to(place):
            raise InputError(f"{path}: the output would overwrite the input {source}", code="output-is-input")


def check_distinct(outputs: Mapping[str, Path | None]) -> None:
    """Refuse two outputs that are one file, or of which one lies inside the other.

    The keys are what a message calls each output, such as "the plot". An output that is None is not written.
    """
    given = [(role, path) for role, path in outputs.items() if path is not None]
    for (outer_role, outer), (inner_role, inner) in permutations(given, 2):
        if real_path(inner).is_relative_to(real_path(outer)):
            relation = "be the same file as" if real_path(inner) == real_path(outer) else "lie inside"
            cause = f"{inner_role} would {relation} {outer_role}"
            raise InputError(cause, "give each a name of its own", code="bad-output", file=inner)


def _check_folder(path: Path) -> None:
    """Refuse to replace a folder, unless it is a Zarr output of ours to which nothing has been added."""
    if path.suffix != ".zarr":
        raise InputError(f"{path}: the output is a folder; give a file name", code="bad-output")
    remedy = "give the output another name, or move this folder away"
    if not _has_attribute(path, "CNFORMAT"):
        raise InputError("chopnod did not write this folder", remedy, code="output-not-ours", file=path)
    for entry in sorted(path.iterdir()):
        # File browsers leave hidden files in every folder that they show.
        hidden = entry.name.startswith(".") and entry.is_file()
        if not (hidden or entry.name == "zarr.json" or _has_attribute(entry, "header")):
            cause = f"it holds {entry.name}, which chopnod did not write"
            raise InputError(cause, remedy, code="output-not-ours", file=path, entry=entry.name)


def _has_attribute(node: Path, name: str) -> bool:
    """Return whether a folder is a Zarr group or array with this attribute."""
    try:
        return name in json.loads((node / "zarr.json").read_bytes())["attributes"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return False


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a name for a draft. The file or folder that is made there takes the place of `path` on success.

    The draft lies in a hidden folder beside `path`, which other users cannot enter.
    """
    folder = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    draft = folder / folder.name
    try:
        with writing(path):
            folder.mkdir(mode=0o700, parents=True)
            yield draft
            if draft.is_file():
                with draft.open("rb") as file:
                    os.fsync(file.fileno())
            keep_permissions(path, draft)
            if draft.is_dir() and os.path.lexists(path):
                # One rename cannot replace a folder. The old one waits where no cleaning will remove it.
                old = path.rename(folder.with_suffix(".old"))
                draft.rename(path)
                _remove(old)
            else:
                draft.replace(path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def keep_permissions(old: Path, new: Path) -> None:
    """Give `new` the mode, group and access list of `old`, which it is about to replace, if `old` exists."""
    if not os.path.exists(old) or old.is_dir() != new.is_dir():
        return
    before, now = old.stat(), new.stat()
    # To move a folder takes the right to write in it.
    mode = stat.S_IMODE(before.st_mode) | (stat.S_IRWXU if new.is_dir() else 0)
    if before.st_gid != now.st_gid:
        try:
            os.chown(new, -1, before.st_gid)
        except OSError:
            # What the old group was allowed must not pass to ours.
            mode &= ~stat.S_IRWXG
    # Most files have no access list, and only Linux has these calls.
    with suppress(OSError, AttributeError):
        os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    if mode != stat.S_IMODE(new.stat().st_mode):
        new.chmod(mode)


@contextmanager
def synced_early(file: BinaryIO) -> Iterator[Callable[[], None]]:
    """Yield a function that has another thread send a large draft to the disk while the rest is written."""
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
    """Remove what killed writers of `path` left. The caller must know that no other writer is alive."""
    for draft in path.parent.glob(".*.part"):
        if draft.name.rsplit(".", 2)[0] == f".{path.name}":
            _remove(draft)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically. Bytes of file names that are not UTF-8 are escaped."""
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
