"""Tables as people save them: the same runs as the clean file, or a message that says why not."""

import csv
import io
import os
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from table_forms import COLUMNS, FORMS, ROWS, workbook

import pyromf as mf
from pyromf.core import limits
from pyromf.core.tables import TableWarning, read_runs, read_table, to_csv
from pyromf.core.tables.cells import readings


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "runs.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    def xy(content, **options):
        runs = read_runs(save(content), inputs="x", outputs="y", **options)
        return np.hstack([runs["x"][0], runs["y"][0]]).tolist()

    return xy


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_runs(save, form):
    data = mf.Data.read(save(FORMS[form]()), **COLUMNS)
    assert data.inputs == tuple(COLUMNS["inputs"])
    assert data.fidelities == tuple(COLUMNS["levels"])
    for level, x, y in zip(data.fidelities, data.xs, data.ys, strict=True):
        assert x.tolist() == [row[:2] for row in ROWS if row[2] == level]
        assert y.tolist() == [row[3] for row in ROWS if row[2] == level]


@pytest.mark.parametrize(
    ("page", "name", "level"),
    [("cp1250", "křídlo", "hrubá síť"), ("cp1251", "угол", "сетка"), ("cp932", "角度", "粗い")],
)
def test_the_code_page_is_the_one_that_has_the_names(save, page, name, level):
    path = save(f"{name};y;m\n1;2;{level}\n".encode(page))
    runs = read_runs(path, inputs=name, outputs="y", fidelity="m", levels=[level])
    assert runs["x"][0].tolist() == [[1.0]]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1.0D-3", 1e-3),
        ("-.25d+02", -25),
        ("0.1234-101", 0.1234e-101),
        ("1,5E-3", 1.5e-3),
        ("\N{MINUS SIGN}2.", -2),
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\N{NO-BREAK SPACE}234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1,234,567", 1234567),
        ("0,125", 0.125),
        ("\N{FULLWIDTH DIGIT FIVE}\N{FULLWIDTH FULL STOP}5", 5.5),
    ],
)
def test_spellings_of_a_number(read, text, value):
    assert read(f"x;y\n1;{text}\n") == [[1, value]]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", ".17e", ".17g"]))
def test_a_float_is_read_exactly_under_either_mark(value, style):
    text = format(value, style)
    assert readings(text)["."] == value
    assert readings(text.replace(".", ",").replace("e", "D"))[","] == value


@pytest.mark.parametrize(
    ("content", "options", "rows"),
    [
        ("x,y\n1.234,2\n", {}, [[1.234, 2]]),
        ("x;y\n1,234;0,5\n", {}, [[1.234, 0.5]]),
        ("x;y\n1.234;0.5\n", {}, [[1.234, 0.5]]),
        ("x;y\n1.234;1\n2.500,5;2\n", {}, [[1234, 1], [2500.5, 2]]),
        ("x;y\n1.234;2\n", {"decimal": ","}, [[1234, 2]]),
        ('x,y\n"1,234",2\n', {"decimal": "."}, [[1234, 2]]),
        ("x,y,note\n1,2,fine\n3,4\n", {}, [[1, 2], [3, 4]]),
        ("X,x,y\n9,1,2\n", {}, [[1, 2]]),
        ("x and y by run\nx,y\n1,2\n", {}, [[1, 2]]),
    ],
)
def test_what_the_file_or_an_option_settles(read, content, options, rows):
    assert read(content, **options) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x;y\n1;1.234\n", "row 2, column 'y': '1.234' could be 1.234 or 1234"),
        ("x;y\n0,5;1.234\n", "row 2, column 'y'.*could be"),
        ('x,y\n0.5,1\n\n"1,234",2\n', "row 4, column 'x'.*could be"),
        ("x,y\n1,2\n3,4 kg\n", "row 3, column 'y': '4 kg' is not a number"),
        ("x,y\n1,12%\n", "not a number"),
        ("x,y\n1,10²\n", "not a number"),
        ("x,y\n1,1_0\n", "not a number"),
        ("x,y\n1,2024-001\n", "not a number"),
        ("x,y\n1,5,2,5\n", "Row 2 has 4 cells"),
        ("x,y,note\n1,5,2,\n3,4,\n", "Row 2 has 4 cells"),
        ("x,y,time\n1,2,60\n3,61\n", "Row 3 has 2 cells"),
        ("x y time\n1 60\n", "Row 2 has 2 cells"),
        ('x,y,note\n1,2,"5 inch\n3,4,a\n5,6,b\n', "Row 2, column 3: an open quote"),
        ("y,x\nx,y\n1,2\n", "Rows 1 and 2"),
        ("x,y,y\n1,2,3\n", "columns 2 and 3"),
        ("Runs\nx,Y [N]\n1,2\n", r"no column 'y'. Did you mean 'Y \[N\]'\? Row 2"),
        ("1,2\n3,4\n", "no header"),
        ("x,y\n", "no rows"),
        ("x,y\n1,\n", "left out 1 of 1"),
        ("\n\n", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not text"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        ("x,y\n1,2".encode("utf-16")[:-1], "not valid utf-16"),
        (workbook([["x", "y"], [1, "=A2*2"]]), "formula has a value only once"),
    ],
    ids=lambda each: repr(each)[:30],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(mf.InputError, match=message):
        read(content)


