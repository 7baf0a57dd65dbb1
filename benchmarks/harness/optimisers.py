"""pyromf and its peers on a `Task`, each with its defaults.

Of the peers, only smt-optim, BoTorch-MF and the two-stage baseline get the cheap sources.
"""

import contextlib
import logging
from collections.abc import Callable
from functools import partial
from itertools import count

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from benchmarks import peers
from benchmarks.harness.suites import Front, Spent, Task


def pyromf(task: Task, seed: int, **settings: object) -> None:
    import pyromf as mf

    functions = [partial(task.run, level=level) for level in range(len(task.simulators))]
    if task.batch > 1 or task.earlier:
        problem = mf.Problem({f"x{i}": (0.0, 1.0) for i in range(task.width)}, {"f": "min"})
        study = mf.Study(problem, seed=seed, **settings)
        if task.earlier:
            old = Task([task.earlier], task.bounds, 0.0, 60)
            earlier = mf.Study(problem, seed=seed + 1)
            earlier.run(_by_name(old), budget=old.budget, progress=False)
            study.learn_from(earlier)
            study.run(_by_name(task), budget=task.budget, progress=False)
        while task.cost < task.budget:
            for trial in study.ask(task.batch):
                study.tell(trial, float(task.run(np.array([*trial.x.values()]))[0]))
        return
    given = {name: getattr(task, name) for name in ("costs", "objectives", "constraints", "budget")}
    if isinstance(task, Front):
        given["reference_point"] = task.reference
    bounds = [(0, 1)] * task.width
    task.answer(mf.minimize(functions, bounds, seed=seed, progress=False, **given, **settings).x)


def _by_name(task: Task) -> Callable:
    return lambda x: float(task.run(np.array([*x.values()]))[0])


def alone(task: Task, seed: int, budget: int | None = None) -> None:
    """pyromf with no source."""
    task.simulators, task.earlier, task.budget = task.simulators[-1:], None, budget or task.budget
    pyromf(task, seed)


def two_stage(task: Task, seed: int) -> None:
    """COBYQA on the source with a quarter of the budget, and then on the target from its best."""
    rng, cube, seen = np.random.default_rng(seed), [(0, 1)] * task.width, {}

    def cheap(x: np.ndarray) -> float:
        seen[tuple(x)] = task.run(x, 0)[0]
        return seen[tuple(x)]

    while (left := int((task.budget / 4 - task.cost + 1e-9) / task.cheap)) > 0:
        start, options = rng.random(task.width), {"maxfev": left}
        optimize.minimize(cheap, start, method="COBYQA", bounds=cube, options=options)
    start, options = min(seen, key=seen.get), {"initial_tr_radius": 0.05}
    optimize.minimize(
        lambda x: task.run(x)[0], start, method="COBYQA", bounds=cube, options=options
    )


def optuna(task: Task, seed: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> float:
        y = task.run(np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(task.width)]))
        trial.set_user_attr("limits", y[1:].tolist())
        return y[0]

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    limits = (lambda trial: trial.user_attrs["limits"]) if task.constraints else None
    sampler = optuna.samplers.GPSampler(seed=seed, constraints_func=limits)
    optuna.create_study(sampler=sampler).optimize(objective, n_trials=task.budget)


def pybads(task: Task, seed: int) -> None:
    from pybads import BADS

    logging.getLogger("BADS").disabled = True
    start, ends = np.random.default_rng(seed).random(task.width), np.zeros(task.width)
    options = {"display": "off", "random_seed": seed, "max_fun_evals": task.budget}
    box = ends, ends + 1
    BADS(lambda x: float(task.run(x)[0]), start, *box, *box, options=options).optimize()


