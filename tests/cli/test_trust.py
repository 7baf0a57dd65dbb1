"""What the command says of a study: its digits, its other outputs, and its reasons."""

import json
import re
from pathlib import Path

import pytest
from by_hand import BY_HAND, Page, rows_of, trials, write

from pyromf.study import denoising

STUDY = """
[inputs]
f = {{ low = 2.4e9, high = 2.40001e9, start = 2400003000.0 }}
[objectives]
y = "min"
[search]
initial = 2
budget = 2
seed = 0
[fidelities.only]
command = ['{{{{python}}}}', '-S', '-c', '''{solver}''']
{more}
"""
LOSS = "y = abs({{f}} - 2400003000) / 1e4\n"
SOLVERS = {
    "json": (LOSS + """print('{"Y": %r, "power": 7.5, "mesh": "fine"}' % y)""", ""),
    "table": (
        LOSS + "print('y,power,mesh', '9,9,a', f'{y},7.5,b', sep=chr(10), file=open('r.csv', 'w'))",
        "result = 'r.csv'",
    ),
}


@pytest.mark.parametrize("form", SOLVERS)
def test_a_design_has_enough_digits_and_keeps_the_solvers_other_outputs(cli, form):
    solver, more = SOLVERS[form]
    Path("study.toml").write_text(STUDY.format(solver=solver, more=more))
    assert "At f = 2400003000" in cli("check")
    assert "y = 0 at f = 2400003000\nIt also gave: power = 7.5" in cli("run")
    assert (trials()[0].outputs, trials()[0].extras) == ({"y": 0}, {"power": 7.5})
    assert rows_of(cli("status --csv"))[1]["power"] == "7.5"
    assert "initial design" in cli("explain study.toml 1")
    assert json.loads(cli("explain study.toml 1 --json"))["predicted"] == {}
    assert "There is no trial 2" in cli("explain study.toml 2", 1)
    cli("report")
    assert {"2400003000", "2400000000", "2400010000"} <= set(Page().texts)


def test_status_recalls_the_models_errors_until_there_is_a_new_result(cli):
    Path("study.toml").write_text(BY_HAND.replace('m = ["a", "=b"]', ""))
    write([{"x": k / 7, "y": (k / 7 - 0.35) ** 2} for k in range(8)])
    cli("tell study.toml told.csv --past")
    assert "add --check" in cli("status")
    checked = cli("status --check")
    assert re.search(
        r"Left to gain: .*\nModel's error in y: .* near the best, .* over the box", checked
    )
    assert cli("status") == checked
    low, high = json.loads(cli("status --json"))["findings"]["gain_interval"]
    assert low <= (2 / 7 - 0.35) ** 2 <= high < 0.01
    for damaged in [
        "",
        "[]",
        Path(".study.db.cache").read_text().replace('{"y": ', '{"y": "a", "z": '),
    ]:
        Path(".study.db.cache").write_text(damaged)
        assert "add --check" in cli("status")
    cli("status --check")
    cli("discard study.toml 0")
    assert "add --check" in cli("status")


def test_status_of_noisy_runs_needs_no_second_fit(cli, monkeypatch):
    Path("study.toml").write_text(BY_HAND.replace('m = ["a", "=b"]', ""))
    write([{"x": k // 3 / 4, "y": k // 3 + 0.3 * (k % 3)} for k in range(15)])
    cli("tell study.toml told.csv --past")
    with monkeypatch.context() as patch:
        patch.setattr(denoising, "estimated", pytest.fail)
        recalled = cli("status")
    Path(".study.db.cache").unlink()
    assert "Estimate, as runs are noisy" in recalled
    assert cli("status") == recalled
