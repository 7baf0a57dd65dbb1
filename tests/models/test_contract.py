"""What every model owes its users, and the engine."""

import dataclasses
import random
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from own_model import Waves
from pyro import poutine

import pyromf as mf
from pyromf.core.handlers import isolated
from pyromf.models import BUILT_IN

NAMES = [*BUILT_IN, "Waves", "search", "shift"]


def costly(x):
    return np.sin(3 * x[:, 0]) + x[:, 1] ** 2


def cheap(x):
    return 0.7 * costly(x) + 0.3 * x[:, 0] - 1


def build(name):
    if name == "Waves":
        return Waves()
    if name == "Richardson":
        return mf.Richardson(size=0)
    if name == "shift":
        return mf.AR1(shift=True)
    if name == "search":
        return mf.AR1(kernel=mf.kernels.Structured())
    return mf.MFDGPEM(mappings=[lambda x: x]) if name == "MFDGPEM" else getattr(mf, name)()


def runs(model):
    """Small data that suits the model: MODGP is for several outputs."""
    xs = [mf.designs.latin_hypercube(n, 2, seed=n) for n in (14, 8)]
    ys = [cheap(xs[0]), costly(xs[1])]
    if type(model).__name__ == "MODGP":
        return xs[:1], [np.column_stack([costly(xs[0]), cheap(xs[0])])]
    return (xs, ys) if model.capabilities.multi_fidelity else (xs[:1], [costly(xs[0])])


def first(values):
    return values if values.ndim == 1 else values[:, 0]


