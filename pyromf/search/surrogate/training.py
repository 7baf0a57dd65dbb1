"""From a history to `Data`: which runs a fit gets, and the box that sizes its default priors."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyromf.core.arrays import matrix
from pyromf.core.data import Data
from pyromf.core.errors import InferenceWarning, InputError
from pyromf.models.base import Model, gradient_refusal
from pyromf.search.history import History
from pyromf.search.settings import TUNING


class Frame(NamedTuple):
    """The history's rows to fit, by rising fidelity, and the corner and lengths of a box."""

    rows: np.ndarray
    low: np.ndarray
    span: np.ndarray

    def reaches(self, x: np.ndarray) -> np.ndarray:
        """(n,): whether each of the history's runs x is as near the middle as one of `rows`."""
        reach = (((x - self.low) / self.span - 0.5) ** 2).sum(1)
        return reach <= reach[self.rows].max()


def frame_of(history: History, centre: np.ndarray | None, everything: bool = False) -> Frame:
    """The complete runs nearest to `centre`, and a box about it. With none, the whole domain."""
    space, most = history.domain.space, TUNING.most_runs
    span, columns = np.ptp(space.bounds, axis=1), len(space.columns)
    if everything:
        rows = np.concatenate([np.flatnonzero(each) for each in history.rows("complete")])
        return Frame(rows, space.bounds[:, 0], span)
    near = history.x[next(iter(history.ranked), 0)] if centre is None else centre
    distance = np.sqrt((((history.x - near) / span) ** 2).mean(1))
    chosen: list[np.ndarray] = []
    for level, complete in enumerate(history.rows("complete")):
        runs = np.flatnonzero(complete)
        runs = runs[np.lexsort((distance[runs], ~history.needed[runs]))]
        gave = ~np.isnan(history.y[runs])
        runs = runs[history.needed[runs] | (gave & (gave.cumsum(0) <= TUNING.fewest_runs)).any(1)]
        weights = (columns + 1) * (columns + 2) / 2 * (1 if level == history.target else 2)
        weights = max(weights / history.worth, TUNING.sloped_runs) if history.worth > 1 else weights
        nearest = most // 2 if centre is None else min(most, int(TUNING.local_runs * weights) + 2)
        kept = np.arange(len(runs)) < nearest
        if centre is None and not kept.all():
            kept[np.linspace(nearest, len(runs) - 1, nearest).astype(int)] = True
        for given in ~np.isnan(history.y[runs].T):  # an output that few runs have keeps some
            kept[np.flatnonzero(given)[: columns + 2]] = True
        chosen.append(np.sort(runs[kept]))
    if centre is None:
        return Frame(np.concatenate(chosen), space.bounds[:, 0], span)
    spread = TUNING.local_width * np.sqrt((distance[chosen[-1]] ** 2).mean())
    half = span * np.where(space.continuous, np.clip(spread, 1e-9, 0.5), 0.5)
    return Frame(np.concatenate(chosen), centre - half, 2 * half)


def framed(history: History, frame: Frame, centre: np.ndarray | None) -> History:
    """The runs of a frame. Only those nearest to `centre`, or to the best, keep their gradients."""
    runs = history.select(frame.rows)
    if not runs.has_gradients:
        return runs
    near = history.x[next(iter(history.ranked), 0)] if centre is None else centre
    order = np.linalg.norm(
        runs.domain.to_unit(runs.x) - runs.domain.to_unit(near), axis=1
    ).argsort()
    gradients = runs.gradients.copy()
    counts = (~np.isnan(gradients[order])).sum(2).cumsum(0)
    far, output = (counts[1:] > TUNING.most_slopes).nonzero()
    gradients[order[1:][far], output] = np.nan
    return replace(runs, gradients=gradients)


