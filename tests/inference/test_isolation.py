"""A fit leaves the rest of the process alone while it runs, and runs in any mode of torch."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyromf as mf

X = np.linspace(0, 1, 8)
Y = np.sin(5 * X)


def answer(seed):
    model = mf.GP(priors={"amplitude": lambda: dist.Gamma(2.0, 2.0)} if seed % 2 else {})
    post = model.fit(X, Y * (1 + seed), draws=32, seed=seed)
    return np.concatenate([post.predict([0.1 * k]).mean for k in range(10)])


def test_fits_on_threads_give_the_serial_answers():
    with pyro.get_param_store().scope(), ThreadPoolExecutor(4) as pool:
        pyro.param("mine", torch.ones(2))
        found = list(pool.map(answer, range(4)))
        assert list(pyro.get_param_store().keys()) == ["mine"]
    assert torch.get_default_dtype() == torch.float32
    np.testing.assert_array_equal(found, [answer(seed) for seed in range(4)])


def test_another_thread_keeps_its_dtype_and_its_random_numbers_during_a_fit():
    layer, seen = torch.nn.Linear(2, 1), []

    def simulate():
        x = torch.rand(2)
        seen.append((x, layer(x).dtype))

    def amplitude():
        pool.submit(simulate).result()
        return dist.Gamma(2.0, 2.0)

    with torch.random.fork_rng(), ThreadPoolExecutor(1) as pool:
        torch.manual_seed(0)
        post = mf.GP(priors={"amplitude": amplitude}).fit(X, Y, draws=32, seed=1)
        torch.manual_seed(0)
        assert all(x.equal(torch.rand(2)) and dtype == torch.float32 for x, dtype in seen)
    alone = mf.GP(priors={"amplitude": lambda: dist.Gamma(2.0, 2.0)}).fit(X, Y, draws=32, seed=1)
    np.testing.assert_array_equal(post.draws["amplitude"], alone.draws["amplitude"])


class Careless(mf.Model):
    """It names no dtype."""

    def model(self, data):
        spread = (
            torch.tensor([0.1, 0.3]) + torch.arange(2) / 3 + torch.where(data.y[:2] > 0, 1.1, 1.2)
        )
        w = pyro.sample("w", dist.MultivariateNormal(torch.zeros(2), torch.eye(2) * spread))
        noise = pyro.sample("noise", dist.HalfNormal(0.3))
        f = self.predict(data, {"w": w}, data.x, 0)
        pyro.sample("y", dist.Normal(f, noise).to_event(1), obs=data.y)

    def predict(self, data, theta, x, level):
        return (
            torch.cat([torch.ones(len(x), 1), x], 1) @ torch.Tensor([[1, 0], [0, 2]]) @ theta["w"]
        )


@pytest.mark.parametrize(
    "model", [Careless(), mf.AR1(), mf.GP(kernel="power_exponential")], ids=repr
)
def test_a_fit_is_that_under_a_default_of_float64(model):
    usual = model.fit(X, Y, draws=32, seed=0).predict(X)
    torch.set_default_dtype(torch.float64)
    try:
        double = model.fit(X, Y, draws=32, seed=0).predict(X)
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_allclose(usual.mean, double.mean, rtol=1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_fit_needs_no_gradients_from_its_caller(mode):
    def fit():
        prior = dist.LogNormal(torch.tensor(-1.0, dtype=torch.float64), 1.0)
        post = mf.GP(priors={"lengthscale": prior}).fit(torch.tensor(X), Y, draws=32, seed=0)
        return post, post.predict([0.3]).mean, post.gradient([0.3]).mean

    with mode():
        post, mean, slope = fit()
    _, usual, usual_slope = fit()
    np.testing.assert_array_equal(mean, usual)
    np.testing.assert_array_equal([slope, post.gradient([0.3]).mean], [usual_slope] * 2)


def test_a_float32_simulator_on_a_thread_never_fails_during_a_search():
    weights = torch.ones(1, 1)

    def simulator(x):
        return float(sum(torch.tensor([[x["x"] - 0.3]]) @ weights for _ in range(200)).square())

    study = mf.Study(mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}), model=mf.GP(), seed=0)
    with ThreadPoolExecutor(2) as pool:
        study.run(simulator, 8, executor=pool, progress=False)
    assert [trial.state for trial in study.trials] == ["complete"] * 8
