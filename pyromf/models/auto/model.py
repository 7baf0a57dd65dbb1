"""The model that chooses: fit those that suit the data, and blend them by their evidence."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch.distributions import Transform

from pyromf.core.data import Data
from pyromf.core.errors import InputError, unknown
from pyromf.core.handlers import Rename, Values, isolated
from pyromf.core.memo import memoised
from pyromf.core.monotone import checked_setting
from pyromf.gp import subsets
from pyromf.gp.parameters import Parameter
from pyromf.gp.priors import Prior
from pyromf.inference.guide_programs import refusing
from pyromf.inference.result import SLIGHT, Inference, PartStarts, WarmStart, scoped
from pyromf.inference.settings import Settings
from pyromf.models.ar1 import AR1
from pyromf.models.auto import logs
from pyromf.models.auto.blend import Blend, blended
from pyromf.models.auto.candidates import candidates
from pyromf.models.auto.weighing import FEW_RUNS, weighed
from pyromf.models.base import Model, per_output
from pyromf.models.gp import GP
from pyromf.models.kernel_model import JUDGED, TransformedModel
from pyromf.models.shallow.differentiable import Differentiable
from pyromf.models.shallow.model import Shallow
from pyromf.models.tracked import refuse_tracked
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.model import Capabilities, by_output, under
from pyromf.posterior.posterior import Posterior

_LEAST_FOR_LOGS = 8  # runs
_ONE_MODEL = "Use one model, such as GP or AR1."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Auto(TransformedModel):
    """A blend of the models that suit the data, weighted by the evidence for each.

    Some expect an exact, smooth code, and others a rough and noisy one. With several fidelities,
    they also link those in different ways. Draws are filed by model, as in "AR1.rho" and
    "AR1.weight".

    Args:
        priors: "noise" goes to each model that has that parameter, and "AR1.noise" to one.
        transform: As for any model, but "auto" by default.
        log_inputs: The inputs whose logs the models see: a list of names or indices, None, or
            "auto", which tries those that span a decade or more. A fit's `model` lists its choice.
        monotone: As for `GP`. With it, or with gradients, only models that have slopes are weighed.
        verbose: Whether `fit` prints what it chose and why.
    """

    verbose: bool = True
    transform: Any = "auto"
    log_inputs: Any = "auto"
    monotone: Any = None

    capabilities = Capabilities(
        broadcasts=True, max_runs=Shallow.capabilities.max_runs, gradients=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "monotone", checked_setting(self.monotone))
        if isinstance(given := self.log_inputs, list | tuple):
            object.__setattr__(self, "log_inputs", tuple(given))
        elif not (given is None or (isinstance(given, str) and given == "auto")):
            raise InputError(f'log_inputs is {given!r}. Give a list of inputs, None or "auto".')

    def prepare_for(self, data: Data) -> Model:
        """With the inputs whose logs the evidence asks for, if they are for it to choose."""
        super().prepare_for(data)
        in_x = any("length" in str(key) or "shift" in str(key) for key in self.priors)
        free = self.log_inputs == "auto" and not (in_x or data.latent or data.slopes)
        if not (free and len(data.y) >= _LEAST_FOR_LOGS and (offered := logs.spanning(data))):
            return self
        latent = self.observation_for(data).latent(data).replace(student=False)
        parts = [
            subsets.some(each, JUDGED) for each in by_output(self, latent).values() or [latent]
        ]
        with isolated(0):
            names = [data.inputs[k] for k in logs.chosen(self._judge(data), parts, offered)]
        return dataclasses.replace(self, log_inputs=names) if names else self

    def _logged(self, data: Data) -> list[int]:
        """The columns whose logs the models see. Until "auto" has chosen, there are none."""
        return logs.columns_of(self.log_inputs, data) if isinstance(self.log_inputs, tuple) else []

    def _seen(self, data: Data) -> Data:
        return self._with_logs(data) if self._logged(data) else data

    @memoised
    def _with_logs(self, data: Data) -> Data:
        return logs.with_logs(data, self._logged(data))

    def declare(self, data: Data) -> Sequence[Parameter]:
        suited, seen = self._suited(data).items(), self._seen(data)
        return [each for name, model in suited for each in under(name, model.declare(seen))]

    @per_output
    def model(self, data: Data) -> None:
        """Each model's Pyro program, side by side. They share nothing, and are weighted after."""
        for name, model in self._suited(data).items():
            with Rename(f"{name}.".__add__):
                model.model(self._seen(data))

    @per_output
    def guide(self, data: Data) -> None:
        """Each model's Pyro guide, side by side."""
        for name, model in self._suited(data).items():
            with Rename(f"{name}.".__add__):
                model.guide(self._seen(data))

    def fit(self, x: Any, y: Any = None, **options: Any) -> Posterior:
        """Fit and weigh the models. It prints the weights, unless `verbose` is false.

        Args:
            x, y, **options: As for `Model.fit`. A guide must be a name or a class.

        Returns:
            The blend, as one posterior.
        """
        if isinstance(options.get("guide"), torch.nn.Module):
            raise InputError(
                "Auto fits and weighs each model by itself, so one guide cannot serve them all. "
                "Pass the guide's class, such as guide=AutoNormal."
            )
        posterior = super().fit(x, y, **options)
        if self.verbose:
            draws, parts = posterior.fitted.inference.draws, by_output(self, posterior.data)
            for output, transform in posterior.transforms.items():
                own = scoped(draws, output) if parts else draws
                said = _explained(
                    parts.get(output, posterior.data), own, transform, posterior.model.log_inputs
                )
                print(f"For {output}: {said}" if parts else said)
        return posterior

    @memoised
    def _suited(self, data: Data) -> dict[str, Model]:
        """The models to fit, each with its share of the priors."""
        suited: dict[str, Model] = {}
        valid, sloped = [], data.slopes or self._by_output("monotone", data)[0]
        for name, (model, _, _, runs, _, most_inputs, *_) in candidates(data).items():
            declared = [parameter.name for parameter in model.declare(data)]
            valid += [*declared, *(f"{name}.{each}" for each in declared)]
            keys = sorted(self.priors, key=lambda key: str(key).startswith(f"{name}."))
            own = {str(key).removeprefix(f"{name}."): self.priors[key] for key in keys}
            own = {key: prior for key, prior in own.items() if _name(key) in declared}
            able = not (sloped and suited and model._refusal(data))  # the first gives the error
            if able and len(data.y) in runs and len(data.inputs) <= most_inputs:
                suited[name] = dataclasses.replace(self._told(model), priors=own)
        for key in self.priors:
            if _name(key) not in valid:
                raise unknown("prior name", _name(key), dict.fromkeys(valid))
        return suited

    def _told(self, model: Model) -> Model:
        if self.monotone and isinstance(model, Differentiable):
            return dataclasses.replace(model, monotone=self.monotone)
        return model

    def _refusal(self, data: Data) -> str | None:
        return self._judge(data)._refusal(data)

    def _doubts(self, fit: Fitted) -> list[str]:
        return self._told(self._judge(fit.data))._doubts(fit)

    def _judge(self, data: Data) -> TransformedModel:
        return GP() if len(data.xs) == 1 else AR1()

    def _choose(self, data: Data) -> Transform | None:
        return super()._choose(self._seen(data))

    def _priors(self, data: Data) -> list[Prior]:
        seen = self._seen(data)
        return [each for model in self._suited(data).values() for each in model._priors(seen)]

    def _check_tracked(self, data: Data) -> None:
        refuse_tracked(self, data, "members are weighted after their fits", "Use one, such as GP")

    def _check(self, data: Data) -> None:
        super()._check(data)
        for part in by_output(self, data).values() or [data]:
            for model in self._suited(part).values():
                model._check(self._seen(part))

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        logged = self._logged(data)
        start = start if isinstance(start, _Starts) and start.logged == logged else None
        models = self._suited(data)
        members = weighed(models, self._seen(data), settings, start)
        # With more than a few runs, a shallow model's draws predict much alike.
        shallow = all(isinstance(models[k], Shallow) for k, each in members.items() if each.weight)
        fit = blended(members, list(candidates(data)), shallow and len(data.y) > FEW_RUNS)
        assert isinstance(fit.warm_start, PartStarts)
        guide = refusing(f"Auto is a blend, which has no one guide. {_ONE_MODEL}")
        return dataclasses.replace(
            fit, warm_start=_Starts(fit.warm_start.parts, logged), guide=guide
        )

    def from_draws(self, data: Data, draws: Any, *, scope: str | None = None) -> Posterior:
        """Refuse: the weights of a blend follow from fits, and are in no draws.

        Args:
            data, draws, scope: As for `Model.from_draws`.

        Returns:
            Nothing.

        Raises:
            InputError: Always.
        """
        raise InputError(f"Auto weighs its models by fits, so it takes no draws. {_ONE_MODEL}")

    def _conflicts(self, data: Data, draws: Values) -> list[str]:
        return [
            f"{name}: {said}"
            for name, model in self._suited(data).items()
            if draws.get(f"{name}.weight", [0])[0] >= SLIGHT
            for said in model._conflicts(self._seen(data), scoped(draws, name))
        ]

    def condition(self, data: Data, theta: Values) -> Conditional:
        table = list(candidates(data).items())
        choice = theta.get("_choice")
        if choice is None:  # draws from the prior: take the models in turn
            present = [i for i, (name, _) in enumerate(table) if scoped(theta, name)]
            choice = torch.tensor(present)[torch.arange(len(theta["GP.noise"])) % len(present)]
        parts, draws = [], []
        for number in choice.unique().long().tolist():
            name, (model, *_) = table[number]
            draws.append((choice == number).nonzero()[:, 0])
            own = {site: each[draws[-1]] for site, each in scoped(theta, name).items()}
            parts.append(self._told(model).condition(self._seen(data), own))
        columns = self._logged(data)
        return Blend(
            parts, draws, partial(logs.logged, columns=columns, low=data.low) if columns else None
        )


