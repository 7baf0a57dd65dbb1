import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import pyromf as mf
from pyromf.posterior.mixture import Mixture
from pyromf.search.acquisition.feasibility import log_ceff, log_eff

SQUARE = [(-2, 2), (-2, 2)]
POINTS = mf.designs.sobol(1024, SQUARE, seed=0)
QUIET = {"seed": 0, "progress": False}


def disc(x):
    return (np.asarray(x) ** 2).sum(-1) - 2


def half(x):
    return 1e6 * (np.asarray(x)[..., 0] - 0.5)  # in other units


def both(x):
    return np.stack([disc(x), half(x)], -1)


def misclassified(region):
    truth = (both(POINTS) <= 0).all(1)
    return ((region.probability(POINTS) > 0.5) != truth).sum() / truth.sum()


def mixture(means, stds):
    means, stds = (torch.tensor(each, dtype=torch.float64)[:, None, None] for each in (means, stds))
    return Mixture.independent(means, stds**2, 0 * stds)


@given(st.lists(st.tuples(st.floats(-4, 4), st.floats(0.3, 2)), min_size=1, max_size=3))
def test_eff_agrees_with_quadrature(components):
    means, stds = np.array(components).T
    band = 2 * np.sqrt(np.mean(stds**2) + means.var())

    def integrand(g):
        return (band - abs(g)) * np.mean(np.exp(-0.5 * ((g - means) / stds) ** 2) / stds)

    area = integrate.quad(integrand, -band, band, points=[0], epsabs=0)[0] / np.sqrt(2 * np.pi)
    assert float(log_eff(mixture(means, stds))) == pytest.approx(np.log(area), abs=1e-6)


def test_eff_keeps_its_order_far_from_the_boundary():
    far = [float(log_eff(mixture([mean], [1.0]))) for mean in (-1e2, 1e3, -1e6)]
    assert far[0] > far[1] > far[2] > -np.inf


def test_ceff_is_the_eff_of_the_constraint_nearest_to_failing():
    effs, margins = torch.tensor([[1.0, 2.0], [3.0, 4.0]]), torch.tensor([[-1.0, -5], [0.0, 9]])
    assert log_ceff(effs, margins).tolist() == [1, 4]


@pytest.fixture(scope="module")
def region():
    return mf.map_feasible(both, SQUARE, constraints=2, budget=14, **QUIET)


def test_runs_go_to_the_boundary_of_the_whole_region(region):
    assert misclassified(region) < 0.03
    assert region.cost == 14
    late = region.history[["g0", "g1"]].to_numpy()[-4:] / [1, 1e6]
    anywhere = both(POINTS) / [1, 1e6]
    assert np.abs(late.max(1)).mean() < 0.2 * np.abs(anywhere.max(1)).mean()


def test_failure_probability_matches_the_closed_form(region):
    laws = [stats.norm(0, 0.5), stats.norm(0, 0.5)]

    def holds(t):
        return laws[0].pdf(t) * (2 * laws[1].cdf(np.sqrt(2 - t**2)) - 1)

    truth = 1 - integrate.quad(holds, -np.sqrt(2), 0.5)[0]
    mean, lower, upper = region.failure_probability(laws, samples=4096)
    assert lower < truth < upper < lower + 0.04
    assert mean == pytest.approx(truth, abs=0.005)
    with pytest.raises(mf.InputError, match="between 0 and 1"):
        region.failure_probability(laws, 95)
    with pytest.raises(mf.InputError, match="each of the inputs"):
        region.failure_probability(laws[:1])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_failure_that_is_never_seen_is_not_ruled_out(sign):
    known = mf.map_feasible(lambda x: sign * (x[0] - 500), [(0, 1)], budget=4, initial=4, **QUIET)
    found = known.failure_probability(stats.uniform(0, 1), samples=1024)
    assert found.mean == pytest.approx(float(sign < 0), abs=1e-9)
    assert 3 / 1024 < found.upper - found.lower < 12 / 1024  # the rule of three, for weights


def test_the_interval_counts_doubt_that_is_shared_between_points():
    rough = mf.map_feasible(lambda x: np.sin(5 * x[0]), [(0, 2)], budget=3, initial=3, **QUIET)
    _, lower, upper = rough.failure_probability(stats.uniform(0, 2), 0.8, samples=2048)
    draws = rough.posteriors[0].sample(np.linspace(0, 2, 100), 2000, seed=0)
    assert [lower, upper] == pytest.approx(np.quantile((draws > 0).mean(1), [0.1, 0.9]), abs=0.05)
    assert rough.plot().get_ylabel() == "probability of being feasible"


def test_the_plot_draws_the_boundary_and_the_runs(region):
    ax = region.plot()
    boundary = ax.collections[-1].get_paths()[0].vertices
    assert np.abs((both(boundary) / [1, 1e6]).max(1)).max() < 0.15
    assert len(ax.lines[0].get_xdata()) == 14


def test_each_constraint_from_its_own_simulator_stored_and_resumed(tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return disc(x)

    functions = {"round": [lambda x: 2 * disc(x) + x[0], counted], "flat": half}
    settings = {"costs": {"round": [0.2, 1], "flat": [0.5]}, "storage": tmp_path / "map.db"}
    first = mf.map_feasible(functions, SQUARE, budget=10, initial=4, **settings, **QUIET).history
    region = mf.map_feasible(functions, SQUARE, budget=12.5, **settings, **QUIET)
    history = region.history
    assert history[: len(first)].equals(first)
    assert set(history.fidelity) == {"round:0", "round:1", "flat:0"}
    assert len(calls) == (history.fidelity == "round:1").sum()
    assert 10 < region.cost <= 12.5
    assert misclassified(region) < 0.1
    with pytest.raises(mf.InputError, match="no objective"):
        region.study.best()


def test_failed_runs_are_kept_and_the_map_goes_on():
    def fragile(x):
        if x[0] > 0.7:
            raise RuntimeError("diverged")
        return x[0] - 0.3

    region = mf.map_feasible(fragile, [(0, 1)], budget=8, **QUIET)
    assert 1 <= (region.history.state == "failed").sum() <= 2
    np.testing.assert_allclose(region.probability([0.25, 0.35]), [1, 0], atol=0.01)


@pytest.mark.parametrize(
    ("functions", "settings", "words"),
    [
        ([pytest.fail] * 2, {}, "costs"),
        ([[pytest.fail], [pytest.fail]], {"constraints": 3}, "lists 2"),
        ([[pytest.fail], []], {}, "Pass a function"),
        (pytest.fail, {"initial": 30}, "budget"),
        (pytest.fail, {"model": "GP"}, "model"),
        (pytest.fail, {"costs": [0]}, "above 0"),
    ],
)
def test_bad_input_is_refused_before_any_run(functions, settings, words):
    with pytest.raises(mf.InputError, match=words):
        mf.map_feasible(functions, SQUARE, budget=10, **settings, **QUIET)
