"""The `Surrogate` of a search that names no model."""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
import torch
from torch import Tensor

from pyromf.core.data import Data
from pyromf.gp.observation import Observation
from pyromf.inference.result import Inference
from pyromf.inference.settings import MAP
from pyromf.posterior.fitted import Fitted
from pyromf.search import noise, region
from pyromf.search.history import History
from pyromf.search.quick import process
from pyromf.search.quick.evidence import Design
from pyromf.search.quick.forms import Chooser, Form, Memory
from pyromf.search.quick.prediction import Quick
from pyromf.search.surrogate import imputed

_MOST_RUNS = 200  # of a fidelity in one fit: half near the best, and half spread over the rest
_FEWEST_RUNS = 3  # of each output at each fidelity, even if the step does not need them
_NEARBY = 1.5  # target runs in a local fit, for each weight of a quadratic; sources get twice that
_WIDTH = 2.5  # of a local fit's box, in root mean square distances of its runs from the centre


class QuickSurrogate:
    """Fits `process` to all the runs, or to those near a point.

    Args:
        transforming: Whether to try transforms. If not, the posterior is in the user's units.
    """

    noisy = False

    def __init__(self, transforming: bool = True) -> None:
        self._transforming = transforming
        self._memory: dict[Hashable, dict[Hashable, Memory]] = defaultdict(dict)
        self._last: dict[bool, tuple[Hashable, list[Form]]] = {}

    def condition(
        self, history: History, seed: int, centre: np.ndarray | None = None
    ) -> tuple[Fitted, Tensor]:
        rows, origin, width = _frame(history, centre)
        forms = self._forms(history, rows, origin, width, centre)
        each = [_sites(form, len(history.fidelities)) for form in forms]
        theta = {k: torch.as_tensor(np.stack([one[k] for one in each], 1)) for k in each[0]}
        model = Quick(origin=torch.as_tensor(origin), width=torch.as_tensor(width))
        observation = Observation([form.transform for form in forms])
        inference = Inference(theta, 1)
        fitted = Fitted(model, _latent(history, rows, forms), inference, MAP(), 0.0, observation)
        # A local fit knows nothing of a pending run that is beyond its own.
        reach = (((history.x - origin) / width) ** 2).sum(1)
        known = (history.state != "complete") & (centre is None or reach <= reach[rows].max())
        known[rows] = True
        return imputed(fitted, fitted.data, history, known)

    def forms(self, history: History, centre: np.ndarray | None = None) -> list[Form]:
        """The form that wins for each output, over all the runs or near `centre`."""
        return self._forms(history, *_frame(history, centre), centre)

    def _forms(
        self,
        history: History,
        rows: np.ndarray,
        origin: np.ndarray,
        width: np.ndarray,
        centre: np.ndarray | None,
    ) -> list[Form]:
        u, goal, local = (history.x - origin) / width, history.goal, centre is not None
        parts = rows, u[rows], history.y[rows], history.inside[rows], goal.sign, goal.shift
        key = tuple(each.tobytes() for each in parts)
        if local not in self._last or self._last[local][0] != key:  # a batch shares its fits
            designs: dict[bytes, Design] = {}
            forms, estimates = [], noise.estimates(history)
            for output in range(len(history.outputs)):
                memory = self._memory[local, history.needed.all(), output, len(origin)]
                noisy = estimates is not None and bool(estimates.std[:, output].any())
                chooser = Chooser(history, output, u, self._transforming, noisy, memory, designs)
                forms.append(chooser.choose(rows))
            self._last[local] = key, forms
        return self._last[local][1]


def _frame(
    history: History, centre: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The runs to fit, by rising fidelity, and the origin and width that scale their inputs."""
    space = history.domain.space
    span, columns = np.ptp(space.bounds, axis=1), len(space.columns)
    order = region.ranked(history)
    near = history.x[order[0] if len(order) else 0] if centre is None else centre
    distance = np.sqrt((((history.x - near) / span) ** 2).mean(1))
    chosen: list[np.ndarray] = []
    for level, complete in enumerate(history.rows("complete")):
        runs = np.flatnonzero(complete)
        runs = runs[np.lexsort((distance[runs], ~history.needed[runs]))]
        gave = ~np.isnan(history.y[runs])
        runs = runs[history.needed[runs] | (gave & (gave.cumsum(0) <= _FEWEST_RUNS)).any(1)]
        weights = (columns + 1) * (columns + 2) / 2 * (1 if level == history.target else 2)
        most = _MOST_RUNS if centre is None else min(_MOST_RUNS, int(_NEARBY * weights) + 2)
        kept = np.arange(len(runs)) < (most if centre is not None else most // 2)
        if centre is None and not kept.all():
            kept[np.linspace(most // 2, len(runs) - 1, most // 2).astype(int)] = True
        for given in ~np.isnan(history.y[runs].T):  # an output that few runs have keeps some
            kept[np.flatnonzero(given)[: columns + 2]] = True
        chosen.append(np.sort(runs[kept]))
    if centre is None:
        return np.concatenate(chosen), space.bounds.mean(1), span / 2
    spread = _WIDTH * np.sqrt((distance[chosen[-1]] ** 2).mean())
    width = np.where(space.continuous, np.clip(spread, 1e-9, 0.5), 0.5)
    return np.concatenate(chosen), centre, span * width


def _sites(form: Form, count: int) -> dict[str, np.ndarray]:
    """A form's parameters as one draw, for `count` fidelities. One left out has no weight."""
    levels, p = np.array(form.levels), form.density.design.layout.split(form.density.theta[None])
    own = {"rate": -p.lengthscale, "variance": p.scale, "noise": p.noise}
    sites = {"mixing": np.zeros((len(p.rho), count, count))}
    sites["mixing"][:, levels[:, None], levels] = process.mixing(p.rho)
    for name, log_root in own.items():
        sites[name] = np.ones((len(log_root), count, *log_root.shape[2:]))
        sites[name][:, levels] = np.exp(2 * log_root)
    return sites


def _latent(history: History, rows: np.ndarray, forms: Sequence[Form]) -> Data:
    """The runs as the forms see them, each with the noise that was fitted to it."""
    y, std = np.full((2, *history.y.shape), np.nan)
    for output, form in enumerate(forms):
        y[form.rows, output] = form.center + form.scale * form.density.z
        std[form.rows, output] = form.scale * np.sqrt(sum(form.density.noises))
    space, count = history.domain.space, len(history.fidelities)
    parts = [rows[history.level[rows] == level] for level in range(count)]
    sizes = torch.tensor([[form.center, form.scale] for form in forms], dtype=torch.float64)
    center, scale = sizes.T[:, None].expand(-1, count, -1).squeeze(-1)
    xs, ys, noises = ([values[part] for part in parts] for values in (history.x, y, std))
    return Data.from_parts(
        xs=xs, ys=ys, noises=noises, center=center, scale=scale, latent=True, named=True,
        inputs=tuple(space.columns), outputs=tuple(history.outputs),
        fidelities=tuple(history.fidelities), bounds=space.bounds,
    )  # fmt: skip
