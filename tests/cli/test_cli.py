"""The command line, called in this process but for where a fresh one is the point."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from by_hand import BY_HAND, Page, rows_of, trials, write
from running import eventually
from table_forms import COLUMNS, FORMS

import pyromf as mf
from pyromf.cli import distributions
from pyromf.cli.project import Project
from pyromf.core.variables import Choice


def test_init_run_and_report_work_as_printed(cli):
    printed = [line.split("pyromf ")[1] for line in cli("init 'my wing'").splitlines()[1:]]
    assert "Best: trial" in cli(f"{printed[0]} --budget 32 --workers 2")
    cli(printed[1])
    table = rows_of(cli("status 'my wing/study.toml' --csv"))
    assert {row["state"] for row in table} == {"complete"}
    assert len(list(Path("my wing/study-trials").iterdir())) == len(table)
    page = Page("my wing/report.html")
    assert page.tags.count("tr") == 3 + 2 + 3 + 1 + len(table)
    assert {source[:19] for source in page.sources} == {"data:image/svg+xml;"}
    assert "left as it is" in cli("init 'my wing'", 1)


def test_the_examples_commented_keys_are_valid(cli):
    cli("init")
    lines = Path("study.toml").read_text().splitlines()
    keys = [line for line in lines if line.startswith("# [") or " = " in line[:32]]
    text = "\n".join(line.removeprefix("# ") if line in keys else line for line in lines)
    Path("study.toml").write_text(text)
    Path("wing.template").write_text("{{ribs}}")
    Path("designs.csv").write_text("sweep,twist,ribs,tolerance,alloy\n1,1,5,1e-3,2024\n")
    assert rows_of(cli("ask"))[0]["ribs"] == "5"
    assert Project(Path("study.toml")).commands()["fine"]._result == "forces.csv"


def test_version_1_of_the_study_file(cli):
    shutil.copy(Path(__file__).parents[1] / "fixtures/study-v1.toml", ".")
    Path("pool.csv").write_text("sweep;ribs;gap;alloy;spars\n1,5;4;0,01;=7075;3\n30;12;0,1;2024;2")
    project = Project(Path("study-v1.toml"))
    study = project.open()
    assert study.ask().x == {"sweep": 1.5, "ribs": 4, "gap": 0.01, "alloy": "=7075", "spars": 3}
    assert (study.seed, study.problem.fidelities) == (3, {"coarse": 1, "fine": 20})
    model = study.engine.model
    assert (model.kernel, model.priors["rho"].scale.item()) == ("matern32", 0.1)
    assert list(project.commands()) == ["coarse", "fine"]
    assert Path("wing.db").exists()


def test_the_keys_that_version_1_has_gained(cli):
    shutil.copy(Path(__file__).parents[1] / "fixtures/study-v1-more.toml", "study.toml")
    project = Project(Path("study.toml"))
    study = project.open()
    problem, model = study.problem, study.engine.model
    assert problem.space.variables == {
        "sweep": mf.Real(0, 30, step=0.5),
        "gauge": mf.Ordered([1.5, 2, 3, 5]),
        "mach": mf.Fixed(0.8),
        "wing": Choice(("plain", "ribbed")),
        "ribs": mf.Integer(2, 12, step=2),
    }
    assert project.start == {"sweep": 20, "gauge": 2, "mach": 0.8, "wing": "plain", "ribs": 2}
    assert (problem.active, problem.units) == (
        {"ribs": 'wing == "ribbed"'},
        {"sweep": "deg", "drag": "N"},
    )
    assert [(each.relation, each.value) for each in problem.limits] == [(">=", 0.4), ("<=", 0.6)]
    assert (problem.gives("coarse"), problem.fidelities) == (["drag"], {"coarse": 9, "fine": 180})
    assert problem.sampling.risk == {"drag": ("quantile", 0.9), "lift": ("mean",)}
    assert (model.transform, model.likelihood) == ("log", "student")
    assert project.validate()["method"] == mf.NUTS(target_accept=0.95)
    assert project.queues()["fine"].duration.total_seconds() == 4 * 3600
    assert list(project.commands()) == ["coarse", "fine"]


@pytest.mark.parametrize(
    "text",
    [
        "Beta(2, 5)",
        "Exponential(3)",
        "Gamma(2, rate=5)",
        "Gumbel(1, 2)",
        "HalfNormal(2)",
        "Laplace(1, 2)",
        "LogNormal(1, 0.5)",
        "Logistic(1, 2)",
        "Normal(1, 2)",
        "StudentT(4, 1, 2)",
        "Uniform(0.1, 3)",
        "Weibull(2, 3)",
    ],
)
def test_a_distribution_means_the_same_for_a_prior_and_an_uncertain_parameter(text):
    ours = distributions.uncertain("u", text)
    x = ours.ppf([0.1, 0.5, 0.8])
    theirs = distributions.prior("u", text).log_prob(torch.as_tensor(x))
    np.testing.assert_allclose(ours.logpdf(x), theirs, rtol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budjet", "search: Unknown key 'budjet'. Did you mean 'budget'?"),
        ("[objectives]", "[objective]", "Did you mean 'objectives'?"),
        ("[0, 1]", "{ low = 0, hihg = 1 }", "inputs.x: Unknown key 'hihg'. Did you mean 'high'?"),
        ("[0, 1]", "{ low = 0, high = 1, fixed = 1 }", "inputs.x: Give low and high; or"),
        ("[0, 1]", "{ low = 1, high = 9, log = true, step = 2 }", "neither integer nor step"),
        ("[0, 1]", "{ low = 0, high = 1, start = 1 }", "start: The point lacks the inputs ['m']"),
        ("[0, 1]", "{ low = 0, high = 1, active = 'x > 0' }", "circle"),
        ("[search]", "[units]\nyy = 'N'\n[search]", "Did you mean 'y'?"),
        ("[search]", "[uncertain]\nu = 'Uniform(2, 1)'\n[search]", "uncertain.u is"),
        ("[search]", "[risk]\ny = 'std'\n[search]", "Add [uncertain]"),
        ("[search]", "[model]\ntransform = 'lg'\n[search]", "Did you mean 'log'?"),
        ("[search]", "[fidelities.a]\nsteps = ['ls']\n[search]", "a list of commands"),
        ("seed = 0", "method = { name = 'map', chains = 2 }", "chains is a setting of"),
        ("[0, 1]", "[1, 0]", "inputs.x: The bounds"),
        ("[0, 1]", "[0, 1", "not valid TOML"),
        ("x = ", "x =\xa0", r"That line is 'x =\xa0[0, 1]'"),
        ("[0, 1]", "[" * 40 + "]" * 40, "nesting"),
        ("[0, 1]", "[" * 50_000, "nesting"),
        ("seed", "a." * 50_000 + "a", "nesting"),
        ("budget = 6", "budget = -1", "search.budget is '-1'. It should be greater than 0."),
        ("[inputs]", "version = 2\n[inputs]", "Upgrade"),
        ("[search]", "[fidelities.a]\ncommand = 'ls -l'\n[search]", "No shell"),
        ("[search]", "[fidelities.a]\ncost = 1\n[fidelities.b]\n[search]", "every fidelity a cost"),
        ("[search]", "[model]\nkernal = 'x'\n[search]", "Did you mean 'kernel'?"),
        ("[search]", "[model]\nname = 'AR2'\n[search]", "Did you mean 'AR1'?"),
        ("[search]", "[priors]\nnoize = 1\n[search]", "Did you mean 'noise'?"),
        ("[search]", "[priors]\nnoise = 'Gama(1, 1)'\n[search]", "Did you mean 'Gamma'?"),
        ("[search]", "[priors]\nnoise = 'Gamma(1, -1)'\n[search]", "valid parameters"),
        ("[search]", "[priors]\nnoise = 'Gamma(1, exit())'\n[search]", "valid parameters"),
        ("[search]", "[priors]\nnoise = 'Normal(0, 1)'\n[search]", "support"),
    ],
    ids=lambda text: text[:24],
)
def test_a_slip_in_the_study_file_is_one_line_and_stores_nothing(cli, old, new, message):
    Path("study.toml").write_text(BY_HAND.replace(old, new))
    assert message in cli("ask", 1)
    assert os.listdir() == ["study.toml"]


def test_other_errors_are_one_line(cli):
    assert "pyromf init" in cli("run", 1)
    assert "--budget" in cli("run --budget lots", 2)
    Path("study.toml").write_text(BY_HAND)
    assert "no command" in cli("run", 1)
    assert "no trials" in cli("report", 1)
    assert "destroy" in cli("report --out study.toml", 1)
    Path("other").write_text("text")
    assert "not a pyromf posterior" in cli("predict other study.toml", 1)
    assert "0 trials" in cli("status")
    assert sorted(os.listdir()) == ["other", "study.toml"]


def test_ask_and_tell_through_a_sheet_that_fills_up(cli):
    Path("study.toml").write_text(BY_HAND)
    sheet = rows_of(cli("ask -n 6"))
    assert {row["m"] for row in sheet} == {"a", "'=b"}
    assert "budget is spent" in cli("ask", 1)
    sheet[0] |= {"y": "1,5", "x": f"{float(sheet[0]['x']):.3f}"}
    sheet[1]["reason"] = "=rig broke"
    sheet[2]["y"] = "NaN"
    write(sheet)
    assert "left out 3 of 6 rows: no result yet" in cli("tell study.toml told.csv")
    assert "already been told" in cli("tell study.toml told.csv", 1)
    sheet[3]["y"] = "0.5"
    write(sheet)
    assert "Recorded 1 " in cli("tell study.toml told.csv")
    found = [trial.outputs.get("y", trial.reason) for trial in trials()]
    assert found == [1.5, "=rig broke", "Not finite: y is NaN", 0.5, None, None]
    assert "Pending: trials 4, 5" in cli("status")
    assert rows_of(cli("status --csv"))[1]["reason"] == "'=rig broke"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": "7"}, "row 3, column 'id': No trial"),
        ({"id": "0"}, "listed twice"),
        ({"x": "7"}, "row 3, column 'x': Trial 1 has"),
        ({"y": "lots"}, "row 3, column 'y'"),
        ({"cost": "0"}, "row 3, column 'cost'"),
    ],
)
def test_one_bad_row_records_nothing(cli, change, message):
    Path("study.toml").write_text(BY_HAND)
    first, second = (row | {"y": "1", "cost": "2"} for row in rows_of(cli("ask -n 2")))
    write([first, second | change])
    assert message in cli("tell study.toml told.csv", 1)
    assert [trial.state for trial in trials()] == ["pending"] * 2


def test_a_row_of_dashes_is_no_result(cli):
    Path("study.toml").write_text(BY_HAND)
    cli("ask")
    Path("results.csv").write_text("id,x,y\n,-,-\n0,,2\n")
    assert "Recorded 1 " in cli("tell study.toml results.csv --replace")


def test_a_diverged_result_is_told_as_a_failure(cli):
    Path("study.toml").write_text(BY_HAND)
    cli("ask")
    Path("results.csv").write_text("id,y\n0,1e+300\n")
    assert "(1 failed)" in cli("tell study.toml results.csv")


def test_an_objective_named_cost_is_not_charged(cli):
    Path("study.toml").write_text(BY_HAND.replace("y =", "cost ="))
    first, second = rows_of(cli("ask -n 2"))
    write([first | {"cost": 70, "trial cost": ""}, second | {"cost": 80, "trial cost": 2}])
    cli("tell study.toml told.csv")
    assert [(trial.outputs["cost"], trial.cost) for trial in trials()] == [(70, 1), (80, 2)]


def test_past_runs_are_added_once(cli):
    Path("study.toml").write_text(BY_HAND + "[fidelities.coarse]\n[fidelities.fine]\n")
    Path("old.csv").write_text("Mesh;X;M;Y\nFine;0,5;A;2\ncoarse;0,25;a;1\n")
    assert "--past" in cli("tell study.toml old.csv", 1)
    assert "Give the run's fidelity" in cli("tell study.toml old.csv --past", 1)
    assert "Added 2 " in cli("tell study.toml old.csv --past --fidelity mesh")
    assert "Added 0 " in cli("tell study.toml old.csv --past --fidelity mesh")
    assert "Best: trial 0, y = 2 at x = 0.5, m = a" in cli("status")


def test_names_and_messages_stay_text_in_the_report_and_terminal(cli):
    evil = "<script>alert(1)</script>$\\frac{$"
    study = BY_HAND.replace("x =", f"'x{evil}' =").replace("y =", f"'{evil}' = 'max'\ny =")
    Path("study.toml").write_text(study)
    sheet = [row | {"y": row["id"], evil: row["id"]} for row in rows_of(cli("ask -n 3"))]
    sheet[2] |= {"y": "", evil: "", "reason": "<img src=x onerror=alert(2)>\x1b[2J"}
    write(sheet)
    cli("tell study.toml told.csv")
    assert "\x1b" not in cli("status")
    cli("report")
    page = Page()
    assert "script" not in page.tags
    assert [source[:5] for source in page.sources] == ["data:"] * 2
    assert {"Pareto front", evil, sheet[2]["reason"]} <= set(page.texts)


def test_fit_and_predict_match_python_on_the_clean_file(cli):
    Path("clean.csv").write_bytes(FORMS["clean"]())
    Path("runs.csv").write_bytes(FORMS["all at once"]())
    Path("points.csv").write_text("Flèche;sweep\n0,5;10\n-1;20\n", encoding="utf-16")
    columns = "--inputs sweep,flèche --output drag --fidelity mesh --levels 'coarse,très fin'"
    cli(f"fit runs.csv {columns} --out wing.pyromf --model ar1")
    post = mf.AR1().fit(mf.Data.read("clean.csv", **COLUMNS), seed=0)
    x = np.array([[10, 0.5], [20, -1]])
    for option, level in [("", None), ("--fidelity coarse", 0)]:
        table, pred = (
            rows_of(cli(f"predict wing.pyromf points.csv {option}")),
            post.predict(x, level),
        )
        assert list(table[0]) == ["sweep", "flèche", "mean", "std", "lower", "upper"]
        expected = np.column_stack([x, pred.mean, pred.std, *pred.interval(0.95)])
        np.testing.assert_allclose([list(map(float, row.values())) for row in table], expected)
    Path("points.csv").write_text("case,sweep,flèche,mean\n=a,3000,0,007\nb,4000,0,\n", "utf-8")
    out, warning = cli("predict wing.pyromf points.csv").rstrip().rsplit("\n", 1)
    assert warning.startswith("warning: sweep is 4000")
    assert [(row["case"], row["mean.1"]) for row in rows_of(out)] == [("'=a", "007"), ("b", "")]
    Path("points.csv").write_text("sweep,flèche\n1,2\n3,\n", encoding="utf-8")
    assert "row 3, column 'flèche'" in cli("predict wing.pyromf points.csv", 1)


def test_fit_takes_a_transform_and_names_outliers(cli):
    x = np.linspace(0, 1, 20)
    y = np.exp(4 * x) * np.where(np.arange(20) == 7, 30, 1)
    write([{"x": a, "y": b} for a, b in zip(x, y, strict=True)], "runs.csv")
    options = "--model gp --transform log --likelihood student --method map"
    said = cli(f"fit runs.csv --inputs x --output y --out f {options}")
    assert said.count("outlier") == 1
    assert f"y = {y[7]:.6g} at x = {x[7]:.6g}" in said
    found = json.loads(cli("predict f runs.csv --json"))
    np.testing.assert_allclose([row["mean"] for row in found], np.exp(4 * x), rtol=0.02)


def test_commands_that_fit_nothing_need_no_torch(cli):
    Path("study.toml").write_text(
        BY_HAND + "[fidelities.a]\ncommand = ['{{python}}', '-c', 'print(1)']"
    )
    Path("model.toml").write_text(
        BY_HAND + "storage = 'study.db'\n[model]\nname = 'GP'\n[fidelities.a]"
    )
    Path("told.csv").write_text("id,y\n0,1\n1,2")
    lines = ["init new", "check", "ask -n 2", "tell model.toml told.csv", "discard model.toml 0"]
    lines += ["retry model.toml 1", "status model.toml", "status --csv", "status --json"]
    script = f"""
