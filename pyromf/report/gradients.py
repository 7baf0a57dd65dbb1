"""The gradients that came with a study's runs: how many, and whether the values bear them out."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pyromf.core import agreement
from pyromf.report.pictures import Picture, label, picture
from pyromf.study.study import Study
from pyromf.study.training import history_of

_FEWEST, _MOST = 3, 4  # runs with gradients that make a picture; and pictures


class Gradients(NamedTuple):
    """`counts` has the runs that gave a slope of each output, and `doubts` what disagrees."""

    counts: dict[str, int]
    doubts: list[str]
    pictures: list[Picture]


def gradients(study: Study) -> Gradients | None:
    problem = study.problem
    history = history_of(problem, problem.goal, study.trials)
    if not history.has_gradients:
        return None
    given = ~np.isnan(history.gradients).all(2)
    pictures: list[Picture] = []
    span = np.ptp(history.domain.space.bounds, axis=1)
    for k in np.flatnonzero(given.any(0)).tolist():
        level, name = history.level[given[:, k]].max(), history.outputs[k]
        if (rows := given[:, k] & (history.level == level)).sum() >= _FEWEST:
            x, slopes = history.x[rows] / span, history.gradients[rows, k] * span
            draw = partial(_draw, x, history.y[rows, k], slopes, label(name, problem.units))
            at = f" at {history.fidelities[level]}" * (len(history.fidelities) > 1)
            caption = f"The change in {name} between neighbouring runs{at}."
            pictures += [picture(caption, draw, (3.8, 3.1))] if len(pictures) < _MOST else []
    counts = {name: int(n) for name, n in zip(history.outputs, given.sum(0), strict=True) if n}
    return Gradients(counts, history.screened()[1], pictures)


def _draw(x: np.ndarray, y: np.ndarray, slopes: np.ndarray, name: str, ax: Any) -> None:
    _, changes, terms, _ = agreement.between_neighbours(x, y, slopes)
    ax.axline((0, 0), slope=1, color="grey", linewidth=1)
    ax.plot(np.nansum(terms, 1), changes, "o", markersize=4)
    ax.set(xlabel="by their mean gradient", ylabel=f"change in {name}")
