"""Where a call to the library runs, and keeps its working files."""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import usage_error, writing
from ..execution.runner import Runner

if TYPE_CHECKING:
    from distributed import Client


def runner_for(client: Client | None) -> Runner:
    """Return a runner on `client`, or else on Dask's current client, or else on threads."""
    # Whoever has a client has imported distributed, and others need not wait for it.
    distributed = sys.modules.get("distributed")
    if client is not None and not (distributed and isinstance(client, distributed.Client)):
        raise usage_error(f"`client` must be a distributed.Client, not {client!r}")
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
    """Yield a new folder that other users cannot enter, and remove it when the block ends.

    If `lasting` is set and the block succeeds, what it holds of the result stays until Python exits.
    """
    # Workers on other hosts are far more likely to see the current folder than our temporary one.
    default = Path.cwd() if runner.remote and os.access(Path.cwd(), os.W_OK) else Path(tempfile.gettempdir())
    parent = (parent or default).absolute()
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        private = Path(tempfile.mkdtemp(".scratch", ".chopnod-", parent))
    # A run may remove and remake its own folder, which would then lose its mode.
    folder = private / "files"
    kept = False
    try:
        yield folder
        shutil.rmtree(folder / "inputs", ignore_errors=True)
        kept = lasting and folder.exists()
    finally:
        if kept:
            atexit.register(shutil.rmtree, private, ignore_errors=True)
        else:
            shutil.rmtree(private, ignore_errors=True)
