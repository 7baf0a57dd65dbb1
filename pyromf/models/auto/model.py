"""The model that chooses: fit those that suit the data, and blend them by their evidence."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import FitError, InputError, unknown
from pyromf.core.handlers import Rename, Values
from pyromf.core.memo import memoised
from pyromf.gp.held_out import HeldOut
from pyromf.gp.priors import Parameter, Prior
from pyromf.inference.guide_programs import refusing
from pyromf.inference.result import SLIGHT, Inference, WarmStart, checks_of, merge, scoped, start_of
from pyromf.inference.settings import SVI, Settings
from pyromf.models.auto.candidates import candidates
from pyromf.models.base import Model, per_output
from pyromf.models.kernel_model import TransformedModel, evidence
from pyromf.models.shallow.model import Shallow
from pyromf.models.tracked import refuse_tracked
from pyromf.posterior.conditional import Conditional
from pyromf.posterior.mixture import Mixture
from pyromf.posterior.model import Capabilities, by_output, under
from pyromf.posterior.posterior import Posterior

_TRUST = 0.5  # the power on each model's density: from a few runs, it is a noisy guide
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
        verbose: Whether `fit` prints what it chose and why.
    """

    verbose: bool = True
    transform: Any = "auto"

    capabilities = Capabilities(broadcasts=True, max_runs=Shallow.capabilities.max_runs)

    def declare(self, data: Data) -> Sequence[Parameter]:
        suited = self._suited(data).items()
        return [each for name, model in suited for each in under(name, model.declare(data))]

    @per_output
    def model(self, data: Data) -> None:
        """Each model's Pyro program, side by side. They share nothing, and are weighted after."""
        for name, model in self._suited(data).items():
            with Rename(f"{name}.".__add__):
                model.model(data)

    @per_output
    def guide(self, data: Data) -> None:
        """Each model's Pyro guide, side by side."""
        for name, model in self._suited(data).items():
            with Rename(f"{name}.".__add__):
                model.guide(data)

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
                said = _explained(parts.get(output, posterior.data), own, transform)
                print(f"For {output}: {said}" if parts else said)
        return posterior

    @memoised
    def _suited(self, data: Data) -> dict[str, Model]:
        """The models to fit, each with its share of the priors."""
        suited, valid = {}, []
        for name, (model, _, _, runs, _, most_inputs) in candidates(data).items():
            declared = [parameter.name for parameter in model.declare(data)]
            valid += [*declared, *(f"{name}.{each}" for each in declared)]
            keys = sorted(self.priors, key=lambda key: str(key).startswith(f"{name}."))
            own = {str(key).removeprefix(f"{name}."): self.priors[key] for key in keys}
            own = {key: prior for key, prior in own.items() if _name(key) in declared}
            if len(data.y) in runs and len(data.inputs) <= most_inputs:
                suited[name] = dataclasses.replace(model, priors=own)
        for key in self.priors:
            if _name(key) not in valid:
                raise unknown("prior name", _name(key), dict.fromkeys(valid))
        return suited

    def _judge(self, data: Data) -> Model:
        return candidates(data)["GP" if len(data.xs) == 1 else "AR1"].model

    def _priors(self, data: Data) -> list[Prior]:
        return [each for model in self._suited(data).values() for each in model._priors(data)]

    def _check_tracked(self, data: Data) -> None:
        refuse_tracked(self, data, "members are weighted after their fits", "Use one, such as GP")

    def _check(self, data: Data) -> None:
        super()._check(data)
        for part in by_output(self, data).values() or [data]:
            for model in self._suited(part).values():
                model._check(part)

    def infer(self, data: Data, settings: Settings, start: WarmStart | None) -> Inference:
        fits: dict[str, Inference] = {}
        evidences: list[float] = []
        table = candidates(data)
        for name, model in self._suited(data).items():
            leader = max(zip(evidences, fits, strict=True), default=(0, None))[1]
            if table[name].after and leader not in table[name].after:
                continue
            try:
                fit = model.infer(data, settings, start_of(start, name))
                evidences.append(_evidence(name, model, data, fit, settings))
                fits[name] = fit
            except FitError as error:
                failure = error
        if not fits:
            raise failure
        scores = torch.tensor(evidences) - max(evidences)
        priors = torch.tensor([table[name].prior for name in fits])
        weights = (_TRUST * scores + priors.log()).softmax(0)
        checks = checks_of(dict(fits), dict(zip(fits, weights.tolist(), strict=True)))
        choice = allot(weights, max(fit.count for fit in fits.values()))
        for index, (name, fit) in enumerate(fits.items()):
            draws = fit.draws
            if not fit.stats and fit.count == len(choice):  # its first draws are the best spread
                draws = fit.take((choice != index).argsort(stable=True).argsort())
            figures = {"weight": weights[index], "held_out": scores[index]}
            draws = draws | {key: value.expand(fit.count) for key, value in figures.items()}
            fits[name] = dataclasses.replace(fit, draws=draws, weigh=None)
        merged = merge(fits)
        numbers = torch.tensor([list(table).index(name) for name in fits])
        draws = merged.draws | {"_choice": numbers[choice].double()}
        guide = refusing(f"Auto is a blend, which has no one guide. {_ONE_MODEL}")
        return dataclasses.replace(merged, draws=draws, checks=checks, guide=guide)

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
            for said in model._conflicts(data, scoped(draws, name))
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
            parts.append(model.condition(data, own))
        return Blend(parts, draws)


