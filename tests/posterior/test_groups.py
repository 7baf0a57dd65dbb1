"""Leaving out groups of runs, against fits that never had them."""

import numpy as np
import pytest

import pyromf as mf

FIXED = mf.AR1(trend=None, priors={"rho": 1.0, "lengthscale": 0.4, "amplitude": 2.0, "noise": 0.1})
CHEAP = mf.designs.latin_hypercube(16, 2, seed=0)
XS = [CHEAP, CHEAP[:8]]  # nested: each costly run has a cheap twin
YS = [f(x) for f, x in zip(mf.problems.currin.functions, XS, strict=True)]
PAIRS = [np.arange(16) // 2, np.arange(8) // 2]


def wave(x):
    return np.sin(7 * x[:, 0]) + np.cos(6 * x[:, 1])


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(
    ("groups", "labels"),
    [
        ("auto", [np.arange(16), np.arange(8)]),
        (PAIRS, PAIRS),
        (np.concatenate(PAIRS), PAIRS),
        (dict(zip("01", PAIRS, strict=True)), PAIRS),
        (list("aabbccdd"), PAIRS),  # the twins follow
    ],
)
def test_at_fixed_parameters_a_group_is_predicted_as_by_a_fit_without_it(groups, labels, refit):
    loo = FIXED.fit(XS, YS).loo(groups=groups, refit=refit)
    for label in np.unique(labels[1]):
        xs, ys = ([a[k != label] for a, k in zip(each, labels, strict=True)] for each in (XS, YS))
        own = labels[1] == label
        expected = FIXED.fit(xs, ys).predict(XS[1][own])
        np.testing.assert_allclose(loo.mean[own], expected.mean)
        np.testing.assert_allclose(loo.std[own], np.hypot(expected.std, 0.1))
        np.testing.assert_allclose(loo.log_prob[own], expected.log_prob(YS[1][own]))
    assert loo.to_dataframe()["group"].tolist() == labels[1].tolist()


def test_clustered_runs_flatter_a_fit_and_groups_do_not():
    rng = np.random.default_rng(0)
    x = mf.designs.latin_hypercube(10, 2, seed=0).repeat(3, 0) + rng.normal(0, 0.002, (30, 2))
    model = mf.GP(kernel="matern52", priors={"lengthscale": 0.3, "noise": 0.01})
    post, new = model.fit(x, wave(x), method="map", seed=0), rng.random((400, 2))
    true = np.sqrt(np.mean((post.predict(new).mean - wave(new)) ** 2))
    grouped = post.loo(groups="auto")
    assert post.loo().rmse < true / 30
    assert true / 3 < grouped.rmse < 3 * true
    assert grouped.groups.tolist() == np.arange(10).repeat(3).tolist()


def test_compare_ranks_by_the_error_on_new_designs():
    """Each material has an offset, which a short lengthscale learns from its other run."""
    x = np.linspace(0, 1, 10).repeat(2) + np.tile([0, 1e-4], 10)
    y = 3 * x + 0.2 * np.tile([1, 1, -1, -1], 5)
    priors = {"local": (0.01, 1e-3), "smooth": (3.0, 0.2)}
    fits = {
        name: mf.GP(priors={"lengthscale": length, "amplitude": 2.0, "noise": noise}).fit(x, y)
        for name, (length, noise) in priors.items()
    }
    table = mf.compare(fits).table
    assert table["loo rmse"].idxmin() == "local"
    assert list(table.index) == ["smooth", "local"]
    assert table["grouped rmse"].is_monotonic_increasing


def test_each_output_keeps_its_name_and_its_own_error():
    y = wave(CHEAP)[:, None] * [1, 1e3, 1e-3]
    post = mf.GP().fit(mf.Data(CHEAP, y, outputs=["C", "slope", "share"]), method="map", seed=0)
    for loo in post.loo(), post.loo(groups="auto", refit=False):
        error = loo.errors["C"]
        assert list(loo.errors.values()) == pytest.approx([error, 1e3 * error, error / 1e3], 0.01)
        assert f"{error:.4g} for C" in repr(loo)
        assert loo.to_dataframe().loc[(2, "slope"), "observed"] == y[2, 1]
        assert mf.plots.leave_one_out(loo, output="share").get_xlabel() == "observed share"
    table = mf.compare({"gp": post}, refit=False).table
    assert table.loc["gp", "grouped rmse[slope]"] == pytest.approx(1e3 * error, 0.01)


def test_runs_on_a_line_in_many_inputs_still_make_groups():
    x = np.linspace(0, 1, 20)[:, None] * np.ones(12)
    loo = mf.GP().fit(x, x[:, 0] ** 2, method="map", seed=0).loo(groups="auto", refit=False)
    assert loo.groups.max() >= 4
    assert loo.rmse < 0.1


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0] * 8, "too few runs to fit: 0 at fidelity '1'"),
        ([0] * 7 + [1], "too few runs to fit: 1"),
        ([[0] * 16, range(8)], "too few runs to fit: 0 at fidelity '0'"),
        ([0, 1, 2], "each of the 8 runs"),
        ("material", "auto"),
        (3, "auto"),
        ([0, 1, None, 3, 4, 5, 6, 7], "no label at 2"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    post = FIXED.fit(XS, YS)
    with pytest.raises(mf.InputError, match=message):
        post.loo(groups=groups)
    with pytest.raises(mf.InputError, match=message):
        mf.compare({"post": post}, groups=groups)
