"""The surrogate of a search that names no model. It is refitted, in several forms, at every run."""
