"""The limit of a grid study, from the command line."""

import json
from pathlib import Path

import pytest

TABLE = """mesh,h,drag,lift
coarse,0.4,3.8,1.0
fine,0.1,3.05,0.9
medium,0.2,3.2,1.2
finest,0.05,3.0125,1.1
"""


def test_each_column_of_numbers_gets_its_limit_beside_gci(cli):
    Path("grids.csv").write_text(TABLE)
    drag, lift = cli("extrapolate grids.csv --size h").split("lift, from 4 grids")
    assert "The finest gives 3.0125" in drag
    assert "GCI:   3, with a band of 2.9969 to 3.0281" in drag
    assert "observed order 2.00" in drag
    assert "asymptotic" not in drag
    assert "not yet asymptotic: the value does not move one way" in lift
    assert Path("grids-extrapolated.png").read_bytes().startswith(b"\x89PNG")


def test_counts_of_cells_become_sizes(cli):
    Path("g.csv").write_text("cells;y\n25;3,8\n100;3,2\n400;3,05\n1600;3,0125\n")
    text = cli("extrapolate g.csv --size cells --dimensions 2 --json --out g.svg")
    found = json.loads(text.removesuffix("Wrote g.svg\n"))["y"]
    assert found["interval"][0] < 3 < found["interval"][1] < 3.0125
    assert found["order"] == pytest.approx(2, abs=0.05)
    assert found["not_asymptotic"] is None


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        ("h,y\n2,1\n1,2\n", "", "2 different sizes"),
        ("h,y\n2,1\n1,2\n0,3\n", "", "row 4"),
        ("h,y\n3,1\n2,2\n1,3\n2,4\n", "", "one grid study at a time"),
        ("h,name\n3,a\n2,b\n1,c\n", "", "a column of results"),
        ("h,y,z\n3,1,(2)\n2,2,(3)\n1,3,(4)\n", "", "column 'z'"),
        ("```\nh,y\n2,1\n1,2\n```\n", "", "2 different sizes"),
        (TABLE, "--output dragg", "Did you mean 'drag'"),
        (TABLE, "--out plot.doc", ".png"),
    ],
)
def test_a_table_that_is_no_grid_study_is_refused(cli, table, flags, message):
    Path("g.csv").write_text(table)
    assert message in cli(f"extrapolate g.csv --size h {flags}", 1)
    assert [each.name for each in Path().iterdir()] == ["g.csv"]
