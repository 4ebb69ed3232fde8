"""Faults of the cache of compiled kernels cost a compilation, and never a run or a wrong value."""

import errno
import importlib.util
import logging
import subprocess
import sys
from pathlib import Path

import pytest

from chopnod_dask.cli.messages import compilation_notice
from chopnod_dask.kernels.cache import KernelCache, _source_stamp

SOURCE = "from chopnod_dask.kernels.jit import kernel\n\n@kernel\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def compiles(tmp_path, caplog, monkeypatch):
    """Call a kernel as a new process would, and say whether it had to be compiled."""
    (tmp_path / "sample.py").write_text(SOURCE)
    monkeypatch.setattr("numba.config.CACHE_DIR", "")

    def call():
        _source_stamp.cache_clear()
        spec = importlib.util.spec_from_file_location("chopnod_dask.sample", tmp_path / "sample.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(importlib.sys.modules, spec.name, module)
        spec.loader.exec_module(module)
        caplog.clear()
        with caplog.at_level(logging.INFO):
            assert module.double(21) == 42
        return "compiling double" in caplog.messages

    return call


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


def test_a_damaged_file_is_replaced(compiles, tmp_path):
    assert (compiles(), compiles()) == (True, False)
    (path,) = tmp_path.glob("__pycache__/*.nbc")
    for damage in flipped, lambda content: content[:100], lambda _: b"":
        path.write_bytes(damage(path.read_bytes()))
        assert (compiles(), compiles()) == (True, False)


def test_a_full_quota_leaves_nothing_behind(compiles, tmp_path, monkeypatch):
    def refuse(path, _):
        path.touch()
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert (compiles(), compiles()) == (True, True)
    assert not list(tmp_path.glob("__pycache__/*double*"))


def test_each_processor_has_its_own_code_and_new_source_replaces_it(compiles, tmp_path, monkeypatch):
    assert compiles()
    own_key = KernelCache._index_key
    with monkeypatch.context() as other:
        other.setattr(KernelCache, "_index_key", lambda *given: (own_key(*given), "another processor"))
        assert (compiles(), compiles()) == (True, False)
    assert not compiles()
    (tmp_path / "sample.py").write_text(SOURCE + "\n")
    assert compiles()
    assert len(list(tmp_path.glob("__pycache__/*.nbc"))) == 2


def test_the_command_says_once_that_it_is_compiling(compiles, tmp_path, capsys):
    with compilation_notice():
        compiles()
        (tmp_path / "sample.py").write_text(SOURCE + "\n")
        compiles()
    assert capsys.readouterr().err.count("compiling") == 1
    with compilation_notice():
        compiles()
    assert not capsys.readouterr().err


def test_numbas_own_cache_serves_where_a_private_method_is_gone(compiles, tmp_path, monkeypatch):
    monkeypatch.setattr("chopnod_dask.kernels.cache.rtsys", object())
    assert (compiles(), compiles()) == (True, False)
    assert list(tmp_path.glob("__pycache__/*.nbi"))


WITHOUT_PRIVATE_PARTS = """
import sys
import numba, numpy as np
from numba.core import cpu

# Numba keeps its own references, so to it these are merely renamed.
hidden = {name: sys.modules[name] for name in ("numba.core.caching", "numba.core.event")}
sys.modules.update(dict.fromkeys(hidden))
del numba.core.event
options, cpu.CPUTargetOptions = cpu.CPUTargetOptions, object
from chopnod_dask.kernels.jit import inlined, row_kernel

@inlined
def twice(x):
    return 2 * x

@row_kernel
def double(image):
    for row in range(len(image)):
        image[row][0] = twice(image[row][0])

sys.modules.update(hidden)
cpu.CPUTargetOptions, numba.core.event = options, hidden["numba.core.event"]
double(image := np.full((2, 1), 21.0))
print(image.sum(), "_nrt" in double.targetoptions, "chopnod_dask.kernels.cache" in sys.modules)
"""


def test_kernels_run_and_are_cached_without_numbas_private_modules(tmp_path, monkeypatch):
    (tmp_path / "program.py").write_text(WITHOUT_PRIVATE_PARTS)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    ran = subprocess.run([sys.executable, tmp_path / "program.py"], capture_output=True, text=True)
    assert ran.stdout.split() == ["84.0", "False", "False"], ran.stderr
    assert list(tmp_path.rglob("*double*.nbi"))
