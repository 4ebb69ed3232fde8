import os
import shutil
import signal
import subprocess
import warnings
from pathlib import Path

import pytest
from hypothesis import settings
from processes import PATIENCE

# For pytest's workers, whose idle BLAS threads would otherwise spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Escape file names that are not UTF-8 in captured logs, which pytest's workers could not send."""
    report = yield
    report.sections = [
        (name, text.encode(errors="backslashreplace").decode()) for name, text in report.sections
    ]
    return report


@pytest.fixture(scope="session")
def shared_data():
    """Real frames and skies, which are kept beside the checkout because few of them state a licence."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data are not beside this checkout")
    return folder


@pytest.fixture
def ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def chopnod(capsys):
    """Run the command in this process, and return its exit status, output and errors."""
    from chopnod_dask.cli.main import main

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback. Only calls that are given this client use it."""
    from distributed import Client, LocalCluster

    details = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, **details) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="session")
def fitsverify():
    """Assert that a FITS file is valid. Without the program, the rest of each test still runs."""

    def verify(path):
        if not shutil.which("fitsverify"):
            warnings.warn("fitsverify is not installed, so outputs are not checked with it", stacklevel=1)
            return
        report = subprocess.run(["fitsverify", path], capture_output=True, text=True)
        assert "0 warning(s) and 0 error(s)" in report.stdout, report.stdout[-3000:] + report.stderr

    return verify


@pytest.fixture(scope="module")
def browser():
    """A real browser, which `make test-cluster` provides."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), timeout=1000 * PATIENCE)


@pytest.fixture
def page(browser):
    page, faults = browser.new_page(viewport={"width": 1280, "height": 800}), []
    page.set_default_timeout(1000 * PATIENCE)
    page.on("pageerror", lambda error: "/status" in page.url or faults.append(error))
    yield page
    page.close()
    assert not faults
