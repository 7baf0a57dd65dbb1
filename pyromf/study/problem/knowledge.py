"""What an engineer knows of the outputs. A problem stores it, and gives it to its model."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyromf.core import monotone
from pyromf.core.bounds import beyond, checked_bounds, listed
from pyromf.core.errors import InferenceWarning, InputError, located, unknown
from pyromf.core.space import Space
from pyromf.study.trial import Trial

Knowledge = dict[str, dict[str, Any]]
"""By the name of a model's setting, and then by output: values that JSON keeps as they are."""


def _bounds(given: Any) -> list[float | None] | None:
    ends = checked_bounds(given)
    return None if ends is None else list(ends)


def _transform(given: Any) -> str | None:
    if not isinstance(given, str | None):
        raise InputError(
            "A problem is stored, so it takes a transform's name. Give any other transform to the "
            "study's model, as in Study(problem, model=GP(transform=...))."
        )
    if given not in ("log", "auto", "none", None):
        raise unknown("transform", given, ["log", "auto", "none"])
    return None if given == "none" else given


def _monotone(given: Any) -> dict[Any, str] | None:
    found = monotone.checked(given)
    if not all(isinstance(name, str) for name in found or ()):
        raise InputError("A problem's inputs may change, so give them by name.")
    return found


SETTINGS: dict[str, Callable[[Any], Any]] = {
    "output_bounds": _bounds,
    "transform": _transform,
    "monotone": _monotone,
}
"""What checks one output's value of each. The names are those of `Problem` and study files too."""


def by_output(outputs: Sequence[str], space: Space, **given: Any) -> Knowledge:
    """From each setting's dict by output, or its one value for them all."""
    found: Knowledge = {}
    for setting, values in given.items():
        if values is None:
            continue
        each = values if monotone.is_by_output(setting, values) else dict.fromkeys(outputs, values)
        if strangers := [name for name in each if name not in outputs]:
            raise unknown(f"output in {setting},", strangers[0], outputs)
        for name in filter(each.__contains__, outputs):
            with located(f"{setting} of {name}"):
                found.setdefault(setting, {})[name] = SETTINGS[setting](each[name])
                if setting == "monotone":
                    monotone.directions(found[setting][name] or {}, space.columns, space)
    return found


def check_trials(knowledge: Knowledge, trials: Sequence[Trial]) -> None:
    """Name the trials that contradict what is known. No model can be fitted to those."""

    def refuse(name: str, wrong: Callable[[float], bool], fault: str, fix: str) -> None:
        done = [t for t in trials if t.state == "complete" and name in t.outputs]
        runs = [f"{t.outputs[name]:.12g} in trial {t.id}" for t in done if wrong(t.outputs[name])]
        if runs:
            raise InputError(
                f"{name} {fault}: it is {listed(runs)}. Correct or discard those trials, or revise "
                f"the problem to {fix}. Every run is stored."
            )

    for name, ends in knowledge.get("output_bounds", {}).items():
        if ends:
            fault = f"lies outside its output_bounds {tuple(ends)}"
            refuse(name, partial(beyond, ends), fault, "wider bounds")
    for name, transform in knowledge.get("transform", {}).items():
        if transform == "log":
            refuse(name, lambda y: y <= 0, "must be above 0, for its log", 'the transform "auto"')


def warn_of_order(knowledge: Knowledge, space: Space, trials: Sequence[Trial]) -> None:
    """Name the two target trials that most contradict each monotone output. Noise may do that."""
    for name, given in knowledge.get("monotone", {}).items():
        runs = [t for t in trials if t.state == "complete" and name in t.outputs]
        y, noise = np.reshape([[t.outputs[name], t.noise.get(name, 0.0)] for t in runs], (-1, 2)).T
        signs = monotone.directions(given or {}, space.columns, space)
        for first, second in monotone.out_of_order(
            space.encode([t.x for t in runs]), y, noise, signs
        )[:1]:
            warnings.warn(
                f"Runs contradict that {name} is monotone: {y[second]:.6g} in trial "
                f"{runs[second].id} is below {y[first]:.6g} in trial {runs[first].id}. The model "
                "takes that for noise. Check the directions and those trials, or give their noise.",
                InferenceWarning,
                stacklevel=1,
            )