def test_rows_left_out_are_counted_with_their_reasons(read):
    rows = ["run,x,y", ",mm,N", "a,1,2", "b,2,#DIV/0!", "# rerun", "run,x,y", "c,,3", "Mean,1.5,2"]
    with pytest.warns(TableWarning) as caught:
        assert read("\n".join(rows)) == [[1, 2]]
    (message,) = [str(each.message) for each in caught]
    assert "left out 6 of 7 rows" in message
    for part in ["units (row 2)", "'y' (row 4)", "comment (row 5)", "summary (row 8)"]:
        assert part in message


def test_levels_must_be_ordered_and_others_are_left_out_aloud(save):
    path = save("x,y,m\n1,1,0.0\n2,2,1\n3,3,2\n")
    with pytest.raises(mf.InputError, match=r"\['0.0', '1', '2'\].*levels"):
        read_runs(path, inputs="x", outputs="y", fidelity="m")
    with pytest.warns(TableWarning, match=r"m is '2', not one of the levels \(row 4\)"):
        runs = read_runs(path, inputs="x", outputs="y", fidelity="m", levels=[1, 0])
    assert [x.item() for x in runs["x"]] == [2, 1]


def test_an_output_that_some_runs_lack_and_known_noise(save):
    path = save("x,a,b,sa,sb\n0,1,,0.1,\n1,2,5,0.2,0.3\n")
    data = mf.Data.read(path, inputs="x", outputs=["a", "b"], noise=["sa", "sb"])
    np.testing.assert_array_equal(data.y, [[1, np.nan], [2, 5]])
    assert data.noise[1].tolist() == [0.2, 0.3]


def test_one_column_with_decimal_commas(save):
    assert read_table(save("x\n0,5\n1,25\n"), ["x"]).numbers(["x"]).tolist() == [[0.5], [1.25]]


def test_the_sheet_with_the_columns_is_read_and_two_are_a_question(read):
    book = openpyxl.load_workbook(io.BytesIO(workbook([["Notes"]])))

    def with_sheet(title, y):
        sheet = book.create_sheet(title)
        sheet.append(["x", "y"])
        sheet.append([0, y])
        book.save(content := io.BytesIO())
        return content.getvalue()

    assert read(with_sheet("Old", 0)) == [[0, 0]]
    both = with_sheet("New", 2)
    with pytest.raises(mf.InputError, match="'Old', 'New'"):
        read(both)
    assert read(both, sheet="new") == [[0, 2]]


