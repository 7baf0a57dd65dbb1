"""What the models that are Gaussian given their parameters have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real

import pyro
import torch
from pyro.distributions import constraints
from torch import Tensor

from pyromf.core import float64
from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values
from pyromf.gp import kernels, subsets
from pyromf.gp.marginal import Marginal
from pyromf.gp.parameters import Parameter, log_normal
from pyromf.gp.process import Process, Rows
from pyromf.gp.structured import Structured
from pyromf.inference.density import Density
from pyromf.inference.result import Inference, WarmStart, scoped
from pyromf.inference.settings import MAP, SVI, Sampler, Settings
from pyromf.inference.warm_start import ModeStart, laplace_in_stages
from pyromf.models.base import per_output
from pyromf.models.evidence import FAILED, ROUGHLY, Estimate, by_laplace, readings
from pyromf.models.kernel_model import KernelModel
from pyromf.models.shallow.exact import Exact, Sparse
from pyromf.models.shallow.fast import FastDensity
from pyromf.models.shallow.fast_priors import AffinePrior, ClosedPrior, TracedPrior
from pyromf.models.shallow.stacked import Stacked
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.model import by_output

_SPARSE_DRAWS = 32
_PROFILED = {Structured, *kernels.NAMED.values()} - {kernels.PowerExponential}
# The noise's median, as a share of y's spread, and the std of its log. Most codes are exact, and
# some are not. The second is for one whose replicates are known to differ.
_EXACT, _NOISY = (0.0025, 2.0), (0.15, 1.2)
_MISFIT = 0.05, 2.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Shallow(KernelModel):
    """A model whose latent functions are integrated out. It defines `declare` and `_process`."""

    capabilities = replace(KernelModel.capabilities, reusable_draws=True, max_runs=200_000)

    def _process(self, data: Data, theta: Values) -> Process:
        raise NotImplementedError

    @per_output
    def model(self, data: Data) -> None:
        """The Pyro program: the parameters' priors, then the runs as one Gaussian."""
        self._observe(self._process(data, self.sample_parameters(data)), data)

    def _observe(self, process: Process, data: Data) -> None:
        """Of very many runs, a few hundred settle the parameters; predictions use them all."""
        runs = subsets.fitted(data)
        pyro.sample("y", process.marginal(runs), obs=Rows.of(runs).observed)

    def _density(self, data: Data) -> Density:
        latents = partial(self.sample_parameters, data)
        return Density(partial(self.model, data), self.capabilities.broadcasts, latents)

    @property
    def _is_chain(self) -> bool:
        """Whether `Marginal` describes the model, given a kernel that it can take."""
        return False

    def _marginal(self, data: Data) -> Marginal | None:
        """The fast path of one output's likelihood, if there is one for this model and data."""
        kernel = self._fast_kernel(data) if self._is_chain else None
        return None if kernel is None else Marginal(kernel, data)

    def _fast_kernel(self, data: Data) -> kernels.Kernel | None:
        """The model's kernel, if `Marginal` can take that and these runs."""
        kernel, *others = self._kernel.factors
        plain = type(kernel) in _PROFILED and not others and kernel.inputs is None
        whole = not data.student and 0 < len(data.y) <= subsets.FITTED
        return kernel if plain and whole else None

    def _fast_density(self, data: Data) -> FastDensity | None:
        if (marginal := self._marginal(data)) is None:
            return None
        parameters = self.declare(data)
        if not self.priors and (closed := ClosedPrior.of(parameters)):
            return FastDensity(marginal, closed)
        traced = TracedPrior(parameters, partial(self.sample_parameters, data))
        affine = None if self.priors else AffinePrior.of(traced)
        return FastDensity(marginal, affine or traced)

    def _estimate(self, data: Data, starts: Sequence[ModeStart] | None) -> Estimate:
        if (fast := self._fast_density(data)) is None:
            with float64.defaults():
                cold = partial(super()._estimate, data, None)
                return by_laplace(self._density(data), starts) if starts else cold()
        modes = [fast.mode(ROUGHLY, each) for each in starts or readings(fast.prior.shapes)]
        found = [Estimate(each.evidence, each) for each in modes if each]
        return max(found, key=lambda each: each.evidence, default=FAILED)

    def stacked(self, data: Data, theta: Values) -> Stacked | None:
        """The fast path of predictions, which has first derivatives only.

        Args:
            data: The runs of all outputs.
            theta: Draws of their parameters.

        Returns:
            What gives their `mixture`; None if the model's kernel or trend has no fast path.
        """
        return Stacked.of(data, *self._marginals(data, theta))

    def _marginals(self, data: Data, theta: Values) -> tuple[list[Marginal | None], list[Values]]:
        """Each output's fast path, and its draws."""
        parts = by_output(self, data)
        marginals = [self._marginal(part) for part in parts.values() or [data]]
        return marginals, [scoped(theta, name) for name in parts] or [theta]

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        if isinstance(settings, MAP) and isinstance(start, ModeStart):
            fast = self._fast_density(data)
            if fast and (found := fast.mode(settings, start)):
                return found
        if data.y.numel() > subsets.INDUCING:  # each draw will cost a pass over all the runs
            if isinstance(settings, Sampler):
                raise InputError(
                    f"{settings.method} takes at most {subsets.INDUCING:,} values, but got "
                    f'{data.y.numel():,}. Use method="svi".'
                )
            if isinstance(settings, SVI):
                settings = replace(settings, draws=settings.draws or _SPARSE_DRAWS)
                runs = subsets.fitted(data)
                if settings.guide is None and start is None and runs.y.numel() > subsets.FITTED:
                    start = laplace_in_stages([self._density(runs), self._density(data)])
        return super().infer(data, settings, start)

    def condition(self, data: Data, theta: Values) -> Conditional:
        return (Sparse if data.y.numel() > subsets.INDUCING else Exact)(self._process, data, theta)

    def _check(self, data: Data) -> None:
        super()._check(data)
        absent = isinstance(noise := self.priors.get("noise"), Real) and noise == 0
        _check_repeats(data, ~(data.noise > 0) if absent else data.noise == 0)


