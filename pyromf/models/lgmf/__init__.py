"""Localised-Galerkin multi-fidelity modelling."""
