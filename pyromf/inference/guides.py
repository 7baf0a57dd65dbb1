"""Pyro guides: the default one as a program for stock `SVI`, and fits with Pyro's autoguides."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, autoguide
from torch import Tensor

from pyromf.core.errors import FitError
from pyromf.core.handlers import is_latent, recorded, stacked
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.result import Inference
from pyromf.inference.settings import SVI
from pyromf.inference.svi import DRAWS, deferred_weights

_NAMED = {"mean_field": autoguide.AutoNormal, "low_rank": autoguide.AutoLowRankMultivariateNormal}
_FIRST_RATE, _DECAY = 0.1, 0.05  # Adam's step, and the share of it that is left at the end
_AUTOGUIDE_STEPS, _PARTICLES = 200, 8
_OWN_GUIDE_STEPS = 1500  # it has one particle, and does not start from the mode


def full_rank_program(density: Density, start: Gaussian, name: str) -> Callable[[], None]:
    """The default guide as a Pyro program, which does not keep the model or its data alive."""
    return partial(_full_rank, density.layout(), start, name)


def _full_rank(density: Density, start: Gaussian, name: str) -> None:
    """A Gaussian over all unconstrained latents. Its Pyro parameters are whitened by `start`."""
    loc = pyro.param(f"{name}.loc", lambda: torch.zeros_like(start.mean))
    tril = pyro.param(
        f"{name}.scale_tril",
        lambda: torch.eye(density.size, dtype=torch.float64),
        constraint=dist.constraints.lower_cholesky,
    )
    fn = dist.MultivariateNormal(loc, scale_tril=tril)
    white = pyro.sample(f"_{name}.white", fn, infer={"is_auxiliary": True})
    volume = (density.log_volume + torch.linalg.slogdet(start.factor)[1]) / len(density.shapes)
    plates: dict[str, Any] = {}
    for site, free in density.split(density.loc + density.scale * start(white)).items():
        prior = density.trace.nodes[site]
        transform = torch.distributions.biject_to(prior["fn"].support)
        value, rank = transform(free), prior["fn"].event_dim
        jacobian = transform.log_abs_det_jacobian(free, value)
        jacobian = jacobian.reshape(*value.shape[: value.ndim - rank], -1).sum(-1)
        log_density = -jacobian - volume / prior["fn"].batch_shape.numel()
        with ExitStack() as stack:
            for frame in prior["cond_indep_stack"]:
                if frame.name not in plates:
                    plates[frame.name] = pyro.plate(frame.name, frame.size, dim=frame.dim)
                stack.enter_context(plates[frame.name])
            pyro.sample(site, dist.Delta(value, log_density, rank))


def _train(model: Callable[..., Any], guide: Any, steps: int, particles: int) -> Tensor:
    """Stock Pyro SVI with a decaying step. Returns the ELBO at each step."""
    optimiser = pyro.optim.ClippedAdam({"lr": _FIRST_RATE, "lrd": _DECAY ** (1 / steps)})
    many = {"num_particles": particles, "vectorize_particles": True, "max_plate_nesting": 0}
    svi = pyro.infer.SVI(model, guide, optimiser, Trace_ELBO(**(many if particles > 1 else {})))
    elbo = -torch.tensor([svi.step() for _ in range(steps)])
    if not elbo[-1].isfinite():
        raise FitError("SVI diverged with this guide. Try the default guide.")
    return elbo


def with_autoguide(density: Density, settings: SVI) -> Inference:
    """Fit a named guide, or `settings.guide(model)`, to the program in rescaled coordinates.

    The rescaled program has the same sites, each centred on the mode and scaled by its Laplace
    width, so that any autoguide starts well and one step size suits every parameter.
    """
    start = laplace(density)
    width = start.factor.norm(dim=1)

    def point(values: dict[str, Tensor]) -> Tensor:
        rows = [values[name].reshape(-1, shape.numel()) for name, shape in density.shapes.items()]
        return start.mean + width * torch.cat(rows, -1)

    def rescaled() -> None:
        values = {
            name: pyro.sample(name, dist.Normal(0.0, 0.1).expand(shape).to_event().mask(False))
            for name, shape in density.shapes.items()
        }
        log_density = density(point(values)) + width.log().sum()
        pyro.factor("_density", log_density.squeeze(0))

    guide = _NAMED.get(settings.guide, settings.guide)(rescaled)
    guide()  # sets itself up, outside the particles' plate
    elbo = _train(rescaled, guide, settings.steps or _AUTOGUIDE_STEPS, _PARTICLES)
    with torch.no_grad():
        count = settings.draws or DRAWS
        trace = poutine.trace(pyro.plate("_draws", count, dim=-1)(guide)).get_trace()
        trace.compute_log_prob()
    z = point({name: trace.nodes[name]["value"] for name in density.shapes})
    sites = [site for site in trace.nodes.values() if is_latent(site)]
    log_guide = sum(site["log_prob"] for site in sites) - width.log().sum()
    weigh = deferred_weights(density, z, log_guide)
    return Inference(density.constrain(z), count, elbo=elbo, weigh=weigh)


def with_guide(model: Callable[..., Any], data: Any, settings: SVI) -> Inference:
    """Fit a guide that the user has already built for `model`, one particle at a time."""
    program, guide = partial(model, data), partial(settings.guide, data)
    elbo = _train(program, guide, settings.steps or _OWN_GUIDE_STEPS, particles=1)
    draws, weights = [], []
    with torch.no_grad():
        for _ in range(settings.draws or DRAWS):
            proposed = poutine.trace(guide).get_trace()
            trace = poutine.trace(poutine.replay(program, proposed)).get_trace()
            weights.append(trace.log_prob_sum() - proposed.log_prob_sum())
            draws.append(recorded(trace))
    return Inference(stacked(draws), len(draws), elbo=elbo, weigh=partial(torch.stack, weights))
