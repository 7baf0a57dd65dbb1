"""A search that picks each run's mesh size."""

import numpy as np
import pytest
import torch

import pyromf as mf
from pyromf.search.fidelity.continuous import variance_removed

LINE, SQUARE = {"a": (0.0, 1.0)}, {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def sizes(**changes):
    return mf.Resolution(**{"name": "h", "coarsest": 8, "finest": 2, "cost": "4 / h**2"} | changes)


def valley(a, h):
    """The limit is least at 0.3, where it is 1. At h = 2 the least is at 0.35, and at 4, 0.5."""
    return 1 + (a - 0.3) ** 2 + (h / 2) ** 2 * (0.2 - 0.1 * a)


def search(simulator, budget, problem=None, **options):
    problem = problem or mf.Problem(LINE, {"y": "min"}, fidelities=sizes())
    return mf.Study(problem, seed=0, **options).run(simulator, budget, progress=False)


def test_the_best_is_the_optimum_of_the_limit_which_no_mesh_has(tmp_path):
    study = search(lambda x: valley(**x), 5, storage=tmp_path / "study.db")
    best, (mean, low, high) = study.best(), study.estimate()["y"]
    assert best.x["a"] == pytest.approx(0.3, abs=0.015)
    assert low < valley(best.x["a"], 0) < high < low + 0.05
    assert best.outputs["y"] == valley(**best.x) > high
    assert [t.cost for t in study.trials] == pytest.approx(
        [4 / t.x["h"] ** 2 for t in study.trials]
    )
    assert 4.5 < study.cost <= 5
    assert study.estimate(study.trials[0])["y"].mean > mean
    assert "at size zero" in repr(study)

    again = mf.Study.open(tmp_path / "study.db")
    assert (again.best(), again.estimate()) == (best, study.estimate())
    assert again.differences(mf.Problem(LINE, {"y": "min"}, fidelities=sizes(target=2))) == [
        "target h from 0 to 2"
    ]
    found = again.predict([{"a": 0.6}, {"a": 0.6, "h": 4}])["y_mean"]
    np.testing.assert_allclose(found, [valley(0.6, 0), valley(0.6, 4)], atol=0.02)


def test_at_a_target_size_only_a_run_there_is_the_best():
    problem = mf.Problem(LINE, {"y": "max"}, fidelities=sizes(target=2))
    study = search(lambda x: -valley(**x), 4, problem)
    assert study.best().x == {"a": pytest.approx(0.35, abs=0.01), "h": 2}
    assert study.estimate() is None
    assert study.cost <= 4


def test_cells_are_whole_and_a_limit_binds_at_size_zero(tmp_path):
    """Every mesh understates the load, so the best design on the finest one would break."""

    def solve(x):
        assert type(x["n"]) is int
        return {"y": x["a"] + 1 / x["n"], "load": 1 - x["a"] - 2 / x["n"] ** 2}

    cells = mf.Resolution("n", 2, 6, "(n / 6) ** 2")
    study = search(solve, 5, mf.Problem(LINE, {"y": "min"}, {"load": "<= 0.5"}, cells))
    assert 0.499 < study.best().x["a"] < 0.53
    post = study.fit(draws=16)
    post.save(tmp_path / "fit")
    limit = mf.load(tmp_path / "fit").predict([{"a": 0.5, "n": 0}])
    np.testing.assert_allclose(limit.mean, [[0.5, 0.5]], atol=0.03)


def test_a_mesh_that_always_fails_is_left_and_a_batch_spreads():
    study = mf.Study(mf.Problem(SQUARE, {"y": "min"}, fidelities=sizes()), initial=3, seed=0)
    for _ in range(6):
        batch = study.ask(3)
        assert len({tuple(trial.x.values()) for trial in batch}) == 3
        for trial in batch:
            a, b, h = trial.x.values()
            study.tell(trial, np.nan if h == 8 else valley(a, h) + (b - 0.5) ** 2)
    assert sum(trial.x["h"] == 8 for trial in study.trials) <= 5
    assert study.ask(fixed={"h": 3.0}).x["h"] == 3
    assert study.trials[-1].cost == pytest.approx(4 / 9)
    assert study.ask(fixed={"b": 0.1}).x["b"] == 0.1


def test_a_front_is_of_the_limits():
    def solve(x):
        return {"f": x["a"] + x["h"] / 4, "g": (1 - x["a"]) ** 2}

    study = search(solve, 2.5, mf.Problem(LINE, {"f": "min", "g": "min"}, fidelities=sizes()))
    designs = [trial.x["a"] for trial in study.pareto()]
    assert len(designs) == len(set(designs)) > 4
    estimates = [study.estimate(trial)["f"].mean for trial in study.pareto()]
    np.testing.assert_allclose(estimates, designs, atol=0.25)  # the finest mesh is 0.5 off


def test_what_a_run_teaches_is_the_variance_that_it_removes():
    x = np.c_[mf.designs.sobol(8, 1, seed=0), [8, 8, 8, 8, 4, 4, 2, 2]]
    fitted = mf.Richardson().fit(x, valley(*x.T), method="map", seed=0).fitted
    limit, h = torch.tensor([[0.9, 0.0]]).double(), np.array([8.0, 3.0])
    expected = []
    for run in torch.tensor(np.c_[[0.9, 0.9], h]).split(1):
        after = fitted.given(fitted.data.extend(0, run, run[:, 0], torch.nan))
        ratio = after.mixture(limit, [0]).std / fitted.mixture(limit, [0]).std
        expected.append(1 - float(ratio) ** 2)
    np.testing.assert_allclose(variance_removed(fitted, limit[0, :1], h, 0.0), expected, rtol=1e-4)


def test_earlier_runs_on_one_mesh_are_kept_when_its_size_is_set_free():
    study = mf.Study(mf.Problem(LINE, {"y": "min"}), initial=2, seed=0)
    study.add([{"a": a, "y": valley(a, 4)} for a in (0.1, 0.5, 0.9)])
    free = mf.Problem(LINE, {"y": "min"}, fidelities=sizes())
    with pytest.raises(mf.InputError, match="The size 'h' is 0"):
        study.revise(free, past={"h": 0})
    study.revise(free, past={"h": 4})
    with pytest.raises(mf.InputError, match="fewer than three sizes"):
        study.best()
    assert study.ask().x == {"a": 0.5, "h": 8}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"finest": 0}, "The finest h is 0. Give a size above 0"),
        ({"coarsest": -1}, "The coarsest h is -1"),
        ({"target": -1}, "Give 0 for the limit"),
        ({"target": 9}, "no finer than the coarsest"),
        ({"finest": 8}, "fewer than three sizes"),
        ({"coarsest": 4, "finest": 5, "cost": "h"}, "fewer than three sizes"),
        ({"coarsest": 0.1, "finest": 0.4}, "give the larger as coarsest"),
        ({"coarsest": 2, "finest": 8}, "falls as the mesh gets finer.*swap coarsest and finest"),
        ({"cost": "h ** 3"}, "falls as the mesh gets finer: it is 512 at h = 8"),
        ({"cost": "4 - h"}, "is -4 at h = 8"),
        ({"cost": "n ** 2"}, "It uses 'n'"),
        ({"cost": 3}, "is no formula"),
    ],
)
def test_a_bad_resolution_is_refused(changes, message):
    with pytest.raises(mf.InputError, match=message):
        sizes(**changes)


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ({"inputs": {"h": (1, 2)}}, {}, "Leave it out of inputs"),
        ({"fidelities": {"mesh": sizes(), "test": 9}}, {}, "must be the only fidelity"),
        ({"candidates": [[0.1], [0.2]]}, {}, "List fixed meshes"),
        ({"objectives": {"y": "learn"}}, {}, "List fixed meshes"),
        ({"input_constraints": "a < h"}, {}, "Unknown input 'h'"),
        ({}, {"model": mf.GP()}, r"pass Richardson\(size='h'\)"),
        ({}, {"model": mf.Richardson(size="a")}, r"pass Richardson\(size='h'\)"),
        ({}, {"fidelity_rule": "sevr"}, "Leave out fidelity_rule"),
    ],
)
def test_what_cannot_go_with_a_resolution_is_refused(problem, options, message):
    usual = {"inputs": LINE, "objectives": {"y": "min"}, "fidelities": sizes()}
    with pytest.raises(mf.InputError, match=message):
        mf.Study(mf.Problem(**usual | problem), **options)


