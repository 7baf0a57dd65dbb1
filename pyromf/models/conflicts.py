"""Priors that the runs contradict.

If a prior and the model are right, then over the runs that they could give, a posterior draw is
distributed as that prior. So a posterior in the prior's far tail is as rare as that tail: this is
a prior predictive check, with the posterior's median as its statistic.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyromf.core.centring import bijection
from pyromf.core.errors import InputError
from pyromf.core.handlers import Values, isolated, unwrapped
from pyromf.gp.parameters import Parameter
from pyromf.inference.density import Density
from pyromf.inference.result import scoped, with_problems
from pyromf.posterior.custom_code import has_custom_code
from pyromf.posterior.fitted import Fitted
from pyromf.posterior.model import by_output
from pyromf.posterior.posterior import Posterior

_TAIL = 5e-4  # of a prior's mass on each side, shared among its entries
_DRAWS, _MOST_ENTRIES = 40_000, 64
_DEFAULT_STDS = 6.0  # a default prior is vague on purpose, and exact codes often pass 3


def checked(fit: Fitted, doubts: Sequence[str] = ()) -> Posterior:
    """The posterior, whose checks also name any prior of the user's that the runs contradict.

    They list the `doubts` too.
    """
    model: Any = fit.model
    if doubts:
        fit = replace(fit, inference=with_problems(fit.inference, lambda: list(doubts)))

    def find() -> list[str]:
        draws, parts = fit.inference.draws, by_output(model, fit.data)
        with isolated(0), torch.no_grad():
            try:
                each = {k: model._conflicts(part, scoped(draws, k)) for k, part in parts.items()}
                named = [f"{output}: {said}" for output, found in each.items() for said in found]
                return named if parts else model._conflicts(fit.data, draws)
            except InputError:  # only the user's own guide can fit this program
                return []

    if model.priors or has_custom_code(model):
        return Posterior(replace(fit, inference=with_problems(fit.inference, find)))
    return Posterior(fit)


def conflicts(
    density: Density, draws: Values, parameters: Sequence[Parameter], priors: Mapping[Any, Any]
) -> list[str]:
    """In words, each prior that the draws have left. A user's own come first, and alone."""
    declared = {_stem(each.name) for each in parameters}
    given = {_stem(str(key)) for key in priors}
    own, default = [], []
    for site, median, stds, beyond in _outlying(density, draws):
        name, stem = site.lstrip("_").replace("._", "."), _stem(site)
        where = f"the posterior is near {median:.3g}, {stds:.0f} prior stds out"
        if stem in given or not (stem in declared or site.rpartition(".")[2].startswith("_")):
            fix = "Intervals may be far too narrow. Check its units, or widen it."
            own += [f"The runs contradict the prior of {name!r}: {where}. {fix}"] * beyond
        elif given and stds > _DEFAULT_STDS:
            fix = f"Check the priors and fixed values of {', '.join(map(repr, priors))}."
            default.append(f"The runs push {name!r} beyond its default prior: {where}. {fix}")
    return own or default


def _stem(name: str) -> str:
    """The parameter's own name, in a site or a key such as "_AR1.noise[fine]"."""
    return name.partition("[")[0].rpartition(".")[2].strip().lstrip("_")


def _outlying(density: Density, draws: Values) -> Iterator[tuple[str, float, float, bool]]:
    """Each site's furthest entry: its median, its prior stds out, and whether it is in the tail.

    A site whose prior rests on others is passed over: it moves those, and they are checked.
    """
    locs, scales = density.split(density.loc), density.split(density.scale)
    for site, shape in density.shapes.items():
        fn = density.trace.nodes[site]["fn"]
        if site in density.relative | density.loose or site not in draws:
            continue
        median = draws[site].median(0).values
        if shape.numel() > _MOST_ENTRIES or median.shape != shape:
            continue
        stds = ((bijection(fn).inv(median) - locs[site]) / scales[site]).abs().flatten()
        if stds.max() < 2:
            continue
        try:
            beyond = _in_tail(fn, median).flatten()
        except NotImplementedError:  # it is improper
            continue
        worst = int((stds * (beyond | ~beyond.any())).argmax())
        yield site, float(median.flatten()[worst]), float(stds[worst]), bool(beyond.any())


def _in_tail(fn: Any, value: Tensor) -> Tensor:
    prior = fn.sample((_DRAWS,)).double()
    below, least = (prior < value).double().mean(0), _TAIL / value.numel()
    low, inner = below < least, unwrapped(fn)
    if not inner.event_dim:  # a value near 0 is in a half-normal's lower tail, yet at its mode
        low &= inner.log_prob(value) < inner.log_prob(prior.median(0).values)
    return low | (below > 1 - least)
