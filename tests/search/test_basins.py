"""When a basin has converged, and where the search goes then."""

from dataclasses import replace

import numpy as np
import pytest
from searching import bowl, minimize, scattered, study_of

import pyromf as mf
from pyromf.search.strategies import restarts


def wells(x):
    return np.minimum(((x - 0.2) ** 2).sum(-1), ((x - 0.8) ** 2).sum(-1) + 0.1)


def history_of(function, points):
    return study_of(function, points).engine.history()


def test_the_next_basin_is_the_best_run_beyond_a_hill():
    history = history_of(
        wells, [(0.2, 0.2), (0.201, 0.2), (0.4, 0.3), (0.7, 0.75), (1, 0.6), (0, 1)]
    )
    assert restarts.has_converged(history, 0)
    centre, part = restarts.next_basin(history, wells)
    assert centre == 3
    assert not part.domain.admitted(history.x[:2]).any()
    assert not part.eligible[:2].any()
    assert part.needed.tolist() == [False, False, False, True, True, True]


def test_a_slope_down_from_the_best_run_is_no_hill():
    history = history_of(wells, [(0.2, 0.2), (0.201, 0.2), (0.2, 0.45)])
    assert restarts.next_basin(history, lambda x: -x[:, 1]) is None


def test_a_run_beyond_the_bounds_promises_only_what_they_allow():
    history = history_of(wells, [(0.2, 0.2), (0.201, 0.2), (0.2, 0.0), (0.7, 0.75)])
    moved = replace(history, x=history.x - np.outer([0, 0, 1, 0], [0, 0.1]))
    assert restarts.next_basin(moved, lambda x: wells(x) - 9 * (x[:, 1] < -0.05))[0] == 3


def test_a_replicate_does_not_make_a_slope_look_converged():
    history = history_of(wells, [(0.3, 0.3), (0.30002, 0.3), (1, 0.6), (0, 1)])
    assert not restarts.has_converged(history, 0)


def test_a_basin_has_converged_even_if_the_first_runs_were_all_in_it():
    first = [(0.2, 0.2), (0.201, 0.2), *(0.21 + scattered(6) / 100)]
    assert restarts.has_converged(history_of(wells, [*first, (1, 0.6), (0, 1)]), 0)


def test_of_each_cluster_only_the_best_run_is_needed():
    points = [(0.21, 0.2), (0.2, 0.2), (0.2, 0.23), (0.78, 0.8), (0.8, 0.8), (0, 1)]
    needed = restarts.subsampled(history_of(wells, points)).needed
    assert np.flatnonzero(needed).tolist() == [1, 4, 5]


def test_once_the_floor_is_found_the_runs_go_elsewhere():
    result = minimize(bowl, 30)
    late = result.history[["x0", "x1"]].to_numpy()[16:24]
    assert result.fun < 1e-6
    assert (np.linalg.norm(late - 0.3, axis=1) > 0.05).sum() >= 6


@pytest.mark.parametrize("seed", range(3))
def test_a_local_step_on_a_front_goes_to_its_widest_gap(seed):
    problem = mf.Problem({"x": (0.0, 1.0)}, {"f": "min", "g": "min"})
    study = mf.Study(problem, initial=4, seed=seed)
    runs = [*np.linspace(0, 0.4, 11), 0.9, 1.0]  # after 13 target runs, a local step is due
    study.add([{"x": x, "f": x**2, "g": (1 - x) ** 2} for x in runs])
    assert 0.45 < study.ask().x["x"] < 0.85


@pytest.mark.parametrize(("budget", "planned"), [(10, 3), (17, 5), (25, 6), (500, 6)])
def test_a_short_budget_gets_a_smaller_plan(budget, planned):
    problem = mf.Problem(dict.fromkeys("ab", (0.0, 1.0)), {"y": "min"})
    assert mf.Study(problem).engine.sizes(budget) == [planned]
