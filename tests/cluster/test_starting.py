"""Mishaps while a local cluster starts or closes, with real processes."""

import signal
from pathlib import Path

import pytest
from distributed import Client
from processes import PATIENCE, command, customised, running
from scenes import write_frames

from chopnod_dask.cluster.connect import connect
from chopnod_dask.options.resources import Placement

CTRL_C = """
import os, signal, sys

def press(event, details):
    in_fork_server = "forkserver" in " ".join(sys.orig_argv)
    if event == "import" and details[0] == "numpy" and in_fork_server:
        os.killpg(0, signal.SIGINT)

sys.addaudithook(press)
"""
CTRL_C_IN_THE_DRIVER = """
import os, signal, sys, weakref

def interrupt():
    signal.raise_signal(signal.SIGINT)

def press(event, details):
    if event == "import" and details[0] == {module!r} and "chopnod_dask" in sys.orig_argv:
        if not os.path.exists("pressed"):
            os.mkdir("pressed")
            {action}

sys.addaudithook(press)
"""
CTRL_C_IN_A_WORKER = """
import os, signal, sys, time

def press(event, details):
    in_fork_server = "forkserver" in " ".join(sys.orig_argv)
    if event == "socket.connect" and in_fork_server and not os.path.exists("pressed"):
        if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
            os.mkdir("pressed")
            os.killpg(0, signal.SIGINT)
            time.sleep(1)

sys.addaudithook(press)
"""
DYING = """
import os, sys

def die(event, details):
    if event == "socket.connect" and "forkserver" in " ".join(sys.orig_argv):
        if "distributed" in sys.modules and sys.modules["distributed"].Worker._instances:
            with open("deaths", "a") as file:
                file.write("x")
            os._exit(9)

sys.addaudithook(die)
"""


@pytest.fixture
def outcome(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = command("reconstruct", *write_frames(tmp_path), "-o", "sky.fits", "--workers", 1)

    def run(code):
        def as_in_a_terminal():
            signal.signal(signal.SIGINT, signal.SIG_DFL)

        details = {"env": customised(code), "preexec_fn": as_in_a_terminal}
        with running([*words, "--dashboard-address", "0"], **details) as process:
            complaints = process.communicate(timeout=PATIENCE)[1]
        return process.returncode, complaints

    return run


@pytest.mark.parametrize("code", [CTRL_C, CTRL_C_IN_A_WORKER], ids=["import", "connect"])
def test_ctrl_c_while_the_workers_start_is_one_line(outcome, code):
    assert outcome(code) == (130, "chopnod: interrupted\n")


@pytest.mark.parametrize(
    ("module", "action"),
    [
        pytest.param("distributed", "weakref.finalize(set(), interrupt)", id="in a finaliser"),
        pytest.param("distributed", "exec('interrupt()')", id="in generated code"),
        pytest.param("bokeh.server.server", "os.kill(os.getpid(), signal.SIGINT)", id="in the scheduler"),
    ],
)
def test_ctrl_c_while_the_driver_starts_is_one_line(outcome, module, action):
    code = CTRL_C_IN_THE_DRIVER.format(module=module, action=action)
    assert outcome(code) == (130, "chopnod: interrupted\n")


def test_ctrl_c_while_the_cluster_closes_lets_it_close(monkeypatch, ctrl_c):
    placement, close, states = Placement(workers=1, dashboard_address="127.0.0.1:0"), Client.close, []

    def interrupted_close(client):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        close(client)
        states.append(client.status)

    with pytest.raises(KeyboardInterrupt), connect(placement):
        monkeypatch.setattr(Client, "close", interrupted_close)
    assert states == ["closed"]


def test_a_worker_that_dies_while_starting_is_tried_again_and_named(outcome):
    status, complaints = outcome(DYING)
    assert (status, complaints.count("\n"), Path("deaths").read_text()) == (1, 1, "xxx")
    assert "a worker died 3 times while starting" in complaints
