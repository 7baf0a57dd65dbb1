"""What a study's model says of it. Each part is worked out once, until there is news."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, TypeVar

from pyromf.search.strategy import Reporter
from pyromf.study import results
from pyromf.study.engine import Engine

if TYPE_CHECKING:
    from pyromf.posterior.posterior import Posterior
    from pyromf.search.checks import Checks
    from pyromf.search.findings import Findings

T = TypeVar("T")
_DRAWS = 64  # of a fit that has no quick form: enough for the interval of a mesh's order


def _kept(function: Callable[[Engine], T]) -> Callable[[Engine], T]:
    @wraps(function)
    def once(engine: Engine) -> T:
        if function.__name__ not in (known := engine.known(engine.trials())):
            known[function.__name__] = function(engine)
        return known[function.__name__]

    return once


@_kept
def posterior(engine: Engine) -> "Posterior":
    """The model of `Study.fit`, with fewer draws."""
    from pyromf.posterior.posterior import Posterior
    from pyromf.search.surrogate.quick import quick_fit
    from pyromf.search.surrogate.training import training_data

    if engine.problem.resolution or isinstance(engine.strategy, Reporter):
        return engine.fit(draws=_DRAWS)
    engine.check_runs(engine.trials())
    data = training_data(engine.history(), engine.model)
    return Posterior(quick_fit(engine.model, data, engine.seed))


@_kept
def checks(engine: Engine) -> "Checks":
    """Of no output, if the study has no one model of them all."""
    from pyromf.search.checks import Checks, checks

    problem, history = engine.problem, engine.history()
    if history.unlearned or not problem.objectives:
        return Checks({}, None)
    best = [] if results.unranked(problem) else results.pareto(problem, engine.judged())
    designs = history.domain.space.encode([trial.x for trial in best])
    size = own.size(own.target) if (own := problem.resolution) else None
    return checks(posterior(engine), history, designs, size)


@_kept
def findings(engine: Engine) -> "Findings":
    from pyromf.search.findings import findings

    found, resolution = checks(engine).outputs, engine.problem.resolution
    return findings(engine.history(), engine.model, engine.seed, found, resolution)
