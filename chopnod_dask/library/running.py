"""Where a call to the library runs, and keeps its working files."""

from __future__ import annotations

import atexit
import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import UsageError
from ..graph.runner import Runner

if TYPE_CHECKING:
    from distributed import Client


def runner_for(client: Client | None) -> Runner:
    """On `client`, else on Dask's current client, else on threads."""
    # Whoever has a client has imported distributed, and others need not wait for it.
    distributed = sys.modules.get("distributed")
    if client is not None and not (distributed and isinstance(client, distributed.Client)):
        raise UsageError(f"`client` must be a distributed.Client, not {client!r}")
    if client is not None or distributed is None:
        return Runner(client)
    with suppress(ValueError):
        distributed.get_worker()
        # A task that waited for tasks of its own could take the last free thread.
        return Runner(threads=1)
    try:
        return Runner(distributed.Client.current())
    except ValueError:
        return Runner()


@contextmanager
def scratch_folder(parent: Path | None, runner: Runner, *, lasting: bool = False) -> Iterator[Path]:
    """A folder that goes when the block ends; or, if `lasting` and all went well, when Python does."""
    # Workers on other hosts are far more likely to see the current folder than our temporary one.
    default = Path.cwd() if runner.remote and os.access(Path.cwd(), os.W_OK) else Path(tempfile.gettempdir())
    folder, kept = (parent or default).absolute() / f".chopnod-{secrets.token_hex(6)}.scratch", False
    try:
        yield folder
        kept = lasting
    finally:
        shutil.rmtree(folder / "inputs" if kept else folder, ignore_errors=True)
    if kept:
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
