"""Bayesian surrogates and optimisation for expensive simulators, on Pyro.

The public names are in `__init__.pyi`. They load lazily, so this import does not import torch.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
