"""A search trusts a source as far as the target's runs bear it out."""

from functools import partial

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from searching import minimize

import pyromf as mf
from pyromf.search.strategies import following, restarts

CUBE = [(0, 1)] * 3


def valley(x):
    u = 4 * np.asarray(x) - 1.7
    return float((20 * (u[1:] - u[:-1] ** 2) ** 2 + (1 - u[:-1]) ** 2).sum())


def rippled(x):
    return float((x[0] - 0.3) ** 2 + 2 * (x[1] - 0.6) ** 2 + 0.05 * (1 - np.cos(9 * (x[0] - 0.3))))


def cheap_runs(result):
    return int((result.history.fidelity != result.study.problem.target).sum())


def reasons(result):
    return " ".join(result.study.explain(trial).reason for trial in result.study.trials)


def test_an_exact_source_is_optimised_and_its_best_checked_in_any_units():
    result = minimize([lambda x: 7 - valley(x) / 2, valley], 11, CUBE, costs=[0.04, 1])
    assert result.fun < 0.01  # eleven runs of the target alone end above 1
    assert "checks the best point" in reasons(result)
    assert not result.dropped


def test_a_followed_sources_limit_is_moved_to_the_targets():
    def target(x):
        return [rippled(x), 1.1 - x[0] - x[1]]

    def source(x):
        return np.multiply(target(x), [1, 3]) + 0.4

    result = minimize([source, target], 9, costs=[0.05, 1], constraints=1)
    a = np.linspace(0.1, 1, 9001)
    least = min(map(rippled, np.column_stack([a, 1.1 - a])))
    assert "optimised on that" in reasons(result)
    assert least - 1e-6 < result.fun < least + 1e-3


def test_an_unrelated_source_gets_few_runs_and_is_named():
    result = minimize([lambda x: np.sin(40 * x @ [1, 2, 3]), valley], 14, CUBE, costs=[0.05, 1])
    assert cheap_runs(result) <= 12  # of the 30 that the design has for one that is borne out
    assert list(result.dropped) == list(result.helped) == list(result.study.problem.fidelities)[:1]
    assert max(result.helped.values()) < 1.3


def test_a_displaced_source_is_found_out_and_its_help_is_stated():
    def target(x):
        return float(np.sin(7 * x[0]) * np.cos(5 * x[1]) + (x[0] - 0.6) ** 2 + 0.5 * x[1])

    result = minimize([lambda x: target(np.add(x, [0.05, -0.05])), target], 12, costs=[0.05, 1])
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 101)] * 2), -1).reshape(-1, 2)
    assert result.fun < min(map(target, grid)) + 1e-3
    assert min(result.helped.values()) > 3
    assert result.study.findings().helped == pytest.approx(result.helped)


def test_a_well_that_only_the_source_has_is_left():
    def source(x):
        return rippled(x) - 2 * np.exp(-40 * ((x - [0.9, 0.1]) ** 2).sum())

    assert minimize([source, rippled], 14, costs=[0.05, 1]).fun < 1e-3


def test_a_source_that_always_fails_is_given_up_at_no_loss():
    def broken(x):
        raise RuntimeError("no licence")

    with pytest.warns(UserWarning, match="failed 4 times in a row.*no licence"):
        result = minimize([broken, rippled], 12, costs=[0.1, 1])
    assert cheap_runs(result) <= 6
    assert result.fun < 1e-4
    assert "has given no result" in result.message


def test_a_source_that_works_again_is_used_again():
    calls = iter(range(1000))

    def mended(x):
        return rippled(x) if next(calls) >= 4 else np.nan

    with pytest.warns(UserWarning, match="tries it again later"):
        result = minimize([mended, rippled], 9, costs=[0.1, 1])
    assert cheap_runs(result) > 12


def test_four_fidelities_that_are_each_a_little_wrong_do_no_harm():
    sources = [
        lambda x, k=k: rippled(x + 0.02 * k) + 0.01 * k * np.sin(5 * x[1]) for k in (3, 2, 1)
    ]
    assert minimize([*sources, rippled], 12, costs=[0.02, 0.06, 0.2, 1]).fun < 1e-4


def test_a_rule_of_ones_own_picks_every_run():
    def never_cheap(search):
        return search.maximise(search.score), search.target

    result = minimize([rippled] * 2, 9, costs=[0.1, 1], initial=[10, 4], fidelity_rule=never_cheap)
    assert cheap_runs(result) == 10


def closest(trials):
    return pdist([[*trial.x.values()] for trial in trials], "chebyshev").min()


