"""Understanding the records of format 1, which releases up to 0.4 wrote."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...core.old_problems import old_failure, old_throws, old_warning
from ...core.paths import input_path, split_extension
from ...io.changes import content_hash, inode_key, size_and_mtime
from ...options.declaration import given
from ..inputs.field import SurveyField


def migrated(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a stored record in today's form. Its identity stays apart, since only its field can renew it."""
    problems = [old_warning(text) for text in stored.get("warnings", ())]
    if stored["state"] == "failed":
        problems = [old_failure(stored["reason"])]
    return stored | {
        "problems": [problem.as_json() for problem in problems],
        "throws": old_throws(stored.get("throw", "")),
        "candidates": stored.get("offer", ""),
        "old_identity": {name: stored.get(name, "") for name in ("signature", "marks", "contents")},
    }


def is_unchanged(field: SurveyField, identity: dict[str, str], folder: Path) -> bool:
    """Tell whether the field has the inputs and options that an old record is about."""
    if identity["signature"] != old_signature(field, folder):
        return False
    # Files of one size and time may have swapped names. Releases before 0.3 kept nothing to tell by.
    inodes = _hashed(map(inode_key, _files(field)))
    return identity["marks"] in ("", inodes) or has_same_contents(field, identity)


def has_same_contents(field: SurveyField, identity: dict[str, str]) -> bool:
    """Tell whether an old record shows that its sky was made from the bytes of this field's files."""
    try:
        return bool(identity["contents"]) and identity["contents"] == _hashed(
            map(content_hash, _files(field))
        )
    except (OSError, ValueError):
        return False


def old_signature(field: SurveyField, folder: Path) -> str:
    """Return the hash of options, paths, sizes and times that named a field's record and checkpoint."""

    def identify(spec: str | Path) -> list[Any]:
        path, extension = split_extension(spec)
        return [
            os.path.relpath(os.path.realpath(path), os.path.realpath(folder)),
            extension,
            size_and_mtime(path),
        ]

    chosen = given(field.options.reading) | given(field.options.settings)
    chosen |= {name: identify(chosen[name]) for name in ("grid", "unchopped") if name in chosen}
    return _hashed([json.dumps([[*map(identify, field.inputs)], chosen], sort_keys=True)])


def _files(field: SurveyField) -> list[Path]:
    return [input_path(spec) for spec in (*field.inputs, field.options.settings.unchopped) if spec]


def _hashed(parts: Iterable[str]) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:20]
