"""What a study says of its model, its gain and its front, beside the truth of real solvers."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from by_hand import Page
from matplotlib.figure import Figure

import pyromf as mf
from pyromf.report.page import page

HARNESS = Path(__file__).parents[2] / "benchmarks/harness"
SPREADER, REACTION = (runpy.run_path(str(HARNESS / f"{k}.py")) for k in ("spreader", "reaction"))


def stored(solvers, designs, objectives, constraints):
    """A study with these designs at each fidelity."""
    inputs, outputs = [f"x{i}" for i in range(designs[0].shape[1])], [*objectives, *constraints]
    limits, costs = dict.fromkeys(constraints, "<= 0"), {"coarse": 1, "fine": 10}
    aims = dict.fromkeys(objectives, "min")
    study = mf.Study(mf.Problem(dict.fromkeys(inputs, (0.0, 1.0)), aims, limits, costs), seed=0)
    for name, solver, x in zip(costs, solvers, designs, strict=True):
        study.add([dict(zip(inputs + outputs, [*p, *solver(p)], strict=True)) for p in x], name)
    return study


def text_of(study, tmp_path):
    (path := tmp_path / "report.html").write_text(page(study, ""), encoding="utf-8")
    return Page(path).text


def new_axes():
    return Figure().subplots()


@pytest.fixture(scope="module")
def spreader():
    """90 runs, of which 56 close in on the constrained optimum, as a search's do."""
    rng, best = np.random.default_rng(0), np.array([0.2328, 0, 0, 0.4712, 1])
    far = mf.designs.latin_hypercube(26, 5, seed=0)
    near = (best + np.geomspace(0.05, 1e-4, 28)[:, None] * rng.standard_normal((28, 5))).clip(0, 1)
    designs = [np.vstack([far, near]), np.vstack([far[:8], near])]
    return stored(SPREADER["SOLVERS"], designs, ["mass"], ["heat"])


def test_both_errors_are_near_their_truths(spreader, tmp_path):
    found, rng = spreader.findings(), np.random.default_rng(1)
    best, post = np.array([*spreader.best().x.values()]), spreader.fit(draws=16)
    near = rng.uniform((best - 0.05).clip(0), (best + 0.05).clip(max=1), (30, 5))
    for x, stated in (rng.random((100, 5)), found.error_over_box), (near, found.error_near_best):
        truth = np.array([SPREADER["SOLVERS"][-1](point)[1] for point in x])
        error = np.sqrt(np.mean((post.predict(x).mean[:, 1] - truth) ** 2))
        assert error / 3 < stated["heat"] < 3 * error
    assert found.error_over_box["heat"] > 10 * found.error_near_best["heat"]
    said = re.search(r"heat\. .*? about (\S+), .*? about (\S+)\. ", text_of(spreader, tmp_path))
    errors = found.error_over_box["heat"], found.error_near_best["heat"]
    assert list(map(float, said.groups())) == pytest.approx(errors, rel=0.05)


def test_the_gain_that_is_left_under_a_limit_is_bounded_near_its_truth(spreader):
    found, true = spreader.findings(), spreader.best().outputs["mass"] - SPREADER["LEAST"]
    assert found.gain_interval[0] <= true <= found.gain_interval[1] == found.gain
    assert found.gain < 0.02 * np.ptp([trial.outputs["mass"] for trial in spreader.trials])


def line_of(x, y, **options):
    study = mf.Study(mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}), seed=0, **options)
    study.add([{"x": a, "y": b} for a, b in zip(x, y, strict=True)])
    return study


def test_bands_are_vouched_for_only_where_they_hold():
    x = np.linspace(0, 1, 14)
    sure = mf.GP(priors={"lengthscale": 1.0, "amplitude": 1.0, "noise": 1e-3})
    assert line_of(x, np.sin(3 * x)).findings().bands_hold == {"y": True}
    assert line_of(x, np.sin(30 * x), model=sure).findings().bands_hold == {"y": False}


def test_the_error_of_noisy_runs_is_that_of_the_function():
    x = np.repeat(np.linspace(0, 1, 30), 2)
    study = line_of(x, 4 * x + 0.3 * np.random.default_rng(0).standard_normal(60))
    assert 0.02 < study.findings().error_over_box["y"] < 0.15  # a line's own: 0.3 * (2 / 60) ** 0.5


def test_too_few_runs_cannot_tell(tmp_path):
    study = line_of([0.1, 0.5, 0.9], [1.0, 0.0, 2.0])
    found, text = study.findings(), text_of(study, tmp_path)
    assert found.error_over_box == found.error_near_best == found.bands_hold == {"y": None}
    assert found.gain is found.gain_interval is None
    assert "The runs cannot tell how well it is predicted" in text
    assert "too few to tell how much is left" in text
    assert "hidden runs" not in text


def test_the_band_of_a_front_holds_the_part_that_no_run_has_reached():
    x = mf.designs.latin_hypercube(24, 2, seed=0)
    slow = x[x[:, 1] > 0.4][:8]
    study = stored(REACTION["SOLVERS"], [x, slow], ["yield", "rate"], ["waste"])
    y = np.array([REACTION["SOLVERS"][-1](p) for p in mf.designs.sobol(4096, 2, seed=0)])
    y = y[y[:, 2] <= 0, :2]
    front = y[~(y[:, None] > y).all(-1).any(1)]
    assert front[:, 1].min() < 2 * min(trial.outputs["rate"] for trial in study.pareto())
    (band,) = mf.plots.front(study, ax=new_axes()).collections[0].get_paths()
    assert band.contains_points(front).mean() > 0.8
    assert band.contains_points(front * [1, 0.4]).mean() < 0.3


def test_a_slice_goes_through_a_run_draws_the_median_and_marks_where_it_has_no_run():
    x = mf.designs.latin_hypercube(8, [(0, 0.4), (2.4e9, 2.40001e9)], seed=0)
    bounds = [(0, 1), (2.4e9, 2.40001e9)]
    data = mf.Data(x, np.exp(3 * np.sin(9 * x[:, 0])), inputs=["a", "f"], bounds=bounds)
    post = mf.GP(transform="log").fit(data, draws=16, seed=0)
    ax, run = mf.plots.slice(post, "a", ax=new_axes()), x[abs(x[:, 1] - 2.400005e9).argmin()]
    assert float(ax.get_title().split()[-1]) == pytest.approx(run[1], abs=100)
    along = np.column_stack([np.linspace(0, 1, 200), np.full(200, run[1])])
    found = post.predict(along)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), found.median)
    assert ax.get_ylim()[1] < 4 * found.median.max() < found.interval()[1].max()
    labels = [each.get_text() for each in ax.get_legend().get_texts()]
    assert labels == ["median", "no target run is near"]
    marked = [each.vertices[:, 0] for each in ax.collections[-1].get_paths()]
    assert marked[-1].max() == 1
    assert not any(each.min() <= run[0] <= each.max() for each in marked)


def test_a_slice_names_a_log_inputs_own_value():
    x = mf.designs.latin_hypercube(6, [(10, 1000)] * 2, seed=0)
    data = mf.Data(x, x.sum(1), inputs=dict.fromkeys("ab", mf.Log(10, 1000)))
    post = mf.GP().fit(data, method="map", seed=0)
    ax = mf.plots.slice(post, "a", at={"b": 200}, ax=new_axes())
    assert (ax.get_xlabel(), ax.get_title().split()[-1]) == ("log10(a)", "200")
    assert ax.lines[0].get_ydata()[0] == pytest.approx(post.predict([[10, 200]]).mean[0])
