"""Mapping a feasible region, on the same engine as a search."""
