"""The files in a survey's output folder, which hold all the state that a survey has."""

from __future__ import annotations

import itertools
import json
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.errors import InputError, writing
from ..core.problems import note
from ..io.files import replacing, write_text
from ..io.fingerprints import content_hash
from ..version import __version__
from .records import FieldRecord, SurveyPlan

logger = logging.getLogger(__name__)

FORMAT = 2
"""The version of the plan and the records. Releases up to 0.4 wrote format 1."""
LOG = "chopnod.log"
MISSING_THROWS = "missing-throws.csv"
FIELD_OPTIONS = "field-options.csv"
UNRESTRICTED = 0o777
"""The permission bits that forbid nothing."""


class SurveyFolder:
    """A survey's output folder, which names its files and reads and writes the plan and the records."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.table = path / "summary.csv"
        self.report = path / "report.html"
        self.catalogue = path / "survey-catalogue.ecsv"
        self.outdated_catalogue = path / "outdated-catalogue.ecsv"
        self.log = path / LOG
        self.field_options = path / FIELD_OPTIONS
        self.missing_throws = path / MISSING_THROWS
        self._hidden = path / ".chopnod"
        self.blank_throws = self._hidden / MISSING_THROWS
        """A copy of missing-throws.csv as the survey wrote it, which shows whether the user has edited it."""
        self.typed_throws = self._hidden / "typed-throws.csv"
        """A copy of missing-throws.csv as the user last edited it."""
        self.own_files = self._hidden / "own-files.json"
        self.pictures = self._hidden / "pictures"
        self.photometry = self._hidden / "photometry"
        self.work = self._hidden / "work"
        """The folder of the checkpoints and the unfinished skies."""
        self._plan = self._hidden / "survey.json"

    def sky(self, stem: str) -> Path:
        return self.path / f"{stem}_sky.fits"

    def record(self, stem: str) -> Path:
        return self._hidden / "records" / f"{stem}.json"

    def sheet(self, record: FieldRecord) -> Path:
        """Return the file of a field's large pictures."""
        return self.pictures / Path(record.sheet).name

    def lock(self, stem: str | None = None) -> Path:
        """Return the lock file of the whole survey, or of one field."""
        return self._hidden / "lock" if stem is None else self.work / f"{stem}.lock"

    def read_plan(self) -> SurveyPlan | None:
        """Read the plan. Return None where no survey has run."""
        path = self._plan
        try:
            return SurveyPlan.from_json(_load(path))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read: {error.strerror}", code="unreadable-file", file=path) from error
        except (ValueError, KeyError, TypeError):
            remedy = "remove it and run the survey with --overwrite"
            raise InputError("damaged", remedy, code="damaged-file", file=path) from None

    def write_plan(self, plan: SurveyPlan) -> None:
        _store(self._plan, plan._asdict(), UNRESTRICTED)

    def read(self, stem: str) -> FieldRecord | None:
        """Read a field's record. Return None where there is none that can be read."""
        try:
            return FieldRecord.from_json(_load(self.record(stem)))
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, stem: str, record: FieldRecord) -> None:
        """Write a field's record, which holds pictures of its sky and so is as private as that."""
        _store(self.record(stem), record.as_json(), self.permissions(stem))

    def outcomes(self, plan: SurveyPlan) -> dict[str, FieldRecord]:
        """Return each field's record by its stem, without the pictures, of which there may be thousands.

        A field is pending unless it is done as planned or has failed in this run.
        """
        records = {}
        for name, stem, signature, source in plan.fields:
            record = self.read(stem)
            records[stem] = FieldRecord(field=name, state="pending", signature=signature)
            if record and record.signature == signature:
                outdated = plan.redo_older and record.older and source == plan.source
                is_done = record.state == "done" and not outdated and self.sky(stem).exists()
                if is_done or (record.state == "failed" and record.run == plan.run):
                    records[stem] = replace(record, thumbnail="", data_thumbnail="", panels=())
        return records

    def permissions(self, stem: str) -> int:
        """Return the permission bits that a file with a field's pixels may have, which are its sky's."""
        try:
            return stat.S_IMODE(self.sky(stem).stat().st_mode) | stat.S_IRWXU
        except OSError:
            return UNRESTRICTED


