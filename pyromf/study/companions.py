"""The standard errors and the gradients that come with a result, checked against its problem."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pyromf.core import gradients as slopes
from pyromf.core import limits
from pyromf.core.arrays import numbers
from pyromf.core.errors import InputError, unknown
from pyromf.core.tables import companions
from pyromf.core.tables.companions import Companion, Companions
from pyromf.study.problem.problem import Problem
from pyromf.study.trial import Trial

GRADIENTS = "gradients"
"""The key under which a result may hold all of its gradients, in any form that `tell` takes."""


def given(
    problem: Problem, result: Any, noise: Any = None, gradients: Any = None, strict: bool = False
) -> Companions:
    """Those that a result names, and over them `noise` and `gradients`. NaN stands for none.

    A bad gradient is left out with a warning, unless `strict`: the run's values are worth keeping.
    """
    keys = list(result.keys()) if hasattr(result, "keys") else []
    named, strange = companions.among(keys, problem.outputs, list(problem.inputs))
    offered = [(each, result[key]) for key, each in named.items()]
    offered += [(each, 0.0) for each in map(Companion.parse, strange) if each]
    found, faults = _errors(problem, dict(offered), noise), []
    own = GRADIENTS in keys and GRADIENTS not in (*problem.inputs, *problem.outputs)
    for whole in (result[GRADIENTS] if own else None, gradients):
        try:
            offered += [] if whole is None else _entries(problem, whole)
        except InputError as error:
            faults.append(str(error))
    for each, value in offered:
        try:
            found |= {} if each.input is None else {each: _slope(problem, each, value)}
        except InputError as error:
            faults.append(str(error))
    if faults and strict:
        raise InputError(faults[0])
    for fault in dict.fromkeys(faults):
        warnings.warn(f"A gradient is left out, and the values are kept. {fault}", stacklevel=5)
    return found


def _errors(problem: Problem, named: Mapping[Companion, Any], noise: Any) -> Companions:
    if noise is not None and not hasattr(noise, "keys"):
        if len(outputs := problem.outputs) > 1:
            raise InputError(f"noise must be a dict by output, such as {{{outputs[0]!r}: 0.01}}.")
        noise = {outputs[0]: noise}
    own, found = {each.output: v for each, v in named.items() if each.input is None}, {}
    for name, value in (own | dict({} if noise is None else noise)).items():
        if name not in problem.outputs:
            raise unknown("output in noise,", name, problem.outputs)
        std = numbers(value, f"The noise of {name!r}")
        if std.size != 1 or std < 0 or std > limits.OUTPUT:
            raise InputError(f"The noise of {name!r} is {value!r}. Give one number of at least 0.")
        found[Companion(name)] = std.item()
    return found


def _entries(problem: Problem, whole: Any) -> Iterator[tuple[Companion, Any]]:
    """From a dict by output, or one output's own: a dict by input, or slopes in their order."""
    outputs, inputs = problem.outputs, list(problem.inputs)
    if not hasattr(whole, "keys"):
        rows = numbers(whole, "The gradient")
        if rows.squeeze().shape != tuple(n for n in (len(outputs), len(inputs)) if n != 1):
            raise InputError(
                f"It has the shape {rows.shape}. Give a slope along each of the {len(inputs)} "
                f"inputs{f', in a row for each of {outputs}' * (len(outputs) > 1)}."
            )
        whole = dict(zip(outputs, rows.reshape(len(outputs), -1), strict=True))
    elif len(outputs) == 1 and outputs[0] not in whole and any(k in whole for k in inputs):
        whole = {outputs[0]: whole}
    for output, own in dict(whole).items():
        if own is not None and not hasattr(own, "keys"):
            if (row := numbers(own, f"The gradient of {output!r}").ravel()).size != len(inputs):
                raise InputError(
                    f"That of {output!r} has {row.size} slopes. Give one for each of {inputs}."
                )
            own = dict(zip(inputs, row, strict=True))
        for name, value in dict({} if own is None else own).items():
            yield Companion(output, str(name)), value


def _slope(problem: Problem, of: Companion, value: Any) -> float:
    if of.output not in problem.outputs:
        raise unknown(f"output in {of},", of.output, problem.outputs)
    if of.input not in problem.inputs:
        raise unknown(f"input in {of},", of.input, problem.inputs)
    if (slope := numbers(value, str(of))).size != 1 or abs(slope.item()) > limits.OUTPUT:
        raise InputError(f"{of} is {value!r}. Give one finite number, or NaN if it is not known.")
    if not (math.isnan(slope.item()) or slopes.has_slope(problem.space, of.input)):
        raise slopes.no_slope(of.input)
    if problem.sampling:
        raise InputError("With uncertain parameters an output is a risk, which takes no gradient.")
    return slope.item()


def of(trial: Trial) -> Companions:
    return companions.stored(trial.details)


def attached(trial: Trial, values: Companions) -> Trial:
    """A trial with these in place of its own, for the outputs and inputs that it has."""
    kept = {
        each: value
        for each, value in values.items()
        if each.output in trial.outputs and each.input in (None, *trial.x) and not math.isnan(value)
    }
    details = {key: each for key, each in trial.details.items() if key not in companions.DETAILS}
    return replace(trial, details=details | companions.as_details(kept))
