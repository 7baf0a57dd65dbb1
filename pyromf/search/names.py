"""Criteria and fidelity rules by name, and the check that they suit a problem."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyromf.core.errors import InputError, unknown
from pyromf.models.base import Model
from pyromf.posterior.mixture import Mixture
from pyromf.search.acquisition import hypervolume, improvement
from pyromf.search.acquisition.decision import Rule, Search
from pyromf.search.acquisition.predictive import Criterion, Predictive
from pyromf.search.fidelity import cost_aware, sevr
from pyromf.search.goal import Goal
from pyromf.search.strategies.optimise import Optimum
from pyromf.search.strategy import Strategy
from pyromf.search.surrogate.surrogate import Surrogate

T = TypeVar("T")


CRITERIA: dict[str, Criterion] = {
    "ei": improvement.log_ei,
    "pi": improvement.log_pi,
    "lcb": improvement.confidence_bound,
    "thompson": improvement.thompson,
    "wb2s": improvement.wb2s,
    "ehvi": hypervolume.log_ehvi,
    "ehvi_kde": hypervolume.log_ehvi_kde,
    "hvi_lcb": hypervolume.hvi_lcb,
    "pof": improvement.log_pof,
}
RULES: dict[str, Rule] = {
    "sevr": sevr.sevr,
    "ei_per_cost": cost_aware.ei_per_cost,
    "step_or_stop": cost_aware.step_or_stop,
    "every_fidelity": cost_aware.every_fidelity,
    "ee": cost_aware.expected_effectiveness,
}
_ALSO = {
    "ucb": "lcb",
    "confidence_bound": "lcb",
    "expected_violation": "ev",
    "expected_effectiveness": "ee",
    "sos": "step_or_stop",
    "all": "every_fidelity",
}
_DIVIDE_BY_COST = (
    cost_aware.ei_per_cost,
    cost_aware.step_or_stop,
    cost_aware.expected_effectiveness,
)
_LOG_GAINS = (
    improvement.log_ei,
    hypervolume.alternating_ehvi,
    hypervolume.log_ehvi,
    hypervolume.log_ehvi_kde,
)
_NOT_LOG_GAINS = (
    improvement.confidence_bound,
    improvement.thompson,
    improvement.wb2s,
    improvement.within_violation,
    hypervolume.hvi_lcb,
)


def strategy_for(
    goal: Goal,
    model: Model,
    acquisition: str | Criterion | None,
    rule: str | Rule | None,
    method: Any = None,
    inform: Callable[[Model], Model] | None = None,
) -> Strategy:
    """The strategy of a study that was given none.

    If the user named no model, `inform` tells any that the strategy picks what the problem knows.
    """
    if goal.learns:
        from pyromf.search.strategies.active_learning import ActiveLearning  # it brings in `Auto`

        if acquisition or rule:
            raise InputError("A study that learns has no acquisition or fidelity_rule. Drop it.")
        return ActiveLearning(None, method, inform) if inform else ActiveLearning(model, method)
    criterion = criterion_for(acquisition, goal, model)
    # A user's own criterion may hold numbers in their units.
    inner = criterion.func if isinstance(criterion, partial) else criterion
    unitless = not callable(acquisition) or inner in (*CRITERIA.values(), *_LOG_GAINS)
    surrogate = Surrogate(model, method, warping=unitless)
    chosen = rule_for(rule, goal, model, criterion)
    is_sevr = chosen in (sevr.sevr, _usual_rule) or (False if chosen in RULES.values() else None)
    return Optimum(surrogate, criterion, chosen, is_sevr)


def criterion_for(choice: str | Criterion | None, goal: Goal, model: Model) -> Criterion:
    """The criterion that a user named or passed, if it suits the goal."""
    alternating = partial(hypervolume.alternating_ehvi, correlated=model.capabilities.joint_outputs)
    default: Criterion = alternating if goal.objectives > 1 else improvement.log_ei
    named: dict[str, Criterion] = CRITERIA | {
        "alternating_ehvi": alternating,
        "ev": improvement.with_expected_violation(default),
    }
    if choice is None:
        return default
    criterion = choice if callable(choice) else _named("acquisition", choice, named)
    if fault := _fault(criterion, goal):
        suitable = [name for name, each in named.items() if not _fault(each, goal)]
        raise InputError(
            f"The acquisition {getattr(choice, '__name__', choice)!r} does not suit this problem. "
            f"{fault} These would: {', '.join(map(repr, suitable))}."
        )
    return criterion


def rule_for(
    choice: str | Rule | None, goal: Goal, model: Model, criterion: Criterion | None = None
) -> Rule:
    """The fidelity rule that a user named or passed, if it suits the criterion."""
    inner = criterion.func if isinstance(criterion, partial) else criterion
    if choice is None:
        return _usual_rule if inner in _LOG_GAINS else sevr.sevr
    rule = choice if callable(choice) else _named("fidelity_rule", choice, RULES)
    if rule in _DIVIDE_BY_COST and inner in _NOT_LOG_GAINS:
        raise InputError(
            f"The fidelity_rule {rule.__name__!r} divides an expected gain by a cost, and this "
            f"acquisition is not one. Use {'ei' if goal.objectives == 1 else 'ehvi'!r}, or the "
            "rule 'sevr' or 'every_fidelity'."
        )
    if rule is RULES["ee"] and not model.capabilities.dominance:
        raise InputError(
            "The fidelity_rule 'ee' needs a model that gives dominance. Use model=LGMF(), or the "
            "rule 'ei_per_cost'."
        )
    return rule


def _usual_rule(search: Search) -> tuple[Tensor, int] | None:
    """SEVR; but in a pool, a cheap run of the runner-up may be worth more than the favourite."""
    pooled = search.visited.domain.pool is not None and len(search.levels) > 1
    return cost_aware.ei_per_cost(search) if pooled else sevr.sevr(search)


def _named(kind: str, choice: object, table: Mapping[str, T]) -> T:
    name = str(choice).lower().replace("-", "_").removeprefix("log_")
    if (name := _ALSO.get(name, name)) not in table:
        raise unknown(kind, choice, table)
    return table[name]


def _fault(criterion: Criterion, goal: Goal) -> str | None:
    """Try a criterion on a made-up predictive of the goal's shape, and say what goes wrong."""
    count, channels, points = goal.objectives, len(goal.output), 7
    if criterion is improvement.log_pof and count == channels:
        return "It needs a constraint."
    means = torch.linspace(-1, 1, 2 * points * channels, dtype=torch.float64).view(2, points, -1)
    ones = means.new_ones(channels)
    both = Mixture.independent(means, ones, 0 * ones)
    reference = ones[:count] if count > 1 else None
    p = Predictive(
        both[:count], both[count:], 0 * ones[None, :count], means[0].clone, ones, reference
    )
    try:
        scores = criterion(p)
    except InputError as error:
        return str(error)
    except (AttributeError, IndexError, RuntimeError, TypeError, ValueError) as error:
        return f"On a trial predictive it raised {error!r}."
    if not (isinstance(scores, Tensor) and scores.shape == (points,)):
        found = f"{type(scores).__name__} of shape {tuple(getattr(scores, 'shape', ()))}"
        return f"For {points} points it returned a {found}, not a tensor of shape ({points},)."
    return None
