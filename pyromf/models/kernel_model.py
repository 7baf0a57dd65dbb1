"""What the built-in models have in common: how they see an output, and mostly a kernel."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Transform

from pyromf.core import bounds, limits
from pyromf.core.data import Data
from pyromf.core.errors import FitError, MissingCode, pick, unknown, whole
from pyromf.core.handlers import isolated
from pyromf.core.memo import memoised
from pyromf.core.monotone import is_by_output
from pyromf.gp import subsets, transforms
from pyromf.gp.covariance import Composite, composite
from pyromf.gp.kernels import Kernel
from pyromf.gp.priors import split_key
from pyromf.gp.transforms import LIKELIHOODS, PLAIN, Observation, ShiftedLog
from pyromf.inference.settings import SVI
from pyromf.inference.warm_start import ModeStart
from pyromf.models.base import Model
from pyromf.models.evidence import FAILED, Estimate, best_along, evidence
from pyromf.models.tracked import refuse_tracked
from pyromf.posterior.model import Capabilities, by_output

_QUICK = SVI(draws=32)
JUDGED = 150  # observations: more would hardly change which transform wins
# Each step away from no transform must gain this much log evidence, and this much for each run.
# A transform is fitted to the extremes of the runs, and mostly of the cheap ones, so a slight gain
# does not carry over to new runs.
_MARGIN, _MARGIN_PER_RUN = 2.0, 0.15
# A shifted log is steepest at the extreme of all runs, which a costly fidelity with an offset of
# its own may pass. So with several fidelities it must gain this many times as much.
_SHIFT_FACTOR = 2.0
_FEW_RUNS = 2  # a factor and a constant fit so many exactly
_FIRM_SPREAD = 0.4  # within a factor of about two


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TransformedModel(Model):
    """A model of transform(y) = f(x) + noise. Predictions are in the units of y.

    Args:
        transform: None, "log", a rising torch Transform of y, or "auto", which chooses among none,
            the log and shifted logs by the evidence. Under a transform that you name, priors are in
            its units; "auto" keeps the units of y if a prior or a trend function is in them. For
            several outputs, it may be a dict by output.
        likelihood: "normal", or "student" for noise with heavy tails, which discounts outliers.
        output_bounds: The (low, high) that y never passes, with None for an open end; or a dict of
            those by output. Runs may lie on a bound, and no prediction lies beyond one.
    """

    transform: Any = None
    likelihood: str = "normal"
    output_bounds: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        each = self.transform.values() if isinstance(self.transform, Mapping) else [self.transform]
        for transform in each:
            transforms.check_transform(transform)
        if isinstance(ends := self.output_bounds, Mapping):
            ends = {output: bounds.checked_bounds(own) for output, own in ends.items()}
        else:
            ends = bounds.checked_bounds(ends)
        object.__setattr__(self, "output_bounds", ends)
        if str(self.likelihood) not in LIKELIHOODS:
            raise unknown("likelihood", self.likelihood, LIKELIHOODS)

    def _check(self, data: Data) -> None:
        super()._check(data)
        for k, ends in enumerate(self._by_output("output_bounds", data)):
            if ends and not data.latent:
                bounds.check_runs(data, k, ends)
        if self.likelihood == "student":
            what = f'likelihood="student" got {data.y.numel():,} values'
            limits.within(data.y.numel(), subsets.INDUCING, what, "Fit a subset of the runs.")

    def _check_tracked(self, data: Data) -> None:
        if "auto" in self._by_output("transform", data) and data.tracked:
            refuse_tracked(self, data, 'transform="auto" is chosen by fits', "Name the transform")

    def _by_output(self, setting: str, data: Data) -> list[Any]:
        """A setting for each output. One that a dict does not name has the class's default."""
        given, names = getattr(self, setting), data.siblings or data.outputs
        if not is_by_output(setting, given):
            return [given] * len(data.outputs)
        own = {names[pick(f"output in {setting},", key, names)]: v for key, v in given.items()}
        return [own.get(name, getattr(type(self), setting)) for name in data.outputs]

    @memoised
    def observation_for(self, data: Data) -> Observation:
        if data.latent:
            return PLAIN
        each = self._by_output("transform", data)
        for k, given in enumerate(each):
            if isinstance(given, MissingCode):
                given()
            if given == "auto":
                part = data.output(k) if len(each) > 1 else data
                each[k] = None if _has_units(self, self.priors) else self._choose(part)
            elif given == "log":
                each[k] = transforms.LOG
        ends = self._by_output("output_bounds", data)
        return Observation(each, self.likelihood == "student", ends if any(ends) else ())

    def _judge(self, data: Data) -> "TransformedModel":
        """The model whose evidence chooses the transform of one output."""
        return replace(self, transform=None, priors={}, output_bounds=None)

    def _estimate(self, data: Data, starts: Sequence[ModeStart] | None) -> Estimate:
        """The evidence of one output's runs, quickly. A model with a useful mode climbs to it."""
        try:
            fit = self.infer(data, _QUICK, None)
        except FitError:
            return FAILED
        return Estimate(evidence(fit), fit)

    def _choose(self, data: Data) -> Transform | None:
        """Among chains of ever stronger transforms, by the evidence in the units of y."""
        chains = transforms.candidates(data.y)
        if not chains:
            return None
        judge, runs = self._judge(data), subsets.some(transforms.trusted(data), JUDGED)

        def estimate(transform: Transform | None, last: Estimate | None) -> Estimate:
            observation = Observation([transform], self.likelihood == "student")
            starts = last and last.starts and [*last.starts, ModeStart()]
            with isolated(0):
                found = judge._estimate(observation.latent(runs), starts or None)
            return Estimate(found.evidence + float(observation.log_jacobian(runs)), found.fit)

        def with_margins(chain: Sequence[ShiftedLog]) -> list[tuple[Transform | None, float]]:
            factor = _SHIFT_FACTOR if chain[0].low and len(data.xs) > 1 else 1.0
            margin = _MARGIN + _MARGIN_PER_RUN * factor * len(runs.y)
            return [(each, margin * step) for step, each in enumerate(chain, 1)]

        return best_along(None, map(with_margins, chains), estimate)


