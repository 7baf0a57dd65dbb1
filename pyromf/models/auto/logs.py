"""Inputs that span decades, which `Auto` models by their logs where the evidence asks for it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError, pick
from pyromf.core.variables import Log
from pyromf.gp.transforms import ShiftedLog
from pyromf.models.evidence import Estimate
from pyromf.models.kernel_model import TransformedModel

_LEAST_RATIO = 10.0  # of an input's ends: over less, its log is nearly a line
_MARGIN = 3.0  # the log evidence that each log must gain, since many are tried
# Runs that are spread evenly span decades only because one lies near 0, and the log then stretches
# a corner that has few. So the log must also gain this much for each run, unless the runs' median
# is below this share of the range.
_EVEN_MARGIN, _CROWDED = 0.15, 0.3
_MOST_TRIED = 16  # inputs, one at a time: the widest in decades


def columns_of(names: Sequence[str | int], data: Data) -> list[int]:
    """Where these inputs are. Each must be above 0."""
    columns = [pick("input in log_inputs,", name, data.inputs) for name in names]
    for k in columns:
        if data.low[k] <= 0:
            raise InputError(
                f"{data.inputs[k]} reaches {data.low[k]:g}, so it has no log. Take it out of "
                'log_inputs, or use log_inputs="auto".'
            )
    return columns


def logged(x: Tensor, columns: Sequence[int], low: Tensor) -> Tensor:
    """With the logs of these columns. Below `low` each goes on as a line, so 0 can be predicted."""
    parts = list(x.unbind(-1))
    for k in columns:
        parts[k] = ShiftedLog(low=float(low[k]))(parts[k])
    return torch.stack(parts, -1)


def with_logs(data: Data, columns: Sequence[int]) -> Data:
    """The runs as a model sees them, with the ranges that size its priors."""
    ends = (logged(torch.stack([low, low + span]), columns, data.low) for low, span in data.ranges)
    ranges = [(low, high - low) for low, high in ends]
    xs, gradients = [logged(x, columns, data.low) for x in data.xs], data.gradients
    if gradients is not None:
        stretch = torch.ones_like(data.x)
        stretch[:, columns] = data.x.maximum(data.low)[:, columns]
        gradients = (gradients.movedim(0, -2) * stretch).movedim(-2, 0)
    return data.replace(xs=xs, ranges=ranges, gradients=gradients)


def spanning(data: Data) -> list[int]:
    """The columns that span a decade or more, but for those that are logs already."""
    ratios = ((data.low + data.span) / data.low).where(data.low > 0, 0.0).numpy()
    for name, kind in data.space.variables.items() if data.space else ():
        if data.space and isinstance(kind, Log):
            ratios[data.space.blocks[name]] = 0.0
    varied = [len(column.unique()) > 2 for column in data.x.T]  # any map of two values is a line
    widest = np.argsort(-ratios, kind="stable")[:_MOST_TRIED]
    return [int(k) for k in widest if ratios[k] >= _LEAST_RATIO and varied[k]]


def chosen(judge: TransformedModel, outputs: Sequence[Data], offered: Sequence[int]) -> list[int]:
    """The columns whose logs raise the judge's evidence, over the runs of all outputs.

    It starts from the better of none and all, since a power law needs all its logs at once. Then
    each column in turn may change.
    """

    first = outputs[0]
    even = ((first.x - first.low) / first.span).median(0).values > _CROWDED
    margins = (_MARGIN + _EVEN_MARGIN * len(first.y) * even).tolist()

    def tried(columns: set[int], near: Sequence[Estimate | None]) -> tuple[float, list[Estimate]]:
        found = [
            judge._estimate(with_logs(part, sorted(columns)), last and last.starts)
            for part, last in zip(outputs, near, strict=True)
        ]
        return sum(each.evidence for each in found) - sum(margins[k] for k in columns), found

    cold: list[Estimate | None] = [None] * len(outputs)
    options = [(set(), *tried(set(), cold)), (set(offered), *tried(set(offered), cold))]
    best, most, fits = max(options, key=lambda each: each[1])
    for k in offered if len(offered) > 1 else ():
        score, found = tried(best ^ {k}, fits)
        if score > most:
            best, most, fits = best ^ {k}, score, found
    return sorted(best)
