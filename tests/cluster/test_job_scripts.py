import random
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import write_frames

from chopnod_dask import InputError
from chopnod_dask.cluster.batch.description import ClusterDescription, JobRequest, read_description
from chopnod_dask.cluster.batch.scripts import driver_script, lifetime, quote, worker_script
from chopnod_dask.cluster.batch.systems import JobId, waiting_reasons
from chopnod_dask.core.signals import Terminated, signals_raised

DEPLOY = Path(__file__).parents[2] / "deploy"
MARKS = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB", "htcondor": "RequestCpus"}
ALIASES = (
    "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)) + "? *a12\n: x\n"
)
LEAST = "system: slurm\njobs: 2\ncores: 1\nmemory: 2GiB\n"


@pytest.mark.parametrize("system", MARKS)
def test_each_system_gets_a_driver_and_workers_that_retire_and_use_tls(
    chopnod, tmp_path, monkeypatch, system
):
    monkeypatch.chdir(tmp_path)
    write_frames(tmp_path)
    path = DEPLOY / "clusters" / f"{system}.yaml"
    status, driver, _ = chopnod("submit", "--dry-run", "--cluster", path, "survey", ".", "-o", "out")
    worker = worker_script(read_description(path), "tls://127.0.0.1:1", "job1", tmp_path)
    assert status == 0
    assert (MARKS | {"htcondor": "universe = local"})[system] in driver
    assert all(part in worker for part in (MARKS[system], "--tls-cert"))
    assert 13500 <= int(re.search(r"--lifetime (\d+)s --lifetime-stagger 0s", worker)[1]) <= 14100
    assert not Path("out").exists()


def test_jobs_retire_at_different_times_and_well_before_their_limit():
    described = ClusterDescription(system="slurm", jobs=1, cores=1, memory=2**31, walltime=14400)
    seconds = [lifetime(described, f"job{number}") for number in range(1, 101)]
    assert 13500 <= min(seconds) < 13600 and 14000 < max(seconds) <= 14100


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
        (LEAST + "wall_time: 1h\n", "c.yaml: unknown key 'wall_time'; did you mean walltime"),
        (LEAST + "walltime: 4:30\n", "c.yaml: walltime: expected HH:MM:SS"),
        (LEAST + "queue: a b\n", "c.yaml: queue"),
        (LEAST + "jobs: 3\n", "c.yaml: jobs is given twice"),
        (LEAST + "prologue: [a\nqueue: b\n", "c.yaml: line 6 is not YAML"),
        (LEAST + "prologue: &a [*a]\n", "line 5 is not YAML"),
        (LEAST + "prologue: {a: b}\n", "prologue must be a list of lines"),
        (LEAST + "version: 2\n", "needs a newer chopnod"),
        (LEAST.replace("jobs: 2\n", ""), "jobs is missing"),
        (LEAST.replace("2GiB", "2"), "with a unit"),
        (LEAST.replace("2GiB", "9" * 400), "expected a size"),
        (LEAST + 'python: "\\UFFFFFFFF"\n', "not YAML"),
        (LEAST + 'prologue: "a\\0"\n', "a character that no script can"),
        (LEAST + "? [a]\n: b\n", "c.yaml: a key must be a word"),
        (LEAST + "directives: " + "[" * 5000, "past the limit"),
        (ALIASES, "past the limit"),
    ],
)
def test_faults_in_cluster_files(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        read_description(tmp_path / "c.yaml")


def test_an_alias_may_repeat_a_value(tmp_path):
    (tmp_path / "c.yaml").write_text(LEAST + "queue: &q long\ndriver_queue: *q\n")
    assert read_description(tmp_path / "c.yaml").driver_queue == "long"


def test_a_mangled_cluster_file_gives_a_script_or_a_refusal(tmp_path):
    draws, path, read = random.Random(0), tmp_path / "c.yaml", 0
    samples = [re.sub(r"(?m)^# (?=\w+:|  -)", "", p.read_text()) for p in sorted(DEPLOY.glob("clusters/*"))]
    pieces = [
        *"[]{}:-?&*!|>%@`'\"#\n\t\0\\=²٣\x85\ufeff",
        "9" * 400,
        "&a ",
        "*a",
        "!!int ",
        "---\n",
        "<<: ",
        "\\ud800",
    ]
    for _ in range(400):
        text = draws.choice(samples)
        for _ in range(draws.randint(1, 3)):
            at = draws.randrange(len(text))
            text = text[:at] + draws.choice(pieces) + text[at + draws.randint(0, 3) :]
        path.write_text(text)
        with suppress(InputError):
            read += bool(worker_script(read_description(path), "tls://127.0.0.1:1", "job1", tmp_path))
    assert 20 < read < 380


def script_for(system, folder, **keys):
    description = ClusterDescription(system=system, jobs=1, cores=4, memory=2**33, **keys)
    return worker_script(description, "tls://127.0.0.1:1", "job1", folder)


@pytest.mark.parametrize(
    ("system", "directive", "gone", "kept"),
    [
        ("slurm", "--mem-per-cpu=2G", "--mem=", "--cpus-per-task=4"),
        ("slurm", "#SBATCH -c8 --time 9:00:00", "--cpus-per-task|-t 01", "--mem=8G"),
        ("slurm", "--mem-bind=local  # not --mem", "--requeue", "--mem=8G"),
        ("pbs", "-l nodes=1:ppn=4,mem=8gb", "select=", "-l walltime=01:00:00"),
        ("pbs", "-l mem=9gb", "select=|mem=8", "-l ncpus=4"),
        ("pbs", "-l ncpus=8", "select=|ncpus=4", "-l mem=8192MB"),
        ("pbs", "-l select=1:ncpus=8:mem=9gb", "ncpus=4|mem=8", "-l walltime=01:00:00"),
        ("lsf", '-R "rusage[matlab=1]"', "-q", '#BSUB -R "rusage[mem=8192MB'),
        ("sge", "-l h_vmem=3G", "mem_free", "-pe smp 4"),
        ("sge", "-pe openmp 4", "-pe smp", "-l mem_free=2048M"),
        ("lsf", '-R "rusage[mem=2000]" -W 9:00', r"-W 01:00|mem=8192", "span[hosts=1]"),
        ("htcondor", "request_memory = 9GB", "RequestMemory", "RequestCpus"),
    ],
)
def test_the_users_directives_replace_ours(tmp_path, system, directive, gone, kept):
    script = script_for(system, tmp_path, directives=(directive,))
    assert directive + "\n" in script
    assert kept in script
    assert not re.search(gone, script)


@pytest.mark.parametrize(
    ("system", "directives", "expected"),
    [
        ("sge", (), ["-l s_rt=7080", "-notify"]),
        ("sge", ("-l h_rt=0:10:00,arch=lx-amd64",), ["-l s_rt=480"]),
        ("lsf", (), ["-wa USR2", "-wt 2"]),
    ],
)
def test_the_driver_is_warned_before_its_time_limit(system, directives, expected):
    described = ClusterDescription(system=system, jobs=1, cores=1, memory=2**31, directives=directives)
    script = driver_script(
        JobRequest(system=system, cores=1, memory=2**31, walltime=7200), [], described, "logs"
    )
    assert all(f" {line}\n" in script for line in expected)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2])
