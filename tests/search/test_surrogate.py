"""One model chooses the runs and is what a study fits. An option changes only what it names."""

from dataclasses import replace

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from own_model import Waves
from scipy import integrate, stats
from searching import PROBLEM, bowl, minimize, scattered

import pyromf as mf
from pyromf.gp.transforms import Asinh
from pyromf.posterior.mixture import Mixture
from pyromf.search.acquisition import improvement
from pyromf.search.acquisition.predictive import Predictive

STRUCTURED = mf.kernels.Structured()
FORRESTER = mf.problems.forrester.functions


def study_with(function, points, problem=PROBLEM, **options):
    """A study that has these runs of each fidelity."""
    study = mf.Study(problem, initial=[2] * len(points), seed=0, **options)
    for level, (name, rows) in enumerate(zip(problem.fidelities, points, strict=True)):
        study.add([{"a": a, "b": b} | function(a, b, level) for a, b in rows.tolist()], name)
    return study


def seen_by_rule(*runs, **options):
    """What a fidelity rule is given at the next step."""
    seen = []
    rule = lambda search: seen.append(search) or mf.acquisition.sevr(search)  # noqa: E731
    study = study_with(*runs, fidelity_rule=rule, **options)
    study.ask(2)  # the first may be a replicate, which no rule chooses
    return seen[0]


def steep(a, b, _=0):
    return {"f": np.exp(9 * a + np.sin(5 * b)), "g": np.sinh(9 * a + 7 * b - 8)}


def limited(sense="min", **more):
    return mf.Problem(dict.fromkeys("ab", (0.0, 1.0)), {"f": sense}, {"g": ">= 2"}, **more)


@pytest.mark.parametrize(
    "options",
    [
        {"model": mf.AR1(kernel=STRUCTURED)},
        {"method": "map"},
        {"fidelity_rule": mf.acquisition.sevr},
        {"fidelity_rule": lambda search: mf.acquisition.sevr(search)},
    ],
)
def test_naming_a_default_asks_for_the_same_runs(options):
    plain, named = (minimize(FORRESTER, 8, [(0, 1)], costs=[0.1, 1], **o) for o in ({}, options))
    columns = ["x0", "fidelity"]
    assert plain.history[columns].equals(named.history[columns])


def test_with_one_fidelity_the_default_is_a_structured_gp():
    plain, named = (minimize(bowl, 9, **o) for o in ({}, {"model": mf.GP(kernel=STRUCTURED)}))
    assert plain.history[["x0", "x1"]].equals(named.history[["x0", "x1"]])
    assert repr(plain.study.fit().model) == repr(mf.GP(kernel=STRUCTURED))


@pytest.mark.parametrize("inputs", [20, 21, 40])
def test_the_number_of_inputs_changes_no_model(inputs):
    seen = []
    rule = lambda search: seen.append(search.posterior) or mf.acquisition.sevr(search)  # noqa: E731
    minimize(bowl, 5, [(0, 1)] * inputs, initial=4, fidelity_rule=rule)
    assert (repr(seen[0].model), seen[0].method) == (repr(mf.GP(kernel=STRUCTURED)), "map")


@pytest.mark.parametrize(("method", "draws"), [(None, 1), ("svi", 12), ("hmc", 32)])
def test_a_prior_reaches_the_search_and_the_fit(method, draws):
    options = {"priors": {"lengthscale": dist.Uniform(0.11, 0.12)}, "method": method}
    posterior = seen_by_rule(steep, [scattered(12)], limited(), **options).posterior
    assert posterior.fitted.inference.count >= draws
    study = minimize(bowl, 5, initial=5, **options).study
    for lengths in (posterior.draws["f.lengthscale"], study.fit().draws["lengthscale"]):
        assert ((lengths > 0.11) & (lengths < 0.12)).all()


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"lenghtscale": 1.0}, "lengthscale"),
        ({"lengthscale": dist.Gamma(torch.ones(3), 1.0)}, "shape"),
        ([dist.Gamma(2.0, 2.0)], "dict"),
    ],
)
def test_a_bad_prior_is_refused_before_any_run(priors, cause):
    runs = []
    with pytest.raises(mf.InputError, match=cause):
        minimize(lambda x: runs.append(x) or 1.0, 9, priors=priors)
    assert not runs


def test_a_bowl_is_left_as_it_is_and_predicted_to_many_digits():
    def valley(a, b, _):
        return {"f": 1e4 * (2 * a - b - 0.5) ** 2 + (10 * b - 7) ** 2}

    search = seen_by_rule(valley, [scattered(14)])
    assert not search.posterior.fitted.observation.warps
    assert search.mixture(torch.tensor([[0.6, 0.7]]).double(), [0]).mean.abs() < 0.5


@pytest.mark.parametrize("model", [None, mf.GP(), mf.NDK(), mf.LMC(), Waves()], ids=repr)
@pytest.mark.parametrize(("sense", "sign"), [("min", 1), ("max", -1)])
def test_steep_walls_are_drawn_in_and_limits_are_kept(model, sense, sign):
    def signed(a, b, _):
        return steep(a, b) | {"f": sign * steep(a, b)["f"]}

    search = seen_by_rule(signed, [scattered(25)], limited(sense), model=model)
    fitted = search.posterior.fitted
    assert all(fitted.observation.transforms)
    given = fitted.observation.inverse(fitted.data.y)[:, 1]
    assert torch.equal(search.goal.violation(fitted.data.y) > 0, given < 2)


