"""The base of every model, a user's own included."""

import dataclasses
import functools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import pyro
import torch

from pyromf.core.data import Data
from pyromf.core.errors import InferenceWarning, InputError, whole
from pyromf.core.handlers import Rename, Values, in_outer_program, isolated
from pyromf.core.memo import memoised
from pyromf.gp.parameters import Parameter
from pyromf.gp.priors import Prior, resolve
from pyromf.gp.transforms import PLAIN, Observation
from pyromf.inference import infer
from pyromf.inference.blocks import BlockGaussian
from pyromf.inference.density import Density
from pyromf.inference.gaussian_guide import beginning
from pyromf.inference.given import GivenDraws
from pyromf.inference.guide_programs import trainable
from pyromf.inference.laplace import Gaussian
from pyromf.inference.result import Inference, WarmStart
from pyromf.inference.settings import Sampler, Settings, settings_for
from pyromf.models.conflicts import checked, conflicts
from pyromf.models.custom.pointwise import Pointwise
from pyromf.models.disputes import undisputed
from pyromf.models.tracked import constant, refuse_tracked
from pyromf.posterior import fitted
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.model import Capabilities, at_probes, by_output, declared
from pyromf.posterior.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd

_FAR = 1.0  # outside the runs by this many times their range, along any input


def per_output(program: Callable[[Any, Data], None]) -> Callable[[Any, Data], None]:
    """Let a Pyro program for one output serve several: it runs for each, as "output.site"."""

    @functools.wraps(program)
    def run(self: "Model", data: Data) -> None:
        if not isinstance(data, Data):
            raise InputError("A model's programs take one argument: pyromf.Data(x, y).")
        latent = _view(self, data)
        if latent is not None:
            data, jacobian = latent
            if program.__name__ == "model":
                pyro.factor("_jacobian", jacobian)
        parts = by_output(self, data)
        if not parts:
            return program(self, data)
        for output, part in parts.items():
            with Rename(f"{output}.".__add__):
                program(self, part)

    return run


