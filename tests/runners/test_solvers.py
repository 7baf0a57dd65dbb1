"""Solvers as they are: several steps, formulas, misleading logs, decks and shells."""

import json
import math
import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from running import PROBLEM, planless

import pyromf as mf
from pyromf.runners.command import check_command, try_out
from pyromf.runners.fields import fitted
from pyromf.runners.job import RunFailed

CALCULIX = """ STEP 1
 *ERROR in e_c3d: nonpositive jacobian
        determinant in element 12

 Job aborted
"""
HOSTILE = "a;b $(echo x) `echo y` 'q' \"r\" \\ $HOME *"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printing(text, outputs=("y",), status=0, **options):
    arguments = ["sh", "-c", f'printf %s "$0"; exit {status}', text]
    return mf.Command(arguments, outputs, **options)


def script(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"#!/bin/sh\n{text}\n")
    Path(name).chmod(0o755)


def test_steps_share_a_folder_and_formulas_work_on_both_sides():
    Path("geo").write_text("{{half}} {{cells:d}}\n")
    command = mf.Command(
        steps=[["cp", "beam.geo", "beam.msh"], ["sed", "s/^/uz = -/", "beam.msh"]],
        outputs={"uz": r"uz = (\S+)"},
        templates={"beam.geo": "geo"},
        derived={"sag": "abs(uz) / span", "cells": "4 * half", "half": "span / 2", "n": "other"},
    )
    run = try_out(command, {"span": 3.0})
    assert run.outputs == {"uz": -1.5, "half": 1.5, "cells": 6.0, "sag": 0.5}
    assert (run.read, run.reason) == ({"uz": -1.5}, None)
    assert run.fields == {"half": "1.5", "cells:d": "6"}
    assert [path.read_text() for path in run.files] == ["1.5 6\n"]


def test_what_a_formula_needs_is_read_from_json():
    command = printing('{"Uz": -2, "unused": "text"}', derived={"y": "abs(uz) * x"})
    study = planless(2).run(command, 2, progress=False)
    assert [t.outputs for t in study.trials] == [{"y": 2 * t.x["x"]} for t in study.trials]


def test_a_formula_does_not_hide_a_missing_value():
    command = printing("a 1 b ****", {"a": r"a (\S+)", "b": r"b (\S+)"}, derived={"y": "max(a, b)"})
    assert math.isnan(command({})["y"])
    with pytest.raises(RunFailed, match="'r' has no value"):
        printing("{{r}}", derived={"r": "sqrt(x)"})({"x": -1.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derived": {"y": "2 * z", "z": "y"}}, "circle"),
        ({"derived": {"y": "__import__('os')"}}, "not allowed"),
        ({"derived": {"y": "2 *"}}, "cannot be read"),
        ({"derived": {"x": "2"}}, "both given and derived"),
        ({"derived": {"y": "abs(u)"}, "outputs": {"uz": "(.+)"}}, "needs 'u'"),
        ({"fail_if": [""]}, "phrases"),
        ({"steps": [["true"]]}, "not both"),
        ({"arguments": None, "steps": ["true", "true"]}, "list of commands"),
        ({"arguments": None, "steps": [["true"], ["no-such-solver"]]}, "not found"),
        ({"arguments": ["sbatch", "--parsable", "job.sh"]}, "`queue`"),
    ],
)
def test_a_slip_is_refused_before_any_trial(options, message):
    study = mf.Study(PROBLEM)
    with pytest.raises(mf.InputError, match=message):
        study.run(mf.Command(**{"arguments": ["true"], "outputs": ["y"]} | options), 10)
    assert not study.trials


def test_a_failed_step_is_named_and_ends_the_run():
    steps = [["sh", "-c", "echo 'Error   : no volume' >&2; exit 1"], ["touch", "ran"]]
    run = try_out(mf.Command(steps=steps, outputs=["y"]), {})
    assert run.reason == f"Step 1 (sh): Exit status 1: Error : no volume. See {run.folder}"
    assert not (run.folder / "ran").exists()


def test_the_time_limit_is_for_all_steps_together():
    command = mf.Command(steps=[["sleep", "0.4"]] * 9, outputs=["y"], timeout=1)
    assert "Timed out after 1 s" in try_out(command, {}).reason


def test_a_template_can_be_typed_into_the_program():
    Path("keys").write_text("{{x}}\n")
    assert mf.Command(["cat"], ["y"], templates={"in": "keys"}, stdin="in")({"x": 2}) == {"y": 2}


