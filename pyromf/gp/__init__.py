"""Kernels, trends, priors and Gaussian algebra. Everything broadcasts over leading axes."""
