import json
import os
import pickle
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import safetensors.torch
import torch
from own_model import Waves

import pyromf as mf
from pyromf.posterior import store

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.linspace(0, 1, 6)
Y = np.sin(5 * X)


@pytest.fixture
def path(tmp_path):
    mf.GP().fit(X, Y, draws=16, seed=0).save(tmp_path / "fit.pyromf")
    return tmp_path / "fit.pyromf"


def test_format_1_still_opens():
    expected = json.loads((FIXTURES / "posterior-1.json").read_text())
    post = mf.load(FIXTURES / "posterior-1.pyromf")
    prediction = post.predict(expected["x"], "fine")
    np.testing.assert_allclose(prediction.mean, expected["mean"], rtol=1e-6)
    np.testing.assert_allclose(prediction.std, expected["std"], rtol=1e-4)
    assert float(post.model.priors["rho"].loc) == 2


def test_plain_priors_come_back(tmp_path):
    priors = {"amplitude": dist.Gamma(2.0, 3.0), "lengthscale": np.array([0.3]), "noise": 0.01}
    post = mf.GP(priors=priors).fit(X, Y, seed=0)
    post.save(tmp_path / "fit")
    loaded = mf.load(tmp_path / "fit")
    assert loaded.diagnostics.pareto_k == post.diagnostics.pareto_k
    refit = loaded.model.fit(loaded.data, seed=0)
    np.testing.assert_allclose(refit.draws["amplitude"], post.draws["amplitude"])


def test_default_priors_come_back_under_a_log_and_a_stated_scale(tmp_path):
    post = mf.GP(transform="log").fit(mf.Data(X, np.exp(Y), scale=3.0), draws=16, seed=0)
    post.save(tmp_path / "fit")
    fits = post, mf.load(tmp_path / "fit")
    np.testing.assert_allclose(*(each.to_arviz()["prior"]["amplitude"] for each in fits))
    refits = (each.model.fit(each.data, draws=16, seed=0) for each in fits)
    np.testing.assert_allclose(*(each.draws["amplitude"] for each in refits))


def test_a_prior_function_is_not_needed_to_predict(tmp_path):
    model = mf.GP(priors={"amplitude": lambda: pyro.sample("root", dist.HalfNormal(1.0)) ** 2})
    post = model.fit(X, Y, seed=0)
    post.save(tmp_path / "fit")
    loaded = mf.load(tmp_path / "fit")
    np.testing.assert_array_equal(loaded.predict([0.3]).std, post.predict([0.3]).std)
    with pytest.warns(mf.InferenceWarning, match="The export has no prior"):
        assert "root" in loaded.to_arviz().posterior
    with pytest.raises(mf.InputError, match="model=model"):
        loaded.model.fit(X, Y)


@pytest.mark.parametrize(
    "model", [Waves(), mf.GP(trend=lambda x: pyro.sample("slope", dist.Normal(0.0, 1.0)) * x[:, 0])]
)
def test_code_that_is_needed_is_asked_for(model, tmp_path):
    post = model.fit(X, Y, seed=0)
    post.save(tmp_path / "fit")
    with pytest.raises(mf.InputError, match=r"your own.*model=model"):
        mf.load(tmp_path / "fit")
    with pytest.raises(mf.InputError, match="holds a fit of"):
        mf.load(tmp_path / "fit", mf.AR1())
    assert mf.load(tmp_path / "fit", model).predict([0.3]).mean == post.predict([0.3]).mean


def test_a_model_built_otherwise_is_refused(path):
    with pytest.raises(mf.InputError, match="kernel"):
        mf.load(path, mf.GP(kernel="matern12"))


def test_a_truncated_file_says_so(path):
    content = path.read_bytes()
    for size in (0, 5, 20, 300, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(mf.InputError, match="truncated"):
            mf.load(path)


def test_a_damaged_file_says_so(path):
    content = path.read_bytes()
    path.write_bytes(content[:-3] + bytes([content[-3] ^ 1]) + content[-2:])
    with pytest.raises(mf.InputError, match="damaged"):
        mf.load(path)


@pytest.mark.parametrize(
    "content",
    [
        b"x,y\n1,2\n3,4\n",
        b"x,y\n",
        pickle.dumps([1] * 20),
        safetensors.torch.save({"a": torch.ones(1)}),
    ],
)
def test_a_foreign_file_says_so(path, content):
    path.write_bytes(content)
    with pytest.raises(mf.InputError, match="not a pyromf posterior"):
        mf.load(path)


def test_a_newer_file_says_so(path, monkeypatch):
    post = mf.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(store, "VERSION", store.VERSION + 1)
        post.save(path)
    with pytest.raises(mf.InputError, match="newer pyromf"):
        mf.load(path)


def test_a_save_never_replaces_a_pipe_or_device(path):
    os.mkfifo(pipe := path.with_name("pipe"))
    with pytest.raises(mf.InputError, match="Cannot write"):
        mf.load(path).save(pipe)
    assert pipe.is_fifo()


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        mf.GP().fit(X, -Y, method="map").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]
