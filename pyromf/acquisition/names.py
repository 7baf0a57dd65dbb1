"""Criteria and fidelity rules by name."""

from pyromf.acquisition import criteria, rules
from pyromf.acquisition.predictive import Criterion
from pyromf.acquisition.search import Goal, Rule
from pyromf.errors import InputError, unknown
from pyromf.models.base import Model

CRITERIA: dict[str, Criterion] = {
    "ei": criteria.log_ei,
    "pi": criteria.log_pi,
    "lcb": criteria.confidence_bound,
    "thompson": criteria.thompson,
    "pof": criteria.log_pof,
}
RULES: dict[str, Rule] = {"sevr": rules.sevr}
_ALSO = {"log_ei": "ei", "log_pi": "pi", "log_pof": "pof", "ucb": "lcb", "confidence_bound": "lcb"}


def criterion_for(choice: str | Criterion | None, goal: Goal, model: Model) -> Criterion:
    """The criterion that a user named or passed, if it suits the goal."""
    if callable(choice):
        return choice
    name = str(choice or "ei").lower()
    name = _ALSO.get(name, name)
    if name not in CRITERIA:
        raise unknown("acquisition", choice, CRITERIA)
    if goal.objectives > 1:
        raise InputError(f"The acquisition {name!r} takes one objective. Pass a function instead.")
    if name == "pof" and len(goal.output) == goal.objectives:
        raise InputError("The acquisition 'pof' needs a constraint. Without one, use 'ei'.")
    return CRITERIA[name]


def rule_for(choice: str | Rule | None, goal: Goal, model: Model) -> Rule:
    """The fidelity rule that a user named or passed."""
    if callable(choice):
        return choice
    name = str(choice or "sevr").lower()
    if name not in RULES:
        raise unknown("fidelity_rule", choice, RULES)
    return RULES[name]
