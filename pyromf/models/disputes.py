"""Gradients that a fit could not reconcile with the values.

Wrong ones may agree well with each other, and they outnumber the values. The fit then takes the
values for noise, and is sure of the wrong function. So a large noise of either kind counts.
"""

from collections.abc import Iterator

import torch

from pyromf.core.data import Data
from pyromf.core.handlers import Values
from pyromf.inference.result import scoped
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.model import by_output

_USELESS = 0.5  # noise, as a share of the slopes' size or of the values' spread


def undisputed(fit: Fitted) -> tuple[Data, list[str]]:
    """The fit's runs without such gradients, and in words which those are."""
    data, draws, said = fit.runs, fit.inference.draws, []
    if data.gradients is None:
        return data, said
    kept = data.gradients.reshape(len(data.y), len(data.outputs), -1).clone()
    priors = [str(key).partition("[")[0] for key in getattr(fit.model, "priors", ())]
    for k, part in enumerate(list(by_output(fit.model, fit.data).values()) or [fit.data]):
        own = scoped(draws, data.outputs[k]) if len(data.outputs) > 1 else draws
        for level in _disputed(part, _leader(own), priors):
            kept[data.level == level, k] = torch.nan
            where = f" at fidelity {data.fidelities[level]!r}" * (len(data.xs) > 1)
            said.append(
                f"The gradients of {data.outputs[k]}{where} disagree with its values: no smooth "
                "function has both. They are left out. Check their signs and units; or if either "
                'are that noisy, say so with a prior on "noise" or "gradient_noise".'
            )
    return data.replace(gradients=kept) if said else data, said


def _leader(draws: Values) -> Values:
    """Of a blend, the draws of the model that has most weight."""
    weights = {k.removesuffix(".weight"): v[0] for k, v in draws.items() if k.endswith(".weight")}
    return scoped(draws, max(weights, key=weights.__getitem__)) if weights else draws


def _disputed(data: Data, draws: Values, priors: list[str]) -> Iterator[int]:
    if "gradient_noise" not in draws or any(name.endswith("noise") for name in priors):
        return
    slopes, values = (draws[k].median(0).values.reshape(-1) for k in ("gradient_noise", "noise"))
    for level, known in enumerate(data.noises):
        share = max(slopes[level], values[level] / data.scale[level] * known.isnan().any())
        if share > _USELESS and data.fidelity(level).slopes:
            yield level
