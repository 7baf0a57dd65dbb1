"""The search loop, with the faults that real simulators and disks bring."""

import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pyromf as mf
from pyromf.study.storage.database import Storage

CHEAP, COSTLY = mf.problems.forrester.functions
LEAST = mf.problems.forrester.minimum
PROBLEM = mf.Problem({"x": (0.0, 1.0)}, {"f": "min"})


def minimize(functions, budget, bounds=((0, 1),), **options):
    options = {"costs": None if callable(functions) else [0.1, 1], "seed": 0} | options
    return mf.minimize(functions, bounds, budget=budget, progress=False, **options)


def simulate(x):
    return float(COSTLY(np.array([x["x"]])))


def never(_):
    pytest.fail("A simulator ran")


@pytest.fixture(scope="module")
def result():
    return minimize([CHEAP, COSTLY], 8)


def test_the_answer_is_a_target_run_within_the_budget(result):
    assert result.fun == COSTLY(result.x) < LEAST + 0.01
    assert 7 < result.cost == result.history["spent"].iloc[-1] <= 8
    assert set(result.history["fidelity"]) == {"0", "1"}
    assert result.study.best().fidelity == "1"
    assert not result.history.duplicated(["fidelity", "x0"]).any()


def test_the_progress_plot_ends_at_the_best(result):
    line = mf.plots.progress(result.study).lines[0]
    assert line.get_xydata()[-1].tolist() == [result.cost, result.fun]


def test_a_shifted_source_changes_nothing():
    plain, shifted = (minimize([lambda x, s=s: COSTLY(x) + s, COSTLY], 6) for s in (0, -100))
    assert plain.history["fidelity"].tolist() == shifted.history["fidelity"].tolist()
    np.testing.assert_allclose(plain.history["x0"], shifted.history["x0"], atol=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_anticorrelated_source_still_helps(seed):
    assert minimize([lambda x: -COSTLY(x), COSTLY], 7, seed=seed).fun < LEAST + 0.02


def test_a_nearly_free_source_does_not_starve_the_target():
    result = minimize([CHEAP, COSTLY], 8, costs=[0.001, 1])
    assert result.fun < LEAST + 0.01
    assert len(result.history) < 80


@pytest.mark.parametrize("name", ["lcb", "thompson", lambda p: -p.objectives.mean[:, 0]])
def test_other_criteria_find_a_bowl(name):
    assert minimize(lambda x: (x[0] - 0.3) ** 2, 9, acquisition=name).fun < 2e-3


def test_probability_of_improvement_improves_at_every_step():
    values = minimize(lambda x: (x[0] - 0.3) ** 2, 7, acquisition="pi", initial=4).history["f"]
    assert (np.diff([values[:4].min(), *values[4:]]) < 0).all()


def test_a_noisy_search_repeats_no_point():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: 10 * (x[0] - 0.3) ** 2 + rng.normal(0, 0.2), 16)
    assert np.diff(np.sort(result.history["x0"])).min() > 1e-5


def test_names_directions_and_limits():
    problem = mf.Problem({"x": (10.0, 20.0)}, {"gain": "max"}, {"margin": ">= 5"})
    study = mf.Study(problem, seed=0)
    study.run(lambda x: {"gain": x["x"], "margin": 22 - x["x"], "note": "ok"}, 9, progress=False)
    assert 16.9 < study.best().x["x"] <= 17


def test_a_small_feasible_region_is_found():
    def function(x):
        return x[0] + x[1], np.hypot(x[0] - 0.8, x[1] - 0.3) - 0.0564  # a disc of area 0.01

    start = minimize(function, 4, [(0, 1)] * 2, constraints=1, initial=4)
    assert not start.success
    with pytest.raises(mf.InputError, match="None is feasible"):
        start.study.best()
    start.study.run(lambda x: function(list(x.values())), 18, progress=False)
    assert start.study.best().outputs["g0"] <= 0
    assert not start.study.to_dataframe().duplicated(["x0", "x1"]).any()


def test_asking_twice_gives_two_useful_trials():
    def least_gap(seed):
        study = mf.Study(PROBLEM, initial=5, seed=seed).run(simulate, 5, progress=False)
        return np.diff(np.sort([trial.x["x"] for trial in study.ask(3)])).min()

    gaps = [least_gap(seed) for seed in range(5)]
    assert min(gaps) > 0.002
    assert np.median(gaps) > 0.02


def test_asking_beyond_the_design_with_nothing_told_spreads_out():
    points = [trial.x["x"] for trial in mf.Study(PROBLEM, initial=2, seed=0).ask(6)]
    assert np.diff(np.sort(points)).min() > 0.1


