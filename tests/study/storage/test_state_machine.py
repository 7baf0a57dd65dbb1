"""Any mix of calls, against a plain list of what the study should hold."""

import shutil
import tempfile
import warnings
from pathlib import Path

import pytest
from anywhere import Anywhere, study_of
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import pyromf as mf
from pyromf.core.tables import to_csv

VALUES = st.integers(-9, 9).map(float)
RESULTS = st.fixed_dictionaries({"y": VALUES, "g": VALUES})
PICKS = st.integers(0, 99)
PROBLEMS = st.fixed_dictionaries(
    {
        "x": st.sampled_from([(0.0, 1.0), (0.4, 1.0), (0.0, 2.0)]),
        "m": st.sampled_from(["ab", "abc", "bc"]),
        "span": st.booleans(),
        "direction": st.sampled_from(["min", "max"]),
        "limit": st.sampled_from([None, 0, 6]),
        "most": st.sampled_from([9, 0.7]),
        "cost": st.sampled_from([2, 5]),
        "coarse": st.booleans(),
    }
)


def build(spec):
    return mf.Problem(
        {"x": spec["x"], "m": list(spec["m"])} | ({"span": (1.0, 3.0)} if spec["span"] else {}),
        {"y": spec["direction"]},
        None if spec["limit"] is None else {"g": f"< {spec['limit']}"},
        ({"coarse": 1} if spec["coarse"] else {}) | {"fine": spec["cost"]},
        input_constraints=f"x * x <= {spec['most']}",
    )


def inside(spec, x):
    within = spec["x"][0] <= x["x"] <= spec["x"][1] and x["x"] ** 2 <= spec["most"]
    return within and x["m"] in spec["m"]