def test_exported_text_is_no_formula_and_reads_back(save):
    texts = ["=1+1", "+cmd", "-x", "@SUM(A1)", " =2", 'a;=1,"b"\nc', "-5"]
    written = to_csv([["=name", "n"], *([text, -1.5] for text in texts)])
    cells = [row[0] for row in csv.reader(io.StringIO(written))]
    assert [cell for cell in cells if cell.lstrip()[0] in "=+-@"] == ["-5"]
    table = read_table(save(written), ["n"], ["=name"])
    assert table.choices("=name", texts) == texts


def test_limits(save, read, tmp_path):
    huge = save("x,y\n")
    os.truncate(huge, 2**32)
    with pytest.raises(mf.InputError, match="limit of 64 MB"):
        read_runs(huge, inputs="x", outputs="y")
    with zipfile.ZipFile(bomb := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
        file.writestr("xl/sharedStrings.xml", bytes(limits.TABLE_BYTES + 1))
    for content, what in [
        ("x,y\n" + "1,2\n" * (limits.ROWS + 1), "rows"),
        ("x,y" + ",z" * limits.COLUMNS + "\n1,2", "columns"),
        ("x,y\n" + "," * (limits.LINE + 1), "line 2"),
        (bomb.getvalue(), "unpacked"),
    ]:
        with pytest.raises(mf.InputError, match=f"{what}: more than the limit"):
            read(content)
    with pytest.raises(mf.InputError, match="limit"):
        mf.Problem({f"x{i}": (0.0, 1.0) for i in range(limits.INPUTS + 1)}, {"y": "min"})


@pytest.mark.parametrize("units", ["-,deg,N,-", ",deg,N,1", "[-],1/s,kg m,1", ",1,mm,1"])
def test_units_and_a_total_are_left_out_of_past_runs(units, tmp_path):
    path = tmp_path / "past.csv"
    path.write_text(f"fidelity,sweep,lift,drag\n{units}\nfine,1,2,3\nmean,4,5,6\nTotal,5,7,9\n")
    costs = {"mean": 1, "fine": 5}
    study = mf.Study(mf.Problem({"sweep": (0.0, 9.0)}, {"drag": "min"}, {"lift": ">= 0"}, costs))
    with pytest.warns(mf.TableWarning, match=r"units \(row 2\); a summary \(row 5\)"):
        trials = study.add(path)
    assert [(t.fidelity, t.outputs["drag"]) for t in trials] == [("fine", 3), ("mean", 6)]


@pytest.mark.parametrize("row", ["1,abc", "2,deg", "1,4 kg"])
def test_a_slip_in_the_first_run_is_not_taken_for_units(row, tmp_path):
    (tmp_path / "t.csv").write_text(f"x,y\n{row}\n3,4\n")
    with pytest.raises(mf.InputError, match="row 2"):
        mf.Data.read(tmp_path / "t.csv", inputs=["x"], outputs=["y"])


def test_merged_cells_are_filled_down_and_other_columns_can_be_kept(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["mesh", "x", "y", "note"])
    for index, mesh in enumerate(["coarse", *[None] * 4, "fine", None, None, None]):
        book.active.append([mesh, index, 2 * index, "abcdefghi"[index]])
    book.active.merge_cells("A2:A6")
    book.active.merge_cells("A7:A9")
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx", ["x", "y"], ["mesh"], others=True)
    assert table.text("mesh") == ["coarse"] * 5 + ["fine"] * 3 + [""]
    assert table.others == [("note", list("abcdefghi"))]


@pytest.mark.parametrize("label", ["Min", "MAXIMUM", "Std", "st. dev.", "Standard deviation:"])
def test_a_row_of_statistics_is_no_run(label, tmp_path):
    path = tmp_path / "runs.csv"
    path.write_text(f"run,a,b\nr1,1,2\nmaximal,3,4\n{label},2,3.6\n")
    with pytest.warns(mf.TableWarning, match="summary"):
        data = mf.Data.read(path, inputs=["a"], outputs=["b"])
    assert data.y.tolist() == [2, 4]