def cobyqa(task: Task, seed: int) -> None:
    """From random points, for as long as the budget lasts."""
    rng, seen = np.random.default_rng(seed), {}

    def run(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in seen:
            seen[key] = task.run(x)
        return seen[key]

    limits = [optimize.NonlinearConstraint(lambda x: run(x)[1:], -np.inf, 0)]
    settings = {"bounds": [(0, 1)] * task.width, "constraints": limits if task.constraints else ()}
    for _ in range(task.budget):
        optimize.minimize(lambda x: run(x)[0], rng.random(task.width), method="COBYQA", **settings)


def botorch(task: Task, seed: int) -> None:
    """SingleTaskGP and log EI, times the chance of feasibility.

    An output with no value counts as the worst so far.
    """
    import torch
    from botorch.acquisition import analytic
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    x, y = map(torch.tensor, _start(task, seed))
    y, cube = -y, torch.tensor(_cube(task).T)
    limits = dict.fromkeys(range(1, 1 + task.constraints), (0.0, None))
    while len(x) < task.budget:
        y = y.where(y.isfinite(), y.where(y.isfinite(), torch.inf).amin(0))
        model, good = SingleTaskGP(x, y), y[(y[:, 1:] >= 0).all(1), 0]
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if not limits:
            criterion = analytic.LogExpectedImprovement(model, good.max())
        elif len(good):
            criterion = analytic.LogConstrainedExpectedImprovement(model, good.max(), 0, limits)
        else:
            criterion = analytic.LogProbabilityOfFeasibility(model, limits)
        point, _ = optimize_acqf(criterion, cube, q=1, num_restarts=10, raw_samples=512)
        x, y = torch.cat([x, point]), torch.cat([y, -torch.tensor(task.run(point.numpy()))[None]])


def botorch_mf(task: Task, seed: int) -> None:
    """SingleTaskMultiFidelityGP: 25 steps of max-value entropy for each cost, and then log EI."""
    import torch
    from botorch.acquisition import FixedFeatureAcquisitionFunction, LogExpectedImprovement
    from botorch.acquisition.cost_aware import InverseCostWeightedUtility
    from botorch.acquisition.max_value_entropy_search import qMultiFidelityLowerBoundMaxValueEntropy
    from botorch.acquisition.utils import project_to_target_fidelity
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import AffineFidelityCostModel, SingleTaskMultiFidelityGP
    from botorch.optim import optimize_acqf, optimize_acqf_mixed
    from gpytorch.mlls import ExactMarginalLogLikelihood

    width, effort = task.width, {"q": 1, "num_restarts": 5, "raw_samples": 128}
    plans = [
        qmc.LatinHypercube(width, rng=seed + k).random(n) for k, n in enumerate([10 * width, 3])
    ]
    x = torch.tensor(
        np.vstack([np.c_[each, np.full(len(each), k)] for k, each in enumerate(plans)])
    )
    y = torch.tensor([-task.run(row[:-1], int(row[-1]))[0] for row in x.numpy()])[:, None]
    cube = torch.tensor([[0.0], [1.0]]).expand(2, width + 1).double()
    utility = InverseCostWeightedUtility(
        AffineFidelityCostModel({width: 1 - task.cheap}, task.cheap)
    )
    project = partial(project_to_target_fidelity, target_fidelities={width: 1.0}, d=width + 1)
    for step in count():
        model = SingleTaskMultiFidelityGP(x, y, data_fidelities=[width])
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if step < 25:
            criterion = qMultiFidelityLowerBoundMaxValueEntropy(
                model, project(torch.rand(1000, width + 1).double()),
                cost_aware_utility=utility, project=project,
            )  # fmt: skip
            levels = [{width: 0.0}, {width: 1.0}]
            point, _ = optimize_acqf_mixed(criterion, cube, fixed_features_list=levels, **effort)
        else:
            criterion = LogExpectedImprovement(model, y[x[:, -1] == 1].max())
            at_target = FixedFeatureAcquisitionFunction(criterion, width + 1, [width], [1.0])
            point, _ = optimize_acqf(at_target, cube[:, :-1], **effort)
            point = torch.cat([point, torch.ones(1, 1)], 1)
        found = -task.run(point[0, :-1].numpy(), round(float(point[0, -1])))
        x, y = torch.cat([x, point]), torch.cat([y, torch.tensor(found)[None]])


def smt(task: Task, seed: int) -> None:
    """EGO."""
    from smt.applications import EGO
    from smt.design_space import DesignSpace
    from smt.surrogate_models import KRG

    x, y = _start(task, seed)
    model = KRG(design_space=DesignSpace(_cube(task)), print_global=False)
    ego = EGO(n_iter=task.budget - len(y), xdoe=x, ydoe=y, surrogate=model, seed=seed)
    ego.optimize(lambda points: np.array([task.run(point) for point in points]))


def smt_optim(task: Task, seed: int) -> None:
    """MFSEGO, on all fidelities."""
    import smt_optim

    functions = [lambda x, k=k: float(task.run(x, k)[0]) for k in range(len(task.simulators))]
    given = {"costs": task.costs, "max_budget": task.budget, "verbose": False}
    driver = {"seed": seed, "results_dir": None}
    smt_optim.minimize(functions, _cube(task), driver_kwargs=driver, **given)


def emukit(task: Task, seed: int) -> None:
    """GPBayesianOptimization, its one ready-made search."""
    from emukit.core import ContinuousParameter
    from emukit.examples.gp_bayesian_optimization.single_objective_bayesian_optimization import (
        GPBayesianOptimization,
    )

    x, y = _start(task, seed)
    inputs = [ContinuousParameter(f"x{i}", 0, 1) for i in range(task.width)]
    GPBayesianOptimization(inputs, x, y).run_optimization(
        lambda points: np.array([task.run(point) for point in points]), task.budget - len(y)
    )


def _cube(task: Task) -> np.ndarray:
    return np.tile([0.0, 1.0], (task.width, 1))


def _start(task: Task, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A Latin hypercube of 2d + 2 target runs, for libraries that leave the design to the user."""
    size = min(2 * task.width + 2, 20, task.budget // 2)
    x = qmc.LatinHypercube(task.width, rng=seed).random(size)
    return x, np.array([task.run(point) for point in x])


def _with_prior(task: Task, seed: int) -> None:
    import pyro.distributions as dist

    pyromf(task, seed, priors={"lengthscale": dist.Gamma(2.0, 2.0)})


def _with_plain_gp(task: Task, seed: int) -> None:
    import pyromf as mf

    pyromf(task, seed, model=mf.GP())


RELEASE = "release"
OPTIMISERS = {
    "pyromf": pyromf,
    RELEASE: pyromf,  # under `benchmarks.harness.earlier`
    "alone": alone,
    "alone-200": partial(alone, budget=200),
    "two-stage": two_stage,
    "BoTorch-MF": botorch_mf,
    "Optuna": optuna,
    "PyBADS": pybads,
    "COBYQA": cobyqa,
    "BoTorch": botorch,
    "SMT": smt,
    "smt-optim": smt_optim,
    "Emukit": emukit,
    "Gamma": _with_prior,
    "SVI": partial(pyromf, method="svi"),
    "GP": _with_plain_gp,
}


def search(name: str, task: Task, seed: int) -> None:
    with peers.seeded(seed), contextlib.suppress(Spent):
        OPTIMISERS[name](task, seed)
