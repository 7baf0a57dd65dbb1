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

from pyromf.core.centring import bijection
from pyromf.core.errors import FitError
from pyromf.core.handlers import Values, is_latent
from pyromf.inference.density import Density
from pyromf.inference.gaussian_guide import beginning
from pyromf.inference.laplace import Gaussian
from pyromf.inference.result import Inference
from pyromf.inference.settings import SVI
from pyromf.inference.svi import DRAWS, deferred_weights

Program = Callable[[], Any]
_NAMED = {"mean_field": autoguide.AutoNormal, "low_rank": autoguide.AutoLowRankMultivariateNormal}
_FIRST_RATE, _DECAY = 0.1, 0.05  # Adam's step, and the share of it that is left at the end
_STEPS, _PARTICLES = 200, 8


def full_rank_program(density: Density, start: Gaussian, name: str) -> Callable[[Program], None]:
    """The default guide of a program. It does not keep the model or its data alive."""
    return partial(_full_rank, density.running(None), start, name)


def _full_rank(density: Density, start: Gaussian, name: str, program: Program) -> None:
    """A Gaussian over all unconstrained latents. Its Pyro parameters are whitened by `start`."""
    loc = pyro.param(f"{name}.loc", lambda: torch.zeros_like(start.mean))
    tril = pyro.param(
        f"{name}.scale_tril",
        lambda: torch.eye(density.size, dtype=torch.float64),
        constraint=dist.constraints.lower_cholesky,
    )
    fn = dist.MultivariateNormal(loc, scale_tril=tril)
    white = pyro.sample(f"_{name}.white", fn, infer={"is_auxiliary": True})
    values, jacobian = _constrained(density, start(white), program)
    share = (jacobian + torch.linalg.slogdet(start.factor)[1]) / len(density.shapes)
    plates: dict[str, Any] = {}
    for site, value in values.items():
        prior = density.trace.nodes[site]
        own, rank = prior["fn"].batch_shape, prior["fn"].event_dim
        # Under vectorised particles, `white` has an axis of length 1 for each plate.
        outer = share.shape[: max(0, share.ndim - len(own))]
        value = value.reshape((*outer, *prior["value"].shape))
        log_density = -share.reshape((*outer, *[1] * len(own))) / own.numel()
        with ExitStack() as stack:
            for frame in prior["cond_indep_stack"]:
                if frame.vectorized:
                    if frame.name not in plates:
                        plates[frame.name] = pyro.plate(frame.name, frame.size, dim=frame.dim)
                    stack.enter_context(plates[frame.name])
            pyro.sample(site, dist.Delta(value, log_density.expand((*outer, *own)), rank))


def _constrained(density: Density, z: Tensor, program: Program) -> tuple[Values, Tensor]:
    """The latents' values at z (..., size), and the log Jacobian (...) of that map."""
    if density.relative or density.loose:  # the map of one site rests on the values of others
        density, rows = density.running(program), z.reshape(-1, density.size)
        values = density.constrain(rows)
        jacobian = density.log_jacobian(rows).reshape(z.shape[:-1])
        return {name: values[name] for name in density.shapes}, jacobian
    values, jacobian = {}, density.log_volume
    for name, free in density.split(density.loc + density.scale * z).items():
        transform = bijection(density.trace.nodes[name]["fn"])
        values[name] = transform(free)
        terms = transform.log_abs_det_jacobian(free, values[name])
        jacobian = jacobian + terms.reshape(*z.shape[:-1], -1).sum(-1)
    return values, jacobian


def train(model: Program, guide: Any, steps: int, rate: float | None, **particles: Any) -> Tensor:
    """Stock Pyro SVI with a decaying step. Returns the ELBO at each step."""
    optimiser = pyro.optim.ClippedAdam({"lr": rate or _FIRST_RATE, "lrd": _DECAY ** (1 / steps)})
    svi = pyro.infer.SVI(model, guide, optimiser, Trace_ELBO(**particles))
    fix = "Give it a smaller learning_rate, as in method=SVI(learning_rate=0.01)."
    try:
        elbo = -torch.tensor([svi.step() for _ in range(steps)])
    except torch.linalg.LinAlgError as error:
        raise FitError(f"SVI reached values at which a factorisation fails. {fix}") from error
    if not elbo[-1].isfinite():
        raise FitError(f"SVI diverged with this guide. {fix}")
    return elbo


def finished(guide: Any) -> Any:
    """What to draw from. Pyro's Laplace guide trains as a point, and takes its width after."""
    is_laplace = isinstance(guide, autoguide.AutoLaplaceApproximation)
    return guide.laplace_approximation if is_laplace else lambda *_: guide


def as_point(fit: Inference) -> Inference:
    """A guide that is a point gives one draw, however often it is asked."""
    if fit.count > 1 and all((each == each[0]).all() for each in fit.draws.values()):
        return Inference(fit.take(slice(1)), 1, elbo=fit.elbo, checks=fit.checks)
    return fit


def with_autoguide(density: Density, settings: SVI) -> Inference:
    """Fit a named guide, or `settings.guide(model)`, to the program in rescaled coordinates.

    The rescaled program has the same sites, each centred on the mode and scaled by its Laplace
    width, so that any autoguide starts well and one step size suits every parameter.
    """
    start = beginning(density)[0]
    width = start.factor.norm(dim=1)

    def point(values: dict[str, Tensor]) -> Tensor:
        rows = [values[name].reshape(-1, shape.numel()) for name, shape in density.shapes.items()]
        return start.mean + width * torch.cat(rows, -1)

    def rescaled() -> None:
        values = {
            name: pyro.sample(name, dist.Normal(0.0, 0.1).expand(shape).to_event().mask(False))
            for name, shape in density.shapes.items()
        }
        z = point(values)
        # As on the model itself, AutoDelta seeks the mode of the constrained values.
        change = -density.log_jacobian(z) if is_delta else width.log().sum()
        pyro.factor("_density", (density(z) + change).squeeze(0))

    guide = _NAMED.get(settings.guide, settings.guide)(rescaled)
    is_delta = isinstance(guide, autoguide.AutoDelta)
    guide()  # sets itself up, outside the particles' plate
    particles = settings.particles or (1 if is_delta else _PARTICLES)
    many = {"num_particles": particles, "vectorize_particles": True, "max_plate_nesting": 0}
    elbo = train(rescaled, guide, settings.steps or _STEPS, settings.learning_rate, **many)
    guide, count = finished(guide)(), settings.draws or DRAWS
    with torch.no_grad():
        trace = poutine.trace(pyro.plate("_draws", count, dim=-1)(guide)).get_trace()
        trace.compute_log_prob()
    z = point({name: trace.nodes[name]["value"].detach() for name in density.shapes})
    sites = [site for site in trace.nodes.values() if is_latent(site)]
    log_guide = sum(site["log_prob"] for site in sites) - width.log().sum()
    weigh = deferred_weights(density, z, log_guide)
    return as_point(Inference(density.constrain(z), count, elbo=elbo, weigh=weigh))
