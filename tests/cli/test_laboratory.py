"""Pools by name, markers of failure and earlier studies, from the command line."""

import csv
import io
import json
from pathlib import Path

import pytest

import pyromf as mf

POOL = """inputs = ["pore", "metal", "charge"]
[objectives]
y = "max"
[search]
candidates = "pool.csv"
candidate_names = "name"
seed = 0
"""
LINE = '[inputs]\nx = [0, 1]\n[objectives]\ny = "min"\n'


def trials():
    return mf.Study.open("study.db").trials


def test_a_pool_is_asked_told_and_reported_by_name(cli):
    Path("study.toml").write_text(POOL)
    rows = ["name;pore;metal;charge", "007;3,5;Zn;0", "=B;3,5;Zn;0", "C;5;Cu;0", "D;9;Zn;0"]
    Path("pool.csv").write_text("\n".join(rows))
    asked = list(csv.DictReader(io.StringIO(cli("ask -n 4"))))
    assert sorted(row["candidate"] for row in asked) == ["'=B", "007", "C", "D"]
    ids = {row["candidate"]: row["id"] for row in asked}
    Path("r.csv").write_text(f"id,candidate,y\n{ids['C']},D,1\n")
    assert "is of 'C'" in cli("tell study.toml r.csv", 1)
    Path("r.csv").write_text("name,y\nC,1\nE,2\n")
    assert "row 3, column 'name': The pool has no candidate 'E'" in cli("tell study.toml r.csv", 1)
    Path("r.csv").write_text("Name,y,std(y)\nc,1,\n007,2,\n'=B,7,\nD,,\n")
    assert "Recorded 3 results" in cli("tell study.toml r.csv")
    status, name = cli("status"), ids["'=B"]
    assert f"Best: trial {name} (=B), y = 7 at pore = 3.5" in status
    assert (f"Pending: trial {ids['D']} (D)" in status, "At a bound" in status) == (True, False)
    assert json.loads(cli("status --json"))["best"]["candidate"] == "=B"
    cli("report")
    assert Path("report.html").read_text().count('<td class="text">007</td>') == 1
    assert f"trial&nbsp;{name} (=B)" in Path("report.html").read_text()


def test_a_pools_columns_are_not_taken_for_choices_by_their_spelling(cli):
    Path("study.toml").write_text(POOL)
    rows = "name,pore,metal,charge\nA,3,\u00e9,{}\nB,4,e\u0301,{}\nC,5,Cu,1\n"
    Path("pool.csv").write_text(rows.format("(2)", "3-"), "utf-8")
    assert "write it with a minus sign in front" in cli("ask", 1)
    Path("pool.csv").write_text(rows.format(-2, -3), "utf-8")
    cli("ask")
    assert mf.Study.open("study.db").problem.inputs["metal"] == ["Cu", "\u00e9"]


def test_an_export_comes_back_without_what_was_discarded(cli):
    Path("study.toml").write_text(LINE)
    cli("ask -n 3")
    Path("r.csv").write_text("id,y,std(y),reason\n0,1,0,\n1,-99,,\n2,,,crashed\n")
    cli("tell study.toml r.csv")
    cli("discard study.toml 1")
    Path("export.csv").write_text(cli("status --csv"))
    Path("study.db").unlink()
    assert "discarded (row 3)" in cli("tell study.toml export.csv --past")
    assert [(t.outputs, t.noise, t.reason) for t in trials()] == [
        ({"y": 1}, {"y": 0}, None),
        ({}, {}, "crashed"),
    ]


@pytest.mark.parametrize(
    ("key", "flag"),
    [
        ("", " --failed -1"),
        ("[search]\nfailed = -1\n", ""),
        ("[fidelities.fine]\nfailed = -1\n", ""),
    ],
)
def test_a_marker_is_named_by_a_flag_or_in_the_study_file(cli, key, flag):
    Path("study.toml").write_text(LINE + key)
    cli("ask -n 2")
    Path("r.csv").write_text("id,y\n0,-1.0\n1,2\n")
    assert "2 results (1 failed)" in cli(f"tell study.toml r.csv{flag}")
    Path("old.csv").write_text("x,y\n0.1,-1\n0.2,3.5\n0.3,4.5\n0.4,5.25\n")
    assert "Added 4 past runs (1 failed)" in cli(f"tell study.toml old.csv --past{flag}")
    assert trials()[0].reason == "y is -1.0, which marks a failed run"
    if flag:
        fit = "fit old.csv --inputs x --output y --out f.pyromf --model GP --method map"
        assert "--failed" in cli(fit)
        assert "GP on 3 runs" in cli(fit + flag)


def test_earlier_runs_are_read_again_only_once_they_change(cli):
    Path("study.toml").write_text(LINE + '[fidelities.old]\nruns = "old.csv"\n[fidelities.new]\n')
    Path("old.csv").write_text("x,y\n0.1,1.5\n0.2,\n")
    assert "left out 1 of 2 rows" in cli("ask")
    assert "left out" not in cli("ask")
    Path("old.csv").write_text("x,y\n0.1,1.5\n0.2,2.5\n")
    assert "Read 1 earlier runs for old" in cli("ask")


def test_a_study_file_learns_from_an_earlier_study(cli):
    Path("old").mkdir()
    old = mf.Study(
        mf.Problem({"x": (0.0, 2.0), "load": mf.Fixed(20)}, {"y": "min"}), "old/study.db"
    )
    old.add([{"x": x / 8, "y": (x / 8 - 0.4) ** 2} for x in range(12)])
    command = 'command = ["{{python}}", "-c", "print(({{x}} - 0.45) ** 2)"]\n'
    sources = '[fidelities.before]\nruns = "old/study.db"\n[fidelities.now]\n' + command
    sources += "[search]\nseed = 0\ninitial = 4\n"
    Path("study.toml").write_text(LINE.replace("y =", "drag =") + sources)
    assert "fidelities.before.runs: The earlier study has no output in common" in cli("ask", 1)
    assert not Path("study.db").exists()
    Path("study.toml").write_text(LINE + sources)
    assert "not runnable" in cli("ask --fidelity before", 1)
    assert "Read 12 earlier runs for before" in cli("run --budget 4")
    Path("old/study.db").unlink()
    assert json.loads(cli("ask --fidelity now --json"))[0]["fidelity"] == "now"
    assert [trial.fidelity for trial in trials()] == ["before"] * 12 + ["now"] * 5
    assert trials()[12].x == {"x": 0.375}
    cli("report")
    assert "For y, before <strong>follows it closely" in Path("report.html").read_text()
