"""The base of every model, a user's own included."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from pyro import poutine

from pyromf.core.data import Data
from pyromf.core.errors import InferenceWarning, InputError, whole
from pyromf.core.handlers import Rename, Values, isolated, recorded, stacked
from pyromf.gp.priors import Parameter, Prior, resolve
from pyromf.inference import infer
from pyromf.inference.density import Density
from pyromf.inference.guides import full_rank_guide, with_guide
from pyromf.inference.laplace import Gaussian, laplace
from pyromf.inference.result import Inference, Options, merge, scoped
from pyromf.models.pointwise import Pointwise
from pyromf.posterior.conditional import Conditional, PerOutput
from pyromf.posterior.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


def per_output(program: Callable[[Any, Data], None]) -> Callable[[Any, Data], None]:
    """Let a Pyro program for one output serve several: it runs for each, as "output.site"."""

    @functools.wraps(program)
    def run(self: "Model", data: Data) -> None:
        if not isinstance(data, Data):
            raise InputError("A model's programs take one argument: pyromf.Data(x, y).")
        data.cached("checked", self, lambda: self._check(data))
        parts = self._parts(data)
        if not parts:
            return program(self, data)
        for output, part in parts.items():
            with Rename(f"{output}.".__add__):
                program(self, part)

    return run


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """An immutable description of a surrogate. `fit` returns a `Posterior`.

    To write your own, subclass it and define `model` and `predict`, each for one output and one
    draw of the parameters. Define `declare` too if users should be able to pass `priors`.

    Args:
        priors: By parameter name, or "name[label]" for one fidelity, input or output: a Pyro
            distribution, a fixed value, or a function that samples. All in the data's units.
    """

    priors: Mapping[str, Any] = field(default_factory=dict)

    _broadcasts: ClassVar[bool] = False  # `model` runs a leading batch of draws by itself
    _joint: ClassVar[bool] = False  # it models several outputs together
    _multi_fidelity: ClassVar[bool] = True
    _mixed_inputs: ClassVar[bool] = False  # its fidelities may have different inputs
    _most_runs: ClassVar[float] = math.inf
    _draws_keep: ClassVar[bool] = False  # draws still serve after a few more runs, with no refit
    _dominance: ClassVar[bool] = False  # its conditional says which cheap source holds where
    _noisy_search: ClassVar[bool] = False  # a search keeps its noise, and may repeat a point

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping | None):
            raise InputError('priors must be a dict by parameter name, such as {"noise": 0.1}.')
        object.__setattr__(self, "priors", dict(self.priors or {}))

    def declare(self, data: Data) -> Sequence[Parameter]:
        """The parameters that `priors` can reach, with their defaults."""
        return []

    def sample_parameters(self, data: Data) -> Values:
        """Sample each declared parameter from its prior. Call it from `model`."""
        return {prior.parameter.name: prior.sample() for prior in self._priors(data)}

    def model(self, data: Data) -> None:
        """The Pyro program: sample the parameters, and observe `data.y`."""
        raise NotImplementedError(f"{type(self).__name__} must define model(self, data).")

    def predict(self, data: Any, theta: Any = None, x: Any = None, level: int = 0) -> Any:
        """The noise-free function at x (n, inputs) and a fidelity, given one draw `theta`.

        Return its (n,) values, or a Normal or MultivariateNormal over them, differentiably in x.
        """
        raise InputError(
            "A model predicts once fitted: model.fit(x, y).predict(x_new). A model of your own "
            "must define predict(self, data, theta, x, level)."
        )

    @per_output
    def guide(self, data: Data) -> None:
        """The Pyro guide that `fit` optimises: a full-rank Gaussian, first at the Laplace fit."""

        def start() -> tuple[Density, Gaussian | None]:
            with isolated(0):
                density = self._density(data)
                return density, laplace(density) if density.size else None

        density, frame = data.cached("guide", self, start)
        if frame is not None:
            full_rank_guide(density, frame, type(self).__name__)

    def fit(
        self,
        x: Any,
        y: Any = None,
        *,
        noise: Any = None,
        method: str = "svi",
        draws: int | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        steps: int | None = None,
        guide: Any = None,
        seed: int | None = None,
        device: str | torch.device | None = None,
    ) -> Posterior:
        """Infer the posterior.

        Args:
            x, y, noise: As for `Data`; or a `Data` alone.
            method: "svi", "map", "nuts" or "hmc".
            draws, chains, warmup: Draws kept from each chain, the chains, and steps before them.
            steps, guide: For SVI. The guide is "full_rank", "mean_field", "low_rank", a Pyro
                autoguide class (or any function from a model to a guide), or an autoguide.
            seed: The same seed gives the same fit.
            device: Where `GP`, `AR1`, `LMC` and `NDK` factorise and solve, such as "cuda". All
                else stays on the CPU. It is untested on a GPU.
        """
        options = Options(method, draws, chains, warmup, steps, guide)
        data = self._data(x, y, noise)
        posterior = self._fit(data if device is None else data._on(device), options, seed)
        if method in ("nuts", "hmc") and (problems := posterior.diagnostics.problems):
            warnings.warn(" ".join(problems), InferenceWarning, stacklevel=2)
        return posterior

    def prior(
        self, x: Any, y: Any = None, *, draws: int = 256, seed: int | None = None
    ) -> Posterior:
        """The model before any fit, to `sample`, `predict` and plot like a posterior.

        The data only sets the scale of the default priors.
        """
        data = self._data(x, y)
        self._check(data)

        def draw(part: Data) -> Inference:
            trace = poutine.trace(self.model)
            with torch.no_grad():
                values = [recorded(trace.get_trace(part)) for _ in range(whole("draws", draws))]
            return Inference(stacked(values), draws)

        with isolated(seed):
            parts = {name: draw(part) for name, part in self._parts(data).items()}
            inference = merge(parts) if parts else draw(data)
        posterior = Posterior(self, data.select(data.level < 0), inference, Options(), 0.0)
        posterior.method = "prior"
        return posterior

    def parameters(self, x: Any = None, y: Any = None) -> "pd.DataFrame":
        """Each parameter's meaning, axes, shape, units and default prior.

        Without data, the table is for one input and an output that each have a size of about 1.
        """
        import pandas as pd

        if x is None:
            copies = 2 if self._multi_fidelity else 1
            x, y = [torch.tensor([[0.0], [0.5], [1.0]])] * copies, [torch.arange(-1, 2)] * copies
        declared = self._declared(self._data(x, y))
        return pd.DataFrame([each.describe() for each in declared], [p.name for p in declared])

    def _data(self, x: Any, y: Any = None, noise: Any = None) -> Data:
        if isinstance(x, Data) and y is None and noise is None:
            return x
        if y is None or isinstance(x, Data):
            raise InputError("Pass x and y (and any noise), or else one pyromf.Data alone.")
        return Data(x, y, noise=noise)

    def _check(self, data: Data) -> None:
        """Refuse data that the model cannot take, and priors that it cannot use."""
        name, widths = type(self).__name__, [x.shape[1] for x in data.xs]
        if len(widths) > 1 and not self._multi_fidelity:
            raise InputError(
                f"{name} takes one fidelity, but got {len(widths)}. Pass the costly runs alone, "
                "or use a multi-fidelity model such as AR1."
            )
        if len(set(widths)) > 1 and not self._mixed_inputs:
            raise InputError(
                f"x has {widths} columns by fidelity, but {name} needs the same inputs in each. "
                "Give them the same columns, or use MFDGPEM(mappings=...)."
            )
        if len(data.y) > self._most_runs:
            raise InputError(
                f"{name} takes at most {self._most_runs:,} runs, but got {len(data.y):,}. GP and "
                "AR1 take 200,000; pyromf.designs.nested_subset picks a spread-out subset."
            )
        for part in self._parts(data).values() or [data]:
            self._priors(part)

    def _parts(self, data: Data) -> dict[str, Data]:
        """The data of each output that is fitted by itself; empty if there is just one fit."""
        if self._joint or len(data.outputs) == 1:
            return {}
        return {name: data.output(index) for index, name in enumerate(data.outputs)}

    def _declared(self, data: Data) -> Sequence[Parameter]:
        """The parameters of all outputs, under their sites' names."""
        return [
            dataclasses.replace(parameter, name=f"{output}.{parameter.name}")
            for output, part in self._parts(data).items()
            for parameter in self.declare(part)
        ] or self.declare(data)

    def _priors(self, data: Data) -> list[Prior]:
        output = data.outputs[0] if len(data.outputs) == 1 else None
        return data.cached(
            "priors", self, lambda: resolve(self.declare(data), self.priors, output, data.siblings)
        )

    def _density(self, data: Data) -> Density:
        return Density(functools.partial(self.model, data), self._broadcasts)

    def _infer(self, data: Data, options: Options, state: Any) -> Inference:
        """Fit one output, or all of a joint model's. A model with its own recipe overrides it."""
        return infer(self._density(data), options, state)

    def _fit(self, data: Data, options: Options, seed: int | None, state: Any = None) -> Posterior:
        """`fit`, on checked arguments. `state` is that of an earlier fit, for a warm start."""
        self._check(data)
        began = time.perf_counter()
        with isolated(seed):
            if isinstance(options.guide, torch.nn.Module):
                inference = with_guide(self.model, data, options)
            elif parts := self._parts(data):
                states = state or {}
                inference = merge(
                    {k: self._infer(part, options, states.get(k)) for k, part in parts.items()}
                )
            else:
                inference = self._infer(data, options, state)
        return Posterior(self, data, inference, options, time.perf_counter() - began)

    def _condition(self, data: Data, theta: Values) -> Conditional:
        """Condition one output, or all of a joint model's, at a batch of draws."""
        return Pointwise(self.model, self.predict, data, theta)

    def _conditional(self, data: Data, theta: Values) -> Conditional:
        parts = [self._condition(part, scoped(theta, k)) for k, part in self._parts(data).items()]
        return PerOutput(parts, data) if parts else self._condition(data, theta)

    def __repr__(self) -> str:
        values = {each: getattr(self, each.name) for each in dataclasses.fields(self)}
        changed = [
            f"{each.name}={value!r}"
            for each, value in values.items()
            if repr(value) not in (repr(each.default), "{}")
        ]
        return f"{type(self).__name__}({', '.join(changed)})"
