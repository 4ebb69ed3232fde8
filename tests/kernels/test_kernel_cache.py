"""Faults of the cache of compiled kernels cost a compilation, and never a run or a wrong value."""

import errno
import importlib.util
import logging
from pathlib import Path

import pytest

from chopnod_dask.cli.terminal import compilation_notice
from chopnod_dask.kernels.jit import KernelCache, _source_stamp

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


def test_a_change_to_another_module_replaces_the_code(compiles, tmp_path):
    """A kernel holds the code of those that it calls, wherever in the folder they are."""
    assert (compiles(), compiles()) == (True, False)
    (tmp_path / "callee.py").write_text("FACTOR = 3\n")
    assert (compiles(), compiles()) == (True, False)
