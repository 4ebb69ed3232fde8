"""Every error, warning and note has a code, and the manual lists just those."""

import ast
import re
from pathlib import Path

import chopnod_dask

PAGE = Path(__file__).parents[2] / "docs" / "problems.md"
ERRORS = {"ChopNodError", "InputError", "RunError", "ClusterError"}


def calls():
    for path in Path(chopnod_dask.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call):
                code = next((each.value for each in node.keywords if each.arg == "code"), None)
                yield f"{path.name}:{node.lineno}", getattr(node.func, "id", ""), node.args, code


def test_every_error_has_a_code_and_the_manual_lists_every_code():
    used, without = set(), []
    for place, name, arguments, code in calls():
        if name in ("note", "doubtful", "wrong", "Problem") and arguments:
            code = arguments[0]
        if isinstance(code, ast.Constant):
            used.add(code.value)
        elif name in ERRORS and code is None:
            without.append(place)
    assert not without
    tables = PAGE.read_text(encoding="utf-8").partition("\n## ")[2]
    listed = set(re.findall(r"`([a-z-]+)`", " ".join(re.findall(r"^\|([^|]*)", tables, re.MULTILINE))))
    assert used - {"unknown"} == listed