class Machine(RuleBasedStateMachine):
    @initialize(spec=PROBLEMS)
    def start(self, spec):
        self.path = Path(tempfile.mkdtemp()) / "s.db"
        self.spec, self.rows, self.replaced = spec, [], []
        self.study, self.watcher = study_of(build(spec), self.path), mf.Study.open(self.path)
        for _ in range(6):
            self.ask()

    def teardown(self):
        if hasattr(self, "path"):
            shutil.rmtree(self.path.parent)

    def among(self, *states):
        return [row for row in self.rows if row["state"] in states]

    def pick(self, pick, *states):
        return (rows := self.among(*states))[pick % len(rows)]

    def kept(self, result):
        return {"y": result["y"]} if self.spec["limit"] is None else dict(result)

    def expect(self, trial, x):
        cost = self.spec["cost"] if trial.fidelity == "fine" else 1
        assert inside(self.spec, x)
        assert trial.fidelity != "earlier"
        row = {"id": len(self.rows), "x": dict(x), "fidelity": trial.fidelity, "cost": cost}
        self.rows.append(row | {"state": "pending", "outputs": {}})

    @rule()
    def ask(self):
        trial = self.study.ask()
        self.expect(trial, trial.x)

    @precondition(lambda self: self.among("pending"))
    @rule(pick=PICKS, result=RESULTS, moved=st.sampled_from([None, None, 0.5, 1.7]))
    def tell(self, pick, result, moved):
        row = self.pick(pick, "pending")
        self.study.tell(row["id"], self.kept(result), x=moved and {"x": moved})
        row.update(state="complete", outputs=self.kept(result))
        row["x"] |= {"x": moved} if moved else {}

    @precondition(lambda self: self.among("pending"))
    @rule(result=RESULTS)
    def tell_all(self, result):
        for shift, row in enumerate(self.among("pending")):
            self.tell(0, {"y": result["y"] + shift % 3, "g": result["g"] - shift}, None)
            assert row["state"] == "complete"

    @precondition(lambda self: self.among("pending"))
    @rule(pick=PICKS, y=VALUES)
    def tell_part(self, pick, y):
        row = self.pick(pick, "pending")
        self.study.tell(row["id"], {"y": y}, partial=True)
        row.update(state="complete", outputs={"y": y})

    @precondition(lambda self: self.among("complete", "failed", "discarded"))
    @rule(pick=PICKS, result=RESULTS)
    def tell_twice(self, pick, result):
        with pytest.raises(mf.InputError, match="correct"):
            self.study.tell(self.pick(pick, "complete", "failed", "discarded")["id"], result)

    @precondition(lambda self: self.among("pending"))
    @rule(pick=PICKS)
    def fail(self, pick):
        row = self.pick(pick, "pending")
        self.study.fail(row["id"], "crashed")
        row["state"] = "failed"

    @precondition(lambda self: self.among("complete", "failed", "discarded"))
    @rule(pick=PICKS, result=RESULTS)
    def correct(self, pick, result):
        row = self.pick(pick, "complete", "failed", "discarded")
        result = {"y": result["y"]} if row["fidelity"] == "earlier" else self.kept(result)
        self.study.correct(row["id"], result)
        if (outputs := row["outputs"] | result) != row["outputs"]:
            self.replaced.append((row["id"], row["outputs"]))
        row.update(state="complete", outputs=outputs)

    @precondition(lambda self: self.among("complete", "failed", "pending"))
    @rule(pick=PICKS)
    def discard(self, pick):
        row = self.pick(pick, "complete", "failed", "pending")
        self.study.discard(row["id"], "doubtful")
        row["state"] = "discarded"

    @precondition(lambda self: self.among("failed", "discarded") and not self.among("pending"))
    @rule(pick=PICKS)
    def retry(self, pick):
        row = self.pick(pick, "failed", "discarded")
        runnable = ["fine", "coarse"] if self.spec["coarse"] else ["fine"]
        if inside(self.spec, row["x"]) and row["fidelity"] in runnable:
            x = {k: v for k, v in row["x"].items() if self.spec["span"] or k != "span"}
            self.expect(self.study.retry(row["id"]), x)
        else:
            with pytest.raises(mf.InputError, match="cannot be run again"):
                self.study.retry(row["id"])

    @rule(spec=PROBLEMS, by_another=st.booleans())
    def revise(self, spec, by_another):
        past = {"span": 2.0} if spec["span"] else {}
        (self.watcher if by_another else self.study).revise(build(spec), past)
        self.spec = spec
        for row in self.rows:
            row["x"] = past | row["x"]

    @rule(stored=st.booleans())
    def reopen(self, stored):
        opened = mf.Study.open(self.path, strategy=Anywhere())
        self.study = opened if stored else study_of(build(self.spec), self.path)

    @rule(as_file=st.booleans())
    def export_and_import(self, as_file):
        """The table holds the same study, and nothing that this one lacks."""
        table, problem = self.study.to_dataframe(), self.study.problem
        if as_file:
            rows = [list(table.columns), *table.astype(object).to_numpy().tolist()]
            (table := self.path.with_name("export.csv")).write_text(to_csv(rows))
        ended = [
            row for row in self.among("complete", "failed") if row["fidelity"] in problem.fidelities
        ]
        if not ended:
            return
        other = mf.Study(problem)
        with warnings.catch_warnings(action="ignore", category=mf.TableWarning):
            assert self.study.add(table) == []
            other.add(table)
        for trial, row in zip(other.trials, ended, strict=True):
            outputs = {k: v for k, v in row["outputs"].items() if k in problem.outputs}
            assert (trial.state, trial.fidelity) == (row["state"], row["fidelity"])
            assert (trial.x, trial.outputs) == (problem.arguments(row["x"]), outputs)

    @rule(results=st.lists(VALUES, min_size=1, max_size=3))
    def add(self, results):
        x = {"m": "b"} | ({"span": 2.5} if self.spec["span"] else {})
        for y in results:
            x["x"], outputs = 0.5 + len(self.rows) / 1000, self.kept({"y": y, "g": -y})
            self.study.add([x | outputs], "fine")
            row = {"id": len(self.rows), "x": dict(x), "fidelity": "fine", "cost": 0}
            self.rows.append(row | {"state": "complete", "outputs": outputs})

    @rule(form=st.sampled_from(["study", "file", "table"]))
    def learn_from(self, form):
        """Its bounds and inputs are others, and its runs would be the best in either direction."""
        path = self.path.with_name("old.db")
        old = mf.Study(mf.Problem({"x": (0.0, 3.0), "load": mf.Fixed(20)}, {"y": "min"}), path)
        runs = [{"x": 0.5, "y": -50.5}, {"x": 0.6, "y": 50.5}, {"x": 2.5, "y": 0.5}]
        old.add(runs)
        before = path.read_bytes()
        source = {"study": old, "file": path, "table": old.to_dataframe()}[form]
        past = {"m": "b"} | ({"span": 1.5} if self.spec["span"] else {})
        known = any(row["fidelity"] == "earlier" for row in self.rows)
        self.study.learn_from(source, past=past)
        assert path.read_bytes() == before
        for run in () if known else runs:
            row = {"id": len(self.rows), "x": {"x": run["x"]} | past, "fidelity": "earlier"}
            self.rows.append(row | {"cost": 0, "state": "complete", "outputs": {"y": run["y"]}})

    @invariant()
    def nothing_is_lost(self):
        for study in (self.study, self.watcher):
            fields = list(self.rows[0])
            assert [{k: vars(trial)[k] for k in fields} for trial in study.trials] == self.rows
            assert study.cost == sum(row["cost"] for row in self.rows)
            corrections = [c for c in study.changes if c.kind == "correct" and "outputs" in c.old]
            assert [(c.trial, c.old["outputs"]) for c in corrections] == self.replaced

    @invariant()
    def the_best_meets_the_present_problem(self):
        spec, sign = self.spec, 1 if self.spec["direction"] == "min" else -1
        good = [
            (sign * row["outputs"]["y"], row["id"])
            for row in self.among("complete")
            if row["fidelity"] == "fine" and inside(spec, row["x"])
            if spec["limit"] is None or row["outputs"].get("g", 99) < spec["limit"]
        ]
        for study in (self.study, self.watcher):
            if good:
                best = study.best()
                assert best.id in [number for _, number in good]
                # Different results at one point are noise, and a model then ranks the runs.
                assert best.id == min(good)[1] or study.estimate(best)
            else:
                with pytest.raises(mf.InputError, match="None is feasible"):
                    study.best()


TestAnyMixOfCalls = Machine.TestCase
TestAnyMixOfCalls.settings = settings(
    max_examples=25,
    stateful_step_count=30,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking a failure takes minutes
)
