"""Sampling plans."""

from pyromf.core.designs import latin_hypercube, nested, nested_subset, sobol

__all__ = ["latin_hypercube", "nested", "nested_subset", "sobol"]
