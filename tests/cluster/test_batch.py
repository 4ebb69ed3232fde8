"""Other people's batch systems, as stand-in commands that print what the real ones do. No root is needed."""

import asyncio
import logging
import os
import signal
import subprocess
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from scenes import write_frames

from chopnod_dask import InputError
from chopnod_dask.cluster.batch import jobs as batch
from chopnod_dask.cluster.batch.description import ClusterDescription
from chopnod_dask.cluster.batch.systems import JobId, job_id, waiting_reasons

BANNER = """\
-----------------------------------------------------------------
          Welcome to the Stampede3 Supercomputer
-----------------------------------------------------------------
--> Verifying valid submit host (login2)...OK
"""
ANSWERS = {
    "slurm": ("sbatch", "scancel", "Submitted batch job $n"),
    "pbs": ("qsub", "qdel", "$n.pbs01"),
    "sge": ("qsub", "qdel", 'Your job $n (\\"chopnod-worker\\") has been submitted'),
    "lsf": ("bsub", "bkill", "Job <$n> is submitted to default queue <normal>."),
    "htcondor": ("condor_submit", "condor_rm", "Submitting job(s).\n1 job(s) submitted to cluster $n."),
}


@pytest.fixture
def site(tmp_path, monkeypatch):
    """Installs a command. Each call is noted in NAME.calls, and $n counts them from 501."""
    monkeypatch.chdir(tmp_path)
    Path("bin").mkdir()
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setattr(batch, "_SECONDS_BETWEEN_LOOKS", 0.01)
    monkeypatch.setattr(batch, "_SECONDS_BETWEEN_QUERIES", 0.03)

    def install(name, body=""):
        calls = tmp_path / f"{name}.calls"
        calls.touch()
        path = Path("bin", name)
        path.write_text(f'#!/bin/sh\necho "$@" >> {calls}\nn=$((500 + $(wc -l < {calls})))\n{body}\n')
        path.chmod(0o755)

    install("squeue", "seq 501 599 | sed 's/$/ Priority/'")
    install("scancel")
    install("sbatch", 'echo "Submitted batch job $n"')
    return install


def calls(name):
    return Path(f"{name}.calls").read_text().splitlines()


def keep(story, system="slurm", jobs=2, **keys):
    """Keep jobs for as long as `story` lasts. It is given them, and a function that connects workers."""
    scheduler = SimpleNamespace(address="tls://127.0.0.1:1", workers={})
    description = ClusterDescription(system=system, jobs=jobs, cores=1, memory=2**31, **keys)

    def connect(*names):
        scheduler.workers = {name: SimpleNamespace(name=name) for name in names}

    async def run():
        kept = batch.WorkerJobs(description, scheduler, Path())
        try:
            await kept.start()
            await story(kept, connect)
        finally:
            await kept.close()

    asyncio.run(run())


async def soon(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        await asyncio.sleep(0.005)


def submitted(count):
    return lambda kept, _: soon(lambda: kept.describe().startswith(f"{count} jobs"))


@pytest.mark.parametrize("system", ANSWERS)
def test_just_our_jobs_are_cancelled_whatever_the_banner_says(site, system):
    submit, cancel, answer = ANSWERS[system]
    site(submit, f'echo "{BANNER}{answer}"')
    site(cancel)
    keep(submitted(2), system)
    assert calls(cancel) == ["501.pbs01 502.pbs01" if system == "pbs" else "501 502"]


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (BANNER + "77\n", JobId("77")),
        ("77;east\n", JobId("77", "east")),
        ("2026\nSubmitted batch job 77 on cluster east\nYou have 12 jobs\n", JobId("77", "east")),
        (BANNER, None),
        ("3\n77\n", None),
        ("3\nthank you\n", None),
        ("Submitted batch job 77\nSubmitted batch job 78\n", None),
        ("", None),
    ],
)
def test_an_id_is_taken_only_where_there_could_be_no_other(answer, expected):
    assert job_id("slurm", answer) == expected


def test_a_job_whose_id_is_in_doubt_is_neither_cancelled_nor_sent_again(site, caplog):
    site("sbatch", f'echo "{BANNER}queued as 3"')
    with caplog.at_level(logging.WARNING):
        keep(submitted(2))
    assert (len(calls("sbatch")), calls("scancel")) == (2, [])
    assert "cannot tell the job's id" in caplog.text


