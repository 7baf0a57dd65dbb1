"""The default search on what real simulators do: steep walls, penalties, noise and failures."""

import numpy as np
import pytest
import torch
from searching import SQUARE, bowl, minimize, scattered, study_of

import pyromf as mf
from pyromf.inference.hmc import Chains
from pyromf.search.surrogate import failures, penalties


def test_the_floor_of_goldstein_price_is_found_with_no_help():
    def goldstein_price(x):
        a, b = x
        first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
        second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
        return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)

    found = [minimize(goldstein_price, 35, [(-2, 2)] * 2, seed=seed).fun for seed in range(5)]
    assert max(found) < 4


@pytest.mark.parametrize("penalty", [30.0, 1e6, 1e90])
def test_a_penalty_of_any_size_does_not_flatten_the_rest(penalty):
    result = minimize(lambda x: penalty if x.sum() > 0.9 else bowl(x), 18)
    assert result.fun < 1e-3
    assert set(result.history.state) == {"complete"}


@pytest.mark.parametrize(
    "function", [lambda x: np.exp(25 * x[0]), lambda x: float(x[0] > 0.5), bowl]
)
def test_steep_values_and_flags_are_no_penalty(function):
    history = study_of(function, scattered(20)).engine.history()
    assert set(penalties.without_penalties(history).state) == {"complete"}


def test_a_failing_region_is_learned_and_bad_luck_is_not():
    points = scattered(60)
    region_fails = study_of(lambda x: np.nan if x[0] > 0.7 else 1.0, points)
    unlucky = points[::10]
    luck_fails = study_of(lambda x: np.nan if x in unlucky else 1.0, points)

    def chance(study, x):
        (model,) = failures.learn(study.engine.history())
        return model.log_success(torch.as_tensor(x)).exp().numpy()

    across = np.linspace(0, 1, 9)
    assert chance(region_fails, np.c_[0.9 + 0 * across, across]).max() < 0.1
    assert chance(region_fails, np.c_[0.5 + 0 * across, across]).min() > 0.9
    assert np.median(chance(luck_fails, unlucky)) > 0.5


def test_the_best_point_is_tried_again_after_bad_luck():
    failed = []

    def flaky(x):
        if x[0] == 13 and not failed:
            failed.append(x)
            raise RuntimeError("The licence server is down.")
        return (x[0] - 13) ** 2

    assert minimize(flaky, 14, [mf.Integer(0, 40)]).fun == 0
    assert failed


def test_a_chance_failure_is_tried_again_when_nothing_else_is_left():
    def flaky(x, failed):
        if x[0] == 6 and not failed:
            failed.append(x)
            return np.nan
        return (x[0] - 6) ** 2

    for seed in range(5):
        result = minimize(lambda x, f=[]: flaky(x, f), 14, [mf.Integer(0, 9)], seed=seed)
        assert result.x[0] == 6


@pytest.mark.parametrize(
    ("fails", "least"), [(lambda x: x[0] < 0.5, 0.12), (lambda x: x.sum() < 1.1, 0.375)]
)
def test_an_optimum_at_the_edge_of_a_failing_region_is_reached_by_runs_that_work(fails, least):
    result = minimize(lambda x: np.nan if fails(x) else bowl(x), 30, initial=6)
    assert (result.history.state[6:] == "failed").mean() < 0.4
    assert result.fun - least < 0.02


def test_the_deepest_of_three_wells_is_found_in_a_short_search():
    case = mf.problems.garland_branin
    regrets = [minimize(case.functions[-1], 25, seed=s).fun - case.minimum for s in range(5)]
    assert np.mean(regrets) < 0.05


def test_a_noisy_result_is_the_models_estimate():
    held, truths = 0, []
    for rng in map(np.random.default_rng, range(8)):
        result = minimize(lambda x, rng=rng: bowl(x) + rng.normal(0, 0.3), 30)
        truth, (low, high) = bowl(result.x), result.interval
        truths.append(truth)
        assert high < low + 0.6
        held += low < truth < high
    assert held >= 7
    assert np.mean(truths) < 0.09
    assert result.history.f.min() < low < result.fun
    best = result.study.best()
    assert list(best.x.values()) == result.x.tolist()
    assert best.outputs["f"] == result.history.f[best.id] != result.fun
    assert result.study.estimate()["f"] == (result.fun, low, high)


def test_replicates_are_pooled():
    values = iter([1.0, 1.2, 0.8, 1.1, 0.9, 1.0, 2.0, 2.2, 0.7, 2.1, 1.9, 2.3])
    study = study_of(lambda x: next(values), [(0.1, 0.1)] * 6 + [(0.9, 0.9)] * 6)
    assert study.best().x["a"] == 0.1
    assert study.estimate()["f"].mean == pytest.approx(1.0, abs=0.15)


