"""Why a trial was chosen; outputs beyond the problem's; and the luck of a noisy best."""

import numpy as np
import pytest

import pyromf as mf
from pyromf.search.strategy import Proposal

LINE = mf.Problem({"x": (0.0, 1.0)}, {"y": "min"})


@pytest.mark.parametrize(("cost", "reason"), [(0.25, "a run would remove"), (0.1, "It checks")])
def test_a_search_says_what_it_predicted_in_each_sources_own_units(cost, reason, tmp_path):
    def fine(x):
        return {"y": np.exp(3 * (x["x"] - 0.4) ** 2), "g": x["x"]}

    def coarse(x):
        return {name: 100 - 20 * value for name, value in fine(x).items()}

    problem = mf.Problem(LINE.inputs, {"y": "min"}, {"g": ">= 0.1"}, {"coarse": cost, "fine": 1})
    study = mf.Study(problem, tmp_path / "s.db", initial=[6, 4], seed=0)
    study.run({"coarse": coarse, "fine": fine}, 8, progress=False)
    found = [mf.Study.open(tmp_path / "s.db").explain(trial.id) for trial in study.trials]
    assert all("initial design" in each.reason and not each.predicted for each in found[:10])
    later = [each for each in found[10:] if each.predicted]
    assert {each.trial.fidelity for each in later} == {"coarse", "fine"}
    for each in later:
        for name, (median, low, high) in each.predicted.items():
            assert low <= median <= high
            assert median == pytest.approx(each.trial.outputs[name], rel=0.1)
    assert any(reason in each.reason for each in later)


def test_an_explanation_sets_what_came_beside_what_was_predicted():
    class Hunch:
        def propose(self, history, levels, rng):
            return Proposal(rng.random(1), 0, "A hunch.", np.array([[2.0, 1.0, 3.0]]))

    study = mf.Study(LINE, strategy=Hunch(), initial=1, seed=0)
    study.add([{"x": 0.5, "y": 0.0}])
    assert "No reason is stored" in str(study.explain(0))
    trial = study.ask()
    assert str(study.explain(trial)).splitlines() == [
        "Trial 1, at fidelity target. A hunch.",
        "y was predicted as 2, with 95% from 1 to 3.",
        "It is pending.",
    ]
    study.tell(trial, 3.5, x={"x": 0.25})
    assert "It came to 3.5, above that interval." in str(study.explain(1))
    assert "it was run at others" in study.explain(1).reason
    assert study.explain(study.retry(1)).reason == "It is a retry of trial 1."
    with pytest.raises(mf.InputError, match="unknown"):
        study.explain(7)


def test_a_study_that_learns_gives_its_reasons():
    study = mf.learn(lambda x: np.sin(3 * x[0]), [(0, 1)], budget=6, initial=5, seed=0).study
    last = study.explain(5)
    assert "No reason" not in last.reason
    ((name, forecast),) = last.predicted.items()
    assert forecast.median == pytest.approx(last.trial.outputs[name], abs=0.1)


@pytest.fixture
def wordy():
    """A solver that also gives a mass, its inputs, a setting, and things that are no numbers."""

    def solver(x):
        others = {"log": "fine", "field": [1, 2], "converged": True, "residual": np.nan, "id": 3}
        return {"mass": np.float32(2) * x["x"], "y": (x["x"] - 0.3) ** 2, "mach": 0.8} | x | others

    return mf.Study(LINE, initial=6, seed=0).run(solver, 6, progress=False)


def test_other_outputs_are_kept_shown_and_fitted(wordy):
    assert (list(wordy.best().outputs), list(wordy.best().extras)) == (["y"], ["mass", "mach"])
    table = wordy.to_dataframe()
    np.testing.assert_allclose(table["mass"], 2 * table["x"], rtol=1e-6)
    post = wordy.fit(outputs=["mass"], method="map")
    assert post.predict({"x": 0.4}).mean == pytest.approx([0.8], abs=0.01)
    assert wordy.add(table) == []
    assert wordy.correct(0, {"y": 1.0, "mass": 5.0}).extras == {"mass": 5, "mach": 0.8}
    assert "mass from" in wordy.changes[-1].note
    with pytest.raises(mf.InputError, match="Did you mean 'mass'"):
        wordy.fit(outputs="mas")


def test_another_output_can_become_a_limit_with_no_new_run(wordy):
    wordy.revise(mf.Problem(LINE.inputs, {"y": "min"}, {"mass": ">= 1"}))
    assert wordy.best().x["x"] == min(t.x["x"] for t in wordy.trials if t.x["x"] > 0.5)
    assert (list(wordy.best().outputs), wordy.best().extras) == (["y", "mass"], {"mach": 0.8})


def test_only_the_chosen_design_is_allowed_for_its_luck():
    study = mf.Study(LINE, seed=0)
    x = np.repeat(np.linspace(0, 1, 6), 4)
    y = 10 + 4 * x + np.tile([-0.6, -0.2, 0.2, 0.6], 6)
    trials = study.add([{"x": a, "y": b} for a, b in zip(x, y, strict=True)])
    skews = [(e.high - e.mean) / (e.mean - e.low) for e in (study.estimate(t)["y"] for t in trials)]
    assert skews == pytest.approx([2.96 / 1.96] * 4 + [1] * 20)
