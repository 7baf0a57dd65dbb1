"""Inference for any Pyro program. Nothing here knows a model by name."""

from dataclasses import replace
from functools import cache

import torch

from pyromf.core import float64
from pyromf.inference.correction import QUICK, probed
from pyromf.inference.density import Density
from pyromf.inference.diagnostics import Diagnostics, diagnose
from pyromf.inference.gaussian_guide import DEEP, beginning
from pyromf.inference.guides import with_autoguide
from pyromf.inference.laplace import ascend, peaks
from pyromf.inference.mcmc import FIRST_STEP, hmc, nuts
from pyromf.inference.result import Inference, Predictor, WarmStart
from pyromf.inference.settings import HMC, MAP, NUTS, SVI, Settings
from pyromf.inference.svi import full_rank
from pyromf.inference.warm_start import ModeStart

_MAP_TOLERANCE = 1e-7  # in log density: here the mode is the answer, not a start


@float64.defaults()
def infer(
    density: Density,
    settings: Settings,
    start: WarmStart | None = None,
    predict: Predictor | None = None,
) -> Inference:
    """Draws from `density`.

    Args:
        start: That of an earlier, similar fit.
        predict: If it is given, HMC waits for its predictions to mix, and SVI's diagnostics check
            their band.
    """
    if not density.size:  # every parameter is fixed
        return Inference(density.constrain(torch.zeros(1, 0)), 1, guide=lambda: None)
    if isinstance(start, ModeStart) and not isinstance(settings, MAP):
        start = start.spread(density, FIRST_STEP)
    match settings:
        case NUTS():
            fit = nuts(density, settings, start)
        case HMC():
            fit = hmc(density, settings, start, predict)
        case SVI(full_rank=True):
            fit = full_rank(density, settings, start)
            fit = probed(density, fit, predict) if predict and fit.count > QUICK else fit
        case SVI():
            fit = with_autoguide(density, settings)
        case MAP():
            fit = _mode(density, settings, start)
    return _naming_funnels(density, fit) if density.funnel or density.loose else fit


def _mode(density: Density, settings: MAP, start: WarmStart | None) -> Inference:
    """By one ascent from an earlier mode; or with none, or if that fails, by several."""
    tolerance, peak = settings.tolerance or _MAP_TOLERANCE, None
    if isinstance(start, ModeStart):
        first = torch.from_numpy(start.within(density.shapes))[None]
        end, value = ascend(density, first, tolerance, settings.max_steps)
        peak = end if value.isfinite().all() else None
    if peak is None:
        peak = peaks(density, tolerance, steps=settings.max_steps)[:1]
        if peak.min() < -DEEP:
            beginning(density)  # finds whether that is a funnel
    start = ModeStart.at(peak[0].numpy(), density.shapes)
    return Inference(density.constrain(peak), 1, warm_start=start)


def _naming_funnels(density: Density, fit: Inference) -> Inference:
    fix = "Write it non-centred: sample a standard variable, then shift and scale that."

    def checks() -> Diagnostics:
        found, named = diagnose(fit), []
        if density.funnel:
            named.append(
                f"The posterior has a funnel where {density.funnel.lstrip('_')!r} shrinks, so the "
                f"draws may misjudge it. Find the site that it scales. {fix}"
            )
        elif found.problems:
            named += [
                f"The prior of {site.lstrip('_')!r} rests on other sites, and may form a funnel. "
                + fix
                for site in sorted(density.loose)
            ]
        return replace(found, problems=[*named, *found.problems])

    return replace(fit, checks=cache(checks))
