"""Pictures of a search."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes

from pyromf.core.errors import InputError, pick
from pyromf.plots import fronts
from pyromf.plots.axes import axes, expect, text
from pyromf.posterior.posterior import Posterior
from pyromf.search.goal import undominated
from pyromf.study import results, review
from pyromf.study.study import Study
from pyromf.study.trial import Trial


def _compared(study: Study) -> list[Trial]:
    """The trials; where no mesh is as fine as the target, with their designs' estimates."""
    return study.engine.judged() if study.problem.extrapolates else study.trials


def progress(study: Study, *, ax: Axes | None = None) -> Axes:
    """The target runs and the best feasible one against cost. Ticks mark the other runs.

    Args:
        study: A study with one objective.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the study has several objectives.
    """
    expect(study, "Study")
    problem = study.problem
    if len(problem.objectives) > 1:
        raise InputError("With several objectives, use plots.hypervolume or plots.front.")
    ((name, direction),) = problem.objectives.items()
    trials = _compared(study)
    ax, table = axes(ax), results.table(problem, trials)
    kept = table["state"] != "discarded"
    table, target = table[kept], np.array(list(map(problem.is_target, trials)), bool)[kept]
    failed = table["state"] == "failed"
    good = table[target & table["feasible"] & table[problem.outputs].notna().all(axis=1)]
    bad = table[target & ~table["feasible"] & table[name].notna()]
    if len(good):
        best = (good[name].cummin() if direction == "min" else good[name].cummax()).to_numpy()
        ax.step([*good["spent"], study.cost], [*best, best[-1]], where="post", label="best so far")
        label = "costly runs" if len(problem.fidelities) > 1 else "runs"
        label = "each design's estimate" if problem.extrapolates else label
        ax.plot(good["spent"], good[name], "o", color="C0", label=label)
    if len(bad):
        label = "infeasible or outside" if study.changes else "infeasible"
        ax.plot(bad["spent"], bad[name], "o", color="grey", mfc="none", label=label)
    ticks = [(~target & ~failed, "|", "C1", "cheaper runs"), (failed, "x", "C3", "failed")]
    for rows, marker, color, label in ticks:
        if rows.any():
            spent, along = table["spent"][rows], ax.get_xaxis_transform()
            height = np.full(len(spent), 0.02)
            ax.plot(spent, height, marker, color=color, label=label, transform=along)
    ax.set(xlabel="cost spent", ylabel=text(name))
    ax.margins(y=0.1)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def front(
    study: Study,
    objectives: Sequence[int | str] = (0, 1),
    *,
    posterior: Posterior | None = None,
    band: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The target runs, the Pareto front among them, and where the true front may lie.

    The band is a 90% interval for the true front, from joint posterior draws at the designs that
    may lie on it. It shows what more runs might attain.

    Args:
        study: A study with several objectives.
        objectives: The two to show. With more, all the Pareto runs are marked, and the line and
            the band are for these two alone.
        posterior: For the band. By default, the study's model.
        band: Whether to draw the band, which takes a fit.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the study has one objective, or `objectives` is not two different ones.
    """
    expect(study, "Study")
    problem, trials = study.problem, _compared(study)
    names = list(problem.objectives)
    if len(names) == 1:
        raise InputError("A front needs several objectives. With one, use plots.progress.")
    pair = [pick("objective", each, names) for each in objectives]
    if not len(pair) == len(set(pair)) == 2:
        raise InputError(f"objectives must be two different ones of {names}.")
    ax, sign = axes(ax), torch.as_tensor(problem.goal.sign[pair])
    ax.set(xlabel=text(names[pair[0]]), ylabel=text(names[pair[1]]))
    runs = [t for t in trials if problem.is_target(t) and t.state == "complete"]
    good, best = results.verified(problem, trials), [trials[t.id] for t in study.pareto()]

    def mark(group: list[Trial], label: str, **style: Any) -> None:
        if group:
            ax.plot(*problem.values(group)[:, pair].T, "o", label=label, **style)

    mark(best, "Pareto front", color="C0", zorder=3)
    mark([t for t in good if t not in best], "dominated", color="grey", ms=4)
    label = "infeasible or outside" if study.changes else "infeasible"
    mark([t for t in runs if t not in good], label, color="grey", ms=4, mfc="none")
    if best:
        found = torch.as_tensor(problem.values(best)[:, pair]) * sign
        steps = found[undominated(found)]
        ax.step(*(steps[steps[:, 0].argsort()] * sign).T, where="post", color="C0", lw=1)
    if best and band:
        post = posterior or review.posterior(study.engine)
        grid, (lower, median, upper) = fronts.band(study, post, pair, found)
        x, label = grid * sign[0], "true front: median and 90%"
        ax.fill_between(x, lower * sign[1], upper * sign[1], color="C1", alpha=0.25, lw=0)
        ax.plot(x, median * sign[1], color="C1", label=label)
    if runs:
        ax.legend()
    return ax


def hypervolume(study: Study, *, label: str | None = None, ax: Axes | None = None) -> Axes:
    """The hypervolume against cost. To compare studies, give them one `reference_point`.

    Args:
        study: A study with several objectives.
        label: The line's name in the legend.
        ax: The axes to draw on. By default, those of a new figure.

    Returns:
        The axes.

    Raises:
        InputError: If the study has one objective.
    """
    expect(study, "Study")
    volume, ax = study.hypervolume(), axes(ax)
    ax.step(volume.index, volume.to_numpy(), where="post", label=label and text(label))
    ax.set(xlabel="cost spent", ylabel="hypervolume")
    if label:
        ax.legend()
    return ax
