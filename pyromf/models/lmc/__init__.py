"""The linear model of coregionalization."""
