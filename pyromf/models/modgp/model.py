"""The multi-objective deep Gaussian process (Hebbal, 2021, section 5.1)."""

import dataclasses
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
from pyromf.core.handlers import Values
from pyromf.core.memo import memoised
from pyromf.gp.codes import Edge, check_codes, code_names, edge_names, ladder
from pyromf.gp.gaussian import JITTER, base_samples
from pyromf.gp.kernels import Kernel
from pyromf.gp.layer import Layer, Runs, stationary
from pyromf.gp.priors import Parameter, log_normal
from pyromf.gp.process import Rows
from pyromf.gp.trends import Latent
from pyromf.inference.density import Density
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import SVI, Settings
from pyromf.inference.warm_start import GaussianStart
from pyromf.models.base import per_output
from pyromf.models.kernel_model import KernelModel
from pyromf.models.modgp.gibbs import Clique, Node, gather
from pyromf.models.modgp.prediction import GibbsConditional
from pyromf.models.shallow.model import noise_parameter, trend_parameter
from pyromf.posterior.conditional import Conditional

# A gradient holds about 100 matrices over the runs, for each output and each draw.
_MOST_VALUES = 3000  # runs times outputs
_BATCH_ENTRIES = 2_000_000  # of one such matrix, over all outputs and a batch of draws
_STEPS = 8  # of SVI: each runs all the sweeps


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MODGP(KernelModel):
    """f_i(x) = g_i(x, the other outputs at x): a layer for each output, each fed by the others.

    g_i is a Gaussian process with the kernel k_link(x, x') k_f(f, f') + k_own(x, x'). These
    conditionals give no explicit joint density, so the program unrolls Gibbs sweeps, in the fit
    and in predictions. The chains start from an independent Gaussian process of each output.
    With several fidelities, a layer is also fed by its own output at the fidelity below.

    Args:
        sweeps: How many Gibbs sweeps.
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

    def declare(self, data: Data) -> Sequence[Parameter]:
        codes, scale, edges = {"code": code_names(data)}, data.scale.flatten(), _edges(data)
        kernel = partial(self._kernel.declare, codes, data)
        starts = [
            dataclasses.replace(p, name=f"start_{p.name}", meaning=f"of the start: {p.meaning}")
            for p in kernel(scale)
        ]
        link_length = log_normal(3 * len(data.inputs) ** 0.5 * data.span, 1.0)
        source_length = log_normal(4 * scale[[source for source, _ in edges]], 0.7)
        links = [
            Parameter("link_amplitude", log_normal(2 * scale, 1.5), "std of the link", "y", codes),
            Parameter(
                "link_lengthscale",
                link_length,
                "distance over which the link to the other outputs changes",
                "x",
                codes | {"input": data.inputs},
            ),
            Parameter(
                "source_lengthscale",
                source_length,
                "change in a source over which the link bends",
                "y of source",
                {"edge": edge_names(data, edges)},
            ),
        ]
        return [
            *kernel(scale / 3, 2.0, 1.5),
            *(links if edges else links[:2]),
            *starts,
            noise_parameter(data, codes),
            trend_parameter(scale, codes),
        ]

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the priors, the layers pinned by their runs, then the Gibbs sweeps.

        It has the two parts of Hebbal's bound (5.7): the runs as the last sweep predicts them,
        and what it costs to pin each layer down.
        """
        theta = self.sample_parameters(data)
        clique = self._pin(data, theta, self._start(data, theta))
        rows, shape = Rows.of(data), (self.sweeps + 1, len(clique.nodes))
        base = _base(data, *shape)
        moments = clique.sweep(data.x, base[:, :, None])[1]
        for c, (name, node) in enumerate(zip(code_names(data), clique.nodes, strict=True)):
            _, y, noise, _ = node.runs
            mean, variance = (each[..., 0, rows.run[rows.channel == c]] for each in moments[c])
            pyro.sample(
                f"y_{name}", dist.Normal(mean, (variance + noise).sqrt()).to_event(1), obs=y
            )
            pyro.factor(f"counted_{name}", -node.log_fit())  # the evidence has counted y already

    def _start(self, data: Data, theta: Values) -> list[Layer]:
        """The program's first part: each output's own Gaussian process explains its runs."""
        starts = self._starts(data, theta)
        for name, start in zip(code_names(data), starts, strict=True):
            assert start.runs
            pyro.factor(f"start_evidence_{name}", start.marginal().log_prob(start.runs.y))
        return starts

    def _pin(self, data: Data, theta: Values, starts: list[Layer]) -> Clique:
        """Its second part: each layer explains its runs, given the other outputs there."""
        clique = self._clique(data, theta, starts)
        for name, node in zip(code_names(data), clique.nodes, strict=True):
            pyro.factor(f"evidence_{name}", node.log_evidence())
        return clique

    def _starts(self, data: Data, theta: Values) -> list[Layer]:
        rows, starts = Rows.of(data), []
        own = {name.removeprefix("start_"): v for name, v in theta.items() if "start_" in name}
        for c, (center, scale) in enumerate(
            zip(data.center.flatten(), data.scale.flatten(), strict=True)
        ):
            seen, std = rows.channel == c, theta["noise"][..., c, None]
            if rows.noise is not None:
                std = rows.noise[seen].where(~rows.noise[seen].isnan(), std)
            runs = Runs(
                rows.x[seen], rows.y[seen], std.square() + JITTER * scale.square(), data.student
            )
            prior = Latent(self._kernel.bind(own, data, c), theta["trend_scale"][..., c].square())
            starts.append(Layer(prior, partial(_constant, center), runs))
        return starts

    def _clique(self, data: Data, theta: Values, starts: list[Layer]) -> Clique:
        rows, center, edges, nodes = Rows.of(data), data.center.flatten(), _edges(data), []
        # The other coordinates of a layer's pins are tied to what is known of those outputs there.
        means, variances = zip(*(start.moments(data.x) for start in starts), strict=True)
        for c, start in enumerate(starts):
            assert start.runs
            feeds = [e for e, (_, code) in enumerate(edges) if code == c]
            sources = [edges[e][0] for e in feeds]
            link = stationary(
                "squared_exponential",
                theta["link_lengthscale"][..., c, :],
                theta["link_amplitude"][..., c],
            )
            source_length = theta["source_lengthscale"][..., feeds] if feeds else center.new_ones(1)
            at = rows.run[rows.channel == c]
            fed, fed_variance = (gather(each, sources)[..., at, :] for each in (means, variances))
            alone = Latent(self._kernel.bind(theta, data, c), theta["trend_scale"][..., c].square())
            runs = start.runs._replace(noise=(start.sites or start.runs).noise)
            nodes.append(
                Node(link, alone, sources, source_length, center[c], runs, fed, fed_variance)
            )
        # The least observed output goes first, so that it reads the others' starts.
        count = len(data.outputs)
        order = sorted(range(len(nodes)), key=lambda c: (c // count, len(nodes[c].runs.y)))
        return Clique(starts, nodes, order)

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        if start is None and isinstance(settings, SVI) and settings.full_rank:
            start = self._first_guide(data)
            settings = dataclasses.replace(settings, steps=settings.steps or _STEPS)
        return super().infer(data, settings, start)

    def _first_guide(self, data: Data) -> GaussianStart | None:
        """The better of two Laplace fits, without the sweeps: they are slow, and move it little.

        A layer may find its link only if the starts are fitted first, and give it good pins. But
        a start by itself may read a sparse output as mere noise. So both ways are tried.
        """
        priors = {prior.parameter.name: prior for prior in self._priors(data)}

        def program(names: Sequence[str], fixed: Values) -> None:
            theta = fixed | {name: priors[name].sample() for name in names}
            starts = self._start(data, theta)
            if "link_amplitude" in theta:
                self._pin(data, theta, starts)

        joint = _bounded(
            Density(partial(program, list(priors), {}), self.capabilities.broadcasts), data
        )
        if not joint.size:
            return None
        early = [name for name in priors if name.startswith(("start_", "noise", "trend_scale"))]
        places, fixed = joint.split(torch.arange(joint.size)), Values()
        mean, factor = torch.zeros(joint.size), torch.eye(joint.size)
        for names in (early, [name for name in priors if name not in early]):
            part = _bounded(
                Density(partial(program, names, fixed), self.capabilities.broadcasts), data
            )
            index = torch.cat([torch.arange(0), *(places[site].flatten() for site in part.shapes)])
            if part.size:
                fit = laplace(part)
                mean[index], factor[index[:, None], index] = fit.mean, fit.factor
            fixed = {name: values[0] for name, values in part.constrain(mean[None, index]).items()}
        fits = [Gaussian(mean, factor), laplace(joint)]
        best = fits[int(joint.values(torch.stack([fit.mean for fit in fits])).argmax())]
        return GaussianStart.of(joint, best)

    def condition(self, data: Data, theta: Values) -> Conditional:
        return GibbsConditional(
            self._clique(data, theta, self._starts(data, theta)), data, theta["noise"], self.sweeps
        )

    def _density(self, data: Data) -> Density:
        density = super()._density(data)
        density.chunk *= len(data.outputs)  # no matrix holds more than one output's runs
        return _bounded(density, data)


@memoised
def _base(data: Data, *shape: int) -> Tensor:
    """Fixed standard normal values, (*shape, runs), so that the density is the same each time."""
    return base_samples(len(data.x))(*shape).movedim(0, -1)


def _bounded(density: Density, data: Data) -> Density:
    """With batches that fit in memory. A density counts no runs that enter it as factors."""
    entries = len(data.outputs) * len(data.y) ** 2
    density.chunk = min(density.chunk, max(1, _BATCH_ENTRIES // entries))
    return density


def _edges(data: Data) -> list[Edge]:
    """The outputs of each fidelity form a clique, and each stands on the fidelity below."""
    count, codes = len(data.outputs), range(data.scale.numel())
    cliques = [(a, b) for b in codes for a in codes if a != b and a // count == b // count]
    return [*cliques, *ladder(data)]


def _constant(value: Tensor, x: Tensor) -> Tensor:
    return value
