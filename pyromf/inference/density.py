"""A Pyro program's log density as a function of one flat, standardised vector."""

import copy
import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import biject_to

from pyromf.core.errors import InputError
from pyromf.core.handlers import (
    Replay,
    Values,
    is_deterministic,
    is_latent,
    per_draw,
    recorded,
    unwrapped,
)

_BATCH_ENTRIES = 400_000  # of covariance at once: larger batches fall out of the cache
_FEW_OBSERVATIONS = 48  # up to here a batch costs little more than one draw
_SURVEY_DRAWS = 201  # of a prior with no closed form, for its median and spread


class _Survey(Messenger):
    """Set each latent to its prior median, and note that and its spread on the real line."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, tuple[Tensor, Tensor]] = {}

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        if not is_latent(site):
            return
        fn, inner = site["fn"], unwrapped(site["fn"])
        try:
            transform = biject_to(fn.support)
        except NotImplementedError:
            raise InputError(
                f"The site {site['name']!r} is discrete. Sum it out, or make it continuous."
            ) from None
        if type(inner) in (dist.Normal, dist.LogNormal):
            loc, scale = inner.loc, inner.scale
        elif isinstance(inner, dist.ImproperUniform):
            loc = torch.zeros(transform.inverse_shape(fn.shape()))
            scale = loc + 1
        else:
            free = transform.inv(fn.sample((_SURVEY_DRAWS,)).double())
            low, loc, high = free.quantile(torch.tensor([0.16, 0.5, 0.84]), dim=0)
            scale = (high - low).clamp(min=1e-300) / 2
        self.found[site["name"]] = loc.detach().double(), scale.detach().double()
        site["value"] = transform(loc.detach().double())


class Density:
    """The joint log density of a program, over its latents as z (draws, size).

    Each latent is mapped to the real line, then shifted and scaled by its prior, so that z = 0
    is the prior median and inference is the same in any units.

    Args:
        program: The model, with its arguments bound.
        broadcasts: Whether it runs a leading batch of draws by itself. If not, it is mapped.
        latents: The program's cheap first part. If it records every site, draws run it alone.
        identified: From draws of the sites to the quantities on which mixing is judged, each
            (draws, ...). It is for a program whose sites have symmetries that no run can break.
    """

    def __init__(
        self,
        program: Callable[[], Any],
        broadcasts: bool,
        latents: Callable[[], Any] | None = None,
        identified: Callable[[Values], Values] | None = None,
    ) -> None:
        self.program, self.broadcasts, self.identified = program, broadcasts, identified
        with poutine.block(), _Survey() as survey:
            self.trace = poutine.trace(program).get_trace()
        whole = latents and recorded(self._again(latents)).keys() == recorded(self.trace).keys()
        self._latents = latents if whole else None
        self.shapes = {name: loc.shape for name, (loc, _) in survey.found.items()}
        self._sizes = [shape.numel() for shape in self.shapes.values()]
        self.size = sum(self._sizes)
        empty = [torch.zeros(0)]
        self.loc = torch.cat([loc.flatten() for loc, _ in survey.found.values()] or empty)
        self.scale = torch.cat([scale.flatten() for _, scale in survey.found.values()] or empty)
        self.log_volume = self.scale.log().sum()
        sites = [site for site in self.trace.nodes.values() if site["type"] == "sample"]
        self.observations = sum(
            site["value"].numel()
            for site in sites
            if site["is_observed"] and not is_deterministic(site)
        )
        self._find_standard()
        self.chunk = max(1, _BATCH_ENTRIES // max(self.observations, 16) ** 2)

    @property
    def small(self) -> bool:
        """Whether more starts and particles come almost free."""
        return self.observations <= _FEW_OBSERVATIONS

    def layout(self) -> "Density":
        """A copy that knows the sites and their scales, and has no program to run."""
        other = copy.copy(self)
        del other.program, other._latents, other.identified
        return other

    def _again(self, program: Callable[[], Any]) -> Any:
        with poutine.block():
            return poutine.trace(poutine.replay(program, self.trace)).get_trace()

    def _find_standard(self) -> None:
        """Find the sites that are standard normal in z, to score them all in one operation.

        Those have a normal or log-normal prior that is the same object each time the program
        runs, and so depends on nothing.
        """
        again = self._again(self._latents or self.program).nodes
        self._standard = {
            name
            for name in self.shapes
            if (site := self.trace.nodes[name])["fn"] is again[name]["fn"]
            and type(unwrapped(site["fn"])) in (dist.Normal, dist.LogNormal)
            and site["mask"] is None
            and isinstance(site["scale"], float)
            and site["scale"] == 1
        }
        standard = torch.tensor([name in self._standard for name in self.shapes], dtype=torch.bool)
        standard = standard.repeat_interleave(torch.tensor(self._sizes, dtype=torch.long))
        self._weights = -0.5 * standard.double()
        self._constant = torch.where(standard, -0.5 * math.log(2 * math.pi), self.scale.log()).sum()

    def split(self, flat: Tensor) -> Values:
        """A flat vector, or a batch of them, by site."""
        parts = flat.split(self._sizes, -1) if self.size else []
        return {
            name: part.reshape((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def _run(self, z: Tensor, score: bool) -> Replay:
        free = self.split(torch.addcmul(self.loc, self.scale, z))
        replay = Replay(free, len(z), unconstrained=True, score=score, scored=self._standard)
        with poutine.block(), replay:
            if self._latents and not score:
                self._latents()
            elif self.broadcasts:
                self.program()
            else:
                per_draw(self._for_effects)
        return replay

    def _for_effects(self) -> Tensor:
        self.program()
        return torch.zeros(())

    def __call__(self, z: Tensor) -> Tensor:
        """(draws,) log densities, differentiable in z."""
        return self._run(z, True).log_prob + torch.addmv(self._constant, z * z, self._weights)

    def values(self, z: Tensor) -> Tensor:
        """Log densities alone; -inf where the program fails numerically."""
        with torch.no_grad():
            values = torch.cat([self._guarded(part, False)[0] for part in z.split(self.chunk)])
        return values.nan_to_num(-math.inf, -math.inf, -math.inf)

    def gradients(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities and their gradients; -inf and 0 where the program fails numerically."""
        parts = [self._guarded(part, True) for part in z.split(self.chunk)]
        values, gradients = (torch.cat(each) for each in zip(*parts, strict=True))
        good = (values + gradients.sum(-1)).isfinite()
        return values.where(good, -math.inf), gradients.where(good[:, None], 0.0)

    def _guarded(self, z: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        z = z.detach().requires_grad_(gradient)
        try:
            values = self(z)
            return values.detach(), torch.autograd.grad(values.sum(), z)[0] if gradient else z
        except torch.linalg.LinAlgError:  # a user's Cholesky failed: find for which draws
            if len(z) == 1:
                return torch.tensor([-math.inf]), z.detach()
        each, gradients = zip(*(self._guarded(row, gradient) for row in z.split(1)), strict=True)
        return torch.cat(each), torch.cat(gradients)

    def constrain(self, z: Tensor) -> Values:
        """Every latent and deterministic site's value, in the user's units."""
        parts = []
        for part in z.split(4096 if self._latents else self.chunk):
            values = self._run(part, False).recorded
            shapes = {name: self.trace.nodes[name]["value"].shape for name in values}
            parts.append({k: v.expand((len(part), *shapes[k])) for k, v in values.items()})
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
