"""Outputs that a solver gives beyond those of its problem."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from pyromf.core import limits
from pyromf.core.errors import InputError, unknown
from pyromf.core.tables.companions import Companion
from pyromf.core.variables import is_number
from pyromf.study.companions import GRADIENTS
from pyromf.study.problem.problem import RESERVED, Problem
from pyromf.study.trial import Trial

_MOST = 50  # of one run: a solver that prints a whole field would swamp every table
_COLUMNS = *RESERVED, "cost", "seconds", "note", "candidate", "call"  # of a study's own tables


def given(problem: Problem, result: Any) -> dict[str, float]:
    """A result's other finite numbers, but for its inputs, standard errors and derivatives."""
    taken = {*problem.inputs, *problem.outputs, *_COLUMNS, GRADIENTS}
    found: dict[str, float] = {}
    for name in result.keys() if hasattr(result, "keys") else ():
        if isinstance(name, str) and name not in taken and not Companion.parse(name):
            value = result[name].item() if getattr(result[name], "ndim", 1) == 0 else result[name]
            if is_number(value) and abs(value) < limits.OUTPUT and len(found) < _MOST:
                found[name] = float(value)
    return found


def with_extras(trial: Trial, extras: Mapping[str, float]) -> Trial:
    """A trial with these in place of its own. One that is among its outputs is no extra."""
    kept = {name: value for name, value in extras.items() if name not in trial.outputs}
    details = {key: each for key, each in trial.details.items() if key != "extras"}
    return replace(trial, details=details | ({"extras": kept} if kept else {}))


def promoted(problem: Problem, trial: Trial) -> Trial:
    """A trial with those of its extras that the problem now names as outputs."""
    named = {k: trial.extras[k] for k in problem.gives(trial.fidelity) if k in trial.extras}
    if problem.sampling or not (named and trial.outputs):  # one call's value is no risk
        return trial
    return with_extras(replace(trial, outputs=trial.outputs | named), trial.extras)


def names(problem: Problem, trials: Sequence[Trial]) -> list[str]:
    """The problem's outputs, and then any others that the trials have."""
    others = (name for trial in trials for name in (*trial.outputs, *trial.extras))
    return list(dict.fromkeys([*problem.outputs, *others]))


def checked(problem: Problem, trials: Sequence[Trial], outputs: Any) -> list[str]:
    """The names of some outputs, of the problem or of the trials."""
    wanted, known = [outputs] if isinstance(outputs, str) else outputs, names(problem, trials)
    if not (isinstance(wanted, list | tuple) and wanted):
        raise InputError(f"outputs is {outputs!r}. Give a list of some of {known}.")
    for name in wanted:
        if name not in known:
            raise unknown("output", name, known)
    return list(dict.fromkeys(wanted))