@memoised
def _view(model: "Model", data: Data) -> tuple[Data, torch.Tensor] | None:
    """Check the runs. If the model has its own view of them, give that and its log Jacobian."""
    if in_outer_program():
        model._check_tracked(data)
    model._check(data)
    observation = model.observation_for(data)
    latent = observation.latent(data)
    return None if latent is data else (latent, observation.log_jacobian(data))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Model:
    """An immutable description of a surrogate. `fit` returns a `Posterior`.

    To write your own, subclass it and define `model` and `predict`, each for one output and one
    draw of the parameters. Define `declare` too if users should be able to pass `priors`.

    Args:
        priors: By parameter name, or "name[label]" for one fidelity, input or output: a Pyro
            distribution, a fixed value, or a function that samples. All in the data's units.

    Raises:
        InputError: If an argument is not valid. Priors are checked when the data is known.
    """

    priors: Mapping[str, Any] = field(default_factory=dict)

    capabilities: ClassVar[Capabilities] = Capabilities()

    def __post_init__(self) -> None:
        if not isinstance(self.priors, Mapping | None):
            raise InputError('priors must be a dict by parameter name, such as {"noise": 0.1}.')
        object.__setattr__(self, "priors", dict(self.priors or {}))

    def declare(self, data: Data) -> Sequence[Parameter]:
        """Name the parameters that `priors` can reach.

        Args:
            data: The runs, whose ranges and scales may size the default priors.

        Returns:
            Each parameter, with its default.
        """
        return []

    def sample_parameters(self, data: Data) -> Values:
        """Sample each declared parameter from its prior. Call it from `model`.

        Args:
            data: As given to `model`.

        Returns:
            Each parameter's value, by name.
        """
        return {prior.parameter.name: prior.sample() for prior in self._priors(data)}

    def model(self, data: Data) -> None:
        """The Pyro program: sample the parameters, and observe `data.y`.

        Args:
            data: The runs.
        """
        raise NotImplementedError(f"{type(self).__name__} must define model(self, data).")

    def predict(self, data: Any, theta: Any = None, x: Any = None, level: int = 0) -> Any:
        """The noise-free function given one draw, for a model of your own to define.

        Args:
            data: The runs to condition on.
            theta: One draw of every sampled and deterministic site.
            x, level: The points (n, inputs), and the index of a fidelity.

        Returns:
            Its (n,) values, or a Normal or MultivariateNormal over them, differentiable in x.
        """
        raise InputError(
            "A model predicts once fitted: model.fit(x, y).predict(x_new). A model of your own "
            "must define predict(self, data, theta, x, level)."
        )

    @per_output
    def guide(self, data: Data) -> None:
        """The Pyro guide that SVI trains: a Gaussian, unless a subclass has its own.

        Args:
            data: The runs.
        """
        refuse_tracked(self, data, "guide starts from a fit", "Use an autoguide of the program")
        self._guide(data)(functools.partial(self.model, data))

    @memoised
    def _guide(self, data: Data) -> Callable[[Any], None]:
        with isolated(0):
            density = self._density(data)
            if not density.size:
                return lambda _: None
            return trainable(density, self._guide_family(density), type(self).__name__)

    def _guide_family(self, density: Density) -> BlockGaussian:
        """Where `guide` starts. Its blocks say which latents it correlates."""
        return BlockGaussian.whole(self._guide_start(density))

    def _guide_start(self, density: Density) -> Gaussian:
        return beginning(density)[0]

    def fit(
        self,
        x: Any,
        y: Any = None,
        *,
        noise: Any = None,
        gradients: Any = None,
        method: str | Settings = "svi",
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
            x, y, noise, gradients: As for `Data`; or a `Data` alone.
            method: "svi", "map", "nuts" or "hmc"; or `SVI`, `MAP`, `NUTS` or `HMC` settings.
            draws, chains, warmup: Draws kept from each chain, the chains, and steps before them.
            steps, guide: As for `SVI`.
            seed: The same seed gives the same fit.
            device: Where `GP`, `AR1`, `LMC` and `NDK` factorise and solve, such as "cuda". All
                else stays on the CPU. It is untested on a GPU.

        Returns:
            The posterior. A sampler's problems are also raised as an `InferenceWarning`, and so are
            gradients that disagree with the values, and runs that contradict `monotone`.

        Raises:
            InputError: If the model cannot take the data or the priors, or an argument is bad.
            FitError: If inference finds no usable posterior.

        Example:
            >>> import pyromf as mf
            >>> x = [[0.0, 0.25, 0.5, 0.75, 1.0], [0.1, 0.6, 0.9]]
            >>> y = [[0.0, 0.5, 1.0, 1.5, 2.0], [1.2, 2.2, 2.8]]
            >>> mf.AR1().fit(x, y, seed=0).predict([0.5]).mean.round(1)
            array([2.])
        """
        settings = settings_for(
            method, guide=guide, draws=draws, chains=chains, warmup=warmup, steps=steps
        )
        model, data = constant(self, _data(x, y, noise, gradients))
        data = data if device is None else data.on(device)
        fit = fitted.fit(model, data, settings, seed)
        kept, doubts = undisputed(fit)
        fit = fitted.fit(model, kept, settings, seed) if doubts else fit
        posterior = checked(fit, doubts := doubts + model._doubts(fit))
        if problems := posterior.diagnostics.problems if isinstance(settings, Sampler) else doubts:
            warnings.warn(" ".join(problems), InferenceWarning, stacklevel=2)
        return posterior

    def from_draws(self, data: Data, draws: Any, *, scope: str | None = None) -> Posterior:
        """Make a posterior of draws from elsewhere, such as Pyro's own samplers.

        Args:
            data: The runs, as `model` was given them.
            draws: A `pyro.infer.MCMC` that has run; or a dict with each latent site's draws, as
                (draws, ...) or (chains, draws, ...). Other sites may be there too.
            scope: The prefix of `pyro.contrib.autoname.scope`, if the model ran under one.

        Returns:
            The posterior, which predicts, saves and exports as a fit's does.

        Raises:
            InputError: If a site is missing, has the wrong shape, or lies outside its support.

        Example:
            >>> import pyromf as mf
            >>> data = mf.Data([0.0, 0.3, 0.6, 1.0], [0.0, 0.9, 1.8, 3.0])
            >>> draws = {"lengthscale": [[2.0], [3.0]], "amplitude": [4, 5], "noise": [0.01, 0.01]}
            >>> mf.GP().from_draws(data, draws).predict([0.5]).mean.round(1)
            array([1.5])
        """
        if not isinstance(data, Data):
            raise InputError("from_draws takes the runs first, as pyromf.Data(x, y).")
        given = GivenDraws.of(draws, scope)
        return checked(fitted.from_draws(*constant(self, data), given, type(self)._whole_density))

    def prior(
        self, x: Any, y: Any = None, *, draws: int = 256, seed: int | None = None
    ) -> Posterior:
        """The model before any fit.

        Args:
            x, y: As for `fit`. They only set the scale of the default priors.
            draws: How many draws of the parameters.
            seed: The same seed gives the same draws.

        Returns:
            The prior, to `sample`, `predict` and plot like a posterior.

        Raises:
            InputError: As for `fit`.
        """
        return Posterior(fitted.prior(*constant(self, _data(x, y)), whole("draws", draws), seed))

    def parameters(self, x: Any = None, y: Any = None) -> "pd.DataFrame":
        """List what `priors` can reach.

        Args:
            x, y: As for `fit`. By default, one input and one output, each of a size near 1.

        Returns:
            Each parameter's meaning, axes, shape, units and default prior.
        """
        import pandas as pd

        if x is None:
            copies = 2 if self.capabilities.multi_fidelity else 1
            x, y = [torch.tensor([[0.0], [0.5], [1.0]])] * copies, [torch.arange(1, 4)] * copies
        data = _data(x, y).detached()
        observation = self.observation_for(data)
        every = [
            dataclasses.replace(each, units=re.sub(r"\by\b", "transformed y", each.units))
            if observation.warps
            else each
            for each in declared(self, observation.latent(data))
        ]
        return pd.DataFrame([each.describe() for each in every], [each.name for each in every])

    def prepare_for(self, data: Data) -> "Model":
        """Check the data and the priors, before a fit.

        Args:
            data: All the runs.

        Returns:
            The model to fit: itself, unless it must remember something of these runs.

        Raises:
            InputError: If the model cannot take the data, or cannot use its priors.
        """
        self._check(data)
        return self

    def observation_for(self, data: Data) -> Observation:
        """Say how the runs are seen. A model of your own sees them as they are.

        Args:
            data: All the runs.

        Returns:
            The transforms and the kind of noise. `infer` and `condition` work in its latent units.
        """
        return PLAIN

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        """Fit one output, or all of a joint model's. A model with its own recipe overrides it.

        Args:
            data: The runs.
            settings: The method and its settings.
            start: The `warm_start` of an earlier, similar fit, if there was one.

        Returns:
            Draws of every latent and deterministic site.
        """
        return infer(self._density(data), settings, start, functools.partial(at_probes, self, data))

    def condition(self, data: Data, theta: Values) -> Conditional:
        """Condition one output, or all of a joint model's. By default this maps `predict`.

        Args:
            data: The runs.
            theta: Each site's draws, on the first axis.

        Returns:
            What predicts, samples and leaves runs out at those draws.
        """
        return Pointwise(self.model, self.predict, data, theta)

    def check_points(self, data: Data, x: torch.Tensor) -> None:
        """Raise an `InputError` for points at which the model means nothing. Most take any.

        Args:
            data: The runs.
            x: The points, (n, inputs).
        """

    def extrapolation(self, data: Data, x: torch.Tensor, level: int) -> str | None:
        """Say whether a prediction would rest on the prior.

        Args:
            data: The runs.
            x, level: The points (n, inputs), and the index of their fidelity.

        Returns:
            The text of an `ExtrapolationWarning`, or None.
        """
        low, span = data.ranges[level]
        beyond = ((x - low) / span - 0.5).abs() - 0.5
        if not (beyond > _FAR).any():
            return None
        row, k = divmod(int(beyond.argmax()), len(low))
        name = data.inputs[k] if len(low) == len(data.inputs) else f"Input {k}"
        return (
            f"{name} is {x[row, k]:g} in row {row}, far outside the runs' range of {low[k]:g} to "
            f"{low[k] + span[k]:g}, so the prediction there rests on the prior. Check its units, "
            "or add runs nearby."
        )

    def _check(self, data: Data) -> None:
        """Refuse data that the model cannot take, and priors that it cannot use."""
        name, widths = type(self).__name__, [x.shape[1] for x in data.xs]
        if len(widths) > 1 and not self.capabilities.multi_fidelity:
            raise InputError(
                f"{name} takes one fidelity, but got {len(widths)}. Pass the costly runs alone, "
                "or use a multi-fidelity model such as AR1."
            )
        if len(set(widths)) > 1 and not self.capabilities.mixed_inputs:
            raise InputError(
                f"x has {widths} columns by fidelity, but {name} needs the same inputs in each. "
                "Give them the same columns, or use MFDGPEM(mappings=...)."
            )
        if len(data.y) > (most := self.capabilities.max_runs):
            raise InputError(
                f"{name} takes at most {most:,} runs, but got {len(data.y):,}. Pick a spread-out "
                "subset with pyromf.designs.nested_subset. Up to 200,000, GP and AR1 take them all."
            )
        if why := gradient_refusal(self, data):
            raise InputError(f"{why}, or leave out the gradients.")
        for part in by_output(self, data).values() or [data]:
            self._priors(part)

    def _refusal(self, data: Data) -> str | None:
        """Why it cannot take slopes of these runs, and what could, with no full stop."""
        why = f"{type(self).__name__} cannot use gradients. Use GP, AR1 or pyromf.fit"
        return None if self.capabilities.gradients else why

    def _doubts(self, fit: fitted.Fitted) -> list[str]:
        """In words, where the runs contradict each other, or what the model was told of them."""
        return list(fit.runs.screened()[1])

    def _check_tracked(self, data: Data) -> None:
        """Refuse the values of an outer program whose gradients `model` would cut."""

    @memoised
    def _priors(self, data: Data) -> list[Prior]:
        output = data.outputs[0] if len(data.outputs) == 1 else None
        return resolve(self.declare(data), self.priors, output, data.siblings)

    def _density(self, data: Data) -> Density:
        """What is fitted."""
        return self._whole_density(data)

    def _whole_density(self, data: Data) -> Density:
        """With every site of `model`, even one that a fit leaves at its prior."""
        return Density(functools.partial(self.model, data), self.capabilities.broadcasts)

    def _conflicts(self, data: Data, draws: Values) -> list[str]:
        """In words, the priors of one output that its runs contradict."""
        return conflicts(self._whole_density(data), draws, self.declare(data), self.priors)

    def __repr__(self) -> str:
        values = {each: getattr(self, each.name) for each in dataclasses.fields(self)}
        changed = [
            f"{each.name}={value!r}"
            for each, value in values.items()
            if repr(value) not in (repr(each.default), "{}")
        ]
        return f"{type(self).__name__}({', '.join(changed)})"


def gradient_refusal(model: Model, data: Data) -> str | None:
    """If the runs have gradients that the model cannot use, why, with no full stop."""
    return model._refusal(data) if data.slopes else None


def _data(x: Any, y: Any = None, noise: Any = None, gradients: Any = None) -> Data:
    if isinstance(x, Data) and y is noise is gradients is None:
        return x
    if y is None or isinstance(x, Data):
        raise InputError("Pass x and y (and any noise or gradients), or one pyromf.Data alone.")
    return Data(x, y, noise=noise, gradients=gradients)
