"""Pictures of a search."""

import numpy as np
from matplotlib.axes import Axes

from pyromf.core.errors import InputError
from pyromf.plots.axes import axes, expect, text
from pyromf.study.study import Study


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
    ax, table = axes(ax), study.to_dataframe()
    table = table[table["state"] != "discarded"]
    failed, target = table["state"] == "failed", table["fidelity"] == problem.target
    good = table[target & table["feasible"] & table[problem.outputs].notna().all(axis=1)]
    bad = table[target & ~table["feasible"] & (table["state"] == "complete")]
    if len(good):
        best = (good[name].cummin() if direction == "min" else good[name].cummax()).to_numpy()
        ax.step([*good["spent"], study.cost], [*best, best[-1]], where="post", label="best so far")
        label = "costly runs" if len(problem.fidelities) > 1 else "runs"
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
