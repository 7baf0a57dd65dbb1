"""Where a study stands. Unless asked to check it, this imports torch only for new, noisy runs."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pyromf.cli import remembered
from pyromf.cli.console import pairs, print_csv, print_json, say
from pyromf.cli.project import Project
from pyromf.core.digits import shown
from pyromf.core.errors import InputError
from pyromf.report import answer, failures
from pyromf.search.settings import TUNING
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_LISTED = 10  # runs of a front that fit on a screen with the rest
_CAUSES = 3


def status(path: Path, form: str, check: bool = False) -> None:
    project = Project(path)
    study, budget = project.read(modelled=check), project.spec.search.budget
    if form == "csv":
        table = study.to_dataframe()
        print_csv([list(table.columns), *table.astype(object).to_numpy().tolist()])
        return
    recalled = remembered.recall(project, study)
    findings = vars(study.findings()) if check else recalled
    if form == "json":
        print_json(_summary(study, budget, project.units) | {"findings": findings})
    else:
        describe(study, budget, project.units)
        if findings:
            describe_findings(study, findings, project.units)
        elif is_worth_checking(study):
            say("For the model's errors and the gain that is left, add --check, which fits it.")
    remembered.remember(project, study, recalled)


def is_worth_checking(study: Study) -> bool:
    """Whether there are runs enough for a model to say anything."""
    done = [trial for trial in study.engine.trials() if trial.state == "complete"]
    enough = len(done) >= TUNING.runs_to_say * (len(study.problem.space.variables) + 1)
    return enough and any(trial.fidelity == study.problem.target for trial in done)


def describe_findings(study: Study, findings: Mapping[str, Any], units: Mapping[str, str]) -> None:
    def amount(value: float, name: str | None) -> str:
        return f"{shown(value, 2)} {units.get(name or '', '')}".strip()

    objectives = list(study.problem.objectives)
    if interval := findings["gain_interval"]:
        name = None if objectives[1:] else objectives[0]
        say(f"Left to gain: from {shown(interval[0], 2)} to {amount(interval[1], name)} (90%)")
    for name, error in findings["error_over_box"].items():
        near = findings["error_near_best"].get(name)
        words = [] if near is None else [f"{amount(near, name)} near the best"]
        words += [] if error is None else [f"{amount(error, name)} over the box"]
        say(f"Model's error in {name}: {', '.join(words) or 'the runs cannot tell'}")


def explain(path: Path, name: str, as_json: bool) -> None:
    project = Project(path)
    study = project.read()
    if name.isdecimal() and int(name) >= len(study.trials):
        raise InputError(f"There is no trial {name}. See the ids in pyromf status --csv.")
    found = study.explain(int(name) if name.isdecimal() else name)
    if as_json:
        predicted = {output: each._asdict() for output, each in found.predicted.items()}
        print_json({"trial": _record(found.trial), "reason": found.reason, "predicted": predicted})
        return
    say(f"At {pairs(found.trial.x, project.units, answer.digits(study.problem, []))}")
    for line in str(found).splitlines():
        say(line)


def revise(path: Path) -> None:
    project = Project(path)
    describe(project.open(create=False), project.spec.search.budget, project.units)


def describe(study: Study, budget: float | None, units: Mapping[str, str]) -> None:
    problem, trials = study.problem, study.trials
    say(repr(study))
    if budget is not None:
        say(f"Budget: {study.cost:g} of {budget:g} spent{' (seconds)' * problem.timed}")
    front, digits = answer.front(study), answer.digits(problem, trials)
    label = "Best" if len(problem.objectives) == 1 else "Front"
    for trial in front[: 1 if label == "Best" else _LISTED]:
        x = {s.name: s.value for s in answer.settings(problem, trial) if s.value is not None}
        gave, more, at = (pairs(each, units, digits) for each in (trial.outputs, trial.extras, x))
        say(f"{label}: trial {answer.label(problem, trial)}, {gave} at {at}")
        if more and label == "Best":
            say(f"It also gave: {more}")
    if label == "Front" and len(front) > _LISTED:
        say(f"Front: {len(front) - _LISTED} more, which pyromf report lists")
    if label == "Best" and front:
        for name, each in (study.estimate(front[0]) or {}).items():
            low, high = (f"{end:.{digits[name] - 2}g}" for end in (each.low, each.high))
            mean = pairs({name: each.mean}, units, digits)
            why = (
                f" {own.describe_target()}"
                if (own := problem.resolution)
                else ", as runs are noisy"
            )
            say(f"Estimate{why}: {mean} (95% from {low} to {high})")
        ends = [f"{s.name} ({s.bound})" for s in answer.settings(problem, front[0]) if s.bound]
        if ends:
            say(f"At a bound: {', '.join(ends)}")
    jobs = {trial.id: _job(study, trial) for trial in trials if trial.state == "pending"}
    waiting = {answer.label(problem, trials[number]): job for number, job in jobs.items()}
    if pending := [f"{name} (job {job})" if job else name for name, job in waiting.items()]:
        say(f"Pending: trial{'s' * (len(pending) > 1)} {', '.join(pending)}")
    for cause in failures.causes(trials)[:_CAUSES]:
        *others, last = cause.trials
        say(
            f"Failed: trial {answer.label(problem, last)}"
            f"{f' and {len(others)} like it' * bool(others)}: {cause.reason}"
        )


def _job(study: Study, trial: Trial) -> str | None:
    """A queued trial's id in its queue."""
    return (study.engine.storage.job(trial.id) or {}).get("id")


def _summary(study: Study, budget: float | None, units: Mapping[str, str]) -> dict[str, Any]:
    problem, trials = study.problem, study.trials
    front = answer.front(study)
    runs, states = Counter(t.fidelity for t in trials), Counter(t.state for t in trials)
    best = front[0] if front and len(problem.objectives) == 1 else None
    estimate = best and study.estimate(best)
    return {
        "trials": len(trials),
        "states": dict.fromkeys(["complete", "failed", "pending", "discarded"], 0) | states,
        "fidelities": dict.fromkeys(problem.fidelities, 0) | runs,
        "cost": study.cost,
        "budget": budget,
        "units": dict(units),
        "best": best and _record(best),
        "estimate": estimate and {name: each._asdict() for name, each in estimate.items()},
        "front": [_record(trial) for trial in front],
        "pending": [_record(t) | {"job": _job(study, t)} for t in trials if t.state == "pending"],
        "failed": [_record(trial) for trial in trials if trial.state == "failed"],
        "changes": list(map(str, study.changes)),
    }


def _record(trial: Trial) -> dict[str, Any]:
    keys = (
        "id",
        "fidelity",
        "state",
        "x",
        "outputs",
        "cost",
        "seconds",
        "reason",
        "candidate",
        "noise",
        "gradients",
        "extras",
    )
    return {key: getattr(trial, key) for key in keys}