def training_data(history: History, model: Model | None = None) -> Data:
    """The complete runs, each with the outputs that it has.

    Where a cheap fidelity has no run of an output, it gets the target's, too noisy to matter.
    """
    done = history.rows("complete")
    if lacking := history.unlearned:
        what = "is complete" if lacking == list(history.outputs) else f"has given {lacking[0]!r}"
        raise InputError(f"No run at {history.fidelities[-1]!r} {what} yet. Run one first.")
    target = history.y[done[-1]]
    xs, ys, noises, gradients = [], [], [], []
    for rows in done:
        x, y, noise = history.x[rows], history.y[rows], history.noise[rows]
        if (unseen := np.isnan(y).all(0)).any():
            stand_in = np.where(unseen, target, np.nan)
            kept = ~np.isnan(stand_in).all(1)
            x, y = np.vstack([x, history.x[done[-1]][kept]]), np.vstack([y, stand_in[kept]])
            noise = np.vstack([noise, np.where(np.isnan(stand_in[kept]), np.nan, _silence(target))])
        padding = (0, len(x) - rows.sum()), (0, 0), (0, 0)
        gradients.append(np.pad(history.gradients[rows], padding, constant_values=np.nan))
        xs.append(x)
        ys.append(np.ma.masked_invalid(y))
        noises.append(np.ma.masked_invalid(noise))
    data = _named(history, model, xs, ys, noises)
    if not history.has_gradients:
        return data
    sloped = data.replace(gradients=np.vstack(gradients))
    return data if model is not None and _refuses(model, sloped) else sloped


def usable(history: History, model: Model) -> History:
    """The history, with no gradients if the model can use none."""
    if not history.has_gradients:
        return history
    example = _example(history, model)
    slopes = np.zeros((*example.y.shape, len(example.inputs)))
    refused = _refuses(model, example.replace(gradients=slopes))
    return replace(history, gradients=np.array(np.nan)) if refused else history


def _refuses(model: Model, data: Data) -> bool:
    if why := gradient_refusal(model, data):
        warnings.warn(
            f"{why}. The gradients are stored, and not used.", InferenceWarning, stacklevel=1
        )
    return bool(why)


def is_learned(data: Data, level: int) -> np.ndarray:
    """(outputs,): whether a fidelity of `training_data` has runs of its own for each output."""
    y, noise, target = (
        each.reshape(len(each), -1).numpy()
        for each in (data.ys[level], data.noises[level], data.ys[-1])
    )
    return (~np.isnan(y) & ~(noise > _silence(target) / 2)).any(0)


def _silence(target: np.ndarray) -> np.ndarray:
    """(outputs,): the noise of a run that stands in for a missing one, and is to say nothing."""
    return TUNING.uninformative * np.nanmax(np.abs(target), 0) + 1e-100


def check_model(model: Any, history: History) -> None:
    """Refuse a model that cannot take this problem, before any simulator runs."""
    if not isinstance(model, Model):
        raise InputError(f"model is {model!r}. Pass a model such as pyromf.AR1().")
    model.prepare_for(_example(history, model))


def _example(history: History, model: Model) -> Data:
    """Runs of the problem whose values are made up, so no bound on the outputs applies to them."""
    low, high = history.domain.space.bounds.T
    x, count = np.stack([low, (low + high) / 2, high]), len(history.fidelities)
    y = np.tile(np.arange(3.0)[:, None], len(history.outputs))
    return _named(history, model, [x] * count, [y] * count).replace(latent=True)


def as_run(model: Model | None, x: Tensor, level: int) -> Tensor:
    """Points (n, columns) in the inputs that a model takes for one fidelity.

    They are the points themselves, unless the model maps them to another number of inputs.
    """
    mappings = getattr(model, "mappings", None) or ()
    rows = x.detach().numpy()
    for index in reversed(range(level, len(mappings))):
        if callable(mapping := mappings[index]):
            some = rows if len(rows) else np.ones((1, rows.shape[1]))  # to learn the width
            rows = matrix(mapping(some.copy()), f"The result of mappings[{index}]")[: len(rows)]
        elif isinstance(mapping, dict) and mapping["values"].shape[1] != rows.shape[1]:
            raise InputError(
                f"mappings[{index}] is a table, but a search must map points that it has yet to "
                "choose. Give a function."
            )
    return x if rows.shape[1] == x.shape[1] else torch.as_tensor(rows)


def _named(history: History, model: Model | None, xs: Any, ys: Any, noise: Any = None) -> Data:
    space, outputs, fidelities = history.domain.space, history.outputs, history.fidelities
    xs = [as_run(model, torch.as_tensor(x), level) for level, x in enumerate(xs)]
    names: dict[str, Any] = {"inputs": space.columns, "outputs": outputs, "fidelities": fidelities}
    return Data(xs, ys, noise=noise, bounds=space.bounds, **names).replace(space=space)
