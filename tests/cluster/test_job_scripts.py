import subprocess
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from scenes import write_frames

from chopnod_dask import InputError
from chopnod_dask.cluster.description import read_description
from chopnod_dask.cluster.scripts import quote, worker_job

DEPLOY = Path(__file__).parents[2] / "deploy"
MARKS = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB", "htcondor": "RequestCpus"}
LEAST = "system: slurm\njobs: 2\ncores: 1\nmemory: 2GiB\n"


@pytest.mark.parametrize("system", MARKS)
def test_each_system_gets_a_driver_and_workers_that_retire_and_use_tls(
    chopnod, tmp_path, monkeypatch, system
):
    monkeypatch.chdir(tmp_path)
    write_frames(tmp_path)
    path = DEPLOY / "clusters" / f"{system}.yaml"
    status, driver, _ = chopnod("submit", "--dry-run", "--cluster", path, "survey", ".", "-o", "out")
    worker = worker_job(read_description(path), "tls://127.0.0.1:1", "job1", tmp_path).job_script()
    assert status == 0
    assert MARKS[system] in driver
    assert all(part in worker for part in (MARKS[system], "--lifetime 13800s", "--tls-cert"))
    assert not Path("out").exists()


def test_a_job_on_one_node_takes_the_flags_of_a_cluster(chopnod, tmp_path):
    work = ["survey", write_frames(tmp_path)[0].parent, "-o", tmp_path / "out", "--dashboard-address", 9000]
    status, script, _ = chopnod("submit", "--dry-run", "--cores", 4, *work)
    assert status == 0
    assert "survey --workers=4 --memory-limit=2048MiB" in script


@given(st.text(st.characters(min_codepoint=1, exclude_categories=["Cs"])))
def test_any_text_is_one_word_on_one_line(text):
    assert (
        subprocess.run(["bash", "-c", f"printf %s {quote(text)}"], capture_output=True).stdout
        == text.encode()
    )
    assert "\n" not in quote(text)


def test_the_script_passes_awkward_names_on_unchanged(chopnod, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = "a b'; touch x $(touch y)\n#SBATCH --z.fits"
    write_frames(tmp_path)[0].rename(name)
    words = ["reconstruct", name, "-o", "sky.fits", "--method", "cg", "--threads", 1]
    script = chopnod("submit", "--dry-run", "--walltime", "2h", *words)[1]
    assert "#SBATCH -t 02:00:00" in script
    assert "\n#SBATCH --z" not in script
    subprocess.run(["bash"], input=script, text=True, check=True, cwd="/")
    assert {path.name for path in tmp_path.iterdir()} == {name, "f1.fits", "sky.fits"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEAST + "wall_time: 1h\n", "line 5: unknown key 'wall_time'; did you mean walltime"),
        (LEAST + "walltime: 4:30\n", "line 5: walltime: expected HH:MM:SS"),
        (LEAST + "queue: a b\n", "line 5: queue"),
        (LEAST + "jobs: 3\n", "line 5: jobs is given twice"),
        (LEAST + "version: 2\n", "needs a newer chopnod"),
        (LEAST.replace("jobs: 2\n", ""), "jobs is missing"),
        (LEAST.replace("2GiB", "2"), "with a unit"),
    ],
)
def test_faults_in_cluster_files(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_description(tmp_path / "c.yaml")


def test_the_commands_in_the_container_files_parse():
    from chopnod_dask.cli.main import build_parser

    compose = yaml.safe_load((DEPLOY / "docker" / "compose.yaml").read_text())
    job = yaml.safe_load((DEPLOY / "kubernetes" / "survey.yaml").read_text())["spec"]["job"]["spec"]
    for words in compose["services"]["survey"]["command"].split(), job["containers"][0]["args"]:
        assert build_parser().parse_args(words[1:]).scheduler.startswith("tls://")
    assert compose["services"]["scheduler"]["ports"] == ["127.0.0.1:8787:8787"]