def _check_repeats(data: Data, exact: Tensor) -> None:
    """Two exact runs at one point cannot differ."""
    seen: dict[tuple[float, ...], int] = {}
    y = data.y.reshape(len(data.y), -1) / data.scale.reshape(len(data.xs), -1)[data.level]
    for row in exact.reshape(y.shape).all(1).nonzero()[:, 0].tolist():
        level = int(data.level[row])
        first = seen.setdefault((level, *data.x[row].tolist()), row)
        if ((y[row] - y[first]).abs() > 1e-6).any():
            start = sum(data.sizes[:level])
            raise InputError(
                f"At fidelity {data.fidelities[level]}, rows {first - start} and {row - start} "
                "have the same x and different y, but the noise is 0. Let it be learned."
            )


def noise_parameter(data: Data, dims: Mapping[str, Sequence[str]]) -> Parameter:
    """The noise of each fidelity. Where every run's is given, new runs get their typical one."""
    shape = [len(labels) for labels in dims.values()]
    given = torch.stack([noise.square().mean(0).sqrt() for noise in data.noises]).reshape(shape)
    usual = [_NOISY if name in data.noisy else _EXACT for name in data.outputs] * len(data.xs)
    share, spread = torch.tensor(usual, dtype=torch.float64).mT.reshape(2, *shape)
    prior = log_normal(data.scale.reshape(shape) * share, spread)
    meaning = "std of the observation noise"
    return Parameter("noise", prior, meaning, "y", dims, constraints.nonnegative, given)


def misfit_parameters(data: Data) -> list[Parameter]:
    """Where the data has a focus, a valley's walls need not be fitted as closely as its floor."""
    meaning = "noise of a run, over its distance from the values that matter"
    return [] if data.focus is None else [Parameter("misfit", log_normal(*_MISFIT), meaning)]


def trend_parameter(scale: Tensor, dims: Mapping[str, Sequence[str]]) -> Parameter:
    meaning = "prior std of each weight of the trend"
    return Parameter("trend_scale", scale, meaning, "y", dims, constraints.nonnegative)
