"""A first look at a program: its sites, where their priors lie, and which rest on others."""

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from scipy import special
from torch import Tensor
from torch.distributions import Transform

from pyromf.core.centring import anchor, bijection, is_chain
from pyromf.core.errors import InputError
from pyromf.core.handlers import Replay, Values, is_latent, unwrapped
from pyromf.gp.parameters import SharedLogNormal

_DRAWS = 201  # of a prior with no closed form, for its median and spread
_ASIDE = 0.3  # prior stds by which the second look moves the sites


def transform_of(site: dict[str, Any]) -> Transform:
    """From the real line to a latent site's support. A site that has no such map is refused."""
    if isinstance(unwrapped(site["fn"]), dist.Delta):
        raise InputError(
            f"The site {site['name']!r} is a Delta. Record it with pyro.deterministic."
        )
    try:
        return bijection(site["fn"])
    except NotImplementedError:
        raise InputError(
            f"The site {site['name']!r} is discrete. Sum it out, or make it continuous."
        ) from None


class SiteInfo(Messenger):
    """Runs a program with each latent at its prior median.

    Attributes:
        trace: Of that run.
        found: Each latent's median and spread on the real line.
        params: The value of each `pyro.param`.
        subsampled: The names of the plates that draw subsamples.
    """

    def __init__(self, program: Callable[[], Any]) -> None:
        super().__init__()
        self.found: dict[str, tuple[Tensor, Tensor]] = {}
        self.params: Values = {}
        self.subsampled: list[str] = []
        self._names: set[str] = set()
        with poutine.block(), torch.no_grad():
            self.trace = poutine.trace(self(program)).get_trace()

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        name, fn, inner = site["name"], site["fn"], unwrapped(site["fn"])
        if site_is_subsample(site):
            if site["value"] is None and (fn.subsample_size or fn.size) < fn.size:
                self.subsampled.append(name)
            return
        if name in self._names:
            raise InputError(f"Two sites of the model are named {name!r}. Rename one.")
        self._names.add(name)
        if not is_latent(site):
            return
        transform = transform_of(site)
        while is_chain(inner):  # its real line is its base's
            inner = unwrapped(inner.base_dist)
        if type(inner) in (dist.Normal, dist.LogNormal, SharedLogNormal):
            loc, scale = inner.loc, inner.scale
        elif type(inner) is dist.StudentT:  # as the draws below would give, and the same each time
            wider = special.stdtrit(inner.df.detach().numpy(), 0.84)
            loc, scale = inner.loc, inner.scale * torch.as_tensor(wider)
        elif isinstance(inner, dist.ImproperUniform):
            loc = torch.zeros(transform.inverse_shape(fn.shape()))
            scale = loc + 1
        else:
            free = transform.inv(fn.sample((_DRAWS,)).double())
            low, loc, high = free.quantile(torch.tensor([0.16, 0.5, 0.84]), dim=0)
            scale = (high - low).clamp(min=1e-300) / 2
        self.found[name] = loc.detach().double(), scale.detach().double()
        site["value"] = transform(loc.detach().double())

    def _pyro_post_param(self, site: dict[str, Any]) -> None:
        site["value"] = self.params[site["name"]] = site["value"].detach().double()

    def elsewhere(self, program: Callable[[], Any]) -> Any:
        """The trace of `program`, which may be a part of the first, at other values."""
        free, count = dict(self.params), 0
        for name, (loc, scale) in self.found.items():
            pattern = torch.arange(count, count + loc.numel()).add(0.5).sin().view(loc.shape)
            free[name], count = loc + _ASIDE * scale * pattern, count + loc.numel()
        with poutine.block(), torch.no_grad():
            return poutine.trace(Replay(free, None, unconstrained=True)(program)).get_trace()

    def hierarchy(self, other: Any) -> tuple[set[str], set[str]]:
        """The sites whose priors differ in the `other` trace: those with an anchor, and the rest.

        The first are measured from their anchors, so their entries in `found` change to match.
        """
        anchored, loose = set(), set()
        for name, (loc, scale) in self.found.items():
            site, again = self.trace.nodes[name], other.nodes[name]["fn"]
            if site["fn"] is again:
                continue
            here, there = anchor(site["fn"]), anchor(again)
            value = site["value"]
            aside = loc + scale  # a stretch leaves the centre where it is
            moved = not bijection(again)(aside).equal(bijection(site["fn"])(aside))
            if not (here and there):
                if moved or not site["fn"].log_prob(value).equal(again.log_prob(value)):
                    loose.add(name)
            elif moved or not here.equals(there):
                anchored.add(name)
                if here.joint:
                    self.found[name] = 0 * loc, 0 * loc + 1
                else:
                    self.found[name] = (loc - here.loc) / here.scale, scale / here.scale
        return anchored, loose