def test_a_noisy_result_is_the_studys_best_and_was_seen_feasible():
    rng = np.random.default_rng(0)

    def simulate(x):
        return rng.normal(x[0], 0.05), rng.normal(0.5 - x[0], 0.08)

    result = minimize(simulate, 20, [(0, 1)], constraints=1)
    best = result.study.best()
    assert result.interval is not None
    assert list(result.x) == list(best.x.values())
    assert result.study.trials[best.id].outputs["g0"] <= 0


def test_ripples_are_not_taken_for_noise():
    result = minimize(lambda x: bowl(x) + 0.3 * np.sin(170 * x[0]) * np.cos(230 * x[1]), 22)
    assert result.interval is result.study.estimate() is None
    assert result.fun == result.history.f.min()


def test_a_tolerance_stops_the_search_and_the_result_says_so():
    result = minimize(lambda x: np.sin(5 * x[0]) + bowl(x[1:]), 100, [(0, 1)] * 3, tolerance=0.02)
    assert result.cost < 50
    assert result.fun < -0.98
    assert "tolerance of 0.02" in result.study.stopped
    assert result.study.stopped in result.message


def test_the_gain_that_is_left_is_the_true_one_once_the_model_can_say():
    few, many = (study_of(bowl, scattered(count)) for count in (4, 20))
    assert few.findings().gain is None
    assert many.findings().gain == pytest.approx(many.best().outputs["f"], rel=0.1)


def test_a_callback_can_stop_the_search():
    result = minimize(bowl, 20, callback=lambda study, trial: trial.id == 2)
    assert len(result.history) == 3
    assert "callback" in result.message


def test_a_callback_that_raises_loses_no_result(tmp_path):
    with pytest.raises(ZeroDivisionError):
        minimize(bowl, 20, callback=lambda _, t: 1 / (t.id - 2) and None, storage=tmp_path / "s.db")
    assert [t.state for t in mf.Study.open(tmp_path / "s.db").trials] == ["complete"] * 3


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": "1%"}, {"callback": 3}])
def test_a_bad_tolerance_or_callback_is_refused(options):
    with pytest.raises(mf.InputError, match=next(iter(options))):
        minimize(bowl, 9, **options)


def test_an_active_limit_is_closed_in_on_from_the_feasible_side():
    result = minimize(lambda x: [x.sum(), ((x - 0.6) ** 2).sum() - 0.1], 14, constraints=1)
    assert 0 <= result.fun - (1.2 - 0.2**0.5) < 1e-4


def test_an_unrelated_source_is_dropped_and_a_good_one_kept():
    def wavy(x):
        return bowl(x) + np.sin(4 * x[0])

    unrelated = minimize([lambda x: np.sin(40 * x[0] + 70 * x[1] ** 2), wavy], 17, costs=[0.1, 1])
    assert list(unrelated.dropped) == ["0"]
    assert unrelated.dropped["0"] in unrelated.message
    assert not minimize([lambda x: 2 * wavy(x) + 1, wavy], 12, costs=[0.1, 1]).dropped


def test_costs_in_the_wrong_order_are_warned_of():
    with pytest.warns(UserWarning, match="wrong order"):
        mf.Problem({"x": (0.0, 1.0)}, {"f": "min"}, fidelities={"fine": 20, "coarse": 1})


@pytest.mark.parametrize(
    ("function", "bounds", "least"),
    [
        (lambda x: 7.0, SQUARE, 7),
        (lambda x: x.sum(), SQUARE, 0),  # a region in a corner
        (lambda x: abs(x - 1).sum(), [mf.Integer(0, 3)] * 2, 0),  # and one with no untried point
    ],
)
def test_a_region_with_nothing_to_find_goes_on(function, bounds, least):
    result = minimize(function, 15, bounds)
    assert (result.fun, result.cost) == (least, 15)
    assert not result.history.duplicated(["x0", "x1"]).any()


@pytest.mark.parametrize("method", ["svi", "map", "hmc", mf.NUTS(draws=4, warmup=8)])
def test_every_method_can_drive_a_search(method):
    assert minimize(bowl, 7, [(0, 1)], initial=4, method=method).fun < 0.01


@pytest.mark.parametrize("name", ["AR1", "NDK", "DGP", "MFDGP", "MODGP"])
def test_each_kind_of_model_can_search_on_hmc(name, monkeypatch):
    moves, advance = [], Chains.advance
    monkeypatch.setattr(Chains, "advance", lambda self: moves.append(1) or advance(self))
    case = mf.problems.one_d if name == "MODGP" else mf.problems.forrester
    options = {"objectives": 2} if name == "MODGP" else {}
    fused = name in ("AR1", "MFDGP")
    options |= {"costs": [1, 2], "initial": [4, 2]} if fused else {"initial": 5}
    method = mf.HMC(chains=4, warmup=3, draws=4, max_steps=2)
    functions = case.functions if fused else case.functions[-1]
    options |= {"model": getattr(mf, name)(), "method": method}
    result = minimize(functions, budget := 10 if fused else 6, [(0, 1)], **options)
    assert result.cost == budget
    assert (result.history.state == "complete").all()
    assert len(moves) >= 4
