"""The runs that contradict `monotone`. No fit can follow both, so its user must be told."""

from collections.abc import Sequence

import torch
from torch import Tensor

from pyromf.core.bounds import listed
from pyromf.core.data import Data
from pyromf.core.float64 import ordinary_tensors
from pyromf.core.monotone import out_of_order
from pyromf.inference.settings import SVI
from pyromf.posterior import fitted
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.model import Fittable

_SLIGHT = 0.1  # of an output's spread: a miss that needs no word
_STEEP = 0.25  # and a slope, over the box: a fit may ring by less on a plateau
_NOISES = 4.0  # stds of the noise, by which a run must be missed too
_PLAUSIBLE = 0.9  # the quantile of that noise, which a few runs hardly settle
_QUICK = SVI(draws=32)


def contradictions(fit: Fitted, directions: Sequence[Tensor | None], free: Fittable) -> list[str]:
    """In words, for each output that has `directions`. `free` is a model that is not told them."""
    found, data = [], fit.runs
    for k, signs in enumerate(directions):
        if signs is None:
            continue
        if runs := _pairs(data, k, signs) or _slopes(fit, k, signs) or _missed(fit, k, free):
            found.append(
                f"Runs contradict that {data.outputs[k]} is monotone: {listed(runs)}. "
                "Check the directions and those runs, or give their noise."
            )
    return found


def _target(data: Data, output: int) -> tuple[Tensor, Tensor, Tensor]:
    """The stacked rows at which the target gave an output, with its values and known noise."""
    y, noise = (each.reshape(len(data.y), -1)[:, output] for each in (data.y, data.noise))
    rows = ((data.level == len(data.xs) - 1) & ~y.isnan()).nonzero()[:, 0]
    return rows, y[rows], noise[rows]


def _pairs(data: Data, output: int, signs: Tensor) -> list[str]:
    rows, y, noise = _target(data, output)
    pairs = out_of_order(*(each.numpy() for each in (data.x[rows], y, noise, signs)))
    named = [f"{y[k]:.6g} in {data.describe_run(row)}" for k, row in enumerate(rows.tolist())]
    return [f"{named[second]} is below {named[first]}" for first, second in pairs]


def _slopes(fit: Fitted, output: int, signs: Tensor) -> list[str]:
    """Where a run's gradient has the wrong sign; or the fit's, which the runs have outweighed."""
    data = fit.data
    rows, scale = _target(data, output)[0], data.scale[-1].reshape(-1)[output]
    with ordinary_tensors(), torch.enable_grad():
        x = data.x[rows].clone().requires_grad_()
        (slopes,) = torch.autograd.grad(fit.mixture(x, [len(data.xs) - 1]).mean[:, output].sum(), x)
    if data.gradients is not None:
        given = data.gradients.reshape(len(data.y), -1, len(signs))[rows, output]
        slopes = given.where(~given.isnan(), slopes)
    return [
        f"it {'falls' if signs[i] > 0 else 'rises'} with {data.inputs[i]!r} at "
        f"{data.describe_run(int(rows[k]))}"
        for k, i in (slopes * signs * data.span < -_STEEP * scale).nonzero().tolist()
    ]


@torch.no_grad()
def _missed(fit: Fitted, output: int, free: Fittable) -> list[str]:
    """Among several inputs few runs can be compared. So these are the runs that the fit misses,
    by far more than the noise that a fit finds if it is free.
    """
    data, target = fit.data, [len(fit.data.xs) - 1]
    rows, y, known = _target(data, output)
    gaps = (y - fit.mixture(data.x[rows], target).mean[:, output]).abs()
    if not (missed := gaps > _SLIGHT * data.scale[-1].reshape(-1)[output]).any():
        return []
    part = data.output(output) if len(data.outputs) > 1 else data
    other = fitted.fit(free, part.replace(latent=True), _QUICK, 0).mixture(data.x[rows], target)
    noise = known.where(~known.isnan(), other.noises[..., 0].quantile(_PLAUSIBLE, 0).sqrt())
    return [
        f"no monotone fit comes near {data.describe_run(int(rows[k]))}"
        for k in gaps.argsort(descending=True)
        if missed[k] and gaps[k] > _NOISES * noise[k]
    ]
