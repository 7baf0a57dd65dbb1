"""ArviZ, leave-one-out, compare and the plots."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pyromf as mf

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

XS = [mf.designs.latin_hypercube(n, 2, seed=n) for n in (14, 8)]
YS = [f(x) for f, x in zip(mf.problems.currin.functions, XS, strict=True)]
DATA = mf.Data(XS, YS, inputs=["sweep", "$twist^$"], outputs=["drag"], fidelities=["lo", "hi"])


@pytest.fixture(scope="module")
def svi():
    return mf.AR1().fit(DATA, seed=0)


@pytest.fixture(scope="module")
def hmc():
    return mf.AR1().fit(DATA, method="hmc", chains=8, draws=60, warmup=30, seed=0)


def test_the_export_has_every_group_under_the_users_names(hmc):
    export = hmc.to_arviz()
    lengthscale = export.posterior["lengthscale"]
    assert dict(lengthscale.sizes) == {"chain": 8, "draw": 60, "fidelity": 2, "input": 2}
    chosen = lengthscale.sel(fidelity="hi", input="sweep").values.ravel()
    np.testing.assert_array_equal(chosen, hmc.draws["lengthscale"][:, 1, 0])
    assert export.prior["rho"].std() > 3 * export.posterior["rho"].std()
    assert export.sample_stats["diverging"].dtype == bool
    np.testing.assert_array_equal(export.observed_data["drag_hi"], YS[1])
    # Each run is drawn anew from the others.
    replicates, loo = export.posterior_predictive["drag_hi"], hmc.loo(refit=False)
    assert (abs(replicates.mean(("chain", "draw")).values - loo.mean) < loo.std).all()
    np.testing.assert_allclose(replicates.std(("chain", "draw")), loo.std, rtol=0.6)


def test_arviz_works_on_the_export(svi, hmc):
    export = hmc.to_arviz()
    summary = az.summary(export, round_to="none")
    assert hmc.diagnostics.ess == pytest.approx(summary["ess_bulk"].astype(float).min(), rel=0.01)
    assert hmc.diagnostics.rhat == pytest.approx(summary["r_hat"].astype(float).max(), abs=1e-6)
    az.plot_trace(export, var_names=["rho"])
    theirs = az.loo(export, var_name="drag_hi", pointwise=True)
    pointwise = theirs.loo_i if hasattr(theirs, "loo_i") else theirs.elpd_i
    np.testing.assert_allclose(hmc.loo(refit=False).log_prob, pointwise, atol=0.1)
    alone = mf.AR1(priors={"rho": 0.0}).fit(DATA, seed=0).to_arviz()
    table = az.compare({"alone": alone, "fused": svi.to_arviz()}, var_name="drag_hi")
    assert table.index[0] == "fused"


def without(run):
    return [XS[0], np.delete(XS[1], run, 0)], [YS[0], np.delete(YS[1], run)]


def test_loo_at_fixed_parameters_is_exact():
    fixed = {"rho": 1.0, "lengthscale": 0.4, "amplitude": 2.0, "noise": 0.1}
    model = mf.AR1(trend=None, priors=fixed)
    loo = model.fit(XS, YS).loo()
    for run in range(len(loo)):
        prediction = model.fit(*without(run)).predict(XS[1][run])
        assert loo.mean[run] == pytest.approx(prediction.mean[0])
        assert loo.std[run] == pytest.approx(np.hypot(prediction.std[0], 0.1))
        assert loo.log_prob[run] == pytest.approx(prediction.log_prob(YS[1][run])[0])


def test_loo_agrees_with_refitting(svi):
    loo = svi.loo()
    fits = (mf.AR1().fit(*without(run), draws=2048, seed=1) for run in range(len(loo)))
    refits = [fit.predict(x) for fit, x in zip(fits, XS[1], strict=True)]
    mean, std = np.array([(p.mean[0], np.hypot(p.std, p.noise_std)[0]) for p in refits]).T
    assert np.abs((loo.mean - mean) / std).max() < 0.5
    np.testing.assert_allclose(loo.std, std, rtol=0.35)
    np.testing.assert_array_equal(loo.refitted, loo.pareto_k > 0.7)
    assert len(svi.loo("lo", refit=False).to_dataframe()) == 14


def test_an_outlier_is_refitted():
    x = np.linspace(0, 1, 12)
    loo = mf.GP().fit(x, x + (np.arange(12) == 5), seed=0).loo()
    assert loo.refitted[5]
    assert loo.mean[5] == pytest.approx(x[5], abs=0.005)


def test_compare(svi, hmc):
    comparison = mf.compare({"svi": svi, "hmc": hmc}, refit=False)
    ratio = svi.draws["rho"].std() / hmc.draws["rho"].std()
    assert comparison.parameters.loc["rho[hi]", ("std ratio", "svi")] == pytest.approx(ratio, 0.01)
    assert 0 < comparison.table.loc["svi", "mean gap"] < 0.3
    assert "loo elpd" in repr(comparison)
    assert len(comparison.plot().axes) == 9
    with pytest.raises(mf.InputError, match="different runs"):
        mf.compare({"a": svi, "b": mf.GP().fit(XS[0], YS[0], method="map")})


def test_compare_takes_other_models_and_point_estimates(svi):
    comparison = mf.compare(
        {"alone": mf.GP().fit(XS[1], YS[1], method="map"), "fused": svi}, refit=False
    )
    assert comparison.table["loo rmse"].idxmin() == comparison.table.index[0] == "fused"
    comparison.plot().canvas.draw()


def test_sobol_indices_match_the_closed_form():
    """For a + b + 4ab on [-1, 1]^3 the variances are 1/3, 1/3 and 16/9."""
    x = mf.designs.sobol(32, [(-1, 1)] * 3, seed=0)
    data = mf.Data(x, x[:, 0] + x[:, 1] + 4 * x[:, 0] * x[:, 1], bounds=[(-1, 1)] * 3)
    table = mf.GP().fit(data, seed=0).sensitivity()
    assert list(table.index) == ["x0", "x1", "x2"]
    assert (table.total_lower <= table.total).all()
    np.testing.assert_allclose(table.first_order, [3 / 22, 3 / 22, 0], atol=0.05)
    np.testing.assert_allclose(table.total, [19 / 22, 19 / 22, 0], atol=0.05)


@pytest.mark.parametrize(
    "plot",
    [
        lambda post, ax: mf.plots.slice(post, 1, at={"sweep": 0.2}, ax=ax),
        lambda post, ax: mf.plots.contour(post, show="std", ax=ax),
        lambda post, ax: mf.plots.leave_one_out(post.loo(refit=False), ax=ax),
        lambda post, ax: mf.plots.calibration(post.loo(refit=False), ax=ax),
        lambda post, ax: mf.plots.prior_posterior(post, "lengthscale[lo, $twist^$]", ax=ax),
        lambda post, ax: mf.plots.importance(post, ax=ax),
    ],
)
def test_plots_draw_on_the_axes_given(svi, plot):
    figure, ax = plt.subplots()
    assert plot(svi, ax) is ax
    figure.canvas.draw()  # a name read as maths would fail here
    assert ax.has_data()


def test_a_slice_shows_the_prediction(svi):
    line = mf.plots.slice(svi, "sweep", at=[0, 0.3]).lines[2]
    x = np.column_stack([line.get_xdata(), np.full(200, 0.3)])
    np.testing.assert_allclose(line.get_ydata(), svi.predict(x).mean)


def test_names_stay_text_in_a_notebook():
    post = mf.GP().fit(mf.Data([0, 1, 2], [0, 1, 0], inputs=["<b>"]), seed=0)
    assert "&lt;b&gt;" in post._repr_html_()
    assert "lengthscale[<b>]" in repr(post)
