"""Typed settings, warm starts of the samplers, and what mixing is judged on."""

import copy
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyromf as mf
from pyromf.core.handlers import isolated
from pyromf.inference import infer
from pyromf.inference.density import Density
from pyromf.inference.diagnostics import diagnose, smooth_weights
from pyromf.inference.result import Inference, checks_of
from pyromf.posterior import fitted

X = np.linspace(0, 1, 7)
Y = np.sin(5 * X)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: mf.NUTS(steps=5), "steps is a setting of SVI, not of NUTS"),
        (lambda: mf.HMC(max_tree_depth=5), "max_tree_depth is a setting of NUTS"),
        (lambda: mf.NUTS(target_acept=0.9), "Did you mean 'target_accept'"),
        (lambda: mf.NUTS(target_accept=95), "target_accept must be a number between 0 and 1"),
        (lambda: mf.SVI(100), "by name"),
        (lambda: mf.SVI(draws=0), "draws"),
        (lambda: mf.SVI(guide=3), "guide"),
        (lambda: mf.HMC(dense_mass="yes"), "dense_mass"),
        (lambda: mf.GP().fit(X, Y, method=mf.MAP(), draws=10), "draws is a setting of"),
        (lambda: mf.GP().fit(X, Y, method=mf.HMC(), guide="low_rank"), "guide is a setting of"),
        (lambda: mf.GP().fit(X, Y, method=mf.SVI(draws=8), draws=9), "draws is given twice"),
        (lambda: mf.GP().fit(X, Y, method=["svi"]), "Unknown method"),
    ],
)
def test_a_bad_setting_is_named(build, message):
    with pytest.raises(mf.InputError, match=message):
        build()


def test_shorthand_and_settings_give_one_fit():
    typed = mf.GP().fit(X, Y, method=mf.SVI(steps=4), draws=8, seed=0)
    short = mf.GP().fit(X, Y, steps=4, draws=8, chains=3, seed=0)
    np.testing.assert_array_equal(typed.draws["noise"], short.draws["noise"])
    assert len(mf.GP().fit(X, Y, method="map", draws=10).draws["noise"]) == 1


def test_settings_are_saved_and_copied(tmp_path):
    settings = mf.NUTS(chains=1, draws=4, warmup=2, target_accept=0.9, max_tree_depth=2)
    with pytest.warns(mf.InferenceWarning):
        post = mf.GP().fit(X, Y, method=settings, seed=0)
    post.save(tmp_path / "fit")
    assert mf.load(tmp_path / "fit").fitted.settings == settings == copy.deepcopy(settings)
    assert copy.deepcopy(post).diagnostics.problems == post.diagnostics.problems


def test_a_higher_acceptance_takes_shorter_steps():
    def step(accept):
        settings = mf.HMC(chains=8, draws=1, warmup=20, target_accept=accept, max_steps=3)
        return fitted.fit(mf.GP(), mf.Data(X, Y), settings, 0).inference.warm_start.step

    assert step(0.98) < 0.7 * step(0.6)


@pytest.mark.parametrize("kind", [mf.HMC, mf.NUTS])
def test_a_sampler_goes_on_from_an_earlier_fit(kind, monkeypatch):
    settings = kind(chains=8 if kind is mf.HMC else 1, draws=16)
    first = fitted.fit(mf.GP(), mf.Data(X[1:], Y[1:]), mf.HMC(chains=8, draws=16, warmup=16), 0)
    monkeypatch.setattr("pyromf.inference.laplace.maximise", None)  # no search for a mode
    second = fitted.fit(mf.GP(), mf.Data(X, Y), settings, 1, first.inference.warm_start)
    before, after = (each.inference.draws["lengthscale"].log() for each in (first, second))
    assert abs(after.median() - before.median()) < 0.5


def test_mixing_is_judged_on_what_the_model_names():
    def program():
        a = pyro.sample("a", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal(a.abs(), 0.1), obs=torch.tensor(3.0))

    with isolated(0):
        density = Density(program, True, identified=lambda draws: {"size": draws["a"].abs()})
        fit = infer(density, mf.HMC(chains=16, draws=60, warmup=20))
    assert diagnose(fit).judged == ["size"]
    assert "judged on size" in repr(diagnose(fit))


def test_a_blend_reports_the_members_that_count():
    heavy = torch.linspace(1e-3, 1, 1000, dtype=torch.float64).log() * -1.5
    parts = {
        "even": Inference({}, 1000, weigh=lambda: 0 * heavy),
        "heavy": Inference({}, 1000, weigh=lambda: heavy),
    }
    found = checks_of(parts, {"even": 0.5, "heavy": 0.5})()
    assert found.pareto_k > 1
    assert found.problems[0].startswith("heavy: ")
    assert not checks_of(parts, {"even": 0.99, "heavy": 0.01})().problems


def test_a_constant_row_of_weights_leaves_the_others_alone():
    rows = torch.randn(3, 400, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        alone = smooth_weights(rows[1:])[1]
    rows[0] = 2.0
    weights, k = smooth_weights(rows)
    np.testing.assert_array_equal(k, [0, *alone])
    assert k.isfinite().all()
    np.testing.assert_allclose(weights[0].exp(), 1 / 400)
