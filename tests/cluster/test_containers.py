"""The commands inside the Compose and Kubernetes files, run as plain processes on loopback."""

import os
import re
import shlex
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest
import yaml
from dask.utils import parse_bytes
from processes import PATIENCE, running, until
from scenes import write_frames
from tornado.httpclient import HTTPClient

DEPLOY = Path(__file__).parents[2] / "deploy"
KUBERNETES = DEPLOY / "kubernetes" / "survey.yaml"


class Deployment(NamedTuple):
    """The four commands of a deployment, with the environment of its survey."""

    credentials: list[str]
    scheduler: list[str]
    worker: list[str]
    survey: list[str]
    environment: dict[str, str]


def compose():
    services = yaml.safe_load((DEPLOY / "docker" / "compose.yaml").read_text())["services"]
    assert services["scheduler"]["ports"] == ["127.0.0.1:8787:8787"]
    commands = [shlex.split(services[name]["command"]) for name in ("scheduler", "worker", "survey")]
    return Deployment(services["credentials"]["command"], *commands, services["survey"]["environment"])


def kubernetes_containers():
    job = yaml.safe_load(KUBERNETES.read_text())["spec"]
    cluster = job["cluster"]["spec"]
    return [part["spec"]["containers"][0] for part in (cluster["scheduler"], cluster["worker"], job["job"])]


def kubernetes():
    containers = kubernetes_containers()
    credentials = "cd /tls && " + re.search("openssl req .*", KUBERNETES.read_text())[0]
    environment = {variable["name"]: variable["value"] for variable in containers[-1]["env"]}
    return Deployment(["sh", "-c", credentials], *(each["args"] for each in containers), environment)


def image_environment():
    """Return Dask's settings from the Dockerfile."""
    text = (DEPLOY / "docker" / "Dockerfile").read_text().replace("\\\n", " ")
    words = shlex.split(" ".join(re.findall("(?m)^ENV (.*)", text)))
    return dict(word.split("=", 1) for word in words if word.startswith("DASK_"))


def on_this_machine(words, scheduler=""):
    """Put folders of ours in the place of the volumes, and loopback in that of the network."""
    changes = {
        r"tls://[\w-]*scheduler:8786": scheduler,
        r"(?<![\w/])/(tls|data)\b": rf"{Path.cwd()}/\1",
        r"[\d.]*:8787": "127.0.0.1:0",
        r"\b8786$": "0",
        r"\$\(DASK_WORKER_NAME\)": "worker-1",
    }
    for pattern, replacement in changes.items():
        words = [re.sub(pattern, replacement, word) for word in words]
    if words[0] == "dask":
        words = [*words, "--host", "127.0.0.1"]
        if not any(word.startswith("--dashboard-address") for word in words):
            words += ["--dashboard-address", "127.0.0.1:0"]
    modules = {"dask": "dask", "chopnod": "chopnod_dask"}
    return [sys.executable, "-m", modules[words[0]], *words[1:]] if words[0] in modules else words


def test_a_kubernetes_worker_is_told_all_the_memory_of_its_pod():
    worker = kubernetes_containers()[1]
    (told,) = [word.partition("=")[2] for word in worker["args"] if word.startswith("--memory-limit=")]
    assert parse_bytes(told) == parse_bytes(worker["resources"]["limits"]["memory"])


@pytest.mark.cluster
@pytest.mark.parametrize("read", [compose, kubernetes])
def test_the_commands_run_a_survey_with_a_private_dashboard(read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    deployment, environment = read(), os.environ | image_environment()
    Path("tls").mkdir()
    Path("data/frames").mkdir(parents=True)
    write_frames(Path("data/frames"), throws=[(10, 3)])
    subprocess.run(on_this_machine(deployment.credentials), check=True, capture_output=True)
    with ExitStack() as stack:

        def start(words, name, ready):
            log = Path(name)
            file = stack.enter_context(log.open("w"))
            process = stack.enter_context(running(words, env=environment, stdout=file, stderr=file))
            until(lambda: process.poll() is not None or re.search(ready, log.read_text()))
            assert process.poll() is None, log.read_text()
            return re.search(ready, log.read_text())[1]

        address = start(on_this_machine(deployment.scheduler), "scheduler", r"Scheduler at: +(\S+)\n")
        start(on_this_machine(deployment.worker, address), "worker", "(Registered to)")
        done = subprocess.run(
            on_this_machine(deployment.survey, address),
            cwd="data",
            env=environment | deployment.environment,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        assert done.returncode == 0, done.stderr
        root, token = re.search(r"(http://127\.0\.0\.1:\d+)/(\w+)/chopnod", done.stderr).groups()
        assert b'"done": 1' in HTTPClient().fetch(f"{root}/{token}/chopnod.json").body
        assert HTTPClient().fetch(f"{root}/chopnod.json", raise_error=False).code == 403
    assert Path("data/skies/f0_sky.fits").is_file()
