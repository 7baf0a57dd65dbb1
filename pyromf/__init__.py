"""Bayesian surrogates and optimisation for expensive simulators, on Pyro.

Names are imported when first used, so that importing the package does not import torch.
"""

import importlib
from typing import Any

__version__ = "0.1.0"

_MODELS = {
    "GP": "models.gp",
    "AR1": "models.ar1",
    "LMC": "models.lmc",
    "NDK": "models.ndk",
    "LGMF": "models.lgmf",
    "NARGP": "models.nargp",
    "DGP": "models.dgp",
    "MFDGP": "models.mfdgp",
    "MFDGPEM": "models.mfdgpem",
    "MODGP": "models.modgp",
    "Auto": "models.auto",
}
_HOMES = {
    **_MODELS,
    "Command": "study.command",
    "Data": "data",
    "FitError": "errors",
    "InferenceWarning": "errors",
    "InputError": "errors",
    "Integer": "space",
    "Log": "space",
    "Model": "models.base",
    "Parameter": "gp.priors",
    "Posterior": "posterior.posterior",
    "Problem": "study.problem",
    "Study": "study.study",
    "TableWarning": "tables",
    "Trial": "study.trial",
    "compare": "comparison",
    "fit": "models.auto",
    "load": "models.load",
    "map_feasible": "study.feasible",
    "minimize": "study.minimize",
}
_MODULES = ["acquisition", "designs", "plots", "problems", "risk"]
__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
