"""Gradients that a fit could not reconcile with the values.

Wrong ones may agree well with each other, and they outnumber the values. The fit then takes the
values for noise, and is sure of the wrong function. So a large noise of either kind counts. Or it
bends between the runs to follow both, and then the evidence favours the other sign.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from pyromf.core.agreement import between_neighbours
from pyromf.core.data import Data
from pyromf.core.handlers import Values, isolated
from pyromf.gp import subsets
from pyromf.inference.result import scoped
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.model import by_output

_USELESS = 0.5  # noise, as a share of the slopes' size or of the values' spread
_MARGIN, _JUDGED = 3.0, 150  # the log evidence that the other sign must gain, on so many rows


def undisputed(fit: Fitted) -> tuple[Data, list[str]]:
    """The fit's runs without such gradients, and in words which those are."""
    data, draws = fit.runs, fit.inference.draws
    said: list[str] = []
    if data.gradients is None:
        return data, said
    kept = data.gradients.reshape(len(data.y), len(data.outputs), -1).clone()
    priors = [str(key).partition("[")[0] for key in getattr(fit.model, "priors", ())]
    for k, part in enumerate(list(by_output(fit.model, fit.data).values()) or [fit.data]):
        own = scoped(draws, data.outputs[k]) if len(data.outputs) > 1 else draws
        for level in sorted({*_noisy(part, _leader(own), priors), *_flipped(fit.model, part)}):
            kept[data.level == level, k] = torch.nan
            where = f" at fidelity {data.fidelities[level]!r}" * (len(data.xs) > 1)
            said.append(
                f"The gradients of {data.outputs[k]}{where} disagree with its values: no likely "
                "function has both. They are left out. Check their signs and units; or if either "
                'are that noisy, say so with a prior on "noise" or "gradient_noise".'
            )
    return data.replace(gradients=kept) if said else data, said


def _leader(draws: Values) -> Values:
    """Of a blend, the draws of the model that has most weight."""
    weights = {k.removesuffix(".weight"): v[0] for k, v in draws.items() if k.endswith(".weight")}
    return scoped(draws, max(weights, key=weights.__getitem__)) if weights else draws


def _noisy(data: Data, draws: Values, priors: list[str]) -> Iterator[int]:
    if "gradient_noise" not in draws or any(name.endswith("noise") for name in priors):
        return
    slopes, values = (draws[k].median(0).values.reshape(-1) for k in ("gradient_noise", "noise"))
    for level, known in enumerate(data.noises):
        share = max(slopes[level], values[level] / data.scale[level] * known.isnan().any())
        if share > _USELESS and data.fidelity(level).slopes:
            yield level


def _flipped(model: Any, data: Data) -> Iterator[int]:
    """Two more fits are made only where the values mostly move against their gradients."""
    runs = subsets.some(data, _JUDGED)
    if runs.gradients is None:
        return
    given = ~runs.gradients.isnan().all(1)
    for level in runs.level[given].unique().tolist():
        rows = given & (runs.level == level)
        parts = runs.x[rows] / runs.span, runs.y[rows], runs.gradients[rows] * runs.span
        _, changes, terms, _ = between_neighbours(*(each.numpy() for each in parts))
        if changes @ np.nansum(terms, 1) < 0:
            other = runs.replace(gradients=runs.gradients.where(~rows[:, None], -runs.gradients))
            with isolated(0):
                scores = [
                    model._judge(data)._estimate(each, None).evidence for each in (runs, other)
                ]
            if scores[1] > scores[0] + _MARGIN:
                yield level
