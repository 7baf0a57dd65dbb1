"""The model that chooses among models."""
