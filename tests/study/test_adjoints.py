"""Gradients in a study: how they are told, stored and searched with."""

import json
import sys

import numpy as np
import pytest

import pyromf as mf
from pyromf.cli import main
from pyromf.report.gradients import gradients as reported

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INPUTS = {"t": mf.Log(0.1, 10), "alloy": ["a", "b"], "w": (0.0, 1.0)}
PROBLEM = mf.Problem(INPUTS, {"mass": "min"}, {"stress": "<= 1"})
VALUES, SLOPES = {"mass": 1.0, "stress": 2.0}, {"mass": {"t": 3.0}, "stress": {"t": 4.0, "w": 5.0}}
NAMED = {"d(mass)/d(t)": 3.0, "d(stress)/d(t)": 4.0, "d(stress)/d(w)": 5.0}
CENTRE = np.array([0.3, 0.6, 0.2, 0.8])


def bowl(x):
    gap = (x - CENTRE) * [1, 2, 3, 4]
    return np.cosh(gap).sum() - 4, np.sinh(gap) * [1, 2, 3, 4]


def search(function, **options):
    return mf.minimize(function, [(0, 1)] * 4, seed=0, progress=False, **{"budget": 10} | options)


@pytest.mark.parametrize(
    ("result", "gradients"),
    [
        (VALUES, SLOPES),
        (VALUES | NAMED, None),
        (VALUES | {"gradients": SLOPES}, None),
        ([1, 2], [[3, np.nan, np.nan], [4, np.nan, 5]]),
        (VALUES | {"D(Mass) / D(T)": 3}, {"stress": [4, np.nan, 5]}),
    ],
)
def test_every_form_is_stored_in_the_users_units_and_comes_back_from_a_table(
    tmp_path, result, gradients
):
    study = mf.Study(PROBLEM, tmp_path / "study.db", seed=0)
    trial = study.tell(study.ask(), result, gradients=gradients)
    assert (trial.gradients, trial.extras) == (SLOPES, {})
    assert mf.Study.open(tmp_path / "study.db").trials[0].gradients == SLOPES
    along_log = np.log(10) * trial.x["t"]
    expected = [[3 * along_log, *[np.nan] * 3], [4 * along_log, np.nan, np.nan, 5]]
    np.testing.assert_allclose(study.engine.history().gradients[0], expected)
    study.to_dataframe().to_csv(tmp_path / "runs.csv")
    assert mf.Study(PROBLEM).add(tmp_path / "runs.csv")[0].gradients == SLOPES


@pytest.mark.parametrize(
    ("result", "gradients", "message"),
    [
        ({}, [1, 2, 3], r"the shape \(3,\)"),
        ({}, {"mass": [1, 2]}, "has 2 slopes"),
        ({}, {"mas": {"t": 1}}, "Unknown output .* Did you mean 'mass'"),
        ({"d(mass)/d(width)": 1}, None, "Unknown input .*'width'"),
        ({"d(mass)/d(alloy)": 1}, None, "'alloy' is a choice"),
        ({}, {"mass": {"t": np.inf}}, "one finite number"),
        ({}, {"mass": {"t": "steep"}}, "real numbers"),
    ],
)
def test_a_bad_gradient_is_left_out_and_the_rest_is_kept(result, gradients, message):
    study = mf.Study(PROBLEM, seed=0)
    with pytest.warns(UserWarning, match=message):
        trial = study.tell(study.ask(), VALUES | {"d(mass)/d(w)": 7} | result, gradients=gradients)
    assert (trial.outputs, trial.gradients) == (VALUES, {"mass": {"w": 7}})


def test_a_table_names_the_columns_that_it_cannot_use():
    run = {"t": 1, "alloy": "a", "w": 0.5, "lift": 1, "d(lift)/d(w)": 1, "d(mass)/d(q)": 1}
    with pytest.warns(mf.TableWarning, match=r"column 'd\(mass\)/d\(q\)' is left out") as said:
        assert mf.Study(PROBLEM).add([run | VALUES | NAMED])[0].gradients == SLOPES
    assert len(said) == 1


