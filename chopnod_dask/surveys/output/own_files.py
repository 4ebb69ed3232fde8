"""Telling the tables and pages that a survey wrote from a user's files of the same names."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...core.errors import writing
from ...core.problems import note
from ...io.files import content_hash, write_text
from .folder import SurveyFolder

logger = logging.getLogger(__name__)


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
    free = path
    number = 1
    while free.exists() or free.is_symlink():
        number += 1
        free = path.with_stem(f"{path.stem}-{number}")
    return free
