"""The manual's reference is current and whole."""

import re
import runpy
from pathlib import Path

import chopnod_dask
from chopnod_dask.cli.main import load_commands
from chopnod_dask.options.declaration import flag

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "reference.md").read_text(encoding="utf-8")
HEADINGS = re.findall(r"(?m)^#+ (.*)", PAGE)


def test_the_page_is_current():
    assert runpy.run_path(str(DOCS / "make_reference.py"))["page"]() == PAGE, "run `make reference`"


def test_every_flag_and_public_name_is_there():
    rows = set(re.findall(r"(?m)^\| `(--[\w-]+)", PAGE))
    assert rows == {flag(name) for command in load_commands() for name in command.options}
    assert set(chopnod_dask.__all__) - {"__version__"} <= set(HEADINGS)


def test_its_links_lead_to_one_heading_each():
    anchors = [heading.lower().replace(" ", "-") for heading in HEADINGS]
    assert all(anchors.count(target) == 1 for target in re.findall(r"\]\(#([^)]+)", PAGE))