@dataclass(frozen=True)
class _Starts(PartStarts):
    """The models' warm starts, which hold only for the same `logged` columns."""

    logged: list[int]


def fit(
    x: Any,
    y: Any = None,
    *,
    priors: Any = None,
    transform: Any = "auto",
    likelihood: str = "normal",
    output_bounds: Any = None,
    log_inputs: Any = "auto",
    monotone: Any = None,
    verbose: bool = True,
    **options: Any,
) -> Posterior:
    """Fit `Auto`, which chooses the model.

    Args:
        x, y, **options: As for `Model.fit`.
        priors, transform, likelihood, output_bounds, monotone, log_inputs, verbose: As for `Auto`.

    Returns:
        The posterior.

    Raises:
        InputError: If the data, a prior or an option is bad.
        FitError: If no model could be fitted.

    Example:
        >>> import pyromf as mf
        >>> post = mf.fit([0.0, 0.3, 0.6, 1.0], [0.0, 0.9, 1.8, 3.0], verbose=False, seed=0)
        >>> post.predict([0.5]).mean.round(1)
        array([1.5])
    """
    model = Auto(
        priors=priors,
        transform=transform,
        likelihood=likelihood,
        output_bounds=output_bounds,
        log_inputs=log_inputs,
        monotone=monotone,
        verbose=verbose,
    )
    return model.fit(x, y, **options)


