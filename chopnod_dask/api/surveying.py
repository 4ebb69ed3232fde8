"""`survey`: many fields in one call."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from ..core.errors import usage_error
from ..core.problems import Gravity, Problem
from ..execution.runner import Runner
from ..options.declaration import from_values
from ..options.outputs import SurveyOptions
from ..options.resources import Placement
from ..surveys.field import Options
from ..surveys.preflight import overridden_throws
from ..surveys.run import Survey, WriteCatalogue
from ..surveys.scan import find_fields
from ..surveys.status import survey_status
from .arguments import as_path, check_callback, given_keywords, runner_for
from .keywords import FIELD_GROUPS, File, FileKeywords, errors_in_keywords, in_keywords, lists_options, warn

if TYPE_CHECKING:
    from distributed import Client


@lists_options(FileKeywords, *FIELD_GROUPS)
def survey(
    source: File,
    output: File,
    *,
    group_by: str | Sequence[str] = (),
    overwrite: bool = False,
    redo_older: bool = False,
    client: Client | None = None,
    progress: Callable[[dict[str, int]], object] | None = None,
    **options: Unpack[FileKeywords],
) -> dict[str, Any]:
    """Do what `chopnod survey` does: reconstruct every field of a folder or a manifest.

    A field that fails gets a warning and does not stop the others. The same call resumes, and redoes only
    what failed, is missing or has changed.

    Parameters
    ----------
    source : path-like
        A folder of frames, or a CSV file with a row for each frame.
    output : path-like
        The folder for each `<field>_sky.fits`, `summary.csv` and `report.html`.
    group_by : str or list of str, optional
        Header keywords. The frames of a folder that agree in them and in band make one field; by
        default each frame is a field.
    overwrite : bool, optional
        Whether files that this survey did not make may be replaced, and skies that it made of other frames.
    redo_older : bool, optional
        Whether to redo the fields that an older release made.
    client : distributed.Client, optional
        The cluster on which to run. The default is Dask's current client, or else threads of this process.
        A cluster with TLS must have its certificates in files.
    progress : callable, optional
        A function that is called at the start and after each field, with the counts "done", "failed" and
        "pending".
    **options
        See Other Parameters. They hold for all fields, unless a manifest says otherwise.

    Returns
    -------
    dict
        What `chopnod status --json` prints: the counts "done", "failed" and "pending", and under
        "failures" the reason for each field that failed. "problems" has each field's error or warnings
        with their codes, and "verdicts" has each field's verdict.

    Raises
    ------
    InputError
        If the folder, the manifest or an option cannot be used.
    RunError
        If the cluster is lost, or the output folder cannot be written.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> from astropy.io import fits
    >>> from chopnod_dask import simulate, survey
    >>> Path("night").mkdir()
    >>> fits.writeto("night/m17.fits", simulate(np.pad([[100.0]], 30), (9, 0)).frames[0])
    >>> survey("night", "skies", throw=(9, 0), method="cg")["done"]
    1
    >>> Path("skies/m17_sky.fits").exists()
    True
    """

    def listen(counts: Counter[str], failure: str | None) -> None:
        if progress:
            progress(dict(counts))

    with errors_in_keywords():
        check_callback("progress", progress)
        folder = as_path("output", output)
        keywords = [group_by] if isinstance(group_by, str) else group_by
        own = {"group_by": keywords, "overwrite": overwrite, "redo_older": redo_older}
        values = given_keywords(own, SurveyOptions) | given_keywords(options, *FIELD_GROUPS)
        problems: list[Problem] = []
        work = prepare_survey(as_path("source", source), folder, values, problems.append)
        # The notes tell of files that were left out, and the result has no other place for them.
        warn(problems, notes_too=True)
        work.run(_placement(runner_for(client)), listen)
        status = survey_status(folder)
    status["failures"] = {name: in_keywords(reason) for name, reason in status["failures"].items()}
    warn([_failure(name, status) for name in status["failures"]])
    return status


def prepare_survey(
    source: Path,
    output: Path,
    values: Mapping[str, Any],
    report: Callable[[Problem], None],
    *,
    command: str = "",
    catalogue: WriteCatalogue | None = None,
) -> Survey:
    """Read the folder or manifest and check the output folder, writing nothing.

    `values` are those of the options that were given. `command` is what the user is told to run again, and
    `catalogue` writes the folder's catalogue.
    """
    options = from_values(SurveyOptions, values)
    common = Options(*(from_values(group, values) for group in FIELD_GROUPS))
    fields = find_fields(source, common, options.group_by, report)
    work = Survey(
        source,
        fields,
        output,
        overwrite=options.overwrite,
        redo_older=options.redo_older,
        command=command,
        catalogue=catalogue,
    )
    overriding = overridden_throws(work.tasks, common.reading)
    if overriding:
        report(overriding)
    return work


def _failure(name: str, status: dict[str, Any]) -> Problem:
    """Return a field's failure as a problem of the survey, with the code of its error."""
    cause = f"{name} failed: {status['failures'][name]}"
    return Problem(status["problems"][name][0]["code"], Gravity.ERROR, cause, values={"field": name})


def _placement(runner: Runner) -> Placement:
    """Describe the runner's threads or cluster, which a survey joins through a connection of its own."""
    if runner.client is None:
        return Placement(threads=runner.slots)
    address = runner.client.scheduler.address
    if not address.startswith(("tcp://", "tls://")):
        raise usage_error("a survey needs a cluster of processes; make the client with processes=True")
    if address.startswith("tcp://"):
        return Placement(scheduler=address)
    tls = runner.client.security.get_tls_config_for_role("client")
    if any("\n" in str(tls[part]) for part in ("ca_file", "cert", "key")):
        raise usage_error("a survey needs the certificates of `client` as files")
    authority, certificate, key = (tls[part] and Path(tls[part]) for part in ("ca_file", "cert", "key"))
    return Placement(scheduler=address, tls_ca_file=authority, tls_cert=certificate, tls_key=key)
