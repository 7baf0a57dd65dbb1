"""An output that is known to rise or to fall with some inputs."""

import numpy as np
import pytest
import torch
from scipy import stats

import pyromf as mf
from pyromf.core.handlers import isolated
from pyromf.gp.monotone import Constrained

pytestmark = pytest.mark.filterwarnings("error::pyromf.InferenceWarning")
QUICK = {"draws": 16, "steps": 4, "seed": 0}
RISES = {0: "increasing"}
X, LINE = np.array([0.0, 0.1, 0.3, 0.42, 0.6, 0.8, 1.0]), np.linspace(0, 1, 101)
STEP = np.tanh(12 * (X - 0.4))


def test_the_chance_of_the_signs_and_what_they_imply_are_those_of_rejection_sampling():
    fixed = {"lengthscale": 0.7, "amplitude": 1.0, "noise": 0.05}
    model = mf.GP(monotone={"x0": "increasing", "x1": "decreasing"}, priors=fixed)
    data = mf.Data([[0.0, 0.2], [1.0, 0.0], [0.4, 1.0]], [0.0, 0.5, -0.1])
    with isolated(0):
        process = model._sloped(data, model.sample_parameters(data))
        both = Constrained(process, data, model._signs(data, True))
    mean, covariance = (each.numpy() for each in both.slopes)
    draws = stats.multivariate_normal(mean, covariance).rvs(100_000, random_state=0)
    kept = draws[(draws > 0).all(1)]
    assert float(both.log_chance()) == pytest.approx(np.log(len(kept) / len(draws)), abs=0.04)
    joint, y = both.joint()
    weights = torch.linalg.solve(joint.covariance_matrix, y - joint.loc)
    given = joint.loc[3:] + both._covariance[3:] @ weights
    np.testing.assert_allclose(given, kept.mean(0), rtol=0.04)


def test_the_density_has_its_gradient():
    with isolated(0):
        density = mf.GP(monotone=RISES)._density(mf.Data(X, STEP + 0.1 * (X == 0.1)))
        z, steps = torch.tensor([[-0.8, 0.2, 1.5]]), 1e-4 * torch.eye(3)
        differences = (density.values(z + steps) - density.values(z - steps)) / 2e-4
        torch.testing.assert_close(density.gradients(z)[1][0], differences, rtol=0.02, atol=0.02)


def test_a_step_no_longer_rings_and_is_saved_so(tmp_path):
    free = mf.GP().fit(X, STEP, **QUICK)
    told = mf.fit(X, STEP, monotone=RISES, transform=None, verbose=False, **QUICK)
    assert np.diff(free.predict(LINE).mean).min() < -0.005
    mean = told.predict(LINE).mean
    assert np.diff(mean).min() > -0.0005
    assert np.abs(mean - np.tanh(12 * (LINE - 0.4))).max() < 0.15
    told.save(tmp_path / "fit")
    np.testing.assert_array_equal(mf.load(tmp_path / "fit").predict(LINE).mean, mean)


def test_each_output_has_its_own_directions_at_the_target():
    x = [LINE[::20], X[1::2]]
    y = [np.c_[np.cos(9 * x[0]), np.cos(9 * x[0])], np.c_[-(x[1] ** 3), np.cos(9 * x[1])]]
    told = {"y0": {"x0": "decreasing"}}
    post = mf.AR1(monotone=told).fit(x, y, method="map", seed=0)
    slopes = post.gradient(LINE).mean[..., 0]
    assert slopes[:, 0].max() < 0.01 < 1 < slopes[:, 1].max()


def test_runs_that_contradict_it_are_named_unless_their_noise_allows_it():
    y = X - 0.3 * (X == 0.6)
    with pytest.warns(mf.InferenceWarning, match=r"0.3 in row 4 .* is below 0.42 in row 3"):
        post = mf.GP(monotone=RISES).fit(X, y, **QUICK)
    assert np.diff(post.predict(LINE).mean).min() > 0
    mf.GP(monotone=RISES).fit(X, y, noise=0.1, method="map", seed=0)


def test_a_wrong_direction_is_named_where_no_two_runs_can_be_compared():
    x, model = np.random.default_rng(0).random((14, 3)), mf.GP(monotone={2: "decreasing"})
    with pytest.warns(
        mf.InferenceWarning, match="rises with 'x2' at row|no monotone fit comes near row"
    ):
        model.fit(x, x.sum(1), **QUICK)
    with pytest.warns(mf.InferenceWarning, match="it rises with 'x2' at row 0"):
        model.fit(x[:3], x[:3].sum(1), gradients=np.ones((3, 3)), method="map", seed=0)


@pytest.mark.parametrize(
    ("kind", "given", "message"),
    [
        (mf.GP, {"x0": "rising"}, "Unknown direction of 'x0'"),
        (mf.GP, "increasing", "Give a dict by input"),
        (mf.AR1, {"load": "increasing"}, "Unknown input in monotone, 'load'"),
        (mf.Auto, {"drag": RISES}, "Unknown output in monotone, 'drag'"),
        (mf.NDK, RISES, "NDK does not take monotone"),
    ],
)
def test_bad_directions_are_named(kind, given, message):
    with pytest.raises(mf.InputError, match=message):
        kind(monotone=given).fit(X, STEP)


def test_a_problem_stores_it_tells_its_model_and_names_trials(tmp_path):
    inputs, told = {"t": mf.Log(0.1, 10), "alloy": ["a", "b"]}, {"mass": {"t": "increasing"}}
    mf.Study(mf.Problem(inputs, {"mass": "min"}, monotone=told), tmp_path / "study.db")
    study = mf.Study.open(tmp_path / "study.db", initial=2)
    runs = [(0.1, "a", 1.0), (1.0, "a", 3.0), (2.0, "b", 1.5), (10.0, "a", 2.9)]
    study.add([dict(zip([*inputs, "mass"], run, strict=True)) for run in runs])
    assert study.engine.model.monotone == told
    with pytest.warns(mf.InferenceWarning, match="2.9 in trial 3 is below 3 in trial 1"):
        assert study.ask().x["t"] < 1
    with pytest.raises(mf.InputError, match="'alloy' is a choice"):
        mf.Problem(inputs, {"mass": "min"}, monotone={"alloy": "increasing"})
