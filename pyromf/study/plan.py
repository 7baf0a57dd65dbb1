"""How one problem is searched: its goal, model and strategy. Each is imported when first used."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from pyromf.core.errors import InputError
from pyromf.core.space import Point
from pyromf.search.goal import Goal
from pyromf.search.strategy import Strategy
from pyromf.study.problem.problem import Problem
from pyromf.study.training import history_of

if TYPE_CHECKING:
    from pyromf.models.base import Model
    from pyromf.search.surrogate.limit import SizedSurrogate


@dataclass(frozen=True)
class Choices:
    """How runs are to be chosen, as the user gave it to `Study`. None stands for the default."""

    model: "Model | None"
    acquisition: Any
    fidelity_rule: Any
    strategy: Strategy | None
    method: Any = None
    priors: Mapping[str, Any] | None = None


class Plan:
    """What the user chose is checked at once."""

    def __init__(self, problem: Problem, choices: Choices, reference: Any, check: bool) -> None:
        self.problem, self._choices, self._reference = problem, choices, reference
        self.design: list[list[Point]] | None = None
        if check:
            _ = self.goal
            if any(each is not None for each in vars(choices).values()):
                _ = self.model, self.strategy

    @cached_property
    def goal(self) -> Goal:
        return self.problem.goal.with_reference(self._reference, list(self.problem.objectives))

    @cached_property
    def model(self) -> "Model":
        """The user's model, or the default; checked against the problem."""
        from pyromf.models.base import Model
        from pyromf.search.surrogate.limit import model_for
        from pyromf.search.surrogate.surrogate import default_model
        from pyromf.search.surrogate.training import check_model

        given, resolution = self._choices.model, self.problem.resolution
        given = model_for(resolution.name, given) if resolution else given
        model = default_model(len(self.problem.fidelities)) if given is None else given
        if self._choices.priors is not None and isinstance(model, Model):
            added = replace(model, priors=self._choices.priors).priors  # checked to be a dict
            model = replace(model, priors={**model.priors, **added})
        model = self._informed(model) if isinstance(model, Model) else model
        check_model(model, history_of(self.problem, self.goal, []))
        return model

    def _informed(self, model: "Model") -> "Model":
        from pyromf.models.knowledge import informed

        return informed(model, self.problem.knowledge, self.problem.outputs)

    @cached_property
    def strategy(self) -> Strategy:
        """The user's strategy, or else the one that the problem's objectives call for."""
        given = self._choices
        if given.strategy is None:
            from pyromf.search.names import strategy_for

            options = given.acquisition, given.fidelity_rule, given.method
            if self.problem.resolution:
                from pyromf.search.strategies.mesh_sizes import over_sizes

                return over_sizes(self.problem.resolution, self.goal, self.model, *options)
            named = given.model is not None or bool(given.priors)
            return strategy_for(self.goal, self.model, *options, None if named else self._informed)
        if not isinstance(given.strategy, Strategy) or given.acquisition or given.fidelity_rule:
            raise InputError(
                "A strategy has a method propose(history, levels, rng), and takes the place of "
                "acquisition and fidelity_rule. Pass one that has it, and leave those out."
            )
        return given.strategy

    @cached_property
    def extrapolator(self) -> "SizedSurrogate":
        """For a quick look at the limits: the search's own, if it can be, to share its fits."""
        from pyromf.search.surrogate.limit import SizedSurrogate

        own = getattr(self.strategy, "surrogate", None)
        return (
            own
            if isinstance(own, SizedSurrogate) and not own.settings
            else SizedSurrogate(self.model)
        )
