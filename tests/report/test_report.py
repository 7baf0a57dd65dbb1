"""The report's figures against ones worked out by hand, and the page in a real browser."""

import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from by_hand import Page

import pyromf as mf
from pyromf.report import failures, slices, sources
from pyromf.report.page import page
from pyromf.study.trial import Trial

EVIL = "<img src=x onerror=\"document.title='run'\">$\\frac{$\x07"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
OFFLINE = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]
# The report runs no script, so a page beside it measures it in frames of three widths.
MEASURE = """<body><script>
const frames = () => [...document.querySelectorAll("iframe")];
onload = () => document.body.append("RESULT" + JSON.stringify(frames()
  .map(frame => frame.contentDocument).map(page => ({
    title: page.title,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    images: [...page.images].map(image => image.naturalWidth),
    answer: page.querySelector(".lead").getBoundingClientRect().bottom,
  }))) + "END");
</script>""" + "".join(
    f'<iframe src="report.html" width={w} height=700></iframe>' for w in (340, 800, 1400)
)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """The least x + 2 * (1 - z) with x >= 0.4 is at x = 0.4 and z = 1, whatever the third input."""
    problem = mf.Problem(
        {"x": (0.0, 1.0), "z": mf.Ordered([0, 0.5, 1]), EVIL: (0.0, 1.0)},
        {"y": "min"},
        {"g": (0.4, 2.0)},
        {"coarse": mf.Fidelity(1, outputs=["y"]), "fine": 10},
        units={"y": "kg", "x": "<b>"},
    )
    rng, study = np.random.default_rng(0), mf.Study(problem, seed=0)
    points = [
        (0.8, 0.5, 0.5),
        (0.401, 1, 0.0),
        *((rng.random(), k % 2 / 2, rng.random()) for k in range(10)),
    ]
    runs = [{"x": x, "z": z, EVIL: e, "y": x + 2 * (1 - z), "g": x} for x, z, e in points]
    study.add(runs, "fine")
    study.add([run | {"y": run["y"] - 0.25} for run in runs], "coarse")
    for residual in (1.5, 20):
        study.fail(
            study.engine.transactions.enqueue({"x": 1, "z": 0, EVIL: 0}),
            f"{EVIL} residual {residual}",
        )
    path = tmp_path_factory.mktemp("report") / "report.html"
    path.write_text(page(study, "A study", {"x": 0.8, "z": 0.5, EVIL: 0.5}), encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "sentence",
    [
        "y = 0.401 kg, in trial 1.",
        "The starting design has 1.8 kg. The best is 78% lower.",
        "at least 0.4 0.001 (0.25%)",
        "at most 2 1.6 (80%)",
        "It is at the limit on g",
        "z is at its upper bound. A wider range",
        "is at its lower bound, but by the model it hardly matters.",
        "coarse follows it closely: their correlation is 1.000. It is typically 0.25 kg too low.",
        "The model predicts it well",
        "2 trials at fine: 24, 25.",
    ],
)
def test_the_report_says(report, sentence):
    assert sentence in Page(report).text


def test_the_report_gives_what_is_left_to_gain(report):
    gain = float(re.search(r"gain more than (\S+) kg", Page(report).text)[1])
    assert 0.0005 < gain < 0.1  # the truth is 0.001


def test_a_noisy_best_is_shown_at_its_estimate(tmp_path):
    study = mf.Study(mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}), seed=0)
    x = np.repeat(np.linspace(0, 1, 6), 4)
    y = 10 + 4 * x + np.tile([-0.6, -0.2, 0.2, 0.6], 6)
    study.add([{"x": a, "y": b} for a, b in zip(x, y, strict=True)])
    (path := tmp_path / "report.html").write_text(page(study, ""), encoding="utf-8")
    shown = re.search(r"y = (\S+), in trial .*? from (\S+) to (\S+);", Page(path).text).groups()
    mean, low, high = map(float, shown)
    assert mean == pytest.approx(10, abs=0.25)
    assert 9.4 < low < 10 < high


def test_the_report_loads_nothing_and_keeps_text_as_text(report):
    found = Page(report)
    assert {source[:5] for source in found.sources} == {"data:"}
    assert not {"script", "b", "link"} & set(found.tags)
    assert EVIL in found.texts


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_report_in_a_browser(report, tmp_path):
    (frames := report.with_name("frames.html")).write_text(MEASURE)
    root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    options = [*OFFLINE, *root, f"--user-data-dir={tmp_path}", "--allow-file-access-from-files"]
    command = [CHROMIUM, *options, "--dump-dom", frames.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout
    measured = json.loads(re.search(r"RESULT(\[.*\])END", dom)[1])
    assert len(measured) == 3
    for each in measured:
        assert (each["title"], each["overflow"]) == ("A study", 0)
        assert len(each["images"]) == len(Page(report).sources) > 10
        assert min(each["images"]) > 0
        assert each["answer"] < 700


def test_a_slice_through_a_mixture_stays_a_mixture():
    inputs = dict.fromkeys("abc", (0.0, 1.0))
    problem = mf.Problem(inputs, {"y": "min"}, input_constraints=["a + b + c == 1"])
    study = mf.Study(problem, initial=12, seed=0)
    for trial in study.ask(12):
        study.tell(trial, trial.x["b"] + trial.x["c"])
    found = slices._slice(problem, study.fit(method="map"), {"a": 0.5, "b": 0.25, "c": 0.25}, "a")
    assert found.allowed.all()
    np.testing.assert_allclose(found.curves[0, :, 0], 1 - np.array(found.values), atol=0.05)


def test_an_unrelated_source_is_not_flattered():
    problem = mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}, fidelities={"a": 1, "b": 1, "fine": 9})
    x, at = np.linspace(0, 1, 21), np.linspace(0.01, 0.99, 12)
    runs = {"a": (x, np.cos(2 * np.pi * x)), "b": (x, 3 - x), "fine": (at, at)}
    trials = [
        Trial(0, {"x": a}, name, 1, "complete", {"y": b})
        for name, pair in runs.items()
        for a, b in zip(*pair, strict=True)
    ]
    a, b = sources.agreements(problem, trials)
    assert (a.verdict, b.verdict) == ("does not follow it", "follows it closely, in reverse")
    assert [a.correlation, b.correlation] == pytest.approx([0, -1], abs=0.01)


def test_failures_are_grouped_by_cause_and_placed_only_where_chance_would_not():
    def reason(k):
        if k >= 36:
            return f"Exit status 1: residual {k}.5e+03. See /runs/a b/{k:04d}"
        return f"Exit status 139: lost. See /runs/a b/{k:04d}" if k in (3, 17, 30) else None

    states = {False: "complete", True: "failed"}
    trials = [
        Trial(k, {"x": k}, "a", 1, states[bool(reason(k))], reason=reason(k)) for k in range(40)
    ]
    edge, scattered = failures.causes(trials)
    assert ([t.id for t in edge.trials], edge.region) == (
        [36, 37, 38, 39],
        ("x", "at least", 36, 0),
    )
    assert (len(scattered.trials), scattered.region) == (3, None)
