"""The paths, layers and targets that docs/architecture.md names are those of the repository."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
OUTSIDE = {"../shared/data", "DIR/program.py"}
"""These paths are not part of the repository."""


def test_every_path_exists():
    words = {word for span in re.findall(r"`([^`]+)`", PAGE) for word in span.split()}
    paths = {word for word in words if "/" in word or word.endswith((".py", ".toml", ".md"))} - OUTSIDE
    assert "pipeline/job.py" in paths
    assert {
        path for path in paths if not ((ROOT / "chopnod_dask" / path).exists() or (ROOT / path).exists())
    } == set()


def test_the_layers_are_those_that_lint_checks():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    (layers,) = (each["layers"] for each in project["tool"]["importlinter"]["contracts"] if "layers" in each)
    section = PAGE.partition("\n## Layers\n")[2].partition("\n## ")[0]
    rows = re.findall(r"(?m)^\| (`.*?`) \|", section)
    assert [" | ".join(re.findall(r"\w+", row)) for row in rows] == layers


def test_the_targets_are_those_of_the_makefile():
    (targets,) = re.findall(r"(?m)^\.PHONY: (.*)", (ROOT / "Makefile").read_text(encoding="utf-8"))
    assert set(re.findall(r"`make ([\w-]+)`", PAGE)) == set(targets.split())