def test_an_unconverged_run_that_exits_with_0_fails():
    log, pattern = " VISCAL:  Convergence failed\n CD = 0.001\n", {"y": r"CD = (\S+)"}
    assert printing(log, pattern, require="CD")({}) == {"y": 0.001}
    with pytest.raises(RunFailed, match=r"VISCAL: Convergence failed\. See .*try-2"):
        printing(log, pattern, fail_if=["*ERROR", "Convergence failed"])({})
    with pytest.raises(RunFailed, match="never said 'Job finished'"):
        printing(log, pattern, require=["CD", "Job finished"])({})
    with pytest.raises(RunFailed, match="said: diverged"):
        mf.Command(["sh", "-c", "echo 'diverged\n1' >r"], "y", result="r", fail_if="diverged")({})


def test_a_number_in_a_deck_fits_its_field():
    Path("deck").write_text("{{t}}\n{{t:.20e}}")
    run = try_out(printing("1", templates={"beam.inp": "deck"}), {"t": 8.475514367689574e-05})
    assert run.files[0].read_text().split() == [
        "8.47551436768957e-05",
        f"{8.475514367689574e-05:.20e}",
    ]
    assert json.loads((run.folder / "inputs.json").read_text()) == {"t": 8.475514367689574e-05}


@settings(derandomize=True, database=None)
@given(st.floats(-1e300, 1e300) | st.integers(-(10**30), 10**30))
def test_any_number_fits_with_13_digits(value):
    assert len(fitted(value)) <= 20
    assert float(fitted(value)) == pytest.approx(value, rel=5e-13, abs=0)


@pytest.mark.parametrize(
    ("pattern", "later", "cause"),
    [
        (r"CD = ([\d.]+)", "CD = ********", "overflowed"),
        (r"CD = (\d+\.\d+)$", "CD =********", "overflowed"),
        (r"CD =\s+([-+.\dE]+)", "CD =      NaN", "overflowed"),
        (r"CD = ([\d.]+)", "CD = -Infinity", "overflowed"),
        (r"CD = ([\d.]+)", "CD = -0.25", "does not fit"),
        (r"CD = ([\d.]+)", "CD = 2.5E-03", "only 2.5 of 2.5E-03"),
    ],
)
def test_an_earlier_value_never_stands_in_for_the_last(pattern, later, cause):
    with pytest.raises(RunFailed, match=cause):
        printing(f"CD = 0.5\n{later}\ndone\n", {"y": pattern})({})


@pytest.mark.parametrize("pattern", [r"CD = ([\d.]+)", r"(\d\.\d)"])
def test_decoration_and_other_values_are_no_overflow(pattern):
    log = f"CD = ****\nCD = 0.5\n*** done ***\nCM = ****** at -3\n{'*' * 60}\n"
    assert printing(log, {"y": pattern})({}) == {"y": 0.5}


@pytest.mark.parametrize(
    ("line", "value"), [("1.0D-03", 1e-3), (" .5", 0.5), ("5.", 5), ("+0.1234-101", 0.1234e-101)]
)
def test_a_last_line_in_fortrans_form_is_a_number(line, value):
    assert printing(f"solving\n{line}\n")({}) == {"y": value}


def test_two_numbers_on_the_last_line_are_not_one():
    with pytest.raises(RunFailed, match="not JSON"):
        printing("12 345")({})


@pytest.mark.parametrize(
    ("text", "outputs"),
    [
        ("echo Submitted batch job 4711", {"y": r"(\d+)"}),
        ("echo 'Job <4711> is submitted to queue <normal>.'", ["y"]),
        ("sbatch() { echo 4711; }; sbatch --parsable job.sh", ["y"]),
    ],
)
def test_a_jobs_id_is_not_an_output(text, outputs):
    script("submit", text)
    with pytest.raises(RunFailed, match="`queue`"):
        mf.Command(["./submit"], outputs)({})


def test_a_script_that_waits_for_its_job_may_give_a_whole_number():
    script("submit", "sbatch() { echo Submitted batch job 4711; }; sbatch --wait job.sh; echo 12")
    assert mf.Command(["./submit"], ["y"])({}) == {"y": 12}


