"""The linear model of coregionalization (Garland and others, 2020; Hebbal, 2021, 3.4.1)."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from pyromf.core.data import Data
from pyromf.core.errors import InputError, unknown
from pyromf.core.handlers import Values
from pyromf.core.memo import memoised
from pyromf.gp.codes import (
    Edge,
    check_codes,
    code_names,
    edge_names,
    graph_edges,
    in_cycle,
    ladder,
    read_graph,
)
from pyromf.gp.gaussian import diagonal, log_normal_density
from pyromf.gp.parameters import Parameter
from pyromf.gp.process import Process
from pyromf.gp.trends import DEGREES, Latent, with_trend
from pyromf.models.base import per_output
from pyromf.models.kernel_model import prior_spread
from pyromf.models.shallow.model import Shallow, noise_parameter, trend_parameter

STRUCTURES = ("symmetric", "low_rank", "markovian", "graph")
_ALIKE = 0.85  # the correlation of two processes' log lengthscales: within a factor of about two


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LMC(Shallow):
    """f(x) = mixing @ delta(x): each code is a linear mix of independent Gaussian processes.

    A code is a fidelity, an output, or with several of both, "fidelity.output". Each has a delta
    of its own. The draws include `mixing`, and the `correlation` of the codes at a point.

    Args:
        structure: "graph": f = B f + delta, with a `rho` in B for each edge, so that the mixing
            is (I - B)^-1. "markovian": the graph is a chain. "symmetric": every pair of codes
            has one `rho`. "low_rank": all codes load on a few shared processes. By default,
            several fidelities are Markovian, and several outputs alone are symmetric.
        graph: The codes that feed each code, such as `{"fine": ["panel", "coarse"]}`. A cycle
            means coupled codes. Giving it selects the structure "graph".
        rank: The number of shared processes. Giving it selects "low_rank".
        kernel: As for `GP`; each process has its own parameters.
        trend: Of each code's delta: "constant", "linear" or "quadratic".
        priors: On `rho` or `loading`, `lengthscale`, `amplitude`, `noise` and `trend_scale`.
    """

    structure: str | None = None
    graph: Mapping[Any, Any] | None = None
    rank: int | None = None
    trend: str = "constant"

    _counts: ClassVar[tuple[str, ...]] = ("rank",)
    capabilities = dataclasses.replace(Shallow.capabilities, joint_outputs=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        structure = self.structure and str(self.structure).lower().replace("-", "_")
        if self.graph is not None:
            object.__setattr__(self, "graph", read_graph(self.graph))
        for setting, implied in (("graph", "graph"), ("rank", "low_rank")):
            if getattr(self, setting) is None:
                continue
            if (structure := structure or implied) != implied:
                raise InputError(f"{setting}= has no use in the structure {structure!r}. Drop one.")
        if structure not in (None, *STRUCTURES):
            raise unknown("structure", self.structure, STRUCTURES)
        if structure == "graph" and self.graph is None:
            raise InputError('The structure "graph" needs one, such as graph={"b": ["a"]}.')
        if not (isinstance(self.trend, str) and self.trend in DEGREES):
            raise unknown("trend for LMC,", self.trend, DEGREES)
        object.__setattr__(self, "structure", structure)

    def _check(self, data: Data) -> None:
        check_codes(data)
        super()._check(data)

    def _structure(self, data: Data) -> str:
        return self.structure or ("markovian" if len(data.fidelities) > 1 else "symmetric")

    @memoised
    def _edges(self, data: Data) -> list[Edge]:
        """The entries of `rho`."""
        structure, codes = self._structure(data), range(data.scale.numel())
        if self.graph is not None:
            return graph_edges(self.graph, data)
        if structure == "markovian":
            across = [(code - 1, code) for code in codes if code % len(data.outputs)]
            return sorted([*ladder(data), *across], key=lambda edge: edge[::-1])
        return list(combinations(codes, 2)) if structure == "symmetric" else []

    def _links(self, data: Data) -> list[Parameter]:
        """The parameter that ties the codes together, if any does."""
        names, scale, edges = code_names(data), data.scale.flatten(), self._edges(data)
        if self._structure(data) == "low_rank":
            rank = self.rank or min(2, max(1, len(names) - 1))
            # Flipping a process changes nothing, so each leans toward one code, to pick a sign.
            lean = torch.eye(len(names), rank, dtype=scale.dtype)
            prior = dist.Normal(lean * scale[:, None], scale[:, None] / rank**0.5)
            dims = {"code": names, "shared": [f"shared{q}" for q in range(rank)]}
            return [Parameter("loading", prior, "weight of a shared process in a code", "y", dims)]
        if not edges:
            return []
        if self._structure(data) == "symmetric":
            meaning = "weight of each code's process in the other"
            dims = {"pair": edge_names(data, edges, "~")}
            return [Parameter("rho", dist.Uniform(-1.0, 1.0), meaning, "", dims)]
        source, code = torch.tensor(edges).T
        ratio, feeds, looped = scale[code] / scale[source], code.bincount()[code], in_cycle(edges)
        if looped.any():  # a gain below 1 around every cycle keeps I - B invertible
            limit = ratio / torch.where(looped, code.bincount(looped.double())[code], 0.25)
            prior = dist.Uniform(-limit, limit)
        else:  # two fidelities of one output are expected to agree in sign; two outputs are not
            alike = (code - source) % len(data.outputs) == 0
            prior = dist.Normal(ratio * alike / (2 * feeds), ratio / feeds.double().sqrt())
        meaning, dims = "factor on the source", {"edge": edge_names(data, edges)}
        return [Parameter("rho", prior, meaning, "y / y of source", dims, dist.constraints.real)]

    def declare(self, data: Data) -> Sequence[Parameter]:
        names, scale, links = code_names(data), data.scale.flatten(), self._links(data)
        shared = links[0].dims.get("shared", []) if links else []
        minor = torch.full_like(scale, bool(shared))  # 1 where a delta only corrects its code
        if self._structure(data) != "symmetric":
            minor[[code for _, code in self._edges(data)]] = 1.0
        # A correction is expected to be smoother and smaller than the code, but may not be.
        # A link and a constant fit any two runs exactly, so with so few that is not assumed.
        minor *= torch.stack([(~y.isnan()).sum(0) for y in data.ys]).flatten() > 2
        minor, size = (torch.nn.functional.pad(v, (0, len(shared))) for v in (minor, scale))
        processes, size = {"process": [*names, *shared]}, size.where(size > 0, 1.0) * (-minor).exp()
        spread = 1 + minor
        own = spread[: len(names)].view_as(data.scale)
        spread[: len(names)] = prior_spread(data, own).flatten()
        kernel = self._kernel.declare(processes, data, size, 1 + minor[:, None], spread)
        if len(data.fidelities) == 1:  # between fidelities, a smooth discrepancy is too common
            kernel = [alike(each) for each in kernel]
        for index, each in enumerate(kernel):
            if shared and each.name == "amplitude":  # their size is in the loadings
                known = scale.new_full(each.shape, len(self._kernel.terms) ** -0.5)
                known[: len(names)] = torch.nan
                kernel[index] = dataclasses.replace(each, known=known)
        codes = {"code": names}
        noise, trend = noise_parameter(data, codes), trend_parameter(scale, codes)
        return [*links, *kernel, noise, trend]

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the parameters' priors, then every observed value as one Gaussian."""
        process = self._process(data, self.sample_parameters(data))
        assert isinstance(process.mixing, Tensor)
        mixing = pyro.deterministic("mixing", process.mixing, event_dim=2)
        loads = mixing * _stds(process.latents)[..., None, :]
        loads = loads / loads.norm(dim=-1, keepdim=True)
        correlation = loads @ loads.mT
        diagonal(correlation).fill_(1.0)
        pyro.deterministic("correlation", correlation, event_dim=2)
        self._observe(process, data)

    def _process(self, data: Data, theta: Values) -> Process:
        scale = data.scale.flatten()
        kernels = [self._kernel.bind(theta, data, c) for c in range(len(scale))]
        sizes = theta["trend_scale"].unbind(-1)
        deltas = [with_trend(k, self.trend, s, data) for k, s in zip(kernels, sizes, strict=True)]
        edges = self._edges(data)
        source, code = torch.tensor(edges, dtype=torch.long).reshape(-1, 2).T
        mixing = eye = torch.eye(len(scale), dtype=scale.dtype)
        if "loading" in theta:
            loading = theta["loading"]
            shared = range(len(scale), len(scale) + loading.shape[-1])
            deltas += [Latent(self._kernel.bind(theta, data, q)) for q in shared]
            mixing = torch.cat([eye.expand(*loading.shape[:-1], -1), loading], -1)
        elif edges:
            b = (eye[code].mT * theta["rho"][..., None, :]) @ eye[source]
            if self._structure(data) == "symmetric":
                interactions, size = eye + b + b.mT, _stds(deltas)
            else:  # inverted free of units, since the codes may differ greatly in size
                interactions, size = torch.linalg.inv_ex(eye - b * scale / scale[:, None])[0], scale
            mixing = interactions * size[..., :, None] / size[..., None, :]
        directed = self._structure(data) in ("markovian", "graph")
        upward = directed and len(data.outputs) == 1 and all(a < b for a, b in edges)
        return Process(deltas, data.center.flatten(), theta["noise"], mixing, triangular=upward)