def test_no_run_is_stored_at_a_size_of_zero_and_no_budget_is_too_small_unsaid():
    study = mf.Study(mf.Problem(LINE, {"y": "min"}, fidelities=sizes(target=2)), seed=0)
    with pytest.raises(mf.InputError, match="The size 'h' is 0"):
        study.add([{"a": 0.5, "h": 0, "y": 1}])
    with pytest.raises(mf.InputError, match="less than the initial design's cost"):
        study.run(lambda x: 1.0, 1)
    with pytest.raises(mf.InputError, match="The size 'h' is -1"):
        study.tell(study.ask(), 1.0, x={"h": -1})
    assert study.tell(0, 1.0, x={"h": 1}).cost == 4
    with pytest.raises(mf.InputError, match="No run is at h = 2 yet"):
        study.best()


def test_a_tolerance_stops_it_near_the_optimum_of_the_limit():
    study = mf.Study(mf.Problem(LINE, {"y": "min"}, fidelities=sizes()), seed=0)
    study.run(lambda x: valley(**x), 30, tolerance=0.02, progress=False)
    assert study.cost < 15
    assert valley(study.best().x["a"], 0) < 1.02


def test_gradients_that_its_model_cannot_use_are_stored_with_a_warning():
    def adjoint(x):
        return {"y": valley(**x), "d(y)/d(a)": 2 * (x["a"] - 0.3) - 0.025 * x["h"] ** 2}

    with pytest.warns(mf.InferenceWarning, match="stored, and not used"):
        study = search(adjoint, 4)
    assert all(trial.gradients for trial in study.trials)
    assert study.best().x["a"] == pytest.approx(0.3, abs=0.03)
