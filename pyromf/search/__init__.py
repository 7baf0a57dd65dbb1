"""The surrogate of a search, its strategies, criteria and fidelity rules, and their optimiser."""
