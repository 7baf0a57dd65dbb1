"""What the fuzzer has found, with one case for each kind."""

import json

import parsers
import pytest

import pyromf as mf


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def changed(document, path, value):
    *parents, key = path
    holder = document = json.loads(document)
    for each in parents:
        holder = holder[each]
    holder[key] = value
    return json.dumps(document).encode()


def test_a_step_too_fine_to_count_is_refused():
    seed = parsers.seeds("study_files")[-1]
    with pytest.raises(mf.InputError, match="too fine"):
        parsers.study_files(seed.replace(b"step = 0.5", b"step = 1e-320"))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["model"], None),
        (["model", "fields"], True),
        (["sites"], []),
        (["count"], []),
        (["count"], float("nan")),
        (["space"], [0, 1]),
    ],
)
def test_a_saved_fit_with_a_part_of_the_wrong_form_is_damaged(path, value):
    with pytest.raises(mf.InputError, match="damaged"):
        parsers.saved_fits(changed(parsers.seeds("saved_fits")[0], path, value))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["settings", 0, 1], "x"),
        (["settings", 0, 1, "inputs", 0], []),
        (["settings", 0, 1, "inputs", 0, 1], {}),
        (["changes", 0, 4], ""),
        (["changes", 0, 3], 99),
        (["trials", 1, 0], 99),
        (["trials", 1, 1], [[]]),
        (["trials", 1, 3], "x"),
        (["trials", 1, 5], {"drag": {}}),
    ],
)
def test_so_is_a_study(path, value):
    with pytest.raises(mf.InputError, match="damaged"):
        parsers.saved_studies(changed(parsers.seeds("saved_studies")[0], path, value))


def test_a_study_with_broken_text_is_not_taken_for_a_full_disk():
    with pytest.raises(mf.InputError, match="damaged"):
        parsers.saved_studies(parsers.study()[0].replace(b'{"sweep":', b'{"sweep"\xff'))