def test_a_gradient_is_corrected_or_removed_on_the_record():
    study = mf.Study(PROBLEM, seed=0)
    study.tell(study.ask(), VALUES | NAMED)
    trial = study.correct(0, gradients={"mass": {"t": np.nan}, "stress": {"w": 6}})
    assert trial.gradients == {"stress": {"t": 4, "w": 6}}
    assert "d(stress)/d(w) from 5.0 to 6.0" in str(study.changes[-1])
    with pytest.raises(mf.InputError, match="is a choice"):
        study.correct(0, gradients={"mass": {"alloy": 1}})


def test_a_solver_and_a_sheet_give_them_by_name(tmp_path):
    printed = json.dumps({"y": 1, "d(y)/d(x)": 2, "d(y)/d(z)": "failed"})
    command = [sys.executable, "-c", f"print({printed[1:-1]!r}.join([chr(123), chr(125)]))"]
    patterns = {"y": r'"y": (\d)', "d(y)/d(x)": r'x\)": (\d)', "d(y)/d(z)": r"adjoint (\d)"}
    for outputs in (["y"], patterns):
        assert mf.Command(command, outputs, folder=tmp_path)({"x": 0.5}) == {"y": 1, "d(y)/d(x)": 2}
    text = '[inputs]\nx = [0.0, 1.0]\n[objectives]\ny = "min"\n[monotone]\ny = {x = "increasing"}\n'
    (path := tmp_path / "study.toml").write_text(text)
    assert not main(["ask", str(path)])
    for sheet, slopes in [("id,y\n0,1\n", {}), ("id,y,d(y)/d(x)\n0,1,2\n", {"y": {"x": 2}})]:
        (tmp_path / "results.csv").write_text(sheet)
        assert not main(["tell", str(path), str(tmp_path / "results.csv")])
        assert (study := mf.Study.open(tmp_path / "study.db")).trials[0].gradients == slopes
    assert study.problem.knowledge == {"monotone": {"y": {"x": "increasing"}}}


def test_a_search_with_gradients_converges_in_a_few_runs():
    result = search(bowl, jac=True)
    assert result.fun < 1e-4
    np.testing.assert_allclose(result.study.fit(method="map").gradient([CENTRE]).mean, 0, atol=0.02)


def test_the_gradients_of_a_constraint_find_its_limit():
    def values(x):
        return x @ x, 1 - x @ CENTRE

    result = search(values, jac=lambda x: [2 * x, -CENTRE], constraints=1, budget=8)
    assert result.fun == pytest.approx(1 / (CENTRE @ CENTRE), rel=2e-3)


def test_a_source_in_other_units_gives_its_gradients_to_the_target():
    def cheap(x):
        value, gradient = bowl(x)
        return 7 - 100 * value, -100 * gradient

    result = search([cheap, lambda x: bowl(x)[0]], jac=[True, False], costs=[0.4, 1], budget=9)
    assert result.fun < 1e-2


def test_a_search_names_wrong_gradients_and_goes_on_without_them():
    with pytest.warns(mf.InferenceWarning, match="the wrong sign"):
        result = search(lambda x: (bowl(x)[0], -bowl(x)[1]), jac=True, budget=12)
    with pytest.warns(mf.InferenceWarning):
        assert not result.study.engine.history().has_gradients
    counts, (doubt,), (picture,) = reported(result.study)
    assert (counts, "the wrong sign" in doubt, bool(picture.source)) == ({"f": 12}, True, True)


def test_a_model_that_cannot_use_them_says_so_and_they_stay_stored():
    with pytest.warns(mf.InferenceWarning, match="matern12 has no derivative.*stored"):
        result = search(bowl, jac=True, model=mf.GP(kernel="matern12"), budget=4)
    assert all(trial.gradients for trial in result.study.trials)
