"""What the command says of a study: its digits, its other outputs, and its reasons."""

import json
from pathlib import Path

import pytest
from by_hand import rows_of, trials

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
