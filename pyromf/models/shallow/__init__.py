"""Models that are Gaussian given their parameters: `GP`, `AR1`, `LMC`, `NDK` and `LGMF`."""
