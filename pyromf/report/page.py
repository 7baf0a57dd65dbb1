"""A study as one HTML page, which loads nothing and runs no script."""

import warnings
from functools import partial
from typing import Any

import jinja2

import pyromf
from pyromf import plots
from pyromf.core.digits import USUAL, shown
from pyromf.core.errors import ExtrapolationWarning, FitError, InferenceWarning, InputError
from pyromf.core.space import Point
from pyromf.posterior.posterior import Posterior
from pyromf.report import answer, belief, failures, gradients, meshes, slices, sources
from pyromf.report.pictures import Picture, label, picture
from pyromf.study import denoising, extras, results, review
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_NO_MODEL: dict[str, Any] = {"slight": [], "findings": None, "checks": []}
_FEWEST = 3  # target runs, below which a model has nothing to be checked against


def page(study: Study, title: str, start: Point | None = None) -> str:
    """The report. `start` is the design to compare the best with."""
    problem, trials, changes = study.problem, study.trials, study.changes
    runs = [t for t in trials if t.fidelity == problem.target and t.state == "complete"]
    whole = [t for t in runs if problem.is_target(t) and t.outputs.keys() >= set(problem.outputs)]
    front = answer.front(study)
    design = _design(study, front, [t for t in whole if problem.contains(t.x)])
    estimates = study.engine.estimated(trials) if front else {}
    start_run = next((trial for trial in whole if problem.arguments(trial.x) == start), None)
    if estimates:  # runs are shown at the model's estimates, by which they were ranked
        judged = denoising.judged(trials, estimates)
        front = [judged[trial.id] for trial in front]
        design, start_run = (each and judged[each.id] for each in (design, start_run))
    margins = answer.margins(problem, design, whole) if design else []
    decisive = [*problem.objectives, *(each.limit.output for each in margins if each.binding)]
    with warnings.catch_warnings():  # the page itself says what is wrong with the fit
        warnings.simplefilter("ignore", InferenceWarning)
        warnings.simplefilter("ignore", ExtrapolationWarning)
        post, modelled = _modelled(study, len(runs), design, decisive)
        agreements, progress = sources.agreements(problem, trials), _progress(study, post)
        estimate = estimates.get(design.id) if design else None
        sizes = meshes.meshes(problem, trials, post, design, estimate)
    inputs = [*problem.inputs, *(name for trial in trials for name in trial.x)]
    outputs = extras.names(problem, trials)
    facts = {
        "title": title,
        "version": pyromf.__version__,
        "study": study,
        "problem": problem,
        "units": problem.units,
        "trials": trials,
        "columns": list(dict.fromkeys([*inputs, *outputs])),
        "finer": {name: n - USUAL for name, n in answer.digits(problem, trials).items()},
        "label": partial(answer.label, problem),
        "notes": results.notes(problem, trials, changes),
        "changes": changes,
        "feasible": {trial.id for trial in results.feasible(problem, trials)},
        "none_feasible": results.none_feasible(problem, trials),
        "front": front,
        "design": design,
        "start": start_run,
        "estimate": estimate,
        "meshes": sizes,
        "gradients": gradients.gradients(study),
        "settings": design and answer.settings(problem, design),
        "margins": margins,
        "spending": sources.spending(problem, trials),
        "agreements": agreements,
        "progress": progress,
        "causes": failures.causes(trials),
    }
    return _templates().get_template("page.html").render(facts | modelled)


def _design(study: Study, front: list[Trial], runs: list[Trial]) -> Trial | None:
    """The design to explain: the best, the middle of a front, or the nearest to feasible.

    A study that learns is shown through its most central run.
    """
    problem = study.problem
    if runs and problem.learns:
        return answer.most_central(problem, runs)
    if front:
        return study.best() if len(problem.objectives) == 1 else front[len(front) // 2]
    return answer.nearest_to_feasible(problem, runs) if runs and problem.constraints else None


def _modelled(
    study: Study, count: int, design: Trial | None, decisive: list[str]
) -> tuple[Posterior | None, dict[str, Any]]:
    """The fit, and the parts of the page that need it; or why there is none."""
    problem = study.problem
    if count < _FEWEST:
        why = f"This needs {_FEWEST} complete runs at {problem.target}, and the study has {count}."
        return None, _NO_MODEL | {"no_model": why}
    try:
        post, tied = review.posterior(study.engine), bool(slices.tied(problem))
        pictures, slight = slices.slices(problem, post, design, decisive) if design else ([], [])
        checks, pictured = review.checks(study.engine), slices.shown(problem, decisive)
        independent = not (tied or problem.pool or problem.resolution)
        return post, {
            "no_model": None,
            "model": post.fitted.headline(),
            "slices": pictures,
            "slight": slight,
            "findings": study.findings() if design and not problem.learns else None,
            "checks": belief.beliefs(post, checks, pictured, independent),
            "tied": tied,
        }
    except (FitError, InputError) as error:
        return None, _NO_MODEL | {"no_model": f"The model could not be fitted: {error}"}


def _progress(study: Study, post: Posterior | None) -> list[Picture]:
    names = [label(name, study.problem.units) for name in study.problem.objectives]
    if study.problem.learns or not names:
        return []
    if len(names) > 1:

        def front(ax: Any) -> None:
            plots.front(study, posterior=post, band=post is not None, ax=ax)
            ax.set(xlabel=names[0], ylabel=names[1])

        volume = partial(plots.hypervolume, study)
        return [
            picture("The front, among the other runs.", front, (5.4, 3.8)),
            picture("The hypervolume that the front dominates.", volume, (5.4, 3.8)),
        ]

    def progress(ax: Any) -> None:
        plots.progress(study, ax=ax).set_ylabel(names[0])

    what = "Designs" if study.problem.extrapolates else "Runs at the target fidelity"
    caption = f"{what}, and the best feasible one so far."
    return [picture(caption, progress, (6.4, 3.4))]


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pyromf.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"shown": shown, "percent": _percent}
    return templates


def _percent(share: float) -> str:
    return "under 0.01%" if 0 < share < 1e-4 else f"{shown(100.0 * share, 2)}%"