def restrict(path: Path, allowed: int) -> None:
    """Take from a file the permission bits that are not `allowed`."""
    # The file may be missing or a colleague's, and some file systems have no modes.
    with suppress(OSError):
        mode = stat.S_IMODE(path.stat().st_mode)
        if mode & ~allowed:
            path.chmod(mode & allowed)


@contextmanager
def replacing_restricted(path: Path, allowed: int) -> Iterator[Path]:
    """Yield a draft that then replaces `path` at once, and never has more than the `allowed` permissions."""
    restrict(path, allowed)
    with replacing(path) as draft:
        yield draft
        restrict(draft, allowed)


def _load(path: Path) -> dict[str, Any]:
    stored = json.loads(path.read_bytes())
    if stored["format"] > FORMAT:
        cause = f"format {stored['format']} needs a newer chopnod; this one reads {FORMAT}"
        raise InputError(cause, code="newer-format", file=path)
    return stored


def _store(path: Path, values: dict[str, Any], allowed: int) -> None:
    with replacing_restricted(path, allowed) as draft:
        draft.write_text(json.dumps({"format": FORMAT, "version": __version__, **values}))


class OwnFiles:
    """The hashes of the files that the survey last wrote under each name. No other file is ever replaced."""

    def __init__(self, folder: SurveyFolder) -> None:
        self._folder = folder
        try:
            self._digests: dict[str, str] = json.loads(folder.own_files.read_bytes())
        except (OSError, ValueError):
            # Releases up to 0.4 kept no digests, so their files count as ours but edited.
            paths = folder.table, folder.report, folder.catalogue, folder.outdated_catalogue
            self._digests = {path.name: "" for path in paths if path.exists() and folder.read_plan()}

    def has_written(self, path: Path) -> bool:
        """Tell whether the survey has written a file of this name, which the user may have edited since."""
        return path.name in self._digests

    @property
    def outdated_catalogue(self) -> Path | None:
        """The catalogue that was last set aside as out of date, unless it is gone."""
        names = [name for name in self._digests if name.startswith(self._folder.outdated_catalogue.stem)]
        paths = [self._folder.path / name for name in reversed(names)]
        return next(filter(Path.exists, paths), None)

    def save(self) -> None:
        write_text(self._folder.own_files, json.dumps(self._digests))

    @contextmanager
    def rewriting(self, path: Path) -> Iterator[None]:
        """Let the block replace `path`. A user's file there first gets another name."""
        with writing(path):
            if path.exists() and not self._is_untouched(path):
                kept = path.rename(_free_name(path.with_stem(f"{path.stem}.kept")))
                cause = f"may hold your edits, so it is kept as {kept.name}"
                logger.warning(note("file-kept", cause, file=str(path), kept=kept.name))
        if not self.has_written(path):
            # A run that is killed in the block must still find the name to be its own.
            self._digests[path.name] = ""
            self.save()
        yield
        with writing(path):
            self._digests[path.name] = content_hash(path)
        self.save()

    def set_catalogue_aside(self) -> None:
        """Rename the survey's catalogue, which no longer describes the skies."""
        self.drop_outdated_catalogue()
        catalogue = self._folder.catalogue
        with writing(catalogue):
            outdated = catalogue.rename(_free_name(self._folder.outdated_catalogue))
        self._digests[outdated.name] = self._digests.pop(catalogue.name)
        self.save()

    def drop_outdated_catalogue(self) -> None:
        """Forget the catalogue that was set aside, and remove it unless the user has edited it."""
        path = self.outdated_catalogue
        if path:
            with writing(path):
                if self._is_untouched(path):
                    path.unlink()
            del self._digests[path.name]
            self.save()

    def _is_untouched(self, path: Path) -> bool:
        return self._digests.get(path.name) == content_hash(path)


def _free_name(path: Path) -> Path:
    """Return `path` if no file has that name, or else the same with the first free number."""
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    return next(each for each in itertools.chain([path], numbered) if not os.path.lexists(each))
