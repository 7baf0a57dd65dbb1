"""Criteria and fidelity rules by name, and the check that they suit a problem."""

from collections.abc import Mapping
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from pyromf.core.errors import InputError, unknown
from pyromf.gp.observation import Observation
from pyromf.models.base import Model
from pyromf.posterior.mixture import Mixture
from pyromf.search import costs, criteria, effectiveness, hypervolume, rules
from pyromf.search.decision import Rule, Search
from pyromf.search.goal import Goal
from pyromf.search.history import History
from pyromf.search.optimum import Optimum
from pyromf.search.predictive import Criterion, Predictive
from pyromf.search.quick.surrogate import QuickSurrogate
from pyromf.search.strategy import Strategy
from pyromf.search.surrogate import ModelSurrogate, Surrogate

T = TypeVar("T")

# A cheap run also shows where to look next, which the variance at its own point does not count.
_DISCOUNT = 0.4
# With more inputs, most seldom matter. A trend or a region over all of them then does worse than a
# plain GP, whose posterior finds the few that do.
_MOST_INPUTS = 20

CRITERIA: dict[str, Criterion] = {
    "ei": criteria.log_ei,
    "pi": criteria.log_pi,
    "lcb": criteria.confidence_bound,
    "thompson": criteria.thompson,
    "wb2s": criteria.wb2s,
    "ehvi": hypervolume.log_ehvi,
    "ehvi_kde": hypervolume.log_ehvi_kde,
    "hvi_lcb": hypervolume.hvi_lcb,
    "pof": criteria.log_pof,
}
RULES: dict[str, Rule] = {
    "sevr": rules.sevr,
    "ei_per_cost": costs.ei_per_cost,
    "step_or_stop": costs.step_or_stop,
    "every_fidelity": costs.every_fidelity,
    "ee": effectiveness.expected_effectiveness,
}
_ALSO = {
    "ucb": "lcb",
    "confidence_bound": "lcb",
    "expected_violation": "ev",
    "expected_effectiveness": "ee",
    "sos": "step_or_stop",
    "all": "every_fidelity",
}
_DIVIDE_BY_COST = (costs.ei_per_cost, costs.step_or_stop, effectiveness.expected_effectiveness)
_LOG_GAINS = (
    criteria.log_ei,
    hypervolume.alternating_ehvi,
    hypervolume.log_ehvi,
    hypervolume.log_ehvi_kde,
)
_NOT_LOG_GAINS = (
    criteria.confidence_bound,
    criteria.thompson,
    criteria.wb2s,
    criteria.within_violation,
    hypervolume.hvi_lcb,
)


def strategy_for(
    goal: Goal,
    model: Model,
    acquisition: str | Criterion | None,
    rule: str | Rule | None,
    method: Any = None,
    named: bool = True,
    inputs: int = 1,
    pooled: bool = False,
) -> Strategy:
    """The strategy of a study that was given none. `named` says whether the user gave the model.

    A pool is searched on a Pyro model's draws. Its runs stay far apart, so it has no use for a
    bowl, and a mode alone is too sure of the candidates between them.
    """
    if goal.learns:
        from pyromf.search.accuracy import Accuracy  # it brings in every model of `Auto`

        if acquisition or rule:
            raise InputError("A study that learns has no acquisition or fidelity_rule. Drop it.")
        return Accuracy(model if named else None, method)
    criterion = criterion_for(acquisition, goal, model)
    chosen = rule_for(rule, goal, model, criterion)
    # A user's own criterion may hold numbers in their units, and a rule may read the model's draws.
    inner = criterion.func if isinstance(criterion, partial) else criterion
    unitless = not callable(acquisition) or inner in (*CRITERIA.values(), *_LOG_GAINS)
    usual = not callable(rule) or rule in RULES.values()
    surrogate: Surrogate = QuickSurrogate(unitless)
    usual = usual and not named and inputs <= _MOST_INPUTS
    if not usual or method is not None or pooled:
        choosing = unitless and usual and not model.capabilities.multi_fidelity
        observe = partial(_observation, QuickSurrogate()) if choosing else None
        surrogate = ModelSurrogate(model, method=method, observe=observe)
    return Optimum(surrogate, criterion, chosen, regions=inputs <= _MOST_INPUTS)


def _observation(quick: QuickSurrogate, history: History) -> Observation:
    return Observation([form.transform for form in quick.forms(history)])


def criterion_for(choice: str | Criterion | None, goal: Goal, model: Model) -> Criterion:
    """The criterion that a user named or passed, if it suits the goal."""
    alternating = partial(hypervolume.alternating_ehvi, correlated=model.capabilities.joint_outputs)
    default: Criterion = alternating if goal.objectives > 1 else criteria.log_ei
    named: dict[str, Criterion] = CRITERIA | {
        "alternating_ehvi": alternating,
        "ev": criteria.with_expected_violation(default),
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
        return _usual_rule if inner in _LOG_GAINS else rules.sevr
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
    return costs.ei_per_cost(search) if pooled else rules.sevr(search, _DISCOUNT)


def _named(kind: str, choice: object, table: Mapping[str, T]) -> T:
    name = str(choice).lower().replace("-", "_").removeprefix("log_")
    if (name := _ALSO.get(name, name)) not in table:
        raise unknown(kind, choice, table)
    return table[name]


def _fault(criterion: Criterion, goal: Goal) -> str | None:
    """Try a criterion on a made-up predictive of the goal's shape, and say what goes wrong."""
    count, channels, points = goal.objectives, len(goal.output), 7
    if criterion is criteria.log_pof and count == channels:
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
