"""A first look at each candidate's evidence, so that a hopeless one need not be fitted."""

from collections.abc import Mapping

import torch

from pyromf.core.data import Data
from pyromf.gp import subsets
from pyromf.inference.warm_start import ModeStart
from pyromf.models.auto.candidates import candidates, is_due
from pyromf.models.base import Model
from pyromf.models.deep.mfdgp.layers import Autoregressive
from pyromf.models.evidence import FAILED, Estimate
from pyromf.models.gp import GP
from pyromf.models.shallow.model import Shallow

_UNUSED_LINK = 2.0  # the log evidence that a deep model loses where the link is linear


def estimates(models: Mapping[str, Model], data: Data) -> dict[str, Estimate | None]:
    """Of each model that is due, in their order; None for one that only a fit can judge.

    Args:
        data: One or two fidelities. The first model has a fast path for them.
    """
    runs, table = subsets.some(data, subsets.FITTED), candidates(data)
    found: dict[str, Estimate] = {}
    for name, model in models.items():
        near = found.get(table[name].near, FAILED)
        if not is_due(table[name], {key: each.evidence for key, each in found.items()}):
            continue
        if isinstance(model, Shallow):
            starts = [*(near.starts or ()), *[ModeStart()] * table[name].afresh]
            found[name] = model._estimate(runs, starts or None)
        elif isinstance(model, Autoregressive):
            linked = _through_a_link(models["GP"], found["GP"], runs)
            found[name] = Estimate(max(near.evidence - _UNUSED_LINK, linked))
    unjudged = (name for name, each in models.items() if not isinstance(each, Shallow))
    return dict.fromkeys(unjudged) | found


@torch.no_grad()
def _through_a_link(apart: Model, alone: Estimate, runs: Data) -> float:
    """The evidence of unlinked fidelities, once the target has the cheap one as a further input."""
    if alone.fit is None:
        return torch.inf  # nothing is known, so the model is fitted
    target = runs.fidelity(1)
    below = apart.condition(runs, alone.fit.draws).mixture(target.x, [0]).mean
    ends = torch.stack([runs.ys[0].min(), 3 * runs.scale[0]])
    box = tuple(torch.cat([own, end[None]]) for own, end in zip(runs.ranges[1], ends, strict=True))
    names = *target.inputs, "below"
    linked = target.replace(xs=[torch.cat([target.x, below], 1)], inputs=names, ranges=[box])
    gain = GP()._estimate(linked, None).evidence - GP()._estimate(target, None).evidence
    return alone.evidence + gain