def test_such_a_warning_counts_as_sigterm(number):
    with pytest.raises(Terminated), signals_raised():
        assert signal.getsignal(number) is not signal.SIG_DFL
        try:
            signal.raise_signal(number)
        finally:
            signal.raise_signal(signal.SIGTERM)  # It must not cut the cleaning short.
            cleaned = True
    assert cleaned


def test_an_option_that_a_site_refuses_can_be_left_out(tmp_path):
    assert "#SBATCH --mem" in script_for("slurm", tmp_path)
    assert "#SBATCH --mem" not in script_for("slurm", tmp_path, omit=("--mem",))


def test_htcondor_runs_the_work_after_any_prologue(tmp_path):
    prologue = "# a comment", "if true; then", 'export SAID="$(echo it\\\'s)"  # another', "fi"
    python = tmp_path / "python"
    python.write_text('#!/bin/sh\necho "$SAID working"')
    python.chmod(0o755)
    script = script_for("htcondor", tmp_path, prologue=prologue, python=str(python))
    arguments = re.search(r"""(?m)^Arguments = "-c '(.*)'"$""", script)[1]
    assert "$(" not in arguments, "HTCondor would expand it"
    subprocess.run(["bash", "-c", arguments.replace("''", "'").replace('""', '"')], check=True)
    assert (tmp_path / "job1.log").read_text() == "it's working\n"
    assert (tmp_path / "job1.ended").exists()


@pytest.mark.parametrize("unit", ["", "LSF_UNIT_FOR_LIMITS=GB"])
def test_lsf_is_told_the_unit_of_its_memory(tmp_path, monkeypatch, unit):
    (tmp_path / "lsf.conf").write_text(unit)
    monkeypatch.setenv("LSF_ENVDIR", str(tmp_path))
    assert re.findall(r"(?:-M |mem=)(\w+)", script_for("lsf", tmp_path)) == ["8192MB", "8192MB"]


def test_on_htcondor_a_driver_that_submits_stays_where_it_can(tmp_path):
    directives = "Universe = vanilla", "requirements = HasAVX2", "+Project = 7"
    described = ClusterDescription(system="htcondor", jobs=1, cores=1, memory=2**31, directives=directives)
    request = JobRequest(system="htcondor", cores=1, memory=2**31)
    driver = driver_script(request, [], described, "logs")
    assert re.findall(r"(?im)^(?:universe|requ|\+project).*", driver) == [
        "+Project = 7",
        "universe = local",
    ]
    assert "universe" not in driver_script(request, [], None, "logs")
    assert "requirements = HasAVX2" in script_for("htcondor", tmp_path, directives=directives)


def test_the_drivers_log_is_private_since_it_holds_the_token(tmp_path):
    described = ClusterDescription(system="slurm", jobs=1, cores=1, memory=2**31, python="true")
    script = driver_script(JobRequest(system="slurm", cores=1, memory=2**31), [], described, "logs")
    log = tmp_path / "log"
    with log.open("w") as file:
        log.chmod(0o644)
        subprocess.run(["bash", "-c", script], stdout=file, stderr=file, check=True)
    assert log.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("complaint", "expected"),
    [
        ("qstat: Unknown Job Id 8.far", {"7.far": "H", "8.far": None}),
        ("qstat: Unknown Job Id Error 8.far", {"7.far": "H", "8.far": None}),
        ("qstat: 8.far Job has finished, use -x or -H", {"7.far": "H", "8.far": None}),
        ("qstat: cannot connect to server far (errno=111)", {"7.far": "H"}),
    ],
)
def test_pbs_jobs_on_another_server_are_asked_for_by_their_ids(tmp_path, monkeypatch, complaint, expected):
    listing = "7.far me workq chopnod-w* -- 1 1 2gb 01:00 H --"
    qstat = tmp_path / "qstat"
    qstat.write_text(
        f'#!/bin/sh\ncase "$*" in *" 7.far 8.far") echo "{listing}"; echo "{complaint}" >&2; exit 1;; esac'
    )
    qstat.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    reasons = waiting_reasons("pbs", [JobId("7.far"), JobId("8.far")])
    assert {job.number: reason for job, reason in reasons.items()} == expected
