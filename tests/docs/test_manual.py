"""The manual's `bash` and `python` blocks run, a page at a time, beside a finished demo."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from processes import run

from chopnod_dask.cli.main import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHERS_FLAGS = {"--mem", "--mem-per-cpu", "--clusters", "--preload"}
"""Slurm's and Dask's."""


def examples(page):
    return re.findall(r"^```(bash|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    done = run("demo", cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder / "demo", done.stdout


def test_the_default_method_wins_the_demo(demo):
    errors = {name: float(error) for name, error in re.findall(r"^(\w+) +([\d.]+)%", demo[1], re.MULTILINE)}
    assert len(errors) == 6
    assert errors["joint"] < errors["cg"] / 2 < 5
    assert (demo[0] / "comparison.png").exists()


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(demo, page, tmp_path, monkeypatch):
    shutil.copytree(demo[0], tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        else:
            done = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
            assert done.returncode == 0, code + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_flags_exist(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    known = {flag for command in commands for flag in command._option_string_actions}
    assert set(re.findall(r"`(--[a-z][a-z\d-]*)", page.read_text())) <= known | OTHERS_FLAGS
