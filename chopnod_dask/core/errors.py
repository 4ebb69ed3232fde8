"""The failures that users are told about in one sentence, without a traceback."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .problems import Gravity, Problem


class ChopNodError(Exception):
    """A failure with a message that is meant for the user; the base of `InputError` and `RunError`.

    Attributes
    ----------
    problem : Problem
        The failure as data. Its `code` stays the same in later releases, while the wording may change.

    Examples
    --------
    >>> import chopnod_dask
    >>> try:
    ...     chopnod_dask.inspect("missing.fits")
    ... except chopnod_dask.ChopNodError as error:
    ...     print(error.problem.code, error)
    unreadable-file missing.fits: cannot read: No such file or directory
    """

    def __init__(
        self, cause: str, remedy: str = "", *, code: str = "unknown", file: object = "", **values: Any
    ) -> None:
        self.problem = Problem(code, Gravity.ERROR, cause, remedy, str(file), values)
        super().__init__(str(self.problem))


class InputError(ChopNodError, ValueError):
    """A file, array or option cannot be used. The message names it. The command exits with 2.

    Examples
    --------
    >>> import chopnod_dask
    >>> try:
    ...     chopnod_dask.reconstruct("frame.fits", halved="no")
    ... except chopnod_dask.InputError as error:
    ...     print(error)
    `halved` must be True or False, not 'no'
    """


class RunError(ChopNodError, RuntimeError):
    """The input is sound but the work failed, as on a full disk. The command exits with 1.

    Examples
    --------
    >>> import numpy as np
    >>> import chopnod_dask
    >>> try:
    ...     result = chopnod_dask.reconstruct(np.eye(40), (9, 0), method="cg")
    ... except chopnod_dask.RunError as error:
    ...     print(f"worth another try: {error}")
    """


class ChopNodWarning(UserWarning):
    """The result exists but may not deserve trust.

    Attributes
    ----------
    problem : Problem
        The warning as data. Its `code` stays the same in later releases, while the wording may change.

    Examples
    --------
    To stop at any doubt:

    >>> import warnings
    >>> from chopnod_dask import ChopNodWarning
    >>> warnings.simplefilter("error", ChopNodWarning)
    """

    def __init__(self, message: str, problem: Problem | None = None) -> None:
        super().__init__(message)
        self.problem = problem or Problem("unknown", Gravity.DOUBTFUL, message)


def usage_error(cause: str) -> InputError:
    """Return the error for an option or argument that is invalid whatever the files hold."""
    return InputError(cause, code="usage")


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Report a file or folder that cannot be read, as for lack of permission, by its name."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror or error}", code="unreadable-file") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the disk, such as a full one, with the path that was being written."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror or error}", code="cannot-write") from error