@pytest.mark.parametrize("said", [" on cluster east", ""])
def test_jobs_on_another_cluster_are_looked_for_and_cancelled_there(site, said):
    site("sbatch", f'echo "Submitted batch job $n{said}"')
    site(
        "squeue", 'case "$*" in *--clusters=east*) printf "CLUSTER: east\\n501 Priority\\n502 None\\n";; esac'
    )

    async def story(kept, _):
        await soon(lambda: len(calls("squeue")) >= 4)
        assert kept.describe().startswith("2 jobs submitted; the queue says Priority;")

    keep(story, directives=("--clusters=east",))
    assert calls("scancel") == ["--clusters=east 501 502"]


def test_jobs_that_end_or_fall_silent_are_replaced(site, monkeypatch):
    async def story(kept, connect):
        connect("job1-0", "job2")
        await soon(lambda: len(calls("squeue")) or len(calls("sbatch")) == 2)
        await asyncio.sleep(0.1)
        connect("job2")
        Path("job1.ended").touch()
        await soon(lambda: len(calls("sbatch")) == 3)
        monkeypatch.setattr(batch, "_SECONDS_TO_RESTART", 0)
        connect()
        await soon(lambda: len(calls("sbatch")) == 4)
        assert kept.fault is None

    keep(story)
    assert calls("scancel") == ["501", "502", "503 504"]


def test_a_job_gets_one_successor_before_its_workers_retire(site, monkeypatch):
    monkeypatch.setattr(batch, "lifetime", lambda *_: 0.05)

    async def story(kept, connect):
        await submitted(2)(kept, connect)
        connect("job1-0", "job1-1")
        await submitted(3)(kept, connect)
        assert not calls("scancel")
        connect()
        Path("job1.ended").touch()
        await submitted(2)(kept, connect)

    keep(story)
    assert len(calls("sbatch")) == 3


def test_a_job_is_not_cancelled_while_its_retired_workers_hand_over_their_tiles(site, monkeypatch):
    monkeypatch.setattr(batch, "lifetime", lambda *_: 0.05)
    monkeypatch.setattr(batch, "_SECONDS_TO_RESTART", 0)

    async def story(kept, connect):
        connect("job1")
        await submitted(3)(kept, connect)
        connect()
        queries = len(calls("squeue"))
        await soon(lambda: len(calls("squeue")) >= queries + 2)
        assert not calls("scancel")
        monkeypatch.setattr(batch, "HANDOVER_SECONDS", 0)
        await soon(lambda: calls("scancel") == ["501"])

    keep(story)


def test_cancelling_many_waiting_jobs_at_once_is_no_fault(site):
    async def story(kept, _):
        await submitted(5)(kept, _)
        site("next", "seq 506 599")
        Path("bin/next").replace("bin/squeue")
        await soon(lambda: len(calls("sbatch")) == 10)
        assert kept.fault is None

    keep(story, jobs=5)


LISTS = {
    "pbs": (
        "qstat",
        "pbs01:\nJob ID  Username Queue Jobname SessID NDS TSK Memory Time  S Time\n"
        "501.pbs0* me workq chopnod-w* -- 1 1 2gb 01:00 H --\n"
        "502.pbs0* me batch chopnod-w* 9 1 1 2gb 01:00 C 00:01",
    ),
    "sge": (
        "qstat",
        "job-ID prior name user state submit/start at queue slots\n"
        "  501 0.5 chopnod-wo me hqw 12/24/2026 19:06:54  1\n"
        "  502 0.5 chopnod-wo me Eqw 12/24/2026 19:06:54  1",
    ),
    "lsf": (
        "bjobs",
        "JOBID USER STAT QUEUE FROM_HOST\n501 me PSUSP normal login1\n5020 me RUN normal login1",
    ),
    "htcondor": ("condor_q", "501 Too big\n5020 undefined"),
}


@pytest.mark.parametrize(
    ("system", "reason"), [("pbs", "H"), ("sge", "hqw"), ("lsf", "PSUSP"), ("htcondor", "Too big")]
)
def test_a_job_that_leaves_the_queue_is_replaced_and_one_that_waits_is_not(site, system, reason):
    (submit, cancel, answer), (query, listed) = ANSWERS[system], LISTS[system]
    site(submit, f'echo "{answer}"')
    site(cancel)
    site(query, f'echo "{listed}"; echo 503 undefined')

    async def story(kept, _):
        await soon(lambda: len(calls(query)) >= 4)
        assert f"the queue says {reason};" in kept.describe()

    keep(story, system)
    assert [line.replace(".pbs01", "") for line in calls(cancel)] == ["502", "501 503"]


def test_lsf_without_any_job_is_no_lsf_that_does_not_answer(site):
    site("bjobs", "echo 'No unfinished job found' >&2; exit 255")
    assert waiting_reasons("lsf", [JobId("7")]) == {JobId("7"): None}
    site("bjobs", "echo 'LSF is down. Please wait ...' >&2; exit 255")
    assert waiting_reasons("lsf", [JobId("7")]) == {}