def _stds(latents: Sequence[Latent]) -> Tensor:
    return torch.stack([latent.kernel.variance for latent in latents], -1).sqrt()


class AlikeLogNormal(dist.TorchDistribution):
    """Log-normal lengthscales (processes, inputs), which are correlated along each input.

    What a linear mix misses of a link that bends is as wiggly as the source. The few runs of a
    sparse output cannot show that, so its process learns its lengthscale from the others too.
    """

    arg_constraints: ClassVar[dict[str, Any]] = dist.LogNormal.arg_constraints
    support = constraints.independent(constraints.positive, 2)

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self.loc, self.scale = loc, scale
        eye = torch.eye(len(loc), dtype=loc.dtype)
        self.root = torch.linalg.cholesky(_ALIKE + (1 - _ALIKE) * eye)
        self.inverse, self.sizes = self.root.inverse(), scale * self.root.diagonal()[:, None]
        super().__init__(torch.Size(), loc.shape, validate_args=False)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        noise = torch.randn(self.shape(torch.Size(sample_shape)), dtype=self.loc.dtype)
        return (self.loc + self.scale * (self.root @ noise)).exp()

    def log_prob(self, value: Tensor) -> Tensor:
        log = value.log()
        gaps = self.inverse @ ((log - self.loc) / self.scale) * self.sizes
        return (log_normal_density(gaps, 0.0, self.sizes.square()) - log).sum((-2, -1))


def alike(parameter: Parameter) -> Parameter:
    """The parameter with `AlikeLogNormal`, if it is a kernel's plain log-normal lengthscale."""
    prior, shape = parameter.prior, parameter.shape
    plain = parameter.name.endswith("lengthscale") and type(prior) is dist.LogNormal
    if not plain or len(shape) != 2 or shape[0] == 1:
        return parameter
    joint = AlikeLogNormal(prior.loc.expand(shape), prior.scale.expand(shape))
    return dataclasses.replace(parameter, prior=joint, support=constraints.positive)
