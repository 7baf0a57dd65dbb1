"""The seam for choosing runs. It imports no torch, and a strategy need not either."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from pyromf.search.history import History

if TYPE_CHECKING:
    from pyromf.posterior.posterior import Posterior


class Proposal(NamedTuple):
    """The next run. What is given of the last two fields is stored for `Study.explain`.

    Attributes:
        x: (columns,): a row of the domain.
        level: The index of its fidelity.
        reason: Why it was chosen, in whole sentences for the user.
        predicted: (outputs, 3): the median of each output of this run, and the ends of its 95%
            interval, in the user's units. NaN where there is no prediction.
    """

    x: np.ndarray
    level: int
    reason: str = ""
    predicted: np.ndarray | None = None


class Stop(NamedTuple):
    """No run is worth making now. `reason` says why, in a whole sentence for the user."""

    reason: str


EXHAUSTED = Stop("Every point has been tried at the target fidelity.")


@runtime_checkable
class Strategy(Protocol):
    """Chooses each run after the initial design. Pass one as `Study(problem, strategy=)`."""

    def propose(
        self, history: History, levels: Sequence[int], rng: np.random.Generator
    ) -> Proposal | Stop:
        """The next run, or a reason to stop.

        The answer must follow from the arguments: a study may be reopened, shared between
        processes, or asked twice about one history. So keep only caches between calls. After a
        `Stop`, the study asks again whenever a pending run ends.

        Args:
            history: Every run so far, pending and failed ones included.
            levels: The fidelities that the budget allows, rising. The last is the target.
            rng: The only source of randomness, seeded by the study and its number of runs.

        Returns:
            A point that `history.domain` admits, at one of `levels`; or a `Stop`.
        """


@runtime_checkable
class Reporter(Protocol):
    """What a strategy may add, if a best run and one fit do not describe its results."""

    def standing(self, history: History) -> str:
        """The progress so far, in a few words, for the progress bar and the study's repr."""

    def fit(self, history: History, **options: Any) -> "Posterior":
        """What `Study.fit` returns, given the options of `Model.fit`."""