def test_spare_asks_go_to_the_cheap_source_until_a_target_run_returns():
    problem = mf.Problem({"x": (0.0, 1.0)}, {"f": "min"}, fidelities={"cheap": 1, "costly": 9})
    trials = mf.Study(problem, initial=[3, 2], seed=0).ask(21)
    assert [trial.id for trial in trials if trial.fidelity == "costly"] == [3, 4, 20]


def test_the_first_target_runs_repeat_the_best_cheap_run_and_span_the_rest():
    def spike(x):
        return -np.exp(-50 * np.sum((x - 0.5) ** 2))  # flat wherever a spread-out plan would look

    runs = minimize([spike, spike], 6, [(0, 1)] * 2, initial=[30, 3]).history
    cheap, costly = runs[:30], runs[30:]
    assert set(costly.fidelity) == {"1"}
    assert costly.f.iloc[0] == cheap.f.min()
    assert costly.f.max() > -0.01
    assert set(costly.x0) < set(cheap.x0)
    assert costly.x0.is_unique


def test_a_search_whose_every_run_crashes_says_so():
    result = minimize(lambda x: 1 / 0, 4)
    assert not result.success
    assert "Fix the simulator" in result.message


def crash(x):
    raise RuntimeError("mesh failed")


@pytest.mark.parametrize(("fault", "reason"), [(crash, "mesh failed"), (lambda x: np.nan, "NaN")])
def test_failures_are_recorded_and_avoided(fault, reason):
    result = minimize(lambda x: fault(x) if x[0] > 0.7 else COSTLY(x), 18)
    failed = result.history.query("state == 'failed'")
    assert result.cost == 18
    assert failed["reason"].str.contains(reason).all()
    # The least value is at the region's edge, which the search closes in on.
    assert 0 < len(failed) <= 6
    assert (failed.x0 > 0.75).sum() <= 2
    assert result.fun < -0.98


@pytest.mark.parametrize(
    ("result", "reason"),
    [(np.nan, "Not finite: f is NaN, g0 is NaN"), ([1e300, 0], "Too large to model: f is 1e+300")],
)
def test_a_mark_of_failure_does_not_end_the_search(result, reason):
    found = minimize(lambda x: result if x[0] > 0.7 else [x[0], -1], 7, constraints=1, initial=6)
    assert (found.success, found.cost) == (True, 7)
    assert set(found.history.query("x0 > 0.7").reason) == {reason}


def test_a_value_is_never_taken_for_the_next_output():
    study = mf.Study(mf.Problem({"x": (0.0, 1.0)}, {"f": "min"}, {"g": "<= 0"}))
    with pytest.raises(mf.InputError, match="'f' has 2 values"):
        study.tell(study.ask(), {"f": [1, 2], "g": []})


def test_a_cheap_source_that_always_fails_is_dropped():
    with pytest.warns(UserWarning, match="in a row"):
        result = minimize([crash, lambda x: (x[0] - 0.3) ** 2], 9)
    assert result.fun < 1e-3
    assert (result.history["state"] == "failed").sum() == 5


def test_a_result_of_the_wrong_form_stops_the_search_at_once():
    study = mf.Study(PROBLEM, seed=0)
    with pytest.raises(mf.InputError, match="2 values"):
        study.run(lambda x: [1.5, 2.5], 10, progress=False)
    (trial,) = study.trials
    assert "[1.5, 2.5]" in trial.reason


def test_the_bar_shows_cost_and_best(capsys):
    mf.Study(PROBLEM, seed=0).run(lambda x: 1.25, 2)
    assert "cost 2 of 2" in (shown := capsys.readouterr().err)
    assert "best f 1.25" in shown