@pytest.mark.parametrize(
    ("options", "warped"),
    [
        ({"priors": {"lengthscale": dist.Gamma(2.0, 2.0)}}, [True, True]),
        ({"priors": {"noise[g]": dist.LogNormal(-3.0, 1.0)}}, [True, False]),
        ({"priors": {"amplitude": dist.LogNormal(3.0, 1.0)}}, [False, False]),
    ],
)
def test_an_output_keeps_the_units_of_its_priors(options, warped):
    fitted = seen_by_rule(steep, [scattered(25)], limited(), **options).posterior.fitted
    assert [each is not None for each in fitted.observation.transforms or [None] * 2] == warped


@pytest.mark.parametrize("model", [None, mf.AR1(), mf.LMC()], ids=repr)
@pytest.mark.parametrize("related", [True, False])
def test_any_model_runs_a_source_only_if_it_helps(model, related):
    def simulate(a, b, level):
        noise = not (level or related)
        return {"f": np.sin(400 * a + 700 * b**2) if noise else np.sin(9 * a) * np.cos(7 * b)}

    study = study_with(simulate, [scattered(60), scattered(24)], pair(), model=model)
    assert study.ask().fidelity == ("low" if related else "high")


def pair():
    return mf.Problem(dict.fromkeys("ab", (0.0, 1.0)), {"f": "min"}, {}, {"low": 1, "high": 9})


def test_the_warp_must_suit_the_cheap_runs_too():
    """Each target run has a cheap twin that predicts it under any warp, so only the source's runs
    can show that these waves need none."""
    runs = scattered(60)

    def waves(a, b, _):
        return {"f": np.sin(9 * a) * np.cos(7 * b)}

    best = runs[np.argsort([waves(*each, 0)["f"] for each in runs])[:5]]
    assert not any(
        seen_by_rule(waves, [runs, best], pair()).posterior.fitted.observation.transforms
    )


def test_a_sources_stated_noise_follows_it_to_the_targets_units():
    def simulate(a, b, level):
        unit = 1 if level else 1000
        return {"f": unit * steep(a, b)["f"], "std(f)": unit * 0.01}

    runs = scattered(30)
    fitted = seen_by_rule(simulate, [runs, runs[:5]], pair()).posterior.fitted
    assert fitted.data.aligned
    np.testing.assert_allclose(fitted.data.noises[0][:5], fitted.data.noises[1])


def test_a_long_search_fits_a_bounded_number_of_runs_and_the_best_among_them():
    points = scattered(900)
    fitted = seen_by_rule(lambda a, b, _: {"f": bowl([a, b])}, [points]).posterior.fitted
    assert len(fitted.data.x) <= 202
    assert min(map(bowl, fitted.data.x.numpy())) == min(map(bowl, points))


def test_the_fit_after_a_search_holds_over_the_whole_box():
    def rippled(x):
        return (x - 0.2) ** 2 @ np.arange(1, 6) + np.sin(4 * x[..., 0] * x[..., 1])

    x = np.random.default_rng(0).uniform(-1, 1, (400, 5))
    post = minimize(rippled, 60, [(-1, 1)] * 5).study.fit()
    assert (post.method, len(post.data.y)) == ("svi", 60)
    assert np.mean((post.predict(x).mean - rippled(x)) ** 2) < 0.05 * rippled(x).var()


def test_a_criterion_of_the_users_sees_their_units():
    seen = []

    def own(p):
        seen.append(float(p.best))
        return improvement.log_ei(p)

    def wall(x):
        return 50 + np.exp(12 * x[0])

    runs = minimize(wall, 9, [(0, 1)], initial=8, acquisition=own)
    assert seen[-1] == pytest.approx(runs.history.f[:8].min(), rel=0.02)


def test_asinh_has_the_slope_that_it_declares():
    transform, y = Asinh(2.0, 0.3), torch.tensor([-40.0, 2.0, 2.2], requires_grad=True)
    z = transform(y)
    slope = torch.autograd.grad(z.sum(), y)[0]
    torch.testing.assert_close(transform.log_abs_det_jacobian(y, z), slope.log())
    torch.testing.assert_close(transform.inv(z.clone()), y)


@pytest.mark.parametrize("z", [-3e3, -200.0, -8.0, -0.5, 0.0, 0.7, 30.0, 5e3])
def test_the_slope_of_log_excess_matches_differences(z):
    at = torch.tensor([z - 1e-5, z, z + 1e-5], dtype=torch.float64, requires_grad=True)
    value = improvement.log_excess(at)
    slope = torch.autograd.grad(value[1], at)[0][1]
    assert slope.item() == pytest.approx((value[2] - value[0]).item() / 2e-5, rel=1e-5)


@pytest.mark.parametrize("mean", [-9.0, 0.2, 0.5, 3.0])
def test_a_band_has_the_chance_of_lying_between_its_ends(mean):
    means, one = torch.tensor([[[0.4 - mean, mean - 0.6]]], dtype=torch.float64), torch.ones(1)
    both = Mixture.independent(means, one, 0 * one)
    p = Predictive(both[:1], both, one[None], one.clone, one, bands=[(0, 1)])
    chance = integrate.quad(stats.norm(mean).pdf, 0.4, 0.6, epsabs=0)[0]
    assert improvement.log_pof(p).item() == pytest.approx(np.log(chance), abs=1e-5)
    halved = improvement.log_pof(replace(p, log_success=(one / 2).log()))
    assert halved.item() == pytest.approx(np.log(chance / 2), abs=1e-5)