def global_state():
    return (
        torch.get_rng_state().tolist(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        random.getstate(),
        {name: value.tolist() for name, value in pyro.get_param_store().items()},
        torch.get_default_dtype(),
        torch.get_num_threads(),
        pyro.distributions.is_validation_enabled(),
        torch.distributions.Distribution._validate_args,
    )


X = mf.designs.sobol(32, 2, seed=1)


@pytest.fixture(scope="module", params=NAMES)
def post(request):
    model = build(request.param)
    return model.fit(*runs(model), seed=0)


@pytest.fixture(autouse=True)
def _own_store():
    with pyro.get_param_store().scope():
        yield


def test_predicts_the_truth_with_honest_intervals(post):
    prediction = post.predict(X)
    error = first(prediction.mean) - costly(X)
    assert np.sqrt(np.mean(error**2)) < 0.45 * costly(X).std()
    lower, upper = prediction.interval(0.99, noise=True)
    assert np.mean((first(lower) < costly(X)) & (costly(X) < first(upper))) > 0.75
    assert prediction.mean.shape == prediction.std.shape == prediction.noise_std.shape
    assert prediction.mean.dtype == np.float64
    assert np.isfinite(prediction.log_prob(prediction.mean)).all()


def test_samples_agree_with_the_prediction(post):
    prediction, samples = post.predict(X[:6]), post.sample(X[:6], 4096, seed=0)
    assert samples.shape == (4096, *prediction.mean.shape)
    assert (np.abs(samples.mean(0) - prediction.mean) < 0.35 * prediction.std).all()
    np.testing.assert_allclose(samples.std(0), prediction.std, rtol=0.35)
    np.testing.assert_array_equal(samples, post.sample(X[:6], 4096, seed=0))


def test_a_prediction_does_not_depend_on_the_other_points(post):
    together, alone = post.predict(X), post.predict(X[5:6])
    assert (np.abs(alone.mean - together.mean[5:6]) < 1e-4 * alone.std).all()


def test_the_mixture_is_differentiable(post):
    x = torch.as_tensor(X[:3]).requires_grad_()
    levels = list(range(len(post.data.fidelities)))

    def total(points):
        mixture = post.fitted.conditional.mixture(points, levels)
        return (mixture.mean + mixture.std).sum()

    (slope,) = torch.autograd.grad(total(x), x)
    step = 1e-4 * torch.tensor([0.6, 0.8], dtype=torch.float64)
    with torch.no_grad():
        change = (total(x + step) - total(x - step)) / 2
    assert float((slope * step).sum()) == pytest.approx(float(change), rel=0.01, abs=1e-7)


def test_a_fit_is_repeatable_and_leaves_global_state_alone(post):
    pyro.param("users_own", torch.ones(2))
    before = global_state()
    with torch.inference_mode():
        again = post.model.fit(*runs(post.model), seed=0)
    again.sample(X, 2), again.loo(refit=False)
    np.testing.assert_array_equal(again.predict(X).mean, post.predict(X).mean)
    assert global_state() == before


def test_results_follow_the_units(post):
    xs, ys = runs(post.model)
    stretch = np.array([1e-3, 1e9])
    other = post.model.fit([x * stretch for x in xs], [1e-9 * (y + 1e3) for y in ys], seed=0)
    plain, scaled = post.predict(X), other.predict(X * stretch)
    assert (np.abs(scaled.mean * 1e9 - 1e3 - plain.mean) < 0.05 * plain.std).all()
    np.testing.assert_allclose(scaled.std * 1e9, plain.std, rtol=0.05)


def test_awkward_runs_fit(post):
    """A constant input, a repeat with another y, and a constant y at the cheapest fidelity."""
    xs, ys = runs(post.model)
    xs = [np.column_stack([np.append(x[:, 0], x[0, 0]), np.full(len(x) + 1, 7.0)]) for x in xs]
    ys = [np.concatenate([y, y[:1] + 0.1]) for y in ys]
    ys[0] = np.full_like(ys[0], 3.0)
    fit = post.model.fit(xs, ys, seed=0)
    assert np.isfinite(fit.predict(xs[-1]).std).all()
    np.testing.assert_allclose(fit.predict(xs[0], fidelity=0).mean, 3.0, atol=0.3)


@pytest.mark.parametrize("name", ["AR1", "LMC", "LGMF", "NARGP", "MFDGP"])
def test_each_fidelity_learns_its_own_noise(name):
    rng, xs = np.random.default_rng(0), [np.linspace(0, 1, n)[:, None] for n in (60, 25)]
    sources = zip(mf.problems.forrester.functions, xs, [1, 1e-3], strict=True)
    post = build(name).fit(xs, [rng.normal(f(x), std) for f, x, std in sources], seed=0)
    if name == "LGMF":
        noise, most = [np.median(post.draws[f"{level}.noise"]) for level in (0, 1)], 0.05
    else:
        noise, most = np.median(post.draws["noise"], 0), 3e-3
    assert 0.7 < noise[0] < 1.4
    assert 0.7 < np.median(post.predict(xs[1], 0).noise_std) < 1.4
    assert 3e-4 < noise[1] < most


def test_model_and_guide_run_under_stock_pyro(post):
    model, data = post.model, mf.Data(*runs(post.model))
    svi = pyro.infer.SVI(
        model.model, model.guide, pyro.optim.Adam({"lr": 1e-3}), pyro.infer.Trace_ELBO()
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert np.isfinite([svi.step(data) for _ in range(2)]).all()
        trace = poutine.trace(model.model).get_trace(data)
    assert any(site["infer"].get("_deterministic") is None for site in observed(trace))


def observed(trace):
    return [trace.nodes[name] for name in trace.observation_nodes]


def test_the_trained_guide_has_the_elbo_of_the_fit(post):
    data = mf.Data(*runs(post.model))
    if isinstance(post.model, mf.Auto):
        with pytest.raises(mf.InputError, match="no one guide"):
            post.guide(data)
        return
    with torch.random.fork_rng(), warnings.catch_warnings(action="error"):
        torch.manual_seed(0)
        loss = pyro.infer.Trace_ELBO().loss
        stock = np.array([-loss(post.model.model, post.guide, data) for _ in range(40)])
    ours = post.diagnostics.elbo[-max(4, len(post.diagnostics.elbo) // 10) :]
    error = np.hypot(stock.std() / len(stock) ** 0.5, ours.std() / len(ours) ** 0.5)
    assert abs(stock.mean() - ours.mean()) < 3.5 * error < 6
    assert not list(pyro.get_param_store().keys())


def test_the_density_that_is_fitted_is_the_declared_one(post):
    data = mf.Data(*runs(post.model))
    with isolated(0):
        density = post.model._density(post.fitted.data)
        z = 0.3 * torch.randn(3, density.size)
        values, expected = density.constrain(z), []
        for i, point in enumerate(density.loc + density.scale * z):
            given = {name: values[name][i] for name in density.shapes}
            trace = poutine.trace(poutine.condition(post.model.model, given)).get_trace(data)
            # DGP's slip keeps its prior, so a fit leaves it out.
            total = trace.log_prob_sum(lambda name, _: name != "_slips") + density.log_volume
            for name, free in density.split(point).items():
                transform = torch.distributions.biject_to(trace.nodes[name]["fn"].support)
                total = total + transform.log_abs_det_jacobian(free, given[name]).sum()
            expected.append(float(total))
        np.testing.assert_allclose(density.values(z), expected, rtol=1e-6, atol=1e-5)


def test_nuts_runs(post):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.InferenceWarning)
        xs, ys = ([each[:5] for each in part] for part in runs(post.model))
        fit = post.model.fit(xs, ys, method="nuts", draws=4, warmup=4, chains=1, seed=0)
    assert {len(values) for values in fit.draws.values()} == {4}
    assert np.isfinite(fit.predict(X).mean).all()


def test_priors_reach_a_parameter(post):
    with pytest.raises(mf.InputError, match="Valid"):
        dataclasses.replace(post.model, priors={"nonsense": 1.0}).fit(*runs(post.model))
    noisy = dataclasses.replace(post.model, priors={"noise": dist.LogNormal(0.0, 0.01)})
    prior = noisy.prior(*runs(noisy), draws=16, seed=0)
    noises = [values for name, values in prior.draws.items() if name.split(".")[-1] == "noise"]
    assert noises
    assert all(np.allclose(values, 1, atol=0.1) for values in noises)
    assert np.isfinite(prior.sample(X[:4], 8, seed=0)).all()


def test_saves_and_loads(post, tmp_path):
    post.save(tmp_path / "fit")
    own_code = type(post.model).__name__ in ("Waves", "MFDGPEM")
    loaded = mf.load(tmp_path / "fit", post.model if own_code else None)
    np.testing.assert_array_equal(loaded.predict(X).mean, post.predict(X).mean)
    np.testing.assert_array_equal(loaded.predict(X).std, post.predict(X).std)
    assert repr(loaded) == repr(post)


def test_leave_one_out_and_arviz(post):
    if post.model.capabilities.reusable_draws:
        grouped = post.loo(groups="auto", refit=False)
        assert np.median(np.abs(grouped.residual) / grouped.std) < 2
    else:
        with pytest.raises(mf.InputError, match="refit=True"):
            post.loo(groups="auto", refit=False)
    loo = post.loo(refit=False)
    assert loo.mean.shape == tuple(post.data.ys[-1].shape)
    assert np.median(np.abs(loo.residual) / loo.std) < 2
    assert loo.rmse < 1.2 * float(post.data.ys[-1].std())
    export = post.to_arviz()
    name = list(export.log_likelihood.data_vars)[-1]
    assert export.log_likelihood[name].shape == export.posterior_predictive[name].shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isfinite(az.loo(export, var_name=name, pointwise=True).pareto_k).any()


def test_tables_are_read_by_column_name(post):
    xs, ys = runs(post.model)
    fit = post.model.fit([pd.DataFrame(x, columns=["a", "b"]) for x in xs], ys, seed=0)
    swapped = pd.DataFrame({"b": X[:, 1], "a": X[:, 0]})
    np.testing.assert_array_equal(fit.predict(swapped).mean, post.predict(X).mean)


def test_bad_runs_are_refused(post):
    xs, ys = runs(post.model)
    ys[-1][3] = np.nan
    with pytest.raises(mf.InputError, match="row 3"):
        post.model.fit(xs, ys)
    with pytest.raises(mf.InputError, match="3 columns"):
        post.predict(np.zeros((4, 3)))


def test_drives_a_search(post):
    data = post.data
    outputs = {"f": "min"} | ({"g": "max"} if len(data.outputs) > 1 else {})
    costs = {"cheap": 1, "costly": 5} if len(data.fidelities) > 1 else {"costly": 1}
    least = 0.1 if isinstance(post.model, mf.Richardson) else 0.0  # there, `a` is a size
    problem = mf.Problem({"a": (least, 1.0), "b": (0.0, 1.0)}, outputs, fidelities=costs)
    study = mf.Study(problem, model=post.model, initial=[8, 5][-len(costs) :], seed=0)
    for trial in study.ask(13 if len(costs) > 1 else 5):
        x = np.array([list(trial.x.values())])
        f = (costly if trial.fidelity == "costly" else cheap)(x)[0]
        study.tell(trial, {"f": f, "g": cheap(x)[0]})
    study.fail(study.ask(), "crashed")
    study.ask(2)
    assert len({(*trial.x.values(), trial.fidelity) for trial in study.trials[-3:]}) >= 2
