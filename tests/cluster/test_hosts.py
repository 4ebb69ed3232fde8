"""Three hosts with TLS, as network namespaces that are joined to each other and to nothing else."""

import json
import os
import secrets
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from distributed import Security
from processes import PATIENCE, command, run, running, until
from scenes import clouds, frames_of, write_frame

from benchmarks.accuracy.pointings import planes, write_pointings

pytestmark = pytest.mark.cluster

SCHEDULER = "tls://10.77.0.1:8786"
TLS = ["--tls-ca-file", "key.pem", "--tls-cert", "key.pem", "--tls-key", "key.pem"]
# Dask would take half a minute to give up on a dead link.
IMPATIENT = {f"DASK_DISTRIBUTED__COMM__TIMEOUTS__{name}": "12s" for name in ("TCP", "CONNECT")}


class Hosts:
    """Host 1 has the bridge, the scheduler and the driver; hosts 2 and 3 have a worker each."""

    def __init__(self, stack):
        self._stack, self._prefix = stack, f"chopnod-{secrets.token_hex(4)}"
        for host in 1, 2, 3:
            subprocess.run(["ip", "netns", "add", self._name(host)], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", self._name(host)])
            self.ip(host, "link set lo up")
        self.ip(1, "link add eth0 type bridge")
        for host in 2, 3:
            self.ip(1, f"link add to{host} type veth peer name eth0 netns {self._name(host)}")
            self.ip(1, f"link set to{host} master eth0 up")
        for host in 1, 2, 3:
            self.ip(host, f"address add 10.77.0.{host}/24 dev eth0")
            self.ip(host, "link set eth0 up")

    def ip(self, host, words):
        subprocess.run(["ip", "-n", self._name(host), *words.split()], check=True)

    def start(self, host, words, log):
        file = self._stack.enter_context(Path(log).open("w"))  # noqa: SIM115
        inside = ["ip", "netns", "exec", self._name(host), *words]
        return self._stack.enter_context(
            running(inside, stdout=file, stderr=file, env=os.environ | IMPATIENT)
        )

    def _name(self, host):
        return f"{self._prefix}-{host}"


def said(log):
    return Path(log).read_text()


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    security = Security.temporary()
    Path("key.pem").write_text(security.tls_worker_cert + security.tls_worker_key)
    dask = [sys.executable, "-m", "dask"]
    common = [*TLS, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        hosts = Hosts(stack)
        hosts.start(1, [*dask, "scheduler", "--host", SCHEDULER, *common], "scheduler.log")
        for n in 2, 3:
            own = ["--host", f"10.77.0.{n}", "--nthreads", "1", "--no-nanny"]
            hosts.start(n, [*dask, "worker", SCHEDULER, *own, *common], f"worker{n}.log")
        until(lambda: all("Registered to" in said(f"worker{n}.log") for n in (2, 3)))
        yield hosts


def write_field(path, side, seed):
    return write_frame(Path(path), frames_of(clouds((side, side), seed), [(9, 4)])[0], (9, 4))


def finish_without_host_3(hosts, words, begun):
    driver = hosts.start(1, command(*words, "--scheduler", SCHEDULER, *TLS, "--verbose"), "driver.log")
    until(lambda: begun() or driver.poll() is not None)
    hosts.ip(1, "link set to3 down")
    assert driver.poll() is None, said("driver.log")
    assert driver.wait(PATIENCE) == 0, said("driver.log")
    assert "Remove worker addr: tls://10.77.0.3" in said("scheduler.log")


def test_a_tiled_field_outlives_a_cut_link(hosts):
    words = ["reconstruct", write_field("f.fits", 300, 0), "--method", "cg", "--iterations", 150]
    words += ["--tile", 150, "--checkpoint-every", 1]
    finish_without_host_3(hosts, [*words, "-o", "sky.fits"], lambda: "checkpoint at" in said("driver.log"))
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_a_mosaics_tiles_exchange_halos_between_hosts_and_outlive_a_cut_link(hosts):
    sky = clouds((360, 360), 1)
    files, grid = write_pointings(Path("night"), sky, noise=0.01 * sky.max(), background=planes(3, 2))
    words = ["reconstruct", *files, "--grid", grid, "--tile", 180, "--checkpoint-every", 0.2]
    finish_without_host_3(hosts, [*words, "-o", "sky.fits"], lambda: "checkpoint at" in said("driver.log"))
    assert "going back from iteration" in said("driver.log")
    run(*words, "-o", "local.fits")
    np.testing.assert_array_equal(fits.getdata("sky.fits"), fits.getdata("local.fits"))


def test_a_survey_outlives_a_cut_link(hosts):
    Path("night").mkdir()
    for k in range(12):
        write_field(f"night/f{k}.fits", 150, k)
    write_field("night/large.fits", 300, 12)
    words = ["survey", "night", "--method", "lavrentiev", "--iterations", 3000, "--tile", 150]
    finish_without_host_3(hosts, [*words, "-o", "out"], lambda: any(Path("out").glob("*_sky.fits")))
    assert json.loads(run("status", "out", "--json").stdout)["done"] == 13
    assert run(*words, "-o", "local").returncode == 0
    for path in Path("local").glob("*_sky.fits"):
        np.testing.assert_array_equal(fits.getdata(Path("out", path.name)), fits.getdata(path))
