"""External programs as simulators."""

import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from running import PROBLEM, eventually, is_gone, planless

import pyromf as mf
from pyromf.runners.command import Command
from pyromf.runners.job import RunFailed

# It starts a child, and a grandchild that its parent leaves behind, then hangs.
HANG = """
import os, subprocess, time
child = subprocess.Popen(["sleep", "600"], start_new_session=True)
orphan = subprocess.check_output("sleep 600 >/dev/null & echo $!", shell=True, text=True)
open("part", "w").write(f"{os.getpid()} {child.pid} {orphan}")
os.rename("part", "pids")
time.sleep(600)
"""


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def python(code, *arguments, outputs=("y",), **options):
    return Command(["{{python}}", "-S", "-c", code, *arguments], outputs, **options)


def all_end(path):
    pids = [int(pid) for pid in Path(path).read_text().split()]
    eventually(lambda: all(map(is_gone, pids)))
    return len(pids) == 3


def test_inputs_go_by_arguments_json_template_and_environment_as_text():
    Path("deck.txt").write_bytes(b"{ a {{ a :8.2f}}; \xe9 {{wing span}} {{m}} }\r\n")
    code = "import os, sys, json; print(json.dumps([sys.argv[1:], os.environ['A']])); print(1)"
    options = {"templates": {"in/deck": "deck.txt"}, "environment": {"A": "{{a}}"}}
    x = {"a": 0.1 + 0.2, "wing span": 3, "m": "$(touch x); {{a}} 'b\""}
    assert python(code, "--a={{a}}", "{{m}}", **options)(x) == {"y": 1}
    folder = Path("trials/try")
    seen = json.loads((folder / "stdout.log").read_text().splitlines()[0])
    assert seen == [["--a=0.30000000000000004", x["m"]], "0.30000000000000004"]
    assert json.loads((folder / "inputs.json").read_text()) == x
    assert (folder / "in/deck").read_bytes() == b"{ a     0.30; \xe9 3 %s }\r\n" % x["m"].encode()


@pytest.mark.parametrize(
    ("name", "content", "outputs"),
    [
        ("r.json", '{\n "Y": "2.5D-1",\n "other": [1]\n}', ["y"]),
        ("r.csv", "Solver 3\nstep;y\n1;9,0\n2;0,25\n", ["y"]),
        ("r.log", "CD = 9\r\nCD =  2.5D-01\r\ndone\r\n", {"y": r"^CD =\s*(\S+)$"}),
    ],
)
def test_outputs_come_from_json_a_table_or_a_pattern(name, content, outputs):
    code = f"open({name!r}, 'wb').write({content.encode()!r})"
    assert python(code, outputs=outputs, result=name)({}) == {"y": 0.25}


def test_a_solver_that_overflows_gives_nan():
    assert math.isnan(python("print('y ******')", outputs={"y": r"y (\S+)"})({})["y"])


@pytest.mark.parametrize(
    ("code", "options", "reason"),
    [
        ("import sys; sys.exit('no mesh')", {}, "Exit status 1: no mesh"),
        ("import os; os.kill(os.getpid(), 9)", {}, "Killed by signal 9"),
        ("print('done')", {}, "not JSON"),
        ("print('[' * 100000)", {}, "not JSON"),
        ("print('{\"z\": 1}')", {}, "lacks 'y'"),
        ("print('{\"y\": true}')", {}, "not a number"),
        ("pass", {"result": "r.csv"}, "wrote no r.csv"),
        ("pass", {"outputs": {"y": "y=(.+)"}}, "matches nothing"),
    ],
)
def test_a_failure_gives_its_reason_and_folder(code, options, reason):
    with pytest.raises(RunFailed, match=f"{reason}.*See .*try"):
        python(code, **options)({})


def test_a_rerun_never_sees_an_old_result():
    assert python("open('r', 'w').write('1')", result="r")({}) == {"y": 1}
    with pytest.raises(RunFailed, match="try-2"):
        python("pass", result="r")({})


def test_the_time_limit_ends_everything_that_a_command_started():
    (trial,) = planless(1).run(python(HANG), 1, timeout=3, progress=False).trials
    assert trial.reason.startswith("Timed out after 3 s")
    assert all_end("trials/0000/pids")


@pytest.mark.parametrize("ending", ["kill", "terminate the group", "close"])
def test_a_command_does_not_outlive_its_search(ending):
    script = f"""
import sys
from pyromf.runners.choose import runner_for
from pyromf.runners.command import Command
from pyromf.runners.job import Job, NoRecords
command = Command([sys.executable, "-S", "-c", {HANG!r}], ["y"])
runner = runner_for({{"only": command}}, 1, None, None, NoRecords())
runner.start(command, Job(0, "only", {{}}))
input()
runner.close()
"""
    options = {"stdin": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], **options) as search:
        eventually(Path("trials/0000/pids").exists)
        if ending == "kill":
            search.kill()
        elif ending == "close":
            search.communicate(b"\n")
        else:
            os.killpg(search.pid, signal.SIGTERM)
    assert all_end("trials/0000/pids")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ("solver --x 1", {}, "No shell"),
        (["solver --x 1"], {}, "not found"),
        (["true", "{{xx}}"], {}, "Did you mean 'x'"),
        (["true", "{{x.__class__}}"], {}, "Unknown name"),
        (["true", "{{x:d}}"], {}, "format"),
        (["true"], {"result": "../r.json"}, "inside"),
        (["true"], {"templates": {"deck": "absent"}}, "Cannot read"),
        (["true"], {"outputs": {"y": "y = .+"}}, "one group"),
        (["true"], {"outputs": ["z"]}, "does not read"),
    ],
)
def test_a_slip_is_refused_before_any_trial(arguments, options, message):
    study = mf.Study(PROBLEM)
    with pytest.raises(mf.InputError, match=message):
        study.run(Command(arguments, **{"outputs": ["y"]} | options), 10)
    assert not study.trials


def test_a_command_that_always_fails_stops_the_search_once():
    study, command = planless(7), Command(["false"], ["y"])
    with pytest.raises(mf.InputError, match=r"first 5 runs.*Exit status 1"):
        study.run(command, 7, progress=False)
    assert study.cost == 5
    assert study.run(command, 7, progress=False).cost == 7