@pytest.mark.parametrize(
    "line",
    [
        "printf %s {{m}} >seen",
        "printf %s '{{m}}' >seen",
        'printf %s "{{m}}" >seen',
        'printf %s "$(printf %s "{{m}}")" >seen',
        "# it's {{m}}\n: \\' \"'\" '\\'; printf %s {{m}} >seen",
        "cat >seen <<END\n{{m}}\nEND",
        "cat >seen <<'END'\n{{m}}\nEND",
        "cat >other <<END\nit's\nEND\nprintf %s {{m}} >seen",
    ],
)
@pytest.mark.parametrize("shell", [["sh", "-c"], ["env", "bash", "-o", "pipefail", "-ec"], None])
def test_a_choice_stays_text_in_a_shell(shell, line):
    Path("template").write_text(text := f"{line}\necho 1")
    arguments = [*shell, text] if shell else ["sh", "run.sh"]
    run = try_out(mf.Command(arguments, ["y"], templates={"run.sh": "template"}), {"m": HOSTILE})
    assert (run.folder / "seen").read_text().removesuffix("\n") == HOSTILE


@pytest.mark.parametrize(
    "arguments", [["sh", "-c", "echo `echo {{m}}`"], ["cmd.exe", "/c", "{{m}}"], ["a.bat", "{{m}}"]]
)
def test_text_that_cannot_be_quoted_is_refused(arguments):
    with pytest.raises(mf.InputError, match="take for code"):
        check_command(mf.Command(arguments, ["y"]), {"m": HOSTILE}, ["y"], local=False)


@pytest.mark.parametrize("status", [0, 201])
def test_the_reason_has_the_solvers_own_error_and_the_folder(status):
    run = try_out(printing(f"0 errors\nRMS ERROR = 1e-3\n{CALCULIX}", status=status), {})
    error = "*ERROR in e_c3d: nonpositive jacobian determinant in element 12"
    assert run.reason.endswith(f": {error}. See {run.folder}")


def test_so_has_that_of_a_run_with_no_value():
    command = printing(f"{CALCULIX}y NaN", {"y": r"y (\S+)$"})
    (trial,) = planless(1).run(command, 1, progress=False).trials
    assert trial.reason.startswith("Not finite: y is NaN. *ERROR in e_c3d")
    assert trial.reason.endswith("0000")


@pytest.mark.parametrize("name", ["solver", "bin/solver"])
def test_the_program_that_was_found_is_the_one_that_runs(name, monkeypatch):
    script("bin/solver.bat", "echo 7")
    monkeypatch.setenv("PATHEXT", ".exe;.bat")
    monkeypatch.setenv("PATH", f"bin{os.pathsep}{os.environ['PATH']}")
    command = mf.Command([name], ["y"])
    check_command(command, {}, ["y"], local=True)
    assert command({}) == {"y": 7}


def test_a_script_beside_the_study_is_pointed_to(tmp_path):
    (tmp_path / "solver.py").write_text("print(1)")
    options = {"here": tmp_path, "folder": tmp_path / "trials"}
    with pytest.raises(RuntimeError, match=r"write \{\{here\}\}/solver.py"):
        mf.Command(["{{python}}", "solver.py"], ["y"], **options)({})
    assert mf.Command(["{{python}}", "{{here}}/solver.py"], ["y"], **options)({}) == {"y": 1}


def test_an_inactive_input_has_a_valid_value_in_a_deck_but_none_in_an_output():
    inputs = {"wing": ["plain", "ribbed"], "ribs": mf.Integer(2, 12)}
    problem = mf.Problem(inputs, {"y": "min"}, active={"ribs": 'wing == "ribbed"'})
    study = mf.Study(problem, initial=3, seed=0)
    with pytest.raises(mf.InputError, match="'ribs', which has no value where it is inactive"):
        study.run(printing("1", derived={"y": "2 * ribs"}), 3)
    trials = study.run(printing("{{ribs}}"), 3, progress=False).trials
    assert {trial.x["wing"] for trial in trials} == {"plain", "ribbed"}
    assert [trial.outputs["y"] for trial in trials] == [trial.x.get("ribs", 2) for trial in trials]


def test_a_fortran_crash_gives_its_signal_and_not_its_backtrace():
    log = (
        "\nProgram received signal SIGFPE: Bad sum.\n\nBacktrace for this error:\n#0 0x7f in ???\n"
    )
    assert (
        ": Program received signal SIGFPE: Bad sum. See"
        in try_out(printing(log, status=1), {}).reason
    )
