"""The whole search in one call."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyromf.core.arrays import as_pandas, numbers
from pyromf.core.errors import InputError, whole
from pyromf.core.space import Point, numbered
from pyromf.runners.job import on_array
from pyromf.study import denoising, results
from pyromf.study.companions import GRADIENTS
from pyromf.study.problem.problem import Problem
from pyromf.study.study import Study
from pyromf.study.trial import Trial

if TYPE_CHECKING:
    import pandas as pd

Function = Callable[[np.ndarray], Any]


@dataclass(frozen=True)
class Result:
    """What `minimize` found.

    Attributes:
        x, fun: The best feasible run at the target fidelity. If there is none, they are NaN,
            `success` is false, and `message` says why. With several objectives, they are the
            Pareto set and front, with a row for each run on it, and none if none is feasible.
            If the runs are noisy, a model chooses them, and `fun` is its estimate.
        cost: What was spent, the initial design included.
        success, message: Whether a feasible run was found, and how the search ended.
        history: A row for each run.
        study: The study, to plot, fit or run further.
        interval: If the runs are noisy, the low and the high end of a 95% interval for `fun`.
        dropped: For each source that was of no use, by its name, a sentence that says why.
        helped: For each source, about the factor by which it cuts the model's error; 1 is no help.
    """

    x: np.ndarray
    fun: Any
    cost: float
    success: bool
    message: str
    history: "pd.DataFrame" = field(repr=False)
    study: Study = field(repr=False)
    interval: tuple[Any, Any] | None = None
    dropped: dict[str, str] = field(default_factory=dict)
    helped: dict[str, float] = field(default_factory=dict)


def minimize(
    functions: Function | Sequence[Function],
    bounds: Any,
    *,
    budget: float,
    costs: Sequence[float] | None = None,
    objectives: int = 1,
    constraints: int = 0,
    jac: Any = False,
    candidates: Any = None,
    input_constraints: Sequence[str | Function] | str | Function | None = None,
    workers: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
    progress: bool = True,
    tolerance: float | None = None,
    callback: Callable[[Study, Trial], Any] | None = None,
    **settings: Any,
) -> Result:
    """Minimise the last of `functions`, with the others as its cheaper versions.

    Args:
        functions: Each takes a 1-D array, and returns the objectives, then the constraints
            (feasible at 0 or below).
        bounds: A (low, high), `Integer` or `Log` for each input.
        budget: The most to spend, the initial design included.
        costs: Of a run of each function. One function alone costs 1. With several and no costs,
            each run costs the seconds that it takes, and the budget is in seconds.
        objectives, constraints: How many of each a function returns.
        jac: As in SciPy: True if each function returns its values and their gradient, or else a
            function that gives that. For several values it has a row for each. For several
            functions, it may be a list.
        candidates: The only points that may be run, as rows.
        input_constraints: As for `Problem`: text such as "x0 + x1 <= 1", or functions of x.
        workers, executor, timeout, progress, tolerance, callback: As for `Study.run`.
        settings: Those of `Study`: model, acquisition, fidelity_rule, strategy, method, priors,
            initial, reference_point, storage, seed.

    Returns:
        The best feasible run as `.x` and `.fun`, with `.cost`, `.success`, `.message`, `.history`,
        `.study`, `.interval`, `.dropped` and `.helped`.

    Raises:
        InputError: If an argument is not valid, the budget cannot pay for the initial design, or a
            function returns the wrong number of values.
        FitError: If the model cannot be fitted.

    Example:
        >>> import pyromf as mf
        >>> result = mf.minimize(
        ...     lambda x: (x[0] - 0.3) ** 2, [(0, 1)], budget=6, seed=0, progress=False
        ... )
        >>> result.fun < 0.01
        True
    """
    count = whole("objectives", objectives)
    aims = dict.fromkeys(["f"] if count == 1 else [f"f{i}" for i in range(count)], "min")
    limits = {f"g{i}": "<= 0" for i in range(whole("constraints", constraints, 0))}
    problem, simulators = of_arrays(
        functions, bounds, costs, candidates, input_constraints, aims, limits
    )
    each = jac if isinstance(jac, list | tuple) else [jac] * len(simulators)
    if len(each) != len(simulators) or not all(
        callable(k) or k in (True, False, None) for k in each
    ):
        raise InputError(f"jac is {jac!r}. Give True, a function, or a list with one for each.")
    simulators = [
        partial(_with_gradient, simulator, own, problem.outputs) if own else simulator
        for simulator, own in zip(simulators, each, strict=True)
    ]
    study = Study(problem, **settings)
    study.run(
        simulators,
        budget,
        workers=workers,
        executor=executor,
        timeout=timeout,
        progress=progress,
        tolerance=tolerance,
        callback=callback,
    )
    return _result(study)


def _with_gradient(simulator: Any, jac: Any, outputs: Sequence[str], x: Point) -> Any:
    """A result that holds its gradients. Values of the wrong form go on, to be named."""
    values = simulator(x)
    if callable(jac):
        gradient = on_array(jac, x)
    else:
        values, gradient = (
            values if isinstance(values, tuple | list) and len(values) == 2 else (values, ())
        )
    parts = values if isinstance(values, tuple | list) else [values]
    flat = np.concatenate([[], *(numbers(part, "The result").ravel() for part in parts)])
    if len(flat) != len(outputs):
        return values
    return dict(zip(outputs, flat.tolist(), strict=True)) | {GRADIENTS: gradient}


def of_arrays(
    functions: Any,
    bounds: Any,
    costs: Any,
    candidates: Any,
    input_constraints: Any,
    objectives: dict[str, str],
    constraints: dict[str, str] | None = None,
) -> tuple[Problem, list[Any]]:
    """The problem and the simulators of functions that take arrays."""
    functions = [functions] if callable(functions) else functions
    if not (isinstance(functions, Sequence) and functions and all(map(callable, functions))):
        raise InputError("Pass a function, or a list of them from cheap to costly.")
    fidelities: Any = [str(level) for level in range(len(functions))]
    if costs is not None or len(functions) == 1:
        prices = np.atleast_1d(1.0 if costs is None else costs).tolist()
        if len(prices) != len(functions):
            raise InputError(f"costs needs one number for each of the {len(functions)} functions.")
        fidelities = dict(zip(fidelities, prices, strict=True))
    known: Any = input_constraints or []
    known = known if isinstance(known, list | tuple) else [known]
    problem = Problem(
        inputs=numbered(bounds),
        objectives=objectives,
        constraints=constraints,
        fidelities=fidelities,
        input_constraints=[partial(on_array, each) if callable(each) else each for each in known],
        candidates=table.to_numpy()
        if hasattr(table := as_pandas(candidates), "columns")
        else table,
    )
    return problem, [partial(on_array, function) for function in functions]


def _result(study: Study) -> Result:
    problem, trials, count = study.problem, study.trials, len(study.problem.objectives)
    estimates = study.engine.estimated(trials)
    judged = denoising.judged(trials, estimates)
    front = [judged[trial.id] for trial in results.pareto(problem, study.engine.judged(estimates))]
    x: Any = np.array([list(t.x.values()) for t in front], float).reshape(-1, len(problem.inputs))
    fun: Any = problem.values(front)[:, :count]
    if count == 1:
        x, fun = (x[0], float(fun[0, 0])) if front else (np.full(x.shape[1], np.nan), np.nan)
    notes, interval = [study.stopped], None
    dropped: dict[str, str] = {}
    helped: dict[str, float] = {}
    if front and estimates:
        each = np.array([[estimates[t.id][name] for name in problem.objectives] for t in front])
        _, low, high = each[0, 0].tolist() if count == 1 else each.transpose(2, 0, 1)
        interval = low, high
        notes.append("The runs are noisy, so fun is the model's estimate.")
    if len(problem.fidelities) > 1 and (used := getattr(study.engine.strategy, "surrogate", None)):
        from pyromf.search.usefulness import usefulness

        dropped, helped = usefulness(study.engine.history(), used.model, study.seed)
    head = f"{study!r}." if front else results.none_feasible(problem, trials)
    message = " ".join(filter(None, [head, *notes, *dropped.values()]))
    table = study.to_dataframe()
    return Result(x, fun, study.cost, bool(front), message, table, study, interval, dropped, helped)
