"""Queues' settings, and each scheduler's commands against stand-ins. See also tests/slurm."""

import json
import os
import sys
from pathlib import Path

import pytest
from running import eventually, planless

import pyromf as mf
from pyromf.runners.batch import Batch
from pyromf.runners.job import Job
from pyromf.runners.node import JobFolder
from pyromf.runners.schedulers import BY_NAME, NoAnswer, State

pytest.importorskip("psij")


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Put shell scripts in place of schedulers' programs. The others say nothing."""

    def install(**scripts):
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o755)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    names = [name for each in BY_NAME.values() for name in each.programs]
    install(**dict.fromkeys([*names, "sacct", "qselect"], ""))
    return install


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scheduler": "slurn"}, "Did you mean 'slurm'"),
        ({"time": "4:00"}, "hours, minutes and seconds"),
        ({"time": 240}, "hours, minutes and seconds"),
        ({"scheduler": "lsf"}, "needs a time"),
        ({"memory": 8000}, "unit"),
        ({"cores": 0}, "at least 1"),
        ({"nodes": 2, "processes": 3}, "evenly"),
        ({"partition": 'a"\nrm x'}, "job script"),
        ({"options": {"--qos": "long"}}, "no dash"),
    ],
)
def test_a_bad_setting_is_refused(settings, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Queue(**{"scheduler": "slurm"} | settings)


@pytest.mark.parametrize(
    ("executor", "message"),
    [
        (mf.Queue("pbs"), "qsub is not found"),
        ({"targte": mf.Queue("local")}, "Did you mean 'target'"),
        ({"target": "slurm"}, "pyromf.Queue"),
    ],
)
def test_a_queue_that_cannot_be_used_is_refused_before_any_trial(executor, message, monkeypatch):
    monkeypatch.setenv("PATH", "")
    study = planless(1)
    with pytest.raises(mf.InputError, match=message):
        study.run(lambda x: 0.0, 1, executor=executor)
    assert not study.trials


@pytest.mark.parametrize(
    ("name", "receipt", "directives"),
    [
        ("slurm", "Submitted batch job 7", ['--job-name="j"', "--cpus-per-task=4", "--time=4:0:0"]),
        ("pbs", "7", ['-N "j"', "ncpus=4", "walltime=4:0:0"]),
        ("lsf", "Job <7> is submitted to queue <a>.", ['-J "j"', "-n 4", "-W 4:0"]),
    ],
)
def test_a_script_has_its_name_and_resources(name, receipt, directives, programs, tmp_path):
    scheduler, queue = BY_NAME[name], mf.Queue(name, cores=4, time="4:00:00")
    programs(**{scheduler.programs[0]: f'cp "$1" script; echo "{receipt}"'})
    assert scheduler.submit("j", ["solver"], queue, tmp_path) == "7"
    assert [each for each in directives if each not in Path("script").read_text()] == []


REASONS = {"EXIT_REASON": "TERM_RUNLIMIT", "KILL_REASON": "", "SUSPEND_REASON": ""}
PBS = {"Jobs": {"7": {"job_state": "F", "Exit_status": 271, "comment": "walltime"}}}
LSF = {"RECORDS": [{"JOBID": "7", "STAT": "EXIT"} | REASONS, {"JOBID": "8", "ERROR": "not found"}]}


@pytest.mark.parametrize(
    ("name", "answer", "reason"),
    [
        ("slurm", "6|a|PENDING|Nodes are DOWN, or reserved\n7|j|OUT_OF_MEMORY|x", "OUT_OF_MEMORY"),
        ("slurm", "7|j|TIMEOUT|TimeLimit\n8|pyromf-other|RUNNING|None", "TIMEOUT"),
        ("pbs", json.dumps(PBS), "FAILED (walltime)"),
        ("lsf", json.dumps(LSF), "FAILED (TERM_RUNLIMIT)"),
    ],
)
def test_an_answer_gives_the_reason_and_silence_gives_nothing(name, answer, reason, programs):
    scheduler, jobs = BY_NAME[name], {"7": "j", "8": "k"}
    programs(**{scheduler.programs[1]: f"echo '{answer}'"})
    assert scheduler.states(jobs) == {"7": State("ended", reason)}
    programs(**{scheduler.programs[1]: "echo 'cannot connect to server' >&2; exit 1"})
    with pytest.raises(NoAnswer):
        scheduler.states(jobs)


def reason():
    options = {"executor": mf.Queue("slurm"), "progress": False}
    return planless(1).run(lambda x: 0.0, 1, **options).trials[0].reason


def test_a_rejected_job_fails_its_trial(programs):
    programs(sbatch="echo 'error: Invalid account' >&2; exit 1")
    assert reason() == "The queue rejected the job: error: Invalid account"


def test_a_job_whose_receipt_was_lost_is_found_by_its_name(programs):
    programs(
        sbatch='grep -o "pyromf-0-[0-9a-f]*" "$1" | head -1 >>names; echo timed out >&2; exit 1',
        squeue='echo "7|$(cat names)|CANCELLED|None"',
    )
    with pytest.warns(UserWarning, match="asked again"):
        assert reason().startswith("The queue ended job 7: CANCELLED")
    assert len(Path("names").read_text().split()) == 1


def test_a_forgotten_jobs_reason_comes_from_the_accounts(programs, monkeypatch):
    monkeypatch.setattr(BY_NAME["slurm"], "lag", 0.0)
    programs(sbatch="echo Submitted batch job 7", sacct="echo NODE_FAIL")
    assert reason().startswith("The queue ended job 7: NODE_FAIL")


def test_a_node_that_cannot_start_python_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "executable", "/no/python")
    study = planless(1).run(lambda x: 0.0, 1, executor=mf.Queue("local"), progress=False)
    assert "before its simulator started" in study.trials[0].reason
    assert "/no/python" in study.trials[0].reason


def test_only_the_first_copy_of_a_job_runs(tmp_path):
    folder = JobFolder(tmp_path / "job")
    folder.prepare(abs, Job(0, "only", {}), None)
    assert [folder.take(number) for number in ("7", "8", "7")] == [True, False, True]


def test_a_job_is_collected_even_if_its_fidelity_no_longer_has_a_queue(tmp_path):
    study = planless(1)
    trial, storage = study.ask(), study.engine.storage
    batch = Batch({trial.fidelity: mf.Queue("local", folder=tmp_path)}, None, storage)
    batch.start(lambda x: 3.0, Job(0, trial.fidelity, trial.x))
    eventually(lambda: list(tmp_path.glob("*/claim.json")))
    batch.close()
    assert study.run(lambda x: 4.0, 1, progress=False).trials[0].outputs == {"y": 3}
