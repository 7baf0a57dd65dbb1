from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from pyromf.core.designs import check_bounds
from pyromf.core.errors import InputError
from pyromf.designs import latin_hypercube, nested, nested_subset, sobol

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def criterion(x):
    return (pdist(x) ** -16.0).sum()


@quick
@given(st.integers(1, 30), st.integers(1, 5), st.floats(-1e3, 1e3), st.floats(1e-3, 1e9))
def test_latin_hypercube_has_one_point_in_each_stratum(n, d, lower, width):
    x = latin_hypercube(n, [(lower, lower + width)] * d, seed=n)
    strata = np.sort(np.floor((x - lower) / width * n), axis=0)
    assert np.array_equal(strata, np.tile(np.arange(n)[:, None], d))


@pytest.mark.parametrize(("n", "d"), [(20, 2), (12, 4), (60, 6), (600, 3)])
def test_latin_hypercube_is_wider_spaced_than_the_best_of_fifty_plain_ones(n, d):
    plain = max(pdist(qmc.LatinHypercube(d, rng=seed).random(n)).min() for seed in range(50))
    assert pdist(latin_hypercube(n, d, seed=0)).min() > plain


def test_sobol_is_balanced_and_extends():
    x = sobol(16, [(0, 4), (10, 14)], seed=1)
    assert len(np.unique(np.floor(x), axis=0)) == 16
    assert np.array_equal(sobol(5, [(0, 4), (10, 14)], seed=1), x[:5])


@pytest.mark.parametrize("plan", [latin_hypercube, sobol])
def test_seed_decides_the_plan_and_the_global_generator_is_untouched(plan):
    state = np.random.get_state()  # noqa: NPY002
    assert np.array_equal(plan(9, 3, seed=4), plan(9, 3, seed=np.random.default_rng(4)))
    assert not np.array_equal(plan(9, 3), plan(9, 3))
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002


@pytest.mark.parametrize("seed", range(4))
def test_subset_matches_exhaustive_search(seed):
    x = np.random.default_rng(seed).random((14, 2))
    x = (x - x.min(0)) / np.ptp(x, axis=0)
    best = min(combinations(range(14), 4), key=lambda rows: criterion(x[list(rows)]))
    assert tuple(nested_subset(x, 4, seed=seed)) == best


def test_subset_ignores_units_and_constant_columns():
    x = np.random.default_rng(0).random((3000, 2))
    other = np.column_stack([x * [1e-3, 1e9] + 5, np.ones(3000)])
    rows = nested_subset(x, 25, seed=0)
    assert np.array_equal(nested_subset(other, 25, seed=0), rows)
    assert pdist(x[rows]).min() > 0.17  # the best packing of 25 points has 0.25


def test_subset_takes_a_repeat_only_when_it_must():
    x = np.repeat([0.0, 0.4, 1.0], 5)
    assert list(x[nested_subset(x, 3, seed=0)]) == [0.0, 0.4, 1.0]
    assert len(set(nested_subset(x, 8, seed=0))) == 8
    assert x[nested_subset(x, 1)] == [0.4]


@quick
@given(st.lists(st.integers(1, 25), min_size=1, max_size=4), st.integers(1, 4))
def test_each_nested_plan_lies_in_the_one_before(sizes, d):
    sizes.sort(reverse=True)
    plans = [set(map(tuple, plan)) for plan in nested(sizes, d, seed=0)]
    assert [len(plan) for plan in plans] == sizes
    assert all(costly <= cheap for cheap, costly in pairwise(plans))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: check_bounds([(0, 1), (2, 1)]), "Row 1"),
        (lambda: check_bounds([(1, 1)]), "Row 0"),
        (lambda: check_bounds([(0, np.inf)]), "finite"),
        (lambda: check_bounds([(np.nan, 1)]), "finite"),
        (lambda: check_bounds([0, 1]), "pair"),
        (lambda: check_bounds([(0, 1), (2,)]), "pair"),
        (lambda: check_bounds(0), "number of inputs"),
        (lambda: latin_hypercube(2.5, 2), "whole number"),
        (lambda: sobol(4, 2, seed=-1), "seed"),
        (lambda: nested([4, 8], 2), "cheap to costly"),
        (lambda: nested(8, 2), "each fidelity"),
        (lambda: nested_subset(np.zeros((3, 2)), 4), "fewer"),
        (lambda: nested_subset([0, np.nan, 1], 2), "Row 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
