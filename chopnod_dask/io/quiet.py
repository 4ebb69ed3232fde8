"""Calling Astropy's parsers without their warnings, from any thread."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The warning filters are global, and so is the header parser of WCSLIB.
_TURN = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    with _TURN, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
