"""A study as one HTML page, which loads nothing and runs no script."""

import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import jinja2
import numpy as np
from scipy import stats

import pyromf
from pyromf import plots
from pyromf.core.errors import ExtrapolationWarning, FitError, InferenceWarning, InputError
from pyromf.core.space import Point
from pyromf.posterior.posterior import Posterior
from pyromf.report import answer, failures, meshes, slices, sources
from pyromf.report.pictures import Picture, label, picture
from pyromf.search.strategies import active_learning
from pyromf.study import denoising, extras, results
from pyromf.study.study import Study
from pyromf.study.trial import Trial

_DRAWS = 128  # enough to place a band, and each picture's cost grows with them
_MANY, _SETTLED_DRAWS = 200, 32  # past so many runs each draw is slow, and the draws differ little
_NO_MODEL: dict[str, Any] = {"slight": [], "findings": None, "checks": [], "errors": {}}
_FEWEST = 3  # target runs, below which a model has nothing to be checked against
_MOST_REFITTED = 10  # values: with more, none sways the fit enough to be worth a fit without it
_VERDICTS = [(0.25, "well"), (0.7, "roughly")]  # by the error, as a share of the runs' spread
_UNLIKELY = 0.02  # the chance of so few runs in their intervals, below which those are too narrow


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
        post = study.fit(draws=_DRAWS if len(study.trials) <= _MANY else _SETTLED_DRAWS)
        pictures, slight = slices.slices(problem, post, design, decisive) if design else ([], [])
        return post, {
            "no_model": None,
            "model": post.fitted.headline(),
            "problems": post.diagnostics.problems,
            "slices": pictures,
            "slight": slight,
            "findings": study.findings() if design and not problem.learns else None,
            "errors": _errors(study, post) if problem.learns else {},
            "checks": _checks(post, independent=not slices.tied(problem)),
            "tied": bool(slices.tied(problem)),
        }
    except (FitError, InputError) as error:
        return None, _NO_MODEL | {"no_model": f"The model could not be fitted: {error}"}


def _errors(study: Study, post: Posterior) -> dict[str, float]:
    """The root mean square error that a surrogate expects of itself, over the whole space."""
    space = active_learning.reference(study.engine.history())
    errors = active_learning.estimated_error(post.fitted, space)
    return dict(zip(study.problem.outputs, errors.tolist(), strict=True))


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
    templates.filters |= {"shown": _shown, "percent": _percent}
    return templates


def _shown(value: Any, digits: int = 6) -> str:
    if isinstance(value, float):  # rounded first, so that 1234 to three digits is not 1.23e+03
        return "" if math.isnan(value) else f"{float(f'{value:.{digits}g}'):g}"
    return "" if value is None else str(value)


def _percent(share: float) -> str:
    return "under 0.01%" if 0 < share < 1e-4 else f"{_shown(100.0 * share, 2)}%"


class Check(NamedTuple):
    """`error` and `spread` are root mean squares: of the held-out runs, and about their mean."""

    output: str
    verdict: str
    error: float
    spread: float
    inside: int
    runs: int
    overconfident: bool
    pictures: list[Picture]

    @property
    def doubtful(self) -> bool:
        return bool(self.spread) and (self.overconfident or self.verdict == "poorly")


def _checks(post: Posterior, independent: bool) -> list[Check]:
    """Whether the model can be believed, from how it predicts runs that it has not seen.

    Importance is drawn only if the inputs are `independent`, as its indices assume.
    """
    loo, found = post.loo(refit=post.data.ys[-1].numel() <= _MOST_REFITTED), []
    for k, name in enumerate(post.data.outputs):
        columns = np.array(
            [a.reshape(len(loo), -1)[:, k] for a in (loo.observed, loo.residual, loo.std)]
        )
        observed, errors, stds = columns[:, ~np.isnan(columns[0])]
        if not len(observed):
            continue
        error, spread = float(np.sqrt(np.mean(errors**2))), float(observed.std())
        verdict = next((words for most, words in _VERDICTS if error <= most * spread), "poorly")
        inside = int(np.sum(np.abs(errors) <= 1.96 * stds))
        narrow = bool(stats.binom.cdf(inside, len(errors), 0.95) < _UNLIKELY)
        draws = {
            "Each run, as the others predict it.": partial(plots.leave_one_out, loo, output=k),
            "A curve below the grey is overconfident.": partial(plots.calibration, loo, output=k),
        }
        if independent:
            draws["How much each input matters."] = partial(plots.importance, post, output=k)
        pictures = [picture(caption, draw, (3.8, 3.1)) for caption, draw in draws.items() if spread]
        found.append(Check(name, verdict, error, spread, inside, len(errors), narrow, pictures))
    return found
