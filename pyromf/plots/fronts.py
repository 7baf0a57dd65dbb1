"""Where a study's true front may lie: the attainment function of joint posterior draws."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from pyromf.core.errors import InputError
from pyromf.posterior.posterior import Posterior
from pyromf.search.goal import Goal, undominated
from pyromf.study.problem.problem import Problem
from pyromf.study.study import Study

_DRAWS = 128  # enough to place the band's 5% and 95% edges
_POINTS = 120  # on each of the fronts that are sought: a joint draw's cost is cubic in them
_ROUNDS = 8  # of the search for those, each about the last one's points
_HOPES = 0.0, 2.0  # stds by which they lie ahead of the mean
_RESOLUTION = 0.01  # of the front's extent: what lies between such points, or was not found


def band(study: Study, post: Posterior, pair: list[int], runs: Tensor) -> tuple[Tensor, Tensor]:
    """Values (n,) of one objective; and the lower edge, median and upper edge (3, n) of the other.

    Args:
        runs: (runs, 2): the front that was found. All are in standard form.
    """
    problem, goal = study.problem, study.problem.goal
    if list(post.data.outputs) != problem.outputs:
        raise InputError(f"posterior must have the outputs {problem.outputs}. Pass study.fit().")
    x, generator = _contenders(study, post, pair), torch.Generator().manual_seed(0)
    latent = post.fitted.sample(x, post.data.level_of(None), _DRAWS, generator)
    draws = post.fitted.observation.inverse(latent)
    fronts = [goal.standard(y)[goal.violation(y) == 0][:, pair] for y in draws]
    fronts = [values[undominated(values)] for values in fronts]
    ends = torch.stack([torch.stack(torch.cat([runs, each]).aminmax(dim=0)) for each in fronts])
    low, high = ends[:, 0].quantile(0.05, 0), ends[:, 1].quantile(0.95, 0)
    step = (high - low) * (_RESOLUTION if problem.pool is None else 0.0)
    grid = torch.linspace(low[0] - step[0], high[0] + step[0], 300, dtype=low.dtype)

    def edge(share: float, shift: Tensor) -> Tensor:
        levels = torch.stack([_attained(each + shift, grid) for each in fronts])
        return levels.sort(0)[0][int(share * _DRAWS)]

    lower, upper = edge(0.05, -step), edge(0.95, step / 2)
    upper = upper.clamp(max=high[1] + step[1])  # where some draws attain nothing
    return grid, torch.stack([lower, edge(0.5, 0 * step), upper.maximum(lower)])


@torch.no_grad()
def _contenders(study: Study, post: Posterior, pair: list[int]) -> Tensor:
    """The best runs, and designs along the front that the model expects or hopes for."""
    problem, rng = study.problem, np.random.default_rng(0)
    domain = replace(problem.domain, space=post.data.space or problem.space)
    runs = torch.as_tensor(domain.space.encode([trial.x for trial in study.pareto()]))
    runs = x = _at_target(problem, runs[:: 1 + len(runs) // _POINTS])
    for _ in range(_ROUNDS if domain.pool is None else 1):
        near = [domain.candidates(x[rng.permutation(len(x))], rng) for _ in range(2)]
        x = _at_target(problem, torch.cat([x, *near])).unique(dim=0)
        parts = [
            each.moments()[:2] for _, each in post.fitted.observed(x, post.data.level_of(None))
        ]
        mean, std = (torch.cat(each) for each in zip(*parts, strict=True))
        rows = [_leading(problem.goal, mean, hope * std, pair) for hope in _HOPES]
        x = torch.cat([runs, x[torch.cat(rows)]]).unique(dim=0)
    return x


def _at_target(problem: Problem, x: Tensor) -> Tensor:
    if own := problem.resolution:
        x[:, -1] = own.size(own.target)
    return x


def _leading(goal: Goal, mean: Tensor, hope: Tensor, pair: list[int]) -> Tensor:
    """The rows that lead if each output turns out better by `hope`, evenly along their front."""
    values = goal.standard(mean) - hope[:, goal.output]
    rows = (values[:, goal.objectives :] <= 0).all(1).nonzero()[:, 0]
    rows = rows[undominated(values[rows][:, pair])]
    if len(rows) <= _POINTS:
        return rows
    points = values[rows][:, pair]
    unit = points / (points.amax(0) - points.amin(0)).clamp(min=1e-300)
    along, order = (unit[:, 0] - unit[:, 1]).sort()
    marks = torch.linspace(along[0], along[-1], _POINTS, dtype=along.dtype)
    return rows[order[torch.searchsorted(along, marks).clamp(max=len(rows) - 1)]]


def _attained(values: Tensor, grid: Tensor) -> Tensor:
    """For each limit on the first objective, the least second one; infinite if none meets it."""
    levels = torch.where(values[:, :1] <= grid, values[:, 1:], torch.inf)
    return torch.nn.functional.pad(levels, (0, 0, 1, 0), value=torch.inf).amin(0)
