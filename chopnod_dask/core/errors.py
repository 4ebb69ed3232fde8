"""The failures that users are told about in one sentence, without a traceback."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class ChopNodError(Exception):
    """A failure with a message that is meant for the user."""


class InputError(ChopNodError, ValueError):
    """A file, array or setting cannot be used. The command exits with 2."""


class RunError(ChopNodError, RuntimeError):
    """The input is sound but the work failed, as on a full disk. The command exits with 1."""


class ChopNodWarning(UserWarning):
    """The result exists but may not deserve trust."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the disk, such as a full one, with the path that was being written."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror or error}") from error
