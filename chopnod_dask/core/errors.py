"""The failures that users are told about in one sentence, without a traceback."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


class ChopNodError(Exception):
    """A failure with a message that is meant for the user; the base of `InputError` and `RunError`.

    Examples
    --------
    >>> import chopnod_dask
    >>> try:
    ...     chopnod_dask.inspect("missing.fits")
    ... except chopnod_dask.ChopNodError as error:
    ...     print(error)
    missing.fits: cannot read: No such file or directory
    """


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


class MissingThrow(InputError):
    """Neither the flags, the header nor the pixels give a frame's throw."""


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

    Examples
    --------
    To stop at any doubt:

    >>> import warnings
    >>> from chopnod_dask import ChopNodWarning
    >>> warnings.simplefilter("error", ChopNodWarning)
    """


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Report a file or folder that cannot be read, as for lack of permission, by its name."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot read: {error.strerror or error}") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure of the disk, such as a full one, with the path that was being written."""
    try:
        yield
    except OSError as error:
        raise RunError(f"{path}: cannot write: {error.strerror or error}") from error
