"""Inference for any Pyro program. Nothing here knows a model by name."""

import torch

from pyromf.inference.density import Density
from pyromf.inference.guides import with_autoguide
from pyromf.inference.laplace import mode
from pyromf.inference.mcmc import hmc, nuts
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import HMC, MAP, NUTS, SVI, Settings
from pyromf.inference.svi import full_rank

_MAP_TOLERANCE = 1e-7  # in log density: here the mode is the answer, not a start


def infer(density: Density, settings: Settings, start: WarmStart | None = None) -> Inference:
    """Draws from `density`. `start` is that of an earlier, similar fit."""
    if not density.size:  # every parameter is fixed
        return Inference(density.constrain(torch.zeros(1, 0)), 1)
    match settings:
        case NUTS():
            return nuts(density, settings, start)
        case HMC():
            return hmc(density, settings, start)
        case SVI(full_rank=True):
            return full_rank(density, settings, start)
        case SVI():
            return with_autoguide(density, settings)
    assert isinstance(settings, MAP)
    peak = mode(density, settings.tolerance or _MAP_TOLERANCE, steps=settings.max_steps)
    return Inference(density.constrain(peak[None]), 1)
