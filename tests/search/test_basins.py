"""When a basin is spent, and where the search goes then."""

import numpy as np
from searching import bowl, minimize, scattered, study_of

from pyromf.search import region


def wells(x):
    return np.minimum(((x - 0.2) ** 2).sum(-1), ((x - 0.8) ** 2).sum(-1) + 0.1)


def history_of(function, points):
    return study_of(function, points).engine.history()


def test_the_next_basin_is_the_best_run_beyond_a_hill():
    history = history_of(
        wells, [(0.2, 0.2), (0.201, 0.2), (0.4, 0.3), (0.7, 0.75), (1, 0.6), (0, 1)]
    )
    assert region.is_spent(history, 0, 0)
    centre, part = region.rival(history, 0, wells)
    assert centre == 3
    assert not part.domain.admitted(history.x[:2]).any()
    assert not part.eligible[:2].any()
    assert part.needed.tolist() == [False, False, False, True, True, True]


def test_a_replicate_does_not_make_a_slope_look_spent():
    history = history_of(wells, [(0.3, 0.3), (0.30002, 0.3), (1, 0.6), (0, 1)])
    assert not region.is_spent(history, 0, 0)


def test_a_basin_is_spent_even_if_the_first_runs_were_all_in_it():
    first = [(0.2, 0.2), (0.201, 0.2), *(0.21 + scattered(6) / 100)]
    assert region.is_spent(history_of(wells, [*first, (1, 0.6), (0, 1)]), 0, 0)


def test_of_each_crowd_only_the_best_run_is_needed():
    points = [(0.21, 0.2), (0.2, 0.2), (0.2, 0.23), (0.78, 0.8), (0.8, 0.8), (0, 1)]
    needed = region.thinned(history_of(wells, points)).needed
    assert np.flatnonzero(needed).tolist() == [1, 4, 5]


def test_once_the_floor_is_found_the_runs_go_elsewhere():
    result = minimize(bowl, 30)
    late = result.history[["x0", "x1"]].to_numpy()[16:24]
    assert result.fun < 1e-6
    assert (np.linalg.norm(late - 0.3, axis=1) > 0.05).sum() >= 6