def _has_units(model: Model, priors: Mapping[Any, Any]) -> bool:
    """Whether a prior or a trend is in the units of y, which a transform would change under it."""
    names = [
        split_key(key, ())[0]
        for key, prior in priors.items()
        if not (isinstance(prior, Real) and prior == 0)
    ]
    free = ("lengthscale", "power", "period", "alpha", "origin", "smoothness", "gradient_noise")
    in_y = ("below_lengthscale", "source_lengthscale")
    given = not isinstance(getattr(model, "trend", ""), str)
    return given or any(not name.endswith(free) or name.endswith(in_y) for name in names)


def keeps_units(model: Model, output: str, outputs: Sequence[str]) -> bool:
    """Whether the user has settled one output's units, by a transform or by a prior in them."""
    others = set(outputs) - {output}
    own = {k: v for k, v in model.priors.items() if others.isdisjoint(split_key(k, outputs)[1])}
    given = getattr(model, "transform", None)
    if isinstance(given, Mapping):
        given = given.get(output, given.get(list(outputs).index(output)))
    return given is not None or _has_units(model, own)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class KernelModel(TransformedModel):
    """A model with a `kernel`, whose program runs a leading batch of draws by itself."""

    kernel: str | Kernel = "squared_exponential"

    capabilities = Capabilities(broadcasts=True)
    _counts: ClassVar[tuple[str, ...]] = ()  # the settings that are whole numbers

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self._kernel  # a bad formula is refused now
        for name in self._counts:
            value = getattr(self, name)
            if not (value is None and getattr(type(self), name) is None):
                object.__setattr__(self, name, whole(name, value))

    @cached_property
    def _kernel(self) -> Composite:
        return composite(self.kernel)

    def _check(self, data: Data) -> None:
        super()._check(data)
        part, *_ = by_output(self, data).values() or [data]
        count = sum(math.prod(prior.parameter.shape) for prior in self._priors(part))
        self._check_parameters(count, "Use fewer inputs or outputs, or fit GP with one kernel.")

    def _check_parameters(self, count: int, fix: str) -> None:
        what = f"{type(self).__name__} has {count:,} parameters for this data"
        limits.within(count, limits.PARAMETERS, what, fix)


def prior_spread(data: Data, usual: float | Tensor) -> Tensor:
    """The prior std of the log of an amplitude, in the shape of `data.scale`.

    Two runs give one difference, which cannot tell a size. Where it is small by chance, it would
    shrink every vague amplitude tenfold. So a code with so few keeps to the sizes expected of it.
    """
    few = torch.stack([(~y.isnan()).sum(0) <= _FEW_RUNS for y in data.ys])
    few[0] = False  # the cheapest fidelity has only its own runs to go by
    return torch.where(few, _FIRM_SPREAD, torch.as_tensor(usual, dtype=torch.float64))
