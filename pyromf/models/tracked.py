"""Values that autograd tracks, where a model cannot pass their gradients on."""

import copy
from collections.abc import Mapping
from typing import Any, Protocol, TypeVar

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.handlers import in_outer_program
from pyromf.core.tracked import detached, is_tracked
from pyromf.gp.priors import Prior
from pyromf.posterior.model import Fittable, by_output


class WithPriors(Fittable, Protocol):
    """A model that takes `priors=`, and resolves them for one output's runs."""

    @property
    def priors(self) -> Mapping[str, Any]: ...

    def _priors(self, data: Data) -> list[Prior]: ...


M = TypeVar("M", bound=WithPriors)


def constant(model: M, data: Data) -> tuple[M, Data]:
    """The model and the data with no gradients, which a fit cannot pass on."""
    if not (data.tracked or is_tracked(model.priors)):
        return model, data
    refuse_tracked(model, data, "fit is not differentiable", "Call model.model(data) instead")
    other = copy.copy(model)
    object.__setattr__(other, "priors", detached(model.priors))
    return other, data.detached()


def refuse_tracked(
    model: WithPriors, data: Data, why: str, fix: str, names: tuple[str, ...] = ("",)
) -> None:
    """In an outer program, refuse tracked runs, and tracked priors whose names start so."""
    if not in_outer_program():
        return
    found = ["the Data"] * data.tracked
    for part in [] if found else by_output(model, data).values() or [data]:
        priors = (each for each in model._priors(part) if each.tracked)
        found += [repr(p.parameter.name) for p in priors if p.parameter.name.startswith(names)]
    if found:
        raise InputError(
            f"The gradient in {found[0]} would be cut: {type(model).__name__}'s {why}. {fix}, "
            "or detach that value if it is a constant."
        )
