"""The whole calibration in one call, and the checks of what it is given."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from pyromf.calibration.model import RESERVED, KennedyOHagan
from pyromf.calibration.posterior import Calibration, confounded, identifiability, misfit
from pyromf.core.arrays import check_paired, column_names, matrix, points
from pyromf.core.data import Data
from pyromf.core.errors import ExtrapolationWarning, InferenceWarning, InputError, unknown
from pyromf.core.handlers import isolated
from pyromf.gp.covariance import composite
from pyromf.gp.parameters import Parameter
from pyromf.gp.priors import resolve
from pyromf.models.ar1 import AR1
from pyromf.models.base import Model
from pyromf.models.evidence import evidence
from pyromf.posterior.posterior import Posterior

_PRIOR_DRAWS = 400  # which place a share of 5% to within about 1%
_KERNELS = "squared_exponential", "matern52"  # of the default emulator: a smooth code, or a rougher
_MOST_MEASURED = 1000  # of one output: each step of the sampler factorises a matrix over them
_MARGIN = 0.25  # of the runs' range: a plan of few runs leaves nearly this much free at its ends
_STRAY = 0.05  # of a prior's mass, which may lie beyond that with no warning
_LOST = 0.99  # with this much outside the runs' range, the prior must be in other units
_SHARED = 0.5  # of the runs' range: measured values further out cannot be the code's own error


def calibrate(
    runs: Data | Posterior,
    x: Any,
    y: Any,
    *,
    parameters: Mapping[str, Any],
    discrepancy: Any = True,
    noise: Any = None,
    model: Model | None = None,
    priors: Mapping[str, Any] | None = None,
    method: Any = "hmc",
    seed: int | None = None,
    **options: Any,
) -> Calibration:
    """Infer the parameters of a code from measurements (Kennedy and O'Hagan, 2001).

    Args:
        runs: The code's runs at one or more fidelities, whose named inputs include the parameters;
            or a `Posterior` of them, to use as the emulator.
        x: The other inputs at each measurement, in the runs' order or as a table. None if every
            input is a parameter.
        y: The measurements, (n,) or (n, outputs). A table may have only some of the outputs, and
            one that a measurement lacks is masked (`numpy.ma`).
        parameters: The prior of each, by name: a Pyro distribution, or a number to fix it.
        discrepancy: Whether reality may differ from the code by a Gaussian process in x; or that
            process's kernel, which is Matern 5/2 by default.
        noise: The std of the measurements, as for `Data`. By default it is learned.
        model: The emulator. By default, `AR1` with the kernel that has the higher evidence.
        priors: On "noise", "discrepancy.amplitude", "discrepancy.lengthscale" and "code_factor".
        method, seed, **options: As for `Model.fit`.

    Returns:
        A posterior with the parameters in `draws`. It predicts reality, and its `code` predicts
        the calibrated code. An `InferenceWarning` names each parameter that the measurements cannot
        tell from the discrepancy, and an `ExtrapolationWarning` what lies far outside the runs.

    Raises:
        InputError: If a parameter is not an input of the runs, a prior lies wholly outside them,
            or x and y do not match their other inputs and their outputs.
        FitError: If inference finds no usable posterior.

    Example:
        >>> import pyro.distributions as dist
        >>> import pyromf as mf
        >>> plan = mf.designs.latin_hypercube(12, [(0, 1), (1, 3)], seed=0)
        >>> runs = mf.Data(plan, plan[:, 0] * plan[:, 1], inputs=["stretch", "k"])
        >>> post = mf.calibrate(
        ...     runs, [0.2, 0.5, 0.9], [0.4, 1.0, 1.8], parameters={"k": dist.Uniform(1, 3)},
        ...     discrepancy=False, noise=0.01, method="svi", seed=0,
        ... )
        >>> round(float(post.draws["k"].mean()), 1)
        2.0
    """
    data = _runs(runs, model)
    draws = _prior_draws(data, parameters, priors)
    controls = [name for name in data.inputs if name not in parameters]
    measured, outputs = _measurements(data, controls, x, y, noise)
    kernel = _kernel(discrepancy)
    _warn(stray_priors(data, draws), ExtrapolationWarning)
    _warn(stray_measurements(data, measured, controls, outputs), ExtrapolationWarning)
    emulator = runs if isinstance(runs, Posterior) else _emulator(data, model, seed)
    program = KennedyOHagan(
        emulator=emulator.fitted,
        unknown=tuple(parameters),
        outputs=outputs,
        kernel=kernel,
        priors={**(priors or {}), **parameters},
    )
    fitted = program.fit(measured, method=method, seed=seed, **options).fitted
    _warn([*misfit(fitted), *confounded(identifiability(fitted, draws))], InferenceWarning)
    return Calibration(fitted, draws)


def _warn(messages: Iterable[str], category: type[Warning]) -> None:
    for message in list(messages):
        warnings.warn(message, category, stacklevel=3)


def _runs(runs: Any, model: Any) -> Data:
    if not isinstance(runs, Data | Posterior):
        raise InputError(
            f"runs is {type(runs).__name__}. Pass the code's runs with named inputs, as in "
            'pyromf.Data(x, y, inputs=["load", "k"]), or a fit of them.'
        )
    if not (model is None or (isinstance(model, Model) and isinstance(runs, Data))):
        raise InputError("model must be such as pyromf.AR1(), and left out if runs is a fit.")
    data = runs.data if isinstance(runs, Posterior) else runs.detached()
    if data.space is not None:  # a study's fit, whose columns may not be its inputs' own values
        point = data.space.decode(data.space.bounds[:, 1])
        for name, end in zip(data.inputs, data.space.encode([point])[0], strict=True):
            if point.get(name) != end:
                raise InputError(
                    f"The study's model sees {name} on a scale of its own. Give its runs as "
                    "pyromf.Data(x, y), with each input as the number that its prior is of."
                )
    return data


def _prior_draws(runs: Data, parameters: Any, priors: Any) -> dict[str, Tensor]:
    """Check the parameters' names and priors, and draw from those."""
    if not (isinstance(parameters, Mapping) and parameters and isinstance(priors, Mapping | None)):
        raise InputError(
            'parameters and priors are dicts by name, such as {"k": dist.Uniform(1, 3)}. Give at '
            "least one parameter."
        )
    for name, prior in parameters.items():
        if name not in runs.inputs:
            fix = "Name one of those" if runs.named else "Name them with Data(x, y, inputs=[...])"
            found = unknown("parameter", name, runs.inputs)
            raise InputError(f"{found} A parameter must be among the runs' inputs. {fix}.")
        if name in RESERVED or name.startswith(("_", "discrepancy.")) or "[" in name:
            raise InputError(f"A parameter cannot be named {name!r}. Rename it in the runs.")
        if isinstance(prior, list | tuple):
            raise InputError(
                f"The prior of {name} is {prior}. Give a distribution, such as dist.Uniform(1, 3)."
            )
        if prior is None or name in (priors or {}):
            raise InputError(f"Give the prior of {name} in parameters=, and only there.")
    real = torch.distributions.constraints.real
    resolved = resolve([Parameter(name, 0.0, support=real) for name in parameters], parameters)
    with isolated(0), poutine.block():
        return {
            prior.parameter.name: torch.stack([prior.sample() for _ in range(_PRIOR_DRAWS)])
            for prior in resolved
        }


def _measurements(
    runs: Data, controls: Sequence[str], x: Any, y: Any, noise: Any
) -> tuple[Data, list[int]]:
    """The measurements under the runs' names, and the index of each output that they have."""
    check_paired(x, y, "y")
    names = column_names(y)
    if names is None or (len(names) == len(runs.outputs) == 1):
        names = list(runs.outputs)
    if strange := [name for name in names if name not in runs.outputs]:
        raise unknown("measured output", strange[0], runs.outputs)
    values = matrix(y, "y")
    if values.shape[1] != len(names):
        raise InputError(
            f"y has {values.shape[1]} columns, but the runs have the outputs {names}. Give a "
            "column for each, or a table that names those that were measured."
        )
    if len(values) > _MOST_MEASURED:
        raise InputError(
            f"y has {len(values):,} measurements, and the limit is {_MOST_MEASURED:,}. Average "
            "those that are close together, and give noise= the std of each average."
        )
    if (x is None) != (not controls):
        fix = f"Give it the inputs {list(controls)}" if controls else "Pass None"
        raise InputError(f"x must have the runs' inputs that are not parameters. {fix}.")
    columns = [runs.inputs.index(name) for name in controls]
    bounds = torch.stack([runs.low, runs.low + runs.span], 1)[columns].numpy()
    if x is None:  # a model needs an input, so every measurement is at one made-up point
        at, controls, bounds = np.zeros((len(values), 1)), ["x"], np.array([[0.0, 1.0]])
    else:
        try:
            at = points(x, len(controls), controls)
        except InputError as error:
            raise InputError(f"{error} Its columns are the inputs {list(controls)}.") from None
    labels: dict[str, Any] = {"inputs": controls, "outputs": names, "bounds": bounds}
    measured = Data(at, np.ma.masked_invalid(values), noise=noise, **labels)
    return measured, [runs.outputs.index(name) for name in names]


def _kernel(discrepancy: Any) -> Any:
    if discrepancy is None or isinstance(discrepancy, bool | np.bool_):
        return "matern52" if discrepancy else None
    composite(discrepancy)  # a bad one is refused before the emulator is fitted
    return discrepancy


def _emulator(runs: Data, model: Model | None, seed: int | None) -> Posterior:
    if model is not None:
        return model.fit(runs, seed=seed)
    fits = [AR1(kernel=kernel).fit(runs, seed=seed) for kernel in _KERNELS]
    return max(fits, key=lambda each: evidence(each.fitted.inference))


def _beyond(values: Tensor, runs: Tensor) -> Tensor:
    """How far each value lies outside the runs, as a share of their range."""
    low, high = runs.aminmax()
    return (low - values).maximum(values - high) / (high - low).clamp(min=1e-300)


def _span(values: Tensor) -> str:
    return f"{values.min():.4g} to {values.max():.4g}"


def _column(runs: Data, name: str) -> Tensor:
    same = [x for x in runs.xs if x.shape[1] == len(runs.inputs)]
    return torch.cat(same)[:, runs.inputs.index(name)]


def stray_priors(runs: Data, draws: Mapping[str, Tensor]) -> Iterator[str]:
    """A warning for each prior that reaches far outside the runs, from its draws."""
    for name, values in draws.items():
        column = _column(runs, name)
        if column.min() == column.max() and values.min() < values.max():
            raise InputError(
                f"{name} is {column[0]:g} in every run, so they say nothing of its effect. Run the "
                "code at several of its values."
            )
        beyond = _beyond(values, column)
        where = f"the runs, which have {name} from {_span(column)}"
        if (beyond > 0).double().mean() >= _LOST and beyond.min() > _MARGIN:
            raise InputError(
                f"The prior of {name} lies wholly outside {where}. Check its units, or run the "
                "code where the prior is."
            )
        if (share := float((beyond > _MARGIN).double().mean())) > _STRAY:
            yield (
                f"{share:.0%} of the prior of {name} lies far outside {where}. The emulator only "
                "guesses there: narrow the prior, or add runs that cover it."
            )


def stray_measurements(
    runs: Data, measured: Data, controls: Sequence[str], outputs: Sequence[int]
) -> Iterator[str]:
    """A warning for each input or output that was measured far outside the runs."""
    for name, values in zip(controls, measured.x.mT, strict=False):
        column = _column(runs, name)
        if (beyond := _beyond(values, column)).max() > _MARGIN:
            row = int(beyond.argmax())
            yield (
                f"{name} is {values[row]:g} in measurement {row} (counted from 0), far outside the "
                f"runs' range of {_span(column)}. Check its units, or add runs there."
            )
    for k, values in zip(outputs, measured.y.reshape(len(measured.y), -1).mT, strict=True):
        column = runs.y.reshape(len(runs.y), -1)[:, k]
        column = column[~column.isnan()]
        if (beyond := _beyond(values, column).nan_to_num(0.0)).max() > _SHARED:
            row = int(beyond.argmax())
            yield (
                f"{runs.outputs[k]} is {values[row]:g} in measurement {row} (counted from 0), far "
                f"outside the runs' range of {_span(column)}. Check its units, or add runs over "
                "wider ranges of the parameters."
            )
