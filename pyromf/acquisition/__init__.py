"""Criteria, fidelity rules and their optimiser. They see a model only through its mixture."""

from pyromf.acquisition.criteria import confidence_bound, log_ei, log_pi, log_pof, thompson
from pyromf.acquisition.predictive import Predictive
from pyromf.acquisition.rules import sevr
from pyromf.acquisition.search import Search

__all__ = [
    "Predictive",
    "Search",
    "confidence_bound",
    "log_ei",
    "log_pi",
    "log_pof",
    "sevr",
    "thompson",
]
