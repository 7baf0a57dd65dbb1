"""Inference for any Pyro program. Nothing here knows a model by name."""

from typing import Any

import torch

from pyromf.inference.density import Density
from pyromf.inference.guides import with_autoguide
from pyromf.inference.laplace import mode
from pyromf.inference.mcmc import hmc, nuts
from pyromf.inference.result import Inference, Options
from pyromf.inference.svi import full_rank


def infer(density: Density, options: Options, state: Any = None) -> Inference:
    """Draws from `density` by `options.method`. `state` is that of an earlier, similar fit."""
    if not density.size:  # every parameter is fixed
        return Inference(density.constrain(torch.zeros(1, 0)), 1)
    if options.method == "map":
        return Inference(density.constrain(mode(density, tolerance=1e-7)[None]), 1)
    if options.method == "nuts":
        return nuts(density, options)
    if options.method == "hmc":
        return hmc(density, options)
    if options.guide in (None, "full_rank"):
        return full_rank(density, options, state)
    return with_autoguide(density, options)
