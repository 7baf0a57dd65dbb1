"""What each inference method is asked for. A setting of None is left to the method and model."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

from pyromf.core.errors import InputError, unknown, whole

GUIDES = ("full_rank", "mean_field", "low_rank")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The base of each method's settings."""

    method: ClassVar[str]

    def __post_init__(self) -> None:
        for name in ("draws", "chains", "warmup", "steps"):
            if getattr(self, name, None) is not None:
                object.__setattr__(self, name, whole(name, getattr(self, name)))


@dataclass(frozen=True, kw_only=True)
class MAP(Settings):
    """The mode of the posterior on the real line, as one draw."""

    method: ClassVar[str] = "map"


@dataclass(frozen=True, kw_only=True)
class SVI(Settings):
    """`draws` from a `guide` that is trained for `steps`."""

    method: ClassVar[str] = "svi"
    draws: int | None = None
    steps: int | None = None
    guide: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.guide, str):
            object.__setattr__(self, "guide", self.guide.replace("-", "_"))
        if not (self.guide is None or callable(self.guide) or self.guide in GUIDES):
            raise unknown("guide", self.guide, [*GUIDES, "a Pyro autoguide"])

    @property
    def full_rank(self) -> bool:
        """Whether the guide is one Gaussian over all latents."""
        return self.guide in (None, "full_rank")


@dataclass(frozen=True, kw_only=True)
class Sampler(Settings):
    """`draws` from each of several Markov `chains`, after `warmup` transitions."""

    draws: int | None = None
    chains: int | None = None
    warmup: int | None = None


class HMC(Sampler):
    """Hamiltonian Monte Carlo, with all chains in one batch."""

    method: ClassVar[str] = "hmc"


class NUTS(Sampler):
    """Pyro's No-U-Turn sampler."""

    method: ClassVar[str] = "nuts"


METHODS: dict[str, type[Settings]] = {kind.method: kind for kind in (SVI, MAP, NUTS, HMC)}


def settings_for(method: str, guide: Any = None, **counts: int | None) -> Settings:
    """From the keywords of `Model.fit`. A count that the method has no use for is ignored."""
    if method not in list(METHODS):
        raise unknown("method", method, METHODS)
    given = {name: whole(name, count) for name, count in counts.items() if count is not None}
    given["guide"] = SVI(guide=guide).guide
    if guide is not None and method != "svi":
        raise InputError(f'A guide has no use in {method}. Drop it, or use method="svi".')
    return METHODS[method](**{each.name: given.get(each.name) for each in fields(METHODS[method])})
