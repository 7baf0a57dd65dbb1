"""The study's model on all its runs, with as few draws as a check or a picture needs."""

from typing import cast

import numpy as np

from pyromf.core.data import Data
from pyromf.gp import subsets
from pyromf.inference.result import Inference, merge
from pyromf.inference.settings import MAP, SVI, Settings
from pyromf.inference.warm_start import ModeStart
from pyromf.models.base import Model
from pyromf.models.shallow.fast import Mode
from pyromf.models.shallow.model import Shallow
from pyromf.posterior.fitted import Fitted, fit
from pyromf.posterior.model import by_output
from pyromf.search.settings import TUNING

_RESTARTS = 3


def quick_fit(model: Model, data: Data, seed: int) -> Fitted:
    """SVI, which for a shallow model starts at the mode. Very many runs leave only the mode."""
    if not isinstance(model, Shallow):
        return fit(model, data, SVI(draws=TUNING.draws), seed)
    observation = model.prepare_for(data).observation_for(data)
    latent = observation.latent(data)
    some = subsets.some(latent, subsets.FITTED * len(data.outputs))
    parts = by_output(model, some)
    modes = {name: _mode(model, part, seed) for name, part in parts.items()}
    found = merge(modes) if modes else _mode(model, some, seed)
    settings: Settings = MAP()
    if len(data.y) <= TUNING.most_runs:
        settings = SVI(draws=TUNING.settled_draws)
        found = fit(model, some, settings, seed, found.warm_start).inference
    return Fitted(model, latent, found, settings, 0.0, observation, data, stacked=True)


def _mode(model: Model, data: Data, seed: int) -> Inference:
    """Of one output. Where an ascent is quick, the best of a few, as one can stall."""

    def ascent(start: ModeStart) -> Inference:
        return fit(model, data, MAP(tolerance=TUNING.mode_tolerance), seed, start).inference

    found, rng = [ascent(ModeStart())], np.random.default_rng(seed)
    if isinstance(first := found[0], Mode) and len(data.y) <= TUNING.most_runs:
        sites = cast(ModeStart, first.warm_start).z.items()
        for _ in range(_RESTARTS):
            found.append(ascent(ModeStart({k: rng.standard_normal(len(z)) for k, z in sites})))
    return max(found, key=lambda each: each.log_loo.sum() if isinstance(each, Mode) else -np.inf)
