"""A study file whose mesh size is a field of the deck."""

import csv
import io
import json
from pathlib import Path

import pytest

STUDY = """[inputs]
a = { low = 0, high = 1, start = 0.9 }
[objectives]
y = "min"
[units]
h = "mm"
[fidelities.mesh]
resolution = { name = "h", coarsest = 8, finest = 2, cost = "4 / h ** 2" }
command = ["awk", "-f", "deck"]
templates = { deck = "deck.in" }
patterns = { y = 'y = (\\S+)' }
[search]
budget = 3.5
seed = 0
"""
DECK = 'BEGIN { printf "y = %.12g", 1 + ({{a}} - 0.3) ^ 2 + {{h}} ^ 2 * (0.05 - 0.025 * {{a}}) }'


@pytest.fixture(autouse=True)
def files(cli):
    Path("study.toml").write_text(STUDY)
    Path("deck.in").write_text(DECK)


def test_it_is_checked_run_and_reported(cli):
    assert "h = 8 mm" in cli("check")
    assert "Estimate at size zero: y = 1" in cli("run")
    status = json.loads(cli("status --json"))
    assert status["best"]["x"]["a"] == pytest.approx(0.3, abs=0.03)
    assert status["estimate"]["y"]["low"] < 1.001 < status["estimate"]["y"]["high"] + 0.001
    cli("report")
    page = Path("report.html").read_text()
    assert "How the error falls with the size" in page
    assert "The starting design has 1.3" in page  # its run gave 1.47
    assert "Along h" not in page
    Path("points.csv").write_text("a\n0.6\n")
    (row,) = json.loads(cli("predict study.toml points.csv --json"))
    assert (row["h"], row["mean"]) == (0, pytest.approx(1.09, abs=0.03))


def test_it_is_asked_and_told_by_hand(cli):
    rows = list(csv.DictReader(io.StringIO(cli("ask -n 2"))))
    assert [float(row["h"]) for row in rows] == [2, 8]
    Path("r.csv").write_text("id,y\n0,1\n1,2\n")
    assert "cost 1.0625" in cli("tell study.toml r.csv")
    Path("study.toml").write_text(STUDY.replace("4 / h", "h"))
    assert "fidelities.mesh.resolution: The cost 'h ** 2' falls" in cli("status", 1)
