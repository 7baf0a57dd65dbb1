"""Which of `Auto`'s candidates are fitted, and the weight that each gets."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeGuard

import numpy as np
from scipy.special import softmax

from pyromf.core.data import Data
from pyromf.core.errors import FitError
from pyromf.gp import subsets
from pyromf.inference.result import Inference, WarmStart, start_of
from pyromf.inference.settings import SVI, Settings
from pyromf.models.auto import screening
from pyromf.models.auto.blend import Member
from pyromf.models.auto.candidates import candidates, is_due
from pyromf.models.base import Model
from pyromf.models.evidence import Estimate, evidence
from pyromf.models.shallow.model import Shallow

_TRUST = 0.5  # the power on each model's density: from a few runs, it is a noisy guide
FEW_RUNS = 48  # every fit of so few is quick, and a mode says little of their evidence
_HOPELESS = 0.015  # a weight that would hardly bring one of a prediction's draws
_STEPS = 8  # of SVI from a mode, where there are more than a few runs


def weighed(
    models: Mapping[str, Model], data: Data, settings: Settings, start: WarmStart | None
) -> dict[str, Member]:
    """The models that were tried. One that was dropped has no weight, and at most its mode."""
    table, judged = candidates(data), _judged(data)
    looks = screening.estimates(models, judged) if _is_screened(models, data, judged) else {}
    known = {name: each.evidence for name, each in looks.items() if each}
    usable = {name: each for name, each in known.items() if math.isfinite(each)}
    dropped = [name for name, weight in _weights(usable, data).items() if weight < _HOPELESS]
    fits: dict[str, Inference] = {}
    evidences: dict[str, float] = {}
    for name, model in models.items():
        if name in dropped or not (name in looks if looks else is_due(table[name], evidences)):
            continue
        own, first, look = settings, start_of(start, name), looks.get(name)
        if look and look.starts and first is None and judged is data and _is_ours(settings):
            own, first = replace(settings, steps=settings.steps or _STEPS), look.starts[0]
        try:
            fit = model.infer(data, own, first)
            evidences[name] = _evidence(model, data, judged, fit, settings, table[name].model)
            fits[name] = fit
        except FitError as error:
            failure = error
    if not fits:
        raise failure
    weights, best, members = _weights(evidences, data), max(evidences.values()), {}
    for name in models:
        if name in fits:
            members[name] = Member(fits[name], evidences[name] - best, weights[name])
        elif name in dropped:
            mode = _mode(looks[name]) if judged is data else Inference({}, 1)
            members[name] = Member(mode, known[name] - max(usable.values()), 0.0)
    return members


def _weights(evidences: Mapping[str, float], data: Data) -> dict[str, float]:
    odds = [
        _TRUST * each + np.log(candidates(data)[name].prior) for name, each in evidences.items()
    ]
    return dict(zip(evidences, softmax(odds).tolist(), strict=True)) if odds else {}


def _judged(data: Data) -> Data:
    """The top two fidelities. The many runs lower down would drown out the target's."""
    if len(data.xs) <= 2:
        return data
    noise = [None if each.isnan().any() else each for each in data.noises[-2:]]
    top = Data(data.xs[-2:], data.ys[-2:], noise=noise)
    slopes = None if data.gradients is None else data.gradients[-len(top.y) :]
    return top.replace(student=data.student, gradients=slopes, latent=slopes is not None)


def _is_screened(models: Mapping[str, Model], data: Data, judged: Data) -> bool:
    """Not under priors of the user's, which a first look at a deep model would not see."""
    first, runs = next(iter(models.values())), subsets.some(judged, subsets.FITTED)
    if len(data.y) <= FEW_RUNS or any(each.priors for each in models.values()):
        return False
    return isinstance(first, Shallow) and first._marginal(runs) is not None


def _is_ours(settings: Settings) -> TypeGuard[SVI]:
    return isinstance(settings, SVI) and settings.guide is None


def _mode(look: Estimate | None) -> Inference:
    return Inference(look.fit.draws if look and look.fit else {}, 1)


def _evidence(
    model: Model, data: Data, judged: Data, fit: Inference, settings: Settings, plain: Model
) -> float:
    """The ELBO of the `judged` runs, which only SVI gives. If they are a part, it is `plain`'s."""
    model = model if judged is data else plain
    if judged is not data or not _is_ours(settings):
        fit = model.infer(judged, SVI(), None)
    if fit.elbo is None:  # every parameter is fixed
        return float(model._density(judged).trace.log_prob_sum())
    return evidence(fit)
