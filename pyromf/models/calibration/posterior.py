"""What `calibrate` returns."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

from torch import Tensor

from pyromf.core.errors import InputError
from pyromf.models.calibration.identifiability import identifiability, prior_std
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.posterior import Posterior

if TYPE_CHECKING:
    import pandas as pd


class Calibration(Posterior):
    """A `Posterior` whose draws include the code's parameters, and which predicts reality.

    Attributes:
        emulator: The `Posterior` of the code's runs.
    """

    def __init__(self, fitted: Fitted, priors: Mapping[str, Tensor]) -> None:
        super().__init__(fitted)
        self.emulator, self._prior_draws = Posterior(self.model.emulator), priors

    @cached_property
    def code(self) -> Posterior:
        """The same draws, to `predict`, `sample` and plot the calibrated code: no discrepancy."""
        return Calibration(replace(self.fitted, model=self.model.of_code()), self._prior_draws)

    @cached_property
    def identifiability(self) -> "pd.DataFrame":
        """A row for each parameter: its `prior_std` and `std`; the `widening` of that by the
        discrepancy; the `likeness` of its effect to a discrepancy, from 0 to 1; and whether those
        two make it `confounded`.
        """
        import pandas as pd

        found = identifiability(self.fitted, self._prior_draws)
        columns = {
            "prior_std": [float(prior_std(self._prior_draws[name])) for name in found.names],
            "std": [self.draws[name].std() for name in found.names],
            **{k: getattr(found, k).numpy() for k in ("widening", "likeness", "confounded")},
        }
        return pd.DataFrame(columns, found.names)

    def save(self, path: str | PathLike[str]) -> None:
        """Refuse, since a calibration has no file of its own.

        Args:
            path: Not used.

        Raises:
            InputError: Always. The message says what can be saved.
        """
        raise InputError(
            "A calibration has no file of its own. Keep its draws with to_arviz().to_netcdf(path). "
            "To calibrate again, keep emulator.save(path), and pass load(path) as the runs."
        )
