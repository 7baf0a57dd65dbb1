"""One file for each model."""

BUILT_IN = ("GP", "AR1", "LMC", "NDK", "LGMF", "NARGP", "DGP", "MFDGP", "MFDGPEM", "MODGP", "Auto")