def fit(
    x: Any,
    y: Any = None,
    *,
    priors: Any = None,
    transform: Any = "auto",
    likelihood: str = "normal",
    output_bounds: Any = None,
    verbose: bool = True,
    **options: Any,
) -> Posterior:
    """Fit `Auto`, which chooses the model.

    Args:
        x, y, **options: As for `Model.fit`.
        priors, transform, likelihood, output_bounds, verbose: As for `Auto`.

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
        verbose=verbose,
    )
    return model.fit(x, y, **options)


def _name(key: Any) -> str:
    return str(key).partition("[")[0].strip()


def _evidence(name: str, model: Model, data: Data, fit: Inference, settings: Settings) -> float:
    """The ELBO, a lower bound on the log density of the top two fidelities' runs.

    Only SVI gives one. Of more fidelities, the many runs lower down would drown out the target's.
    """
    deeper = len(data.xs) > 2
    if deeper:
        noise = [None if each.isnan().any() else each for each in data.noises[-2:]]
        top = Data(data.xs[-2:], data.ys[-2:], noise=noise).replace(student=data.student)
        model, data = candidates(data)[name].model, top
    if deeper or not isinstance(settings, SVI) or settings.guide is not None:
        fit = model.infer(data, SVI(), None)
    if fit.elbo is None:  # every parameter is fixed
        return float(model._density(data).trace.log_prob_sum())
    return evidence(fit)


def _explained(data: Data, draws: Values, transform: Any) -> str:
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
    lines = [
        f"Auto chose {share}{best[0]}: {best[3]}.",
        *([f"It models {transform!r}. Predictions are in the units of y."] if transform else []),
        f"Weights follow the log evidence from the {runs}{cheap},",
        "shown against the best, and a prior that favours the simple.",
        "  model   weight  evidence  assumes",
        *("  {:7} {:6.2f} {:9.1f}  {}".format(*row) for row in rows),
    ]
    return "\n".join(lines)


def allot(weights: Tensor, count: int) -> Tensor:
    """A model for each of `count` draws, such that the first few already follow the weights."""
    owed, choices = torch.zeros_like(weights), []
    for _ in range(count):
        owed += weights
        choices.append(int(owed.argmax()))
        owed[choices[-1]] -= 1
    return torch.tensor(choices)


class Blend:
    """The `Conditional` of draws from several models. `draws[i]` lists those of `parts[i]`."""

    def __init__(self, parts: Sequence[Conditional], draws: Sequence[Tensor]) -> None:
        self.parts, self.order = parts, torch.cat(list(draws)).argsort()

    def _joined(self, results: Iterable[Iterable[Tensor]]) -> list[Tensor]:
        return [torch.cat(each)[self.order] for each in zip(*results, strict=True)]

    def mixture(self, x: Tensor, levels: Sequence[int]) -> Mixture:
        mixtures = [part.mixture(x, levels) for part in self.parts]
        return Mixture(*self._joined((m.means, m.covariances, m.noises) for m in mixtures))

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        samples = [part.sample(x, level, count, generator) for part in self.parts]
        return torch.cat(samples, 1)[:, self.order]

    def held_out(self) -> HeldOut:
        return HeldOut(*self._joined(part.held_out() for part in self.parts))