def test_batches_are_spread_at_any_fidelities():
    inputs, costs = dict.fromkeys("abcde", (0.0, 1.0)), {"coarse": 0.1, "fine": 1}
    problem = mf.Problem(inputs, {"f": "min"}, {"g": "<= 0"}, fidelities=costs)
    study = mf.Study(problem, initial=[12, 4], seed=0)
    for size in (12, 4, 8, 8, 8):
        for trial in (batch := study.ask(size)):
            x = np.array([*trial.x.values()]) + 0.05 * (trial.fidelity == "coarse")
            study.tell(trial, {"f": ((x - 0.3) ** 2).sum() + np.sin(5 * x[0]), "g": 2 - x.sum()})
        assert closest(batch) >= 0.01


def test_a_large_batch_with_a_held_input_is_spread():
    study = mf.Study(mf.Problem(dict.fromkeys("abc", (0.0, 1.0)), {"f": "min"}), seed=0)
    study.run(lambda x: rippled([x["a"], x["b"]]) + x["c"], budget=9, progress=False)
    assert closest(study.ask(23, fixed={"c": 0.5})) >= 0.01


def test_an_earlier_study_of_another_function_is_found_out_by_the_design():
    problem = mf.Problem(dict.fromkeys("abc", (0.0, 1.0)), {"f": "min"})
    x = mf.designs.latin_hypercube(30, 3, seed=0)
    study = mf.Study(problem, seed=0)
    study.learn_from([dict(zip("abcf", [*p, np.sin(40 * p @ [1, 2, 3])], strict=True)) for p in x])
    study.run(lambda p: valley([*p.values()]), budget=14, progress=False)
    design = [[*trial.x.values()] for trial in study.trials[30:34]]
    assert sum(np.isclose(x, point).all(1).any() for point in design) >= 3
    assert study.findings().dropped


def followed(points, target):
    """A study whose source, `rippled`, has had a stretch before each of these checks."""
    problem = mf.Problem({"a": (0, 1), "b": (0, 1)}, {"y": "min"}, fidelities={"lo": 0.2, "hi": 1})
    study, rng = mf.Study(problem, initial=[4, 4], seed=0), np.random.default_rng(0)

    def add(x, fidelity):
        y = rippled(x) if fidelity == "lo" else target(x)
        study.add([{"a": x[0], "b": x[1], "y": y, "fidelity": fidelity}])

    for trial in study.ask(8):
        x = np.array([*trial.x.values()])
        study.tell(trial, rippled(x) if trial.fidelity == "lo" else target(x))
    for x in np.array(points):
        for each in [*(0.8 + 0.2 * rng.random((4, 2))), x]:
            add(each, "lo")
        add(x, "hi")
    return study.engine.history()


def test_a_short_step_that_the_target_refutes_ends_the_following():
    points = [(0.31, 0.61), (0.3, 0.6)]
    assert following.has_credit(followed(points, rippled), 0)
    displaced = partial(followed, target=lambda x: rippled(x - 0.02))
    assert following.has_credit(displaced(points[:1]), 0)
    assert not following.has_credit(displaced(points), 0)


def test_a_tiny_step_from_a_sources_floor_is_no_sign_of_convergence():
    points = [(0.3, 0.6), (0.3001, 0.6001)]
    for shift, converged in (0.05, False), (0.0, True):
        history = followed(points, lambda x, shift=shift: rippled(x - shift))
        assert restarts.has_converged(history, history.ranked[0]) is converged


def test_the_search_does_not_crawl_at_an_earlier_studys_optimum():
    problem = mf.Problem({"a": (0, 1), "b": (0, 1)}, {"y": "min"})
    old, new = mf.Study(problem, seed=0), mf.Study(problem, seed=0)
    old.run(lambda x: rippled([x["a"], x["b"]]), budget=25, progress=False)
    new.learn_from(old)
    new.run(lambda x: rippled([x["a"] - 0.04, x["b"]]), budget=10, progress=False)
    runs = [[*trial.x.values()] for trial in new.trials if trial.fidelity == problem.target]
    assert pdist(runs[:7]).min() > 0.03
    assert new.best().outputs["y"] < 1e-4  # the earlier optimum has 0.0048


def test_a_lucky_warp_does_not_pass_for_a_sources_help():
    problem = mf.Problem(dict.fromkeys("abc", (0.0, 1.0)), {"f": "min"})
    for seed in range(6):
        x = mf.designs.latin_hypercube(30, 3, seed=seed)
        noise = np.sin(40 * x @ [1, 2, 3])
        study = mf.Study(problem, seed=seed)
        study.learn_from([dict(zip("abcf", run, strict=True)) for run in np.c_[x, noise]])
        study.run(lambda p: valley([*p.values()]), budget=14, progress=False)
        assert study.findings().helped["earlier"] < 1.4