import sys
from pyromf.cli import main
assert not any(main(line.split()) for line in {lines})
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_help_and_refusals_need_no_torch(cli):
    Path("huge.csv").touch()
    os.truncate("huge.csv", 2**32)
    lines = ["--help", "fit huge.csv --inputs x --output y --out f", "predict f huge.csv"]
    script = f"""
import sys
from pyromf.cli import main
assert [main(line.split()) for line in {[*lines, "run huge.csv"]}] == [0, 1, 1, 1]
assert "torch" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_a_killed_run_loses_nothing_and_the_next_finishes(cli):
    solver = (
        "import os, time\n"
        "if {{id}} == 2 and os.getcwd().endswith('0002'): time.sleep(600)\n"
        "print({{x}})"
    )
    command = f"[fidelities.only]\ncommand = ['{{{{python}}}}', '-S', '-c', '''{solver}''']"
    Path("study.toml").write_text(BY_HAND + command)
    with subprocess.Popen([sys.executable, "-m", "pyromf", "run"]) as search:
        eventually(Path("study-trials/0002/stdout.log").exists)
        search.kill()
    before = trials()
    assert [trial.state for trial in before] == ["complete", "complete", "pending"]
    assert "6 of 6 spent" in cli("run")
    assert trials()[:2] == before[:2]
    assert [trial.outputs["y"] for trial in trials()] == [trial.x["x"] for trial in trials()]
    assert [path.name for path in Path("study-trials").glob("*-*")] == ["0002-2"]
