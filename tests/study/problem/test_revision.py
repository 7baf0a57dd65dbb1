"""A study whose problem changes."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from anywhere import Anywhere, study_of
from scipy import stats

import pyromf as mf
from pyromf.study.storage import database

FIXTURES = Path(__file__).parents[2] / "fixtures"
PATH = Path("s.db")  # in each test's own folder
X = {"x": (0.0, 10.0)}
WING = {
    "inputs": X | {"alloy": ["a", "b", "c"]},
    "objectives": {"y": "min"},
    "constraints": {"g": "<= 9"},
    "fidelities": {"coarse": 1, "fine": 5},
}


def wing(**changes):
    return mf.Problem(**WING | changes)


def simulate(x):
    return {"y": x["x"], "g": 10 - x["x"], "h": x["x"] % 2}


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def study():
    """Five complete target runs, at x = 1, 3, 5, 7 and 9, then two cheap ones and one pending."""
    study = study_of(wing(), PATH)
    for x, alloy in zip([1.0, 3.0, 5.0, 7.0, 9.0], "abcab", strict=True):
        trial = study.engine.transactions.enqueue({"x": x, "alloy": alloy})
        study.tell(trial, simulate(trial.x))
    for trial in study.ask(2):
        study.tell(trial, simulate(trial.x))
    study.ask()
    return study


def reopened(**options):
    return mf.Study.open(PATH, strategy=Anywhere(), **options)


@pytest.mark.parametrize(
    ("changes", "best", "words"),
    [
        ({"inputs": {"x": (-5.0, 20.0), "alloy": list("abc")}}, 0, "x from (0.0, 10.0) to (-5.0,"),
        ({"inputs": {"x": (4.0, 10.0), "alloy": list("abc")}}, 2, "to (4.0, 10.0)"),
        ({"inputs": {"x": mf.Integer(2, 9), "alloy": list("abc")}}, 1, "to Integer(2, 9)"),
        ({"inputs": X | {"alloy": ["c", "d"]}}, 2, "to ['c', 'd']"),
        ({"inputs": X | {"alloy": mf.Fixed("b")}}, 1, "to Fixed('b')"),
        ({"inputs": {"x": mf.Fixed(7), "alloy": list("abc")}}, 3, "to Fixed(7)"),
        ({"inputs": X}, 0, "removed input alloy"),
        ({"inputs": WING["inputs"] | {"span": (8.0, 12.0)}}, 0, "added input span"),
        ({"objectives": {"y": "max"}}, 4, "objective y from min to max"),
        ({"constraints": {"g": "<= 4"}}, 3, "g from <= 9.0 to <= 4.0"),
        ({"constraints": {"g": "< 9"}}, 1, "g from <= 9.0 to < 9.0"),
        ({"constraints": {"g": (2, 6)}}, 2, "to >= 2.0 and <= 6.0"),
        ({"constraints": None}, 0, "removed limit on g"),
        ({"input_constraints": "x >= 6"}, 3, "added input constraint x >= 6"),
        ({"input_constraints": lambda x: x["x"] > 2}, 1, "added input constraint <lambda>"),
        ({"active": {"alloy": "x > 4"}}, 0, "if x > 4"),
        ({"fidelities": {"coarse": 2, "fine": 50}}, 0, "fine from cost 5 to cost 50"),
        ({"fidelities": {"coarse": 1, "medium": 2, "fine": 5}}, 0, "added fidelity medium"),
        ({"fidelities": {"fine": 5}}, 0, "removed fidelity coarse"),
    ],
)
def test_a_revision_keeps_every_run_and_the_search_goes_on(study, changes, best, words):
    before, cost, problem = study.trials, study.cost, wing(**changes)
    past = {"span": 10.0} if "span" in problem.inputs else {}
    assert words in "; ".join(study.differences(problem))
    assert words in str(study.revise(problem, past))
    assert study.revise(problem, past) is None
    again = study_of(problem, PATH)
    for each in (study, reopened(), again):
        assert [vars(t) for t in each.trials] == [vars(t) | {"x": t.x | past} for t in before]
        assert (each.cost, each.best().id, len(each.changes)) == (cost, best, 1)
    assert study.tell(before[-1], simulate(before[-1].x)).cost == before[-1].cost
    again.run(dict.fromkeys(problem.fidelities, simulate), cost + 150, progress=False)
    new = again.trials[len(before) :]
    assert {trial.state for trial in new} == {"complete"}
    assert all(problem.check(trial.x) == trial.x for trial in new)
    assert all(trial.cost == problem.fidelities[trial.fidelity] for trial in new)
    assert len(again.to_dataframe()) == len(again.trials)


def test_runs_outside_the_problem_teach_but_are_never_the_answer(study):
    study.revise(wing(inputs={"x": (4.0, 10.0), "alloy": ["b", "c"]}))
    history = study.engine.history()
    assert history.domain.space.columns == ["x", "alloy=b", "alloy=c", "alloy=a"]
    assert history.x[0].tolist() == [1, 0, 0, 1]
    assert history.eligible[:5].tolist() == [False, False, True, False, True]
    candidates = history.domain.candidates(history.x[:5], np.random.default_rng(0))
    assert candidates[:, 0].min() >= 4
    assert not candidates[:, 3].any()
    table = study.to_dataframe()[:5]
    assert table.feasible.tolist() == history.eligible[:5].tolist()
    assert (table.note == "outside the problem").tolist() == (~table.feasible).tolist()


@pytest.mark.parametrize("far", [-1e4, 1e308])
def test_a_run_vastly_outside_the_problem_does_not_spoil_the_model(far):
    study = mf.Study(mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}), seed=0)
    study.tell(study.ask(), {"y": 0.4}, x={"x": far})
    study.add([{"x": x, "y": np.sin(5 * x)} for x in np.linspace(0, 1, 8)])
    assert study.predict({"x": 0.5}).y_mean[0] == pytest.approx(np.sin(2.5), abs=0.01)
    assert study.ask().x["x"] == pytest.approx(0.3 * np.pi, abs=0.05)
    assert study.trials[0].x == {"x": far}


def test_runs_outside_the_problem_are_never_on_the_front(study):
    study.revise(wing(objectives={"y": "min", "g": "min"}, input_constraints="2 < x < 8"))
    assert [trial.id for trial in study.pareto()] == [1, 2, 3]


def test_a_new_output_is_run_before_any_run_can_be_the_best(study):
    study.revise(wing(constraints={"g": "<= 9", "k": "<= 2"}))
    with pytest.raises(mf.InputError, match="5 without every output"):
        study.best()
    study.correct(1, {"k": 1.0})
    assert study.best().id == 1
    planned = [trial.fidelity for trial in study.ask(2)]
    assert planned == ["coarse", "coarse"]


def test_a_new_target_gets_its_own_design(study):
    study.revise(wing(fidelities={"coarse": 1, "fine": 5, "rig": 50}))
    assert [trial.fidelity for trial in study.ask(2)] == ["rig", "rig"]


def test_an_input_that_comes_back_needs_a_past_only_for_the_runs_between(study):
    study.revise(wing(inputs=X))
    between = study.ask()
    study.revise(wing(), past={"alloy": "c"})
    assert [study.trials[k].x["alloy"] for k in (0, between.id)] == ["a", "c"]


@pytest.mark.parametrize(
    ("changes", "past", "message"),
    [
        ({"inputs": X | {"span": (8.0, 12.0)}}, None, "'span' is new.*past="),
        ({"inputs": X | {"span": (8.0, 12.0)}}, {"spam": 9}, "Did you mean 'span'"),
        ({"inputs": X | {"span": (8.0, 12.0)}}, {"span": "wide"}, "past value of span"),
        ({"input_constraints": ["x <= 2", "x >= 3"]}, None, "contradict"),
        ({"input_constraints": "x * x < -1"}, None, "contradict"),
        ({"constraints": {"g": (3, 2)}}, None, "no room"),
        ({"active": {"x": "alloy == 'a'", "alloy": "x > 1"}}, None, "circle: .*alloy"),
        ({"inputs": X | {"g": (0, 1)}, "constraints": None}, {"g": 0}, "both an input and"),
        ({"uncertain": {"u": stats.norm()}}, None, "would not compare"),
    ],
)
def test_a_revision_that_cannot_be_applied_changes_nothing(study, changes, past, message):
    problem, before = study.problem, PATH.read_bytes()
    with pytest.raises(mf.InputError, match=message):
        study.revise(wing(**changes), past)
    assert PATH.read_bytes() == before
    assert study.problem is problem


def test_a_model_that_cannot_take_the_revision_refuses_it():
    study = mf.Study(wing(fidelities=None), model=mf.GP())
    with pytest.raises(mf.InputError, match="one fidelity"):
        study.revise(wing())
    assert not study.changes


def test_opening_with_another_problem_points_to_revise(study):
    with pytest.raises(mf.InputError, match=r"another problem.*min to max.*revise"):
        mf.Study(wing(objectives={"y": "max"}), PATH)


def test_other_input_constraints_are_obeyed_and_stored_only_with_a_change(study):
    before = PATH.read_bytes()
    other = study_of(wing(input_constraints="x > 4", units={"x": "m"}), PATH)
    assert (other.best().id, PATH.read_bytes()) == (2, before)
    assert other.ask().x["x"] > 4
    assert (reopened().best().id, reopened().problem.units) == (2, {"x": "m"})
    assert study.best().id == 0  # each of the two keeps its own


def test_a_function_that_a_file_cannot_hold_is_remembered_but_not_asked(study):
    study.revise(wing(input_constraints=lambda x: x["x"] > 2))
    study.tell(7, {"y": -1, "g": 0}, x={"x": 0.5})
    assert reopened().best().id == 1
    with pytest.raises(mf.InputError, match=r"<lambda>.*Study\(problem, path\)"):
        reopened().ask()
    other = reopened()
    other.revise(wing(constraints=None, input_constraints=other.problem.input_constraints))
    with pytest.raises(mf.InputError, match="cannot hold"):
        other.ask()


def test_a_stored_problem_reads_as_it_was_written(study):
    problem = reopened().problem
    assert {part: getattr(problem, part) for part in WING} == WING


def test_every_part_of_a_problem_comes_back_from_its_file(tmp_path):
    problem = mf.Problem(
        {"a": mf.Real(0, 1, step=0.1), "k": mf.Log(1e-3, 1), "n": mf.Integer(2, 12, step=2)}
        | {"o": mf.Ordered(["low", "high"]), "f": mf.Fixed(0.8), "c": [True, False]},
        {"y": "max"},
        {"g": (1e-9, 0.1 + 0.2), "h": "> -3e8"},
        {"coarse": mf.Fidelity(0.1, outputs=["y"]), "fine": 1},
        active={"n": "o == 'high'"},
        input_constraints="a + k <= 1",
        uncertain={"u": stats.lognorm(0.1, scale=2)},
        risk={"y": ("quantile", 0.9)},
    )
    study = study_of(problem, tmp_path / "s.db")
    other = reopened()
    assert other.problem.space.variables == problem.space.variables
    assert (other.problem.limits, other.problem.sources) == (problem.limits, problem.sources)
    assert other.differences(other.problem) == other.differences(problem) == []
    trial = other.ask()
    assert other.calls(trial) == study.calls(trial)
    assert study.tell(trial, [{"y": 2.0}] * 8).outputs == pytest.approx({"y": 2.0})


def test_a_worker_follows_new_bounds_and_stores_the_run_under_way(study):
    def revising(x):
        reopened().revise(wing(inputs={"x": (20.0, 30.0), "alloy": list("abc")}))
        return simulate(x)

    study.run([revising, revising], study.cost + 20, progress=False)
    first, *rest = study.trials[7:]
    assert (first.x["x"] <= 10, first.outputs["y"]) == (True, first.x["x"])
    assert rest
    assert all(trial.x["x"] >= 20 for trial in rest)


def test_a_worker_stores_its_result_and_stops_if_its_simulators_no_longer_fit(study):
    problem = wing(inputs=X | {"span": (8.0, 12.0)}, objectives={"h": "min", "y": "min"})

    def revising(x):
        reopened().revise(problem, past={"span": 10})
        return [1.5, 2.5]  # y and g, in the order that it was written for

    study.run([revising, revising], study.cost + 20, progress=False)
    (trial,) = study.trials[7:]
    assert (trial.outputs, trial.x["span"]) == ({"y": 1.5, "g": 2.5}, 10)
    assert "revised" in study.stopped


def test_a_waiting_trial_that_the_problem_has_left_is_not_run(study):
    waiting = study.retry(0)
    study.revise(wing(input_constraints="x > 2"))
    study.run([simulate, simulate], study.cost, progress=False)
    assert study.trials[waiting.id].state == "discarded"


def version(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


def test_format_1_is_read_untouched_and_migrated_by_the_first_change(tmp_path):
    path = Path(shutil.copy(FIXTURES / "study-v1.db", tmp_path))
    before, study = path.read_bytes(), mf.Study.open(path)
    trials = study.trials
    assert (len(trials), study.changes, study.best().outputs["y"]) == (4, [], 1.0)
    with pytest.raises(mf.InputError, match="already been told"):
        study.tell(0, [0.0, 0.0])
    assert path.read_bytes() == before
    study.correct(0, {"y": 0.5})
    assert (version(path), mf.Study.open(path).trials[1:]) == (3, trials[1:])


def test_a_migration_that_breaks_off_leaves_format_1(tmp_path, monkeypatch):
    path = Path(shutil.copy(FIXTURES / "study-v1.db", tmp_path))
    before, (*earlier, last) = path.read_bytes(), database._MIGRATIONS
    monkeypatch.setattr(database, "_MIGRATIONS", (*earlier, (*last, "DROP TABLE absent")))
    with pytest.raises(mf.InputError, match="damaged"):
        mf.Study.open(path).tell(3, [0.0, 0.0])
    assert path.read_bytes() == before


def test_format_2_of_a_stored_study(tmp_path):
    study = mf.Study.open(shutil.copy(FIXTURES / "study-v2.db", tmp_path), strategy=Anywhere())
    assert [t.state for t in study.trials] == ["complete", "discarded", "failed", "pending"]
    assert list(map(str, study.changes)) == [
        "Trial 0 moved: gauge from 2 to 3.",
        "Trial 0 corrected: y from 0.0015 to 0.015.",
        "Trial 1 discarded: wrong mesh.",
        "Trial 2 retried as trial 3.",
        "Problem revised: fidelity fine from cost 5 to cost 6; added input span (8.0, 12.0).",
    ]
    assert study.best().x == {"x": 0.5, "gauge": 3, "span": 10.0}
    assert (study.seed, study.cost, study.engine.storage.job(3)) == (7, 20, {"id": "123"})
    assert study.tell(3, [0.0, 0.5]).cost == 5
    assert study.ask().fidelity == "coarse"


def test_format_2_is_read_untouched_and_migrated_by_the_first_change(tmp_path):
    path = Path(shutil.copy(FIXTURES / "study-v2.db", tmp_path))
    before, study = path.read_bytes(), mf.Study.open(path)
    trials, changes = study.trials, study.changes
    assert (path.read_bytes(), [trial.details for trial in trials]) == (before, [{}] * 4)
    study.tell(3, [0.0, 0.5], noise={"y": 0.25})
    again = mf.Study.open(path)
    assert (version(path), again.trials[:3], again.changes) == (3, trials[:3], changes)
    assert (again.trials[3].noise, again.engine.storage.job(3)) == ({"y": 0.25}, {"id": "123"})


def test_format_3_of_a_stored_study(tmp_path):
    study = mf.Study.open(shutil.copy(FIXTURES / "study-v3.db", tmp_path), strategy=Anywhere())
    assert [(t.fidelity, t.candidate, t.state, t.noise) for t in study.trials] == [
        ("earlier", None, "complete", {}),
        ("fine", "b", "complete", {"y": 0.25}),
        ("fine", "c", "pending", {}),
    ]
    assert (study.problem.runnable, study.best().outputs) == (["fine"], {"y": 2.0})
    assert study.ask().candidate == "a"  # whose inputs are those of b


def test_details_that_this_version_does_not_know_outlast_every_change(tmp_path):
    path = shutil.copy(FIXTURES / "study-v3.db", tmp_path)
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE trials SET details = json_set(details, '$.later', json('[1, 2]'))")
    study = mf.Study.open(path)
    study.tell(2, 1.0, noise=0.5, x={"x": 0.75})
    study.correct(2, 3.0)
    study.discard(2)
    expected = {"candidate": "c", "later": [1, 2], "noise": {"y": 0.5}}
    assert mf.Study.open(path).trials[2].details == expected


def test_a_newer_format_and_a_missing_file_are_refused_untouched(study, tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "s.db")) as db:
        db.execute("PRAGMA user_version = 4")
    before = path.read_bytes()
    for call in (lambda: mf.Study.open(path), lambda: study.tell(7, [0, 0])):
        with pytest.raises(mf.InputError, match="newer pyromf"):
            call()
    with pytest.raises(mf.InputError, match="no study"):
        mf.Study.open(tmp_path / "absent.db")
    assert (path.read_bytes(), (tmp_path / "absent.db").exists()) == (before, False)