def test_bad_tells_change_nothing(tmp_path):
    study = mf.Study(PROBLEM, tmp_path / "s.db", seed=0)
    told, pending = study.ask(2)
    study.tell(told, {"f": 1.0})
    before = (tmp_path / "s.db").read_bytes()
    other = mf.Problem({"x": (0.0, 2.0)}, {"f": "min"})
    for call, message in [
        (lambda: study.tell(told, {"f": 2.0}), "already been told"),
        (lambda: study.fail(told, "late"), "already been told"),
        (lambda: study.tell(99, 1.0), "unknown"),
        (lambda: study.tell(mf.Study(other, seed=5).ask(2)[1], 1.0), "unknown"),
        (lambda: study.tell(pending, {"g": 1.0}), r"lacks the outputs \['f'\]"),
        (lambda: study.tell(pending, "high"), "real numbers"),
        (lambda: mf.Study(other, tmp_path / "s.db"), "another problem, whose inputs"),
    ]:
        with pytest.raises(mf.InputError, match=message):
            call()
    assert (tmp_path / "s.db").read_bytes() == before


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "notes").write_text("my notes, which are longer than a header\n" * 5)
    mf.Study(PROBLEM, tmp_path / "newer")
    for name, statement in {
        "other": "CREATE TABLE t (a)",
        "newer": "PRAGMA user_version=99",
    }.items():
        with closing(sqlite3.connect(tmp_path / name)) as db:
            db.execute(statement)
    for name, message in {
        "notes": "not a pyromf",
        "other": "not a pyromf",
        "newer": "newer",
    }.items():
        before = (tmp_path / name).read_bytes()
        with pytest.raises(mf.InputError, match=message):
            mf.Study(PROBLEM, tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


def test_ctrl_c_loses_nothing_and_repeats_only_the_interrupted_run(tmp_path):
    calls = []

    def interrupted(x):
        calls.append(x["x"])
        if len(calls) == 3:
            raise KeyboardInterrupt
        return simulate(x)

    with pytest.raises(KeyboardInterrupt):
        mf.Study(PROBLEM, tmp_path / "s.db", seed=0).run(interrupted, 6, progress=False)
    study = mf.Study(PROBLEM, tmp_path / "s.db").run(interrupted, 6, progress=False)
    assert calls[2] == calls[3]
    assert len(set(calls)) == study.cost == 6
    assert {trial.state for trial in study.trials} == {"complete"}


def test_a_killed_search_resumes(tmp_path):
    script = f"""
import os, pyromf as mf
calls = []
def simulate(x):
    calls.append(x)
    return os.kill(os.getpid(), 9) if len(calls) == 3 else 7.0
problem = mf.Problem({{"x": (0.0, 1.0)}}, {{"f": "min"}})
mf.Study(problem, {str(tmp_path / "s.db")!r}, initial=4).run(simulate, 4)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=300)
    assert done.returncode == -signal.SIGKILL
    study = mf.Study(PROBLEM, tmp_path / "s.db").run(lambda x: 8.0, 4, progress=False)
    assert [trial.outputs["f"] for trial in study.trials] == [7, 7, 8, 8]


def test_a_full_disk_is_an_error_that_changes_nothing(tmp_path, monkeypatch):
    study = mf.Study(PROBLEM, tmp_path / "s.db", seed=0)
    first, second = study.ask(2)
    study.tell(first, 1.0)
    connect = Storage._connect

    def capped(self):
        db = connect(self)
        db.execute("PRAGMA max_page_count = 1")  # the file may not grow
        return db

    with monkeypatch.context() as patch:
        patch.setattr(Storage, "_connect", capped)
        with pytest.raises(OSError, match=r"full.*Nothing stored has changed"):
            study.fail(second, "long " * 5000)
    study.tell(second, 2.0)
    assert [t.outputs["f"] for t in mf.Study(PROBLEM, tmp_path / "s.db").trials] == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 1}, "less than the initial design"),
        ({"budget": 5, "initial": [30, 3]}, "cost of 6"),
        ({"budget": np.inf}, "budget is inf"),
        ({"bounds": [(1, 0)]}, "lower bound below the upper"),
        ({"bounds": (0, 1)}, "for each input"),
        ({"costs": [0, 1]}, "above 0"),
        ({"costs": [1]}, "each of the 2 functions"),
        ({"bounds": {"x": (0, 1)}}, "use Problem and Study"),
        ({"storage": True}, "Give a file's path"),
        ({"candidates": "designs.csv"}, "Read a file first"),
        ({"initial": [3]}, "each of the fidelities"),
        ({"model": mf.GP()}, "one fidelity"),
        ({"model": mf.AR1(priors={"roh": 1})}, "Did you mean 'rho'"),
        ({"model": "AR1"}, "Pass a model"),
        ({"acquisition": "best"}, "Unknown acquisition"),
    ],
)
def test_bad_settings_are_refused_before_any_run(options, message):
    with pytest.raises(mf.InputError, match=message):
        minimize([never, never], **{"budget": 10} | options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": {"x": [0.0, 1.0]}}, "range or two choices"),
        ({"objectives": {"f": "minimum"}}, "Did you mean 'min'"),
        ({"constraints": {"g": "about 3"}}, ">= 0.5"),
        ({"objectives": {"x": "min"}}, "is taken"),
    ],
)
def test_a_bad_problem_is_refused(options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Problem(**{"inputs": {"x": (0, 1)}, "objectives": {"f": "min"}} | options)


def test_a_criterion_that_peaks_on_a_run_gets_no_near_copy_of_it():
    def lowest(p):
        return -p.objectives.mean[:, 0]

    x = minimize(lambda x: x[0] + x[1], 9, [(0, 1)] * 2, acquisition=lowest).history[["x0", "x1"]]
    assert (x == 0).all(axis=1).any()
    assert pdist(x).min() > 1e-4
