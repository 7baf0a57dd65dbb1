"""The multi-objective deep Gaussian process (Hebbal, 2021, section 5.1).

Its chains start from an independent Gaussian process of each code. The starts place the layers'
inducing inputs, so they belong to the approximation and not to the model. They are fitted
beforehand, and their likelihood is no part of the model's density.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyromf.core import limits
from pyromf.core.data import Data
from pyromf.core.handlers import Values, isolated
from pyromf.core.memo import memoised
from pyromf.gp.codes import Edge, check_codes, code_names, edge_names, ladder
from pyromf.gp.covariance import Composite
from pyromf.gp.gaussian import JITTER
from pyromf.gp.kernels import Kernel
from pyromf.gp.layer import Layer, Runs, stationary
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.gp.priors import Prior
from pyromf.gp.process import Rows
from pyromf.gp.trends import Latent
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.models.base import per_output
from pyromf.models.deep.modgp.gibbs import Clique, GibbsConditional, Node, gather
from pyromf.models.kernel_model import KernelModel, prior_spread
from pyromf.models.shallow.model import noise_parameter, trend_parameter
from pyromf.models.tracked import refuse_tracked
from pyromf.posterior.conditional import Conditional

# A gradient holds about 100 matrices over the runs, for each output and each draw.
_MOST_VALUES = 3000  # runs times outputs
_BATCH_ENTRIES = 2_000_000  # of one such matrix, over all outputs and a batch of draws
_FADING = 4  # a source with a few runs fewer is as good, and one with half as many is all but off
_START = "start_"  # before the name of each parameter of the starts
_OF_STARTS = _START, "noise", "trend_scale"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MODGP(KernelModel):
    """f_i(x) = g_i(x, the other outputs at x): a layer for each output, each fed by the others.

    g_i is a Gaussian process with the kernel k_link(x, x') k_f(f, f') + k_own(x, x'). These
    conditionals give no explicit joint density, so the fit takes each output given the others,
    and predictions run Gibbs sweeps. The chains start from an independent Gaussian process of
    each output. With several fidelities, a layer is also fed by its own output at the one below.

    Args:
        sweeps: How many Gibbs sweeps a prediction takes.
        kernel: As for `GP`: that of k_own, and of the starts.
        priors: On `lengthscale` and `amplitude` (k_own); `link_lengthscale` and `link_amplitude`;
            `source_lengthscale` (k_f); `start_lengthscale` and `start_amplitude`; `noise` and
            `trend_scale`.
    """

    sweeps: int = 4
    kernel: str | Kernel = "matern52"

    _counts: ClassVar[tuple[str, ...]] = ("sweeps",)
    capabilities = dataclasses.replace(KernelModel.capabilities, joint_outputs=True, max_runs=1000)

    def _check(self, data: Data) -> None:
        check_codes(data)
        super()._check(data)
        what = f"MODGP got {data.y.numel():,} values, as runs times outputs"
        limits.within(data.y.numel(), _MOST_VALUES, what, "Use LMC, or fewer runs.")

    def _check_tracked(self, data: Data) -> None:
        refuse_tracked(self, data, "program fits its starts first", "Use LMC", _OF_STARTS)

    def declare(self, data: Data) -> Sequence[Parameter]:
        codes, scale, edges = {"code": code_names(data)}, data.scale.flatten(), _edges(data)
        kernel = partial(self._kernel.declare, codes, data)
        starts = [
            dataclasses.replace(p, name=_START + p.name, meaning=f"of the start: {p.meaning}")
            for p in kernel(scale)
        ]
        link_length = log_normal(3 * len(data.inputs) ** 0.5 * data.span, 1.0)
        source_length = log_normal(4 * scale[[a for a, _ in edges]] * _faintness(data), 0.7)
        link_size = log_normal(2 * scale, prior_spread(data, 1.5).flatten())
        reach = "distance over which the link to the other outputs changes"
        bend, by_edge = "change in a source over which the link bends", edge_names(data, edges)
        links = [
            Parameter("link_amplitude", link_size, "std of the link", "y", codes),
            Parameter("link_lengthscale", link_length, reach, "x", codes | {"input": data.inputs}),
            Parameter("source_lengthscale", source_length, bend, "y of source", {"edge": by_edge}),
        ]
        return [
            *kernel(scale, spread=prior_spread(data, 1.0).flatten()),
            *(links if edges else links[:2]),
            *starts,
            noise_parameter(data, codes),
            trend_parameter(scale, codes),
        ]

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the priors, then each code's runs, once, given the other codes."""
        clique = self._clique(data, self._latents(data))
        for name, node in zip(code_names(data), clique.nodes, strict=True):
            pyro.sample(f"y_{name}", node.marginal(), obs=node.runs.y)

    def _latents(self, data: Data) -> Values:
        starts = self._start_fit(data).sample()
        priors = (prior for prior in self._priors(data) if prior.parameter.name not in starts)
        return starts | {prior.parameter.name: prior.sample() for prior in priors}

    @memoised
    def _start_fit(self, data: Data) -> "StartFit":
        return StartFit(self._kernel, data, self._priors(data))

    def _clique(self, data: Data, theta: Values) -> Clique:
        starts = start_layers(self._kernel, data, theta)
        rows, center, edges, nodes = Rows.of(data), data.center.flatten(), _edges(data), []
        # The other coordinates of a layer's pins are tied to what is known of those outputs there.
        means, variances = zip(*(start.moments(data.x) for start in starts), strict=True)
        for c, start in enumerate(starts):
            assert start.runs
            feeds = [e for e, (_, code) in enumerate(edges) if code == c]
            sources = [edges[e][0] for e in feeds]
            length, size = theta["link_lengthscale"][..., c, :], theta["link_amplitude"][..., c]
            link = stationary("squared_exponential", length, size)
            source_length = theta["source_lengthscale"][..., feeds] if feeds else center.new_ones(1)
            at = rows.run[rows.channel == c]
            fed, fed_variance = (gather(each, sources)[..., at, :] for each in (means, variances))
            alone = Latent(self._kernel.bind(theta, data, c), theta["trend_scale"][..., c].square())
            nodes.append(
                Node(link, alone, sources, source_length, center[c], start.runs, fed, fed_variance)
            )
        # The least observed output goes first, so that it reads the others' starts.
        count = len(data.outputs)
        order = sorted(range(len(nodes)), key=lambda c: (c // count, len(nodes[c].runs.y)))
        return Clique(starts, nodes, order)

    def condition(self, data: Data, theta: Values) -> Conditional:
        return GibbsConditional(self._clique(data, theta), data, theta["noise"], self.sweeps)

    def _density(self, data: Data) -> Density:
        density = Density(partial(self.model, data), True, partial(self._latents, data))
        entries = len(data.outputs) * len(data.y) ** 2
        density.chunk = max(1, min(density.chunk * len(data.outputs), _BATCH_ENTRIES // entries))
        return density


def _edges(data: Data) -> list[Edge]:
    """The outputs of each fidelity form a clique, and each stands on the fidelity below."""
    count, codes = len(data.outputs), range(data.scale.numel())
    cliques = [(a, b) for b in codes for a in codes if a != b and a // count == b // count]
    return [*cliques, *ladder(data)]


def _faintness(data: Data) -> Tensor:
    """For each edge, by how much the priors weaken it.

    At a layer's runs, an output that has fewer runs is mostly its start's guess. The sweeps replace
    that guess, so a link that was fitted to it would lead them astray.
    """
    count, channels = len(data.outputs), Rows.of(data).channel
    runs = channels.bincount(minlength=data.scale.numel()).clamp(min=1).tolist()
    ratios = [runs[b] / runs[a] if a // count == b // count else 1 for a, b in _edges(data)]
    return torch.tensor(ratios, dtype=torch.float64).clamp(min=1) ** _FADING


def start_layers(kernel: Composite, data: Data, theta: Values) -> list[Layer]:
    """Each code's start, given its runs. It shares its layer's `noise` and `trend_scale`."""
    rows, starts = Rows.of(data), []
    own = {name.removeprefix(_START): v for name, v in theta.items() if name.startswith(_START)}
    centers, scales = data.center.flatten(), data.scale.flatten()
    for c, (center, scale) in enumerate(zip(centers, scales, strict=True)):
        seen, std = rows.channel == c, theta["noise"][..., c, None]
        if rows.noise is not None:
            std = rows.noise[seen].where(~rows.noise[seen].isnan(), std)
        noise = std.square() + JITTER * scale.square()
        runs = Runs(rows.x[seen], rows.y[seen], noise, data.student)
        prior = Latent(kernel.bind(own, data, c), theta["trend_scale"][..., c].square())
        starts.append(Layer(prior, partial(_constant, center), runs))
    return starts


class StartFit:
    """The Laplace fit of the starts' kernels, as a distribution for a Pyro program to sample."""

    def __init__(self, kernel: Composite, data: Data, priors: Sequence[Prior]) -> None:
        used = {p.parameter.name: p for p in priors if p.parameter.name.startswith(_OF_STARTS)}
        data = data.replace()  # a copy, so that this may be kept for as long as the runs live
        self.shapes = {k: p.parameter.shape for k, p in used.items() if k.startswith(_START)}

        def latents() -> Values:
            return {name: prior.sample() for name, prior in used.items()}

        def program() -> None:
            for c, start in enumerate(start_layers(kernel, data, latents())):
                assert start.runs
                pyro.sample(f"y{c}", start.marginal(), obs=start.runs.y)

        with isolated(0):
            self.density = Density(program, True, latents)
            places = self.density.split(torch.arange(self.density.size))
            own = [at.flatten() for site, at in places.items() if not _is_shared(site)]
            index = torch.cat([torch.arange(0), *own])
            eye = torch.eye(self.density.size)
            fit = laplace(self.density) if len(index) else Gaussian(0 * eye.diag(), eye)
            root = fit.factor[index]
            factor = eye[:, index] @ torch.linalg.cholesky(root @ root.mT)
            self.marginal = Gaussian(fit.mean, factor)
            self.standard = dist.Normal(torch.zeros(len(index)), 1.0).to_event(1)

    def sample(self) -> Values:
        """Make the Pyro calls: one standard normal site, and the parameters that follow from it."""
        z = self.marginal.mean
        if self.marginal.factor.numel():
            z = self.marginal(pyro.sample("_start", self.standard).double())
        *batch, size = z.shape
        values, theta = self.density.constrain(z.reshape(math.prod(batch), size)), Values()
        for name, shape in self.shapes.items():
            theta[name] = pyro.deterministic(name, values[name].reshape(*batch, *shape), len(shape))
        return theta


def _is_shared(site: str) -> bool:
    """Whether the site is of a parameter for which the starts take the layers' value."""
    return site.lstrip("_").startswith(("noise", "trend_scale"))


def _constant(value: Tensor, x: Tensor) -> Tensor:
    return value