def test_a_controller_that_does_not_answer_loses_no_job(site):
    site("squeue", "echo 'slurm_load_jobs error: Socket timed out' >&2; exit 1")
    keep(lambda *_: soon(lambda: len(calls("squeue")) >= 3))
    assert len(calls("sbatch")) == 2


def test_jobs_that_keep_dying_give_their_last_words(site):
    last = "job$((n - 500))"
    site("sbatch", f'echo "ImportError: no dask" > {last}.log; touch {last}.ended; echo "$n"')

    async def story(kept, _):
        await soon(lambda: kept.fault)
        assert kept.fault.endswith("job3.log says: ImportError: no dask")

    keep(story, jobs=1)


def test_an_error_in_keeping_the_jobs_is_a_fault(site, monkeypatch):
    async def story(kept, _):
        monkeypatch.setattr(batch, "worker_script", None)
        await soon(lambda: kept.fault)
        assert "can no longer be submitted" in kept.fault

    keep(story)
    assert calls("scancel") == ["501"]


def test_a_limit_on_queued_jobs_is_no_fault(site):
    site("sbatch", '[ $n = 501 ] && echo "$n" && exit; echo QOSMaxSubmitJobPerUserLimit >&2; exit 1')

    async def story(kept, _):
        await soon(lambda: len(calls("sbatch")) >= 5)
        assert kept.fault is None

    keep(story)


def test_loading_the_batch_systems_leaves_ctrl_c_alone():
    assert signal.getsignal(signal.SIGINT) in (signal.default_int_handler, signal.SIG_IGN)


def test_a_job_that_is_being_submitted_at_ctrl_c_is_cancelled_or_named(site, chopnod, ctrl_c):
    site("sbatch", 'kill -INT $PPID; sleep 0.5; echo "Submitted batch job $n"')
    Path("slurm.yaml").write_text("system: slurm\njobs: 2\ncores: 1\nmemory: 2GiB\nhost: 127.0.0.1\n")
    work = ["reconstruct", write_frames(Path())[0], "-o", "sky.fits"]
    status, _, complaints = chopnod(*work, "--cluster", "slurm.yaml", "--dashboard-address", "0")
    assert (status, complaints, calls("scancel")) == (130, "chopnod: interrupted\n", ["501"])
    status, said, _ = chopnod("submit", *work)
    assert (status, "scancel 502" in said) == (130, True)


def test_a_refusal_is_given_with_its_reason(site):
    site("bsub", "grep -q '^#BSUB -q nope' && echo 'nope: No such queue. Job not submitted.' >&2; exit 255")
    with pytest.raises(InputError, match="bsub refused the job: nope: No such queue"):
        keep(submitted(2), "lsf", queue="nope")
    with pytest.raises(InputError, match="condor_submit is not installed"):
        keep(submitted(2), "htcondor")


def test_submit_tells_how_to_stop_the_job_and_lets_it_be_requeued(site, chopnod):
    site("sbatch", f'cp "$1" sent; echo "{BANNER}Submitted batch job 77 on cluster east"')
    status, said, _ = chopnod("submit", "reconstruct", write_frames(Path())[0], "-o", "sky.fits")
    assert status == 0
    assert "scancel --clusters=east 77\nLog: chopnod-logs/chopnod-77.log" in said
    assert "#SBATCH --requeue\n#SBATCH --open-mode=append" in Path("sent").read_text()
    subprocess.run(["bash", "-n", "sent"], check=True)


@pytest.mark.parametrize("system", ["pbs", "sge", "lsf", "htcondor"])
def test_submit_sends_to_every_system_and_names_the_log(site, chopnod, system):
    submit, cancel, answer = ANSWERS[system]
    site(submit, f'cat "$@" > sent; echo "{answer}"')
    work = ["reconstruct", write_frames(Path())[0], "-o", "sky.fits"]
    status, said, _ = chopnod("submit", "--system", system, *work)
    job = "501.pbs01" if system == "pbs" else "501"
    assert (status, f"{cancel} {job}\nLog: chopnod-logs/chopnod-{job}.log" in said) == (0, True)
    if system in ("pbs", "lsf"):
        # They hand over a job's output only at its end.
        Path("sent").write_text(Path("sent").read_text().rpartition("exec ")[0])
        subprocess.run(["bash", "sent"], env=os.environ | {"PBS_JOBID": job, "LSB_JOBID": job}, check=True)
        assert Path(f"chopnod-logs/chopnod-{job}.log").read_text().startswith("Running on")
