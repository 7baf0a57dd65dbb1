"""Runs at many mesh sizes, as designs at the target size. The size is a history's last column."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.core.errors import InputError
from pyromf.core.space import Space
from pyromf.gp.structured import Structured
from pyromf.gp.transforms import Observation
from pyromf.models.richardson import Richardson
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.mixture import Mixture
from pyromf.search.history import History
from pyromf.search.settings import TUNING
from pyromf.search.surrogate.selection import Output
from pyromf.search.surrogate.surrogate import Surrogate
from pyromf.search.surrogate.training import Frame, frame_of
from pyromf.search.surrogate.warping import Interest


def model_for(name: str, given: Any) -> Richardson:
    """A study's model, for the size of this name: the user's, or by default one for a search."""
    if given is None:
        return Richardson(size=name, kernel=Structured())
    if not isinstance(given, Richardson) or given.size not in (-1, name):
        raise InputError(
            f"model is {given!r}, but a Resolution needs one that knows how an error falls with "
            f"the size. Leave it out, or pass Richardson(size={name!r})."
        )
    return given


class SizedSurrogate(Surrogate):
    """Values at different sizes do not compare, so its warps and its focus leave room for that."""

    def _frame(self, history: History, centre: np.ndarray | None) -> Frame:
        """Runs are near by their designs. Any design that has several sizes tells the order."""
        rows, low, span = frame_of(without_sizes(history), centre)
        done = np.flatnonzero(history.state == "complete")
        design, (finest, coarsest) = design_of(history.x[done]), history.domain.space.bounds[-1]
        rows = np.union1d(rows, done[np.bincount(design)[design] > 1][-TUNING.most_runs :])
        return Frame(rows, np.append(low, finest), np.append(span, coarsest - finest))

    def _output(self, history: History, data: Data, own: Observation, index: int) -> Output:
        output = super()._output(history, data, own, index)
        edge, side, length = output.interest
        if not side:  # a warp about a limit would bend the error's power law
            return replace(output, free=False)
        design, y = design_of(data.x.numpy()), data.y.reshape(len(data.y), -1)[:, index].numpy()
        repeated = np.flatnonzero(np.bincount(design[~np.isnan(y)]) > 1)
        changes = [np.nanmax(y[design == k]) - np.nanmin(y[design == k]) for k in repeated]
        error = float(np.median(changes)) if changes else 0.0
        interest = Interest(edge + side * error, side, length + TUNING.error_room * error)
        return replace(output, interest=interest)


def design_of(x: np.ndarray) -> np.ndarray:
    """(n,): a number for each run, which those of one design share."""
    return np.unique(x[:, :-1], axis=0, return_inverse=True)[1].ravel()


def sized(designs: Tensor, size: float) -> Tensor:
    return torch.nn.functional.pad(designs, (0, 1), value=size)


@dataclass(frozen=True, eq=False)
class AtSize(Fitted):
    """A fit of `Richardson` at one size. Its points are designs."""

    size: float = 0.0

    @classmethod
    def of(cls, fitted: Fitted, size: float) -> "AtSize":
        return cls(**{each.name: getattr(fitted, each.name) for each in fields(Fitted)}, size=size)

    @cached_property
    def _limit(self) -> Any:
        assert isinstance(self.model, Richardson)
        draws = self.inference.take(self.components)
        return None if self.size else self.model.limit(self.data, draws)

    def chunks(self, x: Tensor, levels: Sequence[int]) -> Iterator[tuple[slice, Mixture]]:
        if self._limit:
            return iter([(slice(None), self._limit.mixture(x, levels))])
        return super().chunks(sized(x, self.size), levels)

    def sample(self, x: Tensor, level: int, count: int, generator: torch.Generator) -> Tensor:
        return super().sample(sized(x, self.size), level, count, generator)


def without_sizes(history: History) -> History:
    domain = history.domain
    *names, size = domain.space.variables
    inputs = {name: domain.space.variables[name] for name in names}
    space = Space(inputs, domain.space.describe()["active"])
    held = {name: value for name, value in domain.fixed.items() if name != size}
    return replace(history, domain=replace(domain, space=space, fixed=held), x=history.x[:, :-1])


class Limits:
    """What a fit makes of each run's design at the target size.

    Args:
        centre: If given, the fit need only hold near this design, and only those near it rank.

    Attributes:
        mean, std: (n, outputs), in the user's units; NaN where a run has not given an output.
        known: (n,): the runs that the fit speaks for.
        rows: The run that stands for each design: its finest that is complete, or else its first.
        designs: Those runs without their sizes, and with `mean` as their outputs. While any design
            is safely within the limits, one that is barely so is not `inside`.
    """

    def __init__(
        self,
        surrogate: SizedSurrogate,
        history: History,
        size: float,
        seed: int,
        centre: np.ndarray | None = None,
    ) -> None:
        self._arguments = surrogate, history, size, seed
        self.fitted, frame, *_ = surrogate.fit(history, seed, centre)
        self.known = (
            frame.reaches(history.x) if centre is not None else np.full(len(history.x), True)
        )
        goal, done = history.goal, history.state == "complete"
        if centre is not None:
            self.known[done] = np.isin(np.flatnonzero(done), frame.rows)
        with torch.no_grad():
            at = AtSize.of(self.fitted, size).mixture(torch.as_tensor(history.x[:, :-1]), [0])
        latent = at.mean + torch.tensor([0.0, -1.0, 1.0])[:, None, None] * at.std
        mean, low, high = self.fitted.observation.inverse(latent).numpy()
        self.mean = np.where(np.isnan(history.y) | ~done[:, None], np.nan, mean)
        self.std = (high - low) / 2 + 0 * self.mean
        order = np.lexsort((history.x[:, -1], ~done, ~history.eligible))
        self.rows = np.sort(order[np.unique(design_of(history.x)[order], return_index=True)[1]])
        margin, inside = TUNING.limit_margin * self.std[:, goal.output], history.inside & self.known
        safe = ((goal.standard(self.mean) + margin)[:, goal.objectives :] <= 0).all(1)
        barely = ~safe & (goal.violation(self.mean) == 0) & (safe & history.eligible & inside).any()
        judged = replace(without_sizes(history), y=self.mean, inside=inside & ~barely)
        self.designs = judged.select(self.rows)

    @cached_property
    def nearby(self) -> "Limits":
        """From a fit about the best design, to resolve its neighbours. A front has no centre."""
        designs = self.designs
        if designs.goal.objectives > 1 or not len(designs.ranked):
            return self
        return Limits(*self._arguments, designs.x[designs.ranked[0]])
