"""Saving Dask's performance report, without ever putting it in the place of another file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from ...core.errors import InputError, reading
from ...core.paths import real_path
from ...io.files import check_output, write_text

if TYPE_CHECKING:
    from distributed import Client

_TITLE = b"<title>Dask Performance Report</title>"
"""The text by which an earlier performance report is recognised."""
_REMEDY = "give --performance-report another name"


def check_report(path: Path, used: Iterable[Path], *, overwrite: bool) -> None:
    """Refuse a name for the report that is, or could become, one of the files or folders that a run uses."""
    target = real_path(path)
    for other in used:
        if real_path(other).is_relative_to(target):
            cause = f"the performance report would replace {other}"
            raise InputError(cause, _REMEDY, code="bad-output", file=path)
        # Skies and tables that are yet to be written there have other endings.
        if target.is_relative_to(real_path(other)) and path.suffix != ".html":
            cause = f"the performance report could replace an output in {other}"
            raise InputError(cause, "end its name in .html", code="bad-output", file=path)
    _check_replaceable(path)
    check_output(path, overwrite=overwrite)


@contextmanager
def recording(client: Client, path: Path) -> Iterator[None]:
    """Save the report of what the cluster does within the block, unless the block fails."""
    from distributed import performance_report

    # Dask would read the path as a URL and write it in place.
    with TemporaryDirectory() as folder, client.as_current():
        draft = Path(folder, "report.html")
        recorder = performance_report(str(draft))
        recorder.__enter__()
        yield
        # After a failure the scheduler may be gone, and asking it would hide the first error.
        recorder.__exit__(None, None, None)
        # The run itself may have made a file of this name meanwhile.
        _check_replaceable(path)
        write_text(path, draft.read_text(encoding="utf-8"))


def _check_replaceable(path: Path) -> None:
    """Refuse a file that holds anything but an earlier performance report."""
    with reading(path):
        if not path.is_file():
            return
        with path.open("rb") as file:
            start = file.read(4096)
    if start and _TITLE not in start:
        cause = "this file is not a performance report, so it is not replaced by one"
        raise InputError(cause, _REMEDY, code="output-not-ours", file=path)
