"""Auto: what it chooses, what it says, and that its blend is the weighted mixture."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro.infer.autoguide import AutoNormal
from scipy.stats import multivariate_normal

import pyromf as mf
from pyromf import problems
from pyromf.core.handlers import isolated
from pyromf.inference.result import scoped
from pyromf.models.auto.blend import allot
from pyromf.models.auto.candidates import candidates
from pyromf.models.evidence import by_laplace

GRID = np.linspace(0, 1, 41)[:, None]
QUIET = {"verbose": False, "draws": 128, "seed": 0}


def runs(functions, sizes):
    xs = [mf.designs.latin_hypercube(n, 1, seed=n) for n in sizes]
    return xs, [f(x) for f, x in zip(functions, xs, strict=True)]


def weights(post):
    return {name[:-7]: each[0] for name, each in post.draws.items() if name.endswith(".weight")}


def wave(x):
    return np.sin(7 * x[:, 0])


@pytest.fixture(scope="module")
def linear():
    return mf.fit(*runs([wave, lambda x: 1.2 * wave(x) + x[:, 0]], (12, 5)), **QUIET)


def test_a_nonlinear_link_is_chosen_and_explained(capsys):
    post = mf.fit(*runs(problems.sinusoid.functions, (50, 14)), draws=128, seed=0)
    assert weights(post)["MFDGP"] > 0.9
    said = capsys.readouterr().out
    assert "MFDGP: a link that may be nonlinear" in said
    assert "14 costly runs" in said


def test_a_linear_link_is_used(linear):
    assert weights(linear)["GP"] < 0.05
    assert sum(weights(linear).values()) == pytest.approx(1)


def test_a_useless_cheap_source_is_ignored(capsys):
    xs, ys = runs([lambda x: np.sin(40 * x[:, 0]), wave], (30, 8))
    post, alone = mf.fit(xs, ys, **QUIET), mf.GP().fit(xs[1], ys[1], seed=0)
    assert not capsys.readouterr().out
    assert max(weights(post), key=weights(post).get) == "GP"
    errors = [np.abs(each.predict(GRID).mean - wave(GRID)).mean() for each in (post, alone)]
    assert errors[0] < 2 * errors[1]
    assert np.abs(post.predict(xs[0], fidelity=0).mean - ys[0]).max() < 0.05


def test_a_skewed_output_gets_a_transform_and_says_so(capsys):
    def steep(x):
        return 1 / ((0.1 + x[:, 0]) ** 3 * (0.2 + x[:, 1]))

    x, new = mf.designs.latin_hypercube(20, 2, seed=0), mf.designs.sobol(256, 2, seed=1)
    prediction = mf.fit(x, steep(x), draws=128, seed=0).predict(new)
    lower, upper = prediction.interval()
    assert "It models log(y)" in capsys.readouterr().out
    assert np.median(np.abs(prediction.mean / steep(new) - 1)) < 0.05
    assert lower.min() > 0
    assert np.mean((lower < steep(new)) & (steep(new) < upper)) > 0.85
    fixed = mf.fit(x, steep(x), priors={"noise": 0.5}, **QUIET)  # that is in the units of y
    np.testing.assert_allclose(fixed.predict(new).noise_std, 0.5)


def test_cheap_runs_tell_how_noisy_three_costly_ones_are():
    rng = np.random.default_rng(0)
    xs = [rng.random((n, 3)) for n in (50, 3, 500)]
    ys = [np.abs(x[:, 0] - 0.5) + x[:, 1] + 0.15 * rng.standard_normal(len(x)) for x in xs]
    post = mf.fit(xs[:2], ys[:2], **QUIET)
    lower, upper = post.predict(xs[2]).interval(noise=True)
    assert 0.9 < np.mean((lower < ys[2]) & (ys[2] < upper)) < 0.998
    assert np.mean((post.predict(xs[2]).mean - ys[2]) ** 2) < 0.45 * ys[2].var()


def test_the_diagnostics_are_those_of_the_models_that_count(linear):
    assert linear.diagnostics.pareto_k is not None


def test_a_cliff_gets_a_deep_model():
    assert weights(mf.fit(*runs(problems.step.functions, [20]), **QUIET))["DGP"] > 0.9


def test_the_prediction_is_the_weighted_mixture(linear):
    x, draws = torch.as_tensor(GRID), linear.fitted.inference.take(linear.fitted.components)
    blend = linear.fitted.conditional.mixture(x, [1])
    for number, (name, candidate) in enumerate(candidates(linear.data).items()):
        own = draws["_choice"] == number
        assert abs(own.sum() - len(own) * weights(linear).get(name, 0)) < 1
        if own.any():
            theta = {site: each[own] for site, each in scoped(draws, name).items()}
            alone = candidate.model.condition(linear.data, theta).mixture(x, [1])
            np.testing.assert_allclose(blend.means[own], alone.means)
            np.testing.assert_allclose(blend.stds[own], alone.stds)


def test_the_held_out_score_is_exact_for_fixed_parameters():
    x, y = (each[0] for each in runs([wave], [6]))
    fixed = {"lengthscale": 0.3, "amplitude": 1.0, "noise": 0.1}
    post = mf.fit(x, y, priors=fixed | {"Matern.noise": 0.5}, **QUIET)
    assert post.draws["Matern.noise"][0] == 0.5
    r = np.abs(x - x.T) / 0.3
    matern = (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r)
    smooth, rough = (
        multivariate_normal(None, k + y.var(ddof=1) + noise**2 * np.eye(6)).logpdf(y - y.mean())
        for k, noise in [(np.exp(-(r**2) / 2), 0.1), (matern, 0.5)]
    )
    assert post.draws["Matern.held_out"] - post.draws["GP.held_out"] == pytest.approx(
        rough - smooth
    )
    odds = weights(post)["Matern"] / weights(post)["GP"]
    assert odds == pytest.approx(np.exp((rough - smooth) / 2) / 2)


def test_each_output_gets_its_own_choice(capsys):
    x = mf.designs.latin_hypercube(8, 1, seed=0)
    post = mf.fit(x, np.column_stack([wave(x), np.abs(x - 0.4)]), draws=32, seed=0)
    assert post.draws["y0.GP.weight"][0] > post.draws["y1.GP.weight"][0]
    assert capsys.readouterr().out.count("Auto chose") == 2
    assert post.predict(GRID).mean.shape == (len(GRID), 2)


def test_a_model_that_fails_is_left_out(monkeypatch):
    def fail(*_):
        raise mf.FitError("diverged")

    monkeypatch.setattr(mf.DGP, "infer", fail)
    post = mf.fit(*runs([wave], [12]), **QUIET)
    assert set(weights(post)) == {"GP", "Matern", "Rough"}
    monkeypatch.setattr(mf.GP, "infer", fail)
    with pytest.raises(mf.FitError, match="diverged"):
        mf.fit(*runs([wave], [12]))


def test_a_guide_that_is_already_built_is_refused():
    model = mf.Auto()
    with pytest.raises(mf.InputError, match="guide's class"):
        model.fit(GRID, GRID, guide=AutoNormal(model.model))


def test_thousands_of_cheap_runs_leave_the_models_that_can_take_them():
    x = [np.linspace(0, 1, n) for n in (5000, 30)]
    assert {name.partition(".")[0] for name in mf.Auto().parameters(x, x).index} == {
        "GP",
        "AR1",
        "Rough",
        "Rougher",
        "Trend",
        "Shifted",
    }


def test_fit_takes_the_settings_of_auto_and_any_of_svi():
    x = np.linspace(0, 1, 12)
    method = mf.SVI(correct=True, steps=5, draws=32)
    post = mf.fit(x, np.exp(8 * x), transform=None, method=method, verbose=False, seed=0)
    assert post.transforms == {"y": None}
    assert "DGP.weight" in post.draws


def test_a_prior_that_no_model_has_is_refused():
    with pytest.raises(mf.InputError, match=r"Unknown prior name 'GP\.rho'"):
        mf.fit(*runs([wave, wave], (5, 3)), priors={"GP.rho": 1.0})


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-8, 8), min_size=1, max_size=3), st.integers(1, 64))
def test_every_prefix_of_the_draws_follows_the_weights(logits, count):
    shares = torch.tensor(logits).double().softmax(0)
    counts = allot(shares, 64)[:count].bincount(minlength=len(shares))
    assert (counts - count * shares).abs().max() < 1


def test_two_close_costly_runs_leave_an_honest_band():
    cheap, costly = problems.forrester.functions
    xs = [np.linspace(0, 1, 30)[:, None], np.array([[0.8], [0.85]])]
    post = mf.fit(xs, [cheap(xs[0]), costly(xs[1])], draws=64, verbose=False, seed=0)
    lower, upper = post.predict(GRID).interval()
    assert np.mean((lower <= costly(GRID)) & (costly(GRID) <= upper)) > 0.7


def decades(n, seed):
    unit = mf.designs.latin_hypercube(n, 2, seed=seed)
    return np.column_stack([10 ** (3 * unit[:, 0] - 2), 1 + unit[:, 1]])


def test_an_input_that_spans_decades_gets_a_log_which_is_saved(capsys, tmp_path):
    def f(x):
        return np.sin(np.log(x[:, 0])) + x[:, 1]

    xs, new = [decades(50, 0), decades(6, 1)], decades(100, 2)
    data = mf.Data(xs, [f(xs[0]), 1.2 * f(xs[1])], inputs=["load", "span"])
    post = mf.fit(data, draws=64, seed=0)
    assert post.model.log_inputs == ("load",)
    assert "It sees the log of load." in capsys.readouterr().out
    mean = post.predict(new).mean
    assert np.abs(mean - 1.2 * f(new)).max() < 0.05
    slope = post.gradient([[1.0, 1.5]]).mean
    np.testing.assert_allclose(slope, [[1.2, 1.2]], rtol=0.05)
    assert np.isfinite(post.predict([[0.0, 1.5]]).mean).all()
    post.save(tmp_path / "fit")
    np.testing.assert_allclose(mf.load(tmp_path / "fit").predict(new).mean, mean)


def test_a_log_is_taken_only_where_it_helps_and_may_be():
    x = decades(20, 0)
    assert mf.Auto().prepare_for(mf.Data(x, x[:, 0] + x[:, 1])).log_inputs == "auto"
    data = mf.Data(x, np.sin(np.log(x[:, 0])))
    assert mf.Auto().prepare_for(data).log_inputs == ("x0",)
    assert mf.Auto(priors={"lengthscale": 1.0}).prepare_for(data).log_inputs == "auto"
    with pytest.raises(mf.InputError, match="so it has no log"):
        mf.Auto(log_inputs=[0]).fit(x - 1, x[:, 1])


def test_a_displaced_source_is_found():
    xs, ys = runs([lambda x: wave(x - 0.06) ** 3, lambda x: wave(x) ** 3], (50, 6))
    post = mf.fit(xs, ys, **QUIET)
    assert weights(post)["Shifted"] > 0.9
    assert post.draws["Shifted.shift"].mean() == pytest.approx(0.06, abs=0.005)


def test_hopeless_candidates_are_not_fitted(monkeypatch):
    monkeypatch.setattr(mf.MFDGP, "infer", None)
    rng = np.random.default_rng(0)
    xs = [rng.random((n, 2)) for n in (70, 20)]
    post = mf.fit(xs, [np.abs(x - 0.5).sum(1) + rng.normal(0, 0.1, len(x)) for x in xs], **QUIET)
    assert weights(post)["MFDGP"] == weights(post)["GP"] == 0
    assert np.ptp(post.draws["GP.noise"], axis=0).max() == 0  # its mode alone


def test_the_first_look_is_near_the_evidence_by_importance_sampling():
    x = np.linspace(0, 1, 40)
    data = mf.Data(x, np.sin(7 * x) + np.random.default_rng(0).normal(0, 0.1, 40))
    with isolated(0):
        density, look = mf.GP()._density(data), mf.GP()._estimate(data, None)
        general = by_laplace(density, look.starts)
        peak = torch.from_numpy(look.starts[0].within(density.shapes))
        proposal = torch.distributions.Normal(peak, 0.4)
        z = proposal.sample((4000,))
        exact = (density.values(z) - proposal.log_prob(z).sum(1)).logsumexp(0) - np.log(4000)
    assert [look.evidence, general.evidence] == pytest.approx([float(exact)] * 2, abs=0.6)
