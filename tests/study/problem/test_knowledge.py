"""Bounds and transforms that a problem declares for its outputs."""

import numpy as np
import pytest
import torch

import pyromf as mf
from pyromf.cli.project import Project

KNOWN = {"output_bounds": {"share": (0, 1)}, "transform": {"stress": "log"}}
RUNS = [
    {"x": x, "share": float(np.clip(3 * x - 1, 0, 1)), "stress": float(np.exp(9 * x))}
    for x in np.linspace(0, 1, 8)
]
GRID = [{"x": x} for x in np.linspace(0, 1, 41)]


def problem(direction="min", **known):
    return mf.Problem({"x": (0.0, 1.0)}, dict.fromkeys(["share", "stress"], direction), **known)


def test_a_stored_study_keeps_to_what_its_problem_knows(tmp_path):
    mf.Study(problem(**KNOWN), tmp_path / "s.db", seed=0).add(RUNS)
    study = mf.Study.open(tmp_path / "s.db")
    found = study.predict(GRID)
    assert (found["share_lower"].min(), found["share_upper"].max()) == (0, 1)
    np.testing.assert_allclose(found["stress_mean"], np.exp(9 * found["x"]), rtol=0.05)
    forecast = study.ask().details["chosen"]["predicted"]["share"]
    assert min(forecast) == 0

    change = study.revise(problem(transform=KNOWN["transform"]))
    assert "removed output_bounds of share" in change.reason
    assert study.predict(GRID)["share_lower"].min() < 0


def test_it_is_laid_over_the_settings_of_any_model():
    own = mf.GP(transform="auto", output_bounds={1: (0, None), "share": (-1, 2)})
    model = mf.Study(problem(**KNOWN), model=own).engine.model
    assert model.transform == {"share": "auto", "stress": "log"}
    assert model.output_bounds == {"share": (0, 1), "stress": (0, None)}
    blend = mf.Study(problem("learn", output_bounds=(0, np.inf))).engine.strategy.model
    assert isinstance(blend, mf.Auto)
    assert blend.output_bounds == {"share": (0, None), "stress": (0, None)}
    with pytest.raises(mf.InputError, match="output_bounds, which Model does not take"):
        mf.Study(problem(**KNOWN), model=mf.Model())


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"share": 1.5}, r"output_bounds .* 1\.5 in trial 3"),
        ({"stress": 0}, "log: .* 0 in trial 3"),
    ],
)
def test_a_trial_that_contradicts_it_is_stored_and_named(wrong, message):
    study = mf.Study(problem(**KNOWN), seed=0)
    study.add([run | wrong if k == 3 else run for k, run in enumerate(RUNS)])
    for needs_a_model in (study.ask, study.fit):
        with pytest.raises(mf.InputError, match=message):
            needs_a_model()
    assert len(study.trials) == len(RUNS)
    study.discard(3)
    assert study.ask().state == "pending"


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"output_bounds": {"shore": (0, 1)}}, "Did you mean 'share'"),
        ({"output_bounds": {"share": (1, 0)}}, r"of share: .* Give \(low, high\)"),
        ({"transform": "lg"}, "Did you mean 'log'"),
        ({"transform": torch.distributions.ExpTransform()}, "model=GP"),
    ],
)
def test_bad_knowledge_is_refused(known, message):
    with pytest.raises(mf.InputError, match=message):
        problem(**known)


def test_a_study_file_says_the_same(tmp_path):
    (path := tmp_path / "study.toml").write_text("""
        inputs = { x = [0, 1] }
        objectives = { share = "min", stress = "min" }
        output_bounds = { share = [0, 1], stress = [0, inf] }
        transform = { stress = "log" }
        model = { name = "GP", kernel = "structured", transform = { share = "none" } }
    """)
    model = Project(path).open().engine.model
    assert model.transform == {"share": None, "stress": "log"}
    assert model.output_bounds == {"share": (0, 1), "stress": (0, None)}
    named, built = (mf.GP(kernel=k).parameters() for k in (model.kernel, mf.kernels.Structured()))
    assert named.equals(built)
