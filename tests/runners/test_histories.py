"""A solver's history file: its last row, if that is whole."""

import pytest

import pyromf as mf
from pyromf.runners.job import RunFailed

OPENFOAM = (
    "# Force and moment coefficients\n# dragDir       : (1.00000000e+00 0.00000000e+00 0)\n"
    "# magUInf       : 2.00000000e+01\n#\n# Time        \tCl            \tCd\n"
    "1             \t1.10000000e-01\t9.00000000e-01\n"
    "2             \t1.20000000e-01\t4.20000000e-01\n"
    "30            \t1.30000000e-01\t4.12345678e-01\n"
)


@pytest.fixture
def result(tmp_path):
    def read(content, outputs=("Cd",), name="coefficient.dat", **options):
        (tmp_path / "made").write_text(content)
        files = {"templates": {name: "made"}, "here": tmp_path, "result": name}
        return mf.Command(["true"], outputs, **files, **options)({})

    return read


def test_openfoams_coefficients(result):
    assert result(OPENFOAM, ["Cd", "Cl"]) == {"Cd": 0.412345678, "Cl": 0.13}
    with pytest.raises(RunFailed, match=r"not JSON.*no column 'Cm'"):
        result(OPENFOAM, ["Cm"])


@pytest.mark.parametrize("name", ["coefficient.dat", "history.tsv"])
def test_a_history_that_is_cut_anywhere_gives_a_whole_row_or_fails(result, name):
    last, found = OPENFOAM.rindex("30  "), set()
    for end in range(last, len(OPENFOAM) + 1):
        try:
            found.add(str(result(OPENFOAM[:end], name=name)["Cd"]))
        except RunFailed:
            found.add("nan")
    assert found == {"0.42", "0.412345678", "nan"}


@pytest.mark.parametrize(
    ("content", "outputs"),
    [
        ("Cd = 4.200e-01\nCd = 4.123", {"Cd": r"Cd = (\S+)"}),
        ("4.200e-01\n4.123e-0", ["Cd"]),
        ("step,Cd\n1,0.00012345678901234\n2,9.8765432101234", ["Cd"]),
        ("step,Cd\n1,0.420000\n2,0.41", ["Cd"]),
    ],
)
def test_other_numbers_that_are_cut_short(result, content, outputs):
    with pytest.raises(RunFailed, match="middle of a number"):
        result(content, outputs)


@pytest.mark.parametrize("content", ["Cd\n0.5", "step,Cd\n1,0.75\n2,0.625\n3,0.5", "done\n0.5"])
def test_a_whole_result_needs_no_line_break(result, content):
    assert result(content) == {"Cd": 0.5}


def test_broken_json_is_refused_with_its_line(result):
    with pytest.raises(RunFailed, match=r"not JSON \(line [23]: "):
        result('{\n"Cd": 1,\n}\n', name="result.json")


def test_a_marker_fails_the_run_and_a_standard_error_is_kept(result):
    with pytest.raises(RunFailed, match="Cd is -1, which marks a failed run"):
        result('{"Cd": -1.0}', failed=-1)
    for content in ('{"Cd": 2, "std(Cd)": 0.5}', "Cd std(Cd)\n2 0.5\n"):
        assert result(content, failed=-1) == {"Cd": 2, "std(Cd)": 0.5}
