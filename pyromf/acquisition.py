"""Criteria, fidelity rules and their optimiser. They see a model only through its mixture."""

from pyromf.search.costs import ei_per_cost, every_fidelity, step_or_stop
from pyromf.search.criteria import (
    confidence_bound,
    log_ei,
    log_pi,
    log_pof,
    thompson,
    wb2s,
    with_expected_violation,
)
from pyromf.search.decision import Search
from pyromf.search.effectiveness import expected_effectiveness
from pyromf.search.feasibility import log_eff
from pyromf.search.hypervolume import alternating_ehvi, hvi_lcb, log_ehvi, log_ehvi_kde
from pyromf.search.predictive import Predictive
from pyromf.search.rules import sevr

__all__ = [
    "Predictive",
    "Search",
    "alternating_ehvi",
    "confidence_bound",
    "ei_per_cost",
    "every_fidelity",
    "expected_effectiveness",
    "hvi_lcb",
    "log_eff",
    "log_ehvi",
    "log_ehvi_kde",
    "log_ei",
    "log_pi",
    "log_pof",
    "sevr",
    "step_or_stop",
    "thompson",
    "wb2s",
    "with_expected_violation",
]
