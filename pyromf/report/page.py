"""A study as one HTML page, which loads nothing and runs no script."""

import math
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import jinja2

import pyromf
from pyromf import plots
from pyromf.core.errors import ExtrapolationWarning, FitError, InferenceWarning, InputError
from pyromf.core.space import Point
from pyromf.posterior.posterior import Posterior
from pyromf.report import answer, checks, failures, slices, sources
from pyromf.report.pictures import Picture, label, picture
from pyromf.study import results
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_DRAWS = 128  # enough to place a band, and each picture's cost grows with them
_FEWEST = 3  # target runs, below which a model has nothing to be checked against


def page(
    study: Study, title: str, units: Mapping[str, str] | None = None, start: Point | None = None
) -> str:
    """The report. `units` are by name, and `start` is the design to compare the best with."""
    problem, trials, units = study.problem, study.trials, units or {}
    runs = [t for t in trials if t.fidelity == problem.target and t.state == "complete"]
    runs = [t for t in runs if set(problem.outputs) <= set(t.outputs)]
    front = study.pareto() if problem.objectives else []
    design = _design(study, front, runs)
    with warnings.catch_warnings():  # the page itself says what is wrong with the fit
        warnings.simplefilter("ignore", InferenceWarning)
        warnings.simplefilter("ignore", ExtrapolationWarning)
        post, modelled = _modelled(study, len(runs), design, units)
        agreements = sources.agreements(problem, trials, units)
        progress = _progress(study, post, units)
    return (
        _templates()
        .get_template("page.html")
        .render(
            modelled,
            title=title,
            version=pyromf.__version__,
            study=study,
            problem=problem,
            units=units,
            trials=trials,
            feasible={trial.id for trial in results.feasible(problem, trials)},
            front=front,
            design=design,
            start=next((trial for trial in runs if trial.x == start), None),
            limits=answer.limits(problem),
            settings=design and answer.settings(problem, design),
            margins=design and answer.margins(problem, design, runs),
            none_feasible=results.none_feasible(problem, trials),
            spending=sources.spending(problem, trials),
            agreements=agreements,
            progress=progress,
            causes=failures.causes(trials),
        )
    )


def _design(study: Study, front: list[Trial], runs: list[Trial]) -> Trial | None:
    """The design to explain: the best, the middle of a front, or the nearest to feasible."""
    problem = study.problem
    if front:
        return study.best() if len(problem.objectives) == 1 else front[len(front) // 2]
    return answer.nearest_to_feasible(problem, runs) if runs and problem.constraints else None


def _modelled(
    study: Study, count: int, design: Trial | None, units: Mapping[str, str]
) -> tuple[Posterior | None, dict[str, Any]]:
    """The fit, and the parts of the page that need it; or why there is none."""
    if count < _FEWEST:
        why = (
            f"This needs {_FEWEST} complete runs at {study.problem.target}, and there are {count}."
        )
        return None, {"no_model": why}
    try:
        post = study.fit(draws=_DRAWS)
        return post, {
            "no_model": None,
            "model": post.fitted.headline(),
            "problems": post.diagnostics.problems,
            "slices": design and slices.slices(study.problem, post, design, units),
            "checks": checks.checks(post),
        }
    except (FitError, InputError) as error:
        return None, {"no_model": f"The model could not be fitted: {error}"}


def _progress(study: Study, post: Posterior | None, units: Mapping[str, str]) -> list[Picture]:
    names = [label(name, units) for name in study.problem.objectives]
    if len(names) > 1:

        def front(ax: Any) -> None:
            plots.front(study, posterior=post, band=post is not None, ax=ax)
            ax.set(xlabel=names[0], ylabel=names[1])

        volume = partial(plots.hypervolume, study)
        return [
            picture("The front, among the other runs.", front, (5.4, 3.8)),
            picture("The hypervolume that the front dominates.", volume, (5.4, 3.8)),
        ]
    caption = "Runs at the target fidelity, and the best feasible one so far."
    return (
        [picture(caption, lambda ax: plots.progress(study, ax=ax).set_ylabel(names[0]), (6.4, 3.4))]
        if names
        else []
    )


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("pyromf.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"shown": _shown, "percent": _percent}
    return templates


def _shown(value: Any, digits: int = 6) -> str:
    if isinstance(value, float):  # rounded first, so that 1234 to three digits is not 1.23e+03
        return "" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"
    return "" if value is None else str(value)


def _percent(share: float) -> str:
    return "under 0.01%" if 0 < share < 1e-4 else f"{_shown(100.0 * share, 2)}%"
