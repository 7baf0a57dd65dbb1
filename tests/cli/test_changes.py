"""A study that is edited, corrected and told in parts, from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from by_hand import BY_HAND, Page, rows_of, trials, write

import pyromf as mf

LIMITED = BY_HAND.replace("[search]", '[constraints]\ng = "<= 1"\n[search]')


def edit(old, new):
    text = Path("study.toml").read_text()
    assert old in text
    Path("study.toml").write_text(text.replace(old, new))


@pytest.fixture
def sheet(cli):
    """Four trials that have been told, with y = x."""
    Path("study.toml").write_text(BY_HAND)
    write(rows := [row | {"y": row["x"]} for row in rows_of(cli("ask -n 4"))])
    cli("tell study.toml told.csv")
    return rows


def test_commands_that_read_never_revise(cli, sheet):
    stored, best = Path("study.db").read_bytes(), cli("status").splitlines()[2]
    edit("[0, 1]", "[0.9, 2]")
    for line in ["status", "status --csv", "report", "predict study.toml told.csv"]:
        assert cli(line).count("warning: study.toml differs from its study") == 1
    assert best in cli("status")
    assert Path("study.db").read_bytes() == stored


@pytest.mark.parametrize("line", ["ask", "revise", "discard study.toml 0"])
def test_an_edited_file_revises_its_study_once(cli, sheet, line):
    before = trials()
    edit("x = [0, 1]", "x = [0, 2]\nz = { low = 0, high = 5, past = 3 }")
    (said,) = [each for each in cli(line).splitlines() if each.startswith("Revised")]
    assert "x" in said
    assert "z" in said
    assert [(t.x, t.outputs) for t in trials()[:4]] == [(t.x | {"z": 3}, t.outputs) for t in before]
    assert "Revised" not in cli("revise")


def test_a_revision_that_cannot_be_made_changes_nothing(cli, sheet):
    stored = Path("study.db").read_bytes()
    edit("x = [0, 1]", "x = [0, 2]\nz = [0, 5]")
    assert "past" in cli("ask", 1)
    edit("z = [0, 5]", "")
    edit("[search]", "[model]\nkernel = 'nope'\n[search]")
    assert "nope" in cli("ask", 1)
    assert Path("study.db").read_bytes() == stored


def test_a_typo_is_corrected_and_stays_on_record(cli, sheet):
    Path("fixed.csv").write_text("id,y\n1,-15\n")
    assert "--replace" in cli("tell study.toml fixed.csv", 1)
    record = f"Trial 1 corrected: y from {sheet[1]['y']} to -15.0."
    assert record in cli("tell study.toml fixed.csv --replace")
    assert json.loads(cli("status --json"))["best"]["outputs"] == {"y": -15}
    cli("report")
    assert record in Page().text


def test_an_export_is_corrected_only_where_it_was_edited(cli, sheet):
    cli("discard study.toml 0 --reason 'wrong rig'")
    rows = rows_of(cli("status --csv"))
    for row in rows:  # as a spreadsheet saves them
        row |= {"x": f"{float(row['x']):.4f}", "y": f"{float(row['y']):.10g}"}
    rows[2] |= {"x": "1.25", "cost": "3"}
    write(rows)
    before = trials()
    cli("tell study.toml told.csv --replace")
    after = trials()
    assert (after[2].x["x"], after[2].cost, after[2].outputs) == (1.25, 3, before[2].outputs)
    assert after[:2] + after[3:] == before[:2] + before[3:]


def test_a_trial_that_was_run_elsewhere_is_stored_there(cli):
    Path("study.toml").write_text(BY_HAND)
    first, second = rows_of(cli("ask -n 2"))
    moved = float(first["x"]) + 0.002
    write([first | {"y": 1, "x": moved}, second | {"y": "lots"}])
    cli("tell study.toml told.csv --replace", 1)
    write([first | {"y": 1, "x": moved}])
    assert "Trial 0 moved" in cli("tell study.toml told.csv --replace")
    assert (trials()[0].x["x"], trials()[0].state) == (moved, "complete")


def test_discard_and_retry(cli, sheet):
    best = json.loads(cli("status --json"))["best"]["id"]
    assert "no trial 9" in cli(f"discard study.toml {best} 9", 1)
    assert "discarded: leak" in cli(f"discard study.toml {best} --reason leak")
    assert json.loads(cli("status --json"))["best"]["id"] != best
    assert "has been discarded" in cli("tell study.toml told.csv", 1)
    again = rows_of(cli(f"retry study.toml {best}"))[0]
    assert (again["id"], again["x"]) == ("4", sheet[best]["x"])
    assert "pending" in cli(f"retry study.toml {(best + 1) % 4} 4", 1)
    assert len(trials()) == 5


def test_outputs_that_come_one_by_one(cli):
    Path("study.toml").write_text(LIMITED)
    (row,) = rows_of(cli("ask"))
    write([row | {"y": 2}])
    assert "--partial" in cli("tell study.toml told.csv", 1)
    cli("tell study.toml told.csv --partial")
    assert json.loads(cli("status --json"))["best"] is None
    write([row | {"y": 2, "g": 0.5}])
    assert "best y 2" in cli("tell study.toml told.csv")
    write([row | {"y": 3, "g": 0.5}])
    assert "--replace" in cli("tell study.toml told.csv --partial", 1)


def test_a_fidelity_that_gives_some_outputs(cli):
    sources = "[fidelities.a]\ncost = 0.1\noutputs = ['y']\n[fidelities.b]\ncost = 1"
    Path("study.toml").write_text(LIMITED.replace("initial = 6", "initial = [2, 2]") + sources)
    write([row | {"y": 1} for row in rows_of(cli("ask -n 3"))])
    assert "row 4, column 'g'" in cli("tell study.toml told.csv", 1)
    assert {trial.state for trial in trials()} == {"pending"}
    Path("told.csv").write_text("id,y\n0,1\n1,2")
    assert "Recorded 2 " in cli("tell study.toml told.csv")


def test_ask_holds_inputs_and_begins_with_the_start(cli):
    Path("study.toml").write_text(BY_HAND)
    edit("[0, 1]", "{ low = 0, high = 1, start = 0.25 }")
    edit('["a", "=b"]', '{ choices = ["a", "=b"], start = "a" }')
    assert "NAME=VALUE" in cli("ask --fixed m", 1)
    first, second = json.loads(cli("ask -n 2 --json"))
    assert first == {"id": 0, "fidelity": "target", "x": {"x": 0.25, "m": "a"}}
    assert second["x"] != first["x"]
    assert [each["x"]["m"] for each in json.loads(cli("ask -n 2 --fixed m==b --json"))] == [
        "=b"
    ] * 2
    assert json.loads(cli("ask --fixed x=0.5 --json"))[0]["x"]["x"] == 0.5


def test_uncertain_parameters_by_hand(cli):
    Path("study.toml").write_text(
        BY_HAND.replace("budget = 6", "") + "[uncertain]\nu = 'Normal(2, 3)'\n[risk]\ny = 'std'"
    )
    rows = [row | {"y": 2 * float(row["u"])} for row in rows_of(cli("ask -n 2"))]
    assert [row["call"] for row in rows] == list("01234567") * 2
    rows[-1]["y"] = ""
    write(rows[::-1])
    assert "a call has no result yet" in cli("tell study.toml told.csv")
    assert [trial.outputs for trial in trials()] == [{"y": pytest.approx(6)}, {}]
    write([rows[8], *rows[8:]])
    assert "one row for each call" in cli("tell study.toml told.csv", 1)


def test_predict_on_a_study_is_the_studys_own_prediction(cli, sheet):
    Path("points.csv").write_text("name,m,x\nfirst,A,0.3\nsecond,'=b,0.6")
    found = json.loads(cli("predict study.toml points.csv --json"))
    assert [list(row) for row in found] == [["x", "m", "mean", "std", "lower", "upper", "name"]] * 2
    expected = mf.Study.open("study.db").predict([{"x": 0.3, "m": "a"}, {"x": 0.6, "m": "=b"}])
    np.testing.assert_allclose([row["upper"] for row in found], expected["y_upper"])


def test_a_study_that_learns(cli):
    problem = "[inputs]\nx = [0, 1]\n[objectives]\ny = 'learn'\n[search]\ninitial = 3\nseed = 0"
    Path("study.toml").write_text(problem + "\n[model]\nname = 'GP'")
    Path("old.csv").write_text(
        "x,y\n" + "\n".join(f"{x},{np.sin(6 * x)}" for x in (0, 0.1, 0.2, 0.3))
    )
    cli("tell study.toml old.csv --past")
    assert json.loads(cli("ask --json"))[0]["x"]["x"] > 0.6  # a search for the least would go to 0
    assert "best" not in cli("status").lower()
    cli("report")
    assert "Learn y. " in Page().text
    assert "It expects to be off by" in Page().text