def _name(key: Any) -> str:
    return str(key).partition("[")[0].strip()


def _explained(data: Data, draws: Values, transform: Any, log_inputs: Any) -> str:
    """What was chosen, and why."""
    rows = [
        (name, float(draws[f"{name}.weight"][0]), float(draws[f"{name}.held_out"][0]), each.meaning)
        for name, each in candidates(data).items()
        if f"{name}.weight" in draws
    ]
    best = max(rows, key=lambda row: row[1])
    runs = f"{data.sizes[-1]} {'costly ' * (len(data.sizes) > 1)}run{'s' * (data.sizes[-1] > 1)}"
    share = "" if best[1] >= 0.95 else "mostly " if best[1] > 0.5 else "a blend, led by "
    cheap = " and the cheap ones" * (len(data.sizes) > 1)
    logged = log_inputs if isinstance(log_inputs, tuple) else ()
    lines = [
        f"Auto chose {share}{best[0]}: {best[3]}.",
        *([f"It models {transform!r}. Predictions are in the units of y."] if transform else []),
        *([f"It sees the log of {', '.join(map(str, logged))}."] if logged else []),
        f"Weights follow the log evidence from the {runs}{cheap},",
        "shown against the best, and a prior that favours the simple.",
        "  model   weight  evidence  assumes",
        *("  {:7} {:6.2f} {:9.1f}  {}".format(*row) for row in rows),
    ]
    return "\n".join(lines)
