"""The samplers' mixing and time beside SVI's, a hierarchy, and leave-one-out beside ArviZ's."""

import argparse
import warnings
from collections.abc import Iterator

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyromf as mf
from benchmarks.harness import common
from pyromf import problems
from pyromf.core.handlers import isolated


def cases(seed: int) -> Iterator[tuple[str, mf.Model, mf.Data, np.ndarray]]:
    """Each model on runs like those of its tutorial, with test points."""
    grid, forrester = np.linspace(0, 1, 64)[:, None], problems.forrester.functions
    x = common.plain_hypercube(25, problems.forrester.bounds, seed)
    yield "GP, cliff, 25", mf.GP(), mf.Data(x, np.where(x < 0.58, 2 * x, 0.6)[:, 0]), grid
    xs = mf.designs.nested([11, 4], 1, seed=seed)
    ys = [f(x) for f, x in zip(forrester, xs, strict=True)]
    yield "AR1, Forrester, 11 + 4", mf.AR1(), mf.Data(xs, ys), grid
    park = mf.Data(*common.training_set(problems.park, (12, 5), seed))
    yield "AR1, Park, 12 + 5", mf.AR1(), park, common.testing_set(problems.park, seed)[0][:64]
    x = common.plain_hypercube(60, problems.forrester.bounds, seed)
    y = np.random.default_rng(seed).normal(forrester[-1](x), 0.1 + 1.5 * x[:, 0] ** 2)
    yield "NDK, noisy Forrester, 60", mf.NDK(), mf.Data(x, y), grid
    x = mf.designs.latin_hypercube(25, [(0, 24)], seed=0)
    lift = np.where(x < 14, 0.2 + 0.09 * x, 0.75 - 0.01 * (x - 14))[:, 0]
    yield "DGP, stall, 25", mf.DGP(), mf.Data(x, lift), 24 * grid
    xs = [mf.designs.latin_hypercube(n, 1, seed=k) for k, n in enumerate((50, 14))]
    ys = [f(x) for f, x in zip(problems.sinusoid.functions, xs, strict=True)]
    yield "MFDGP, sinusoid, 50 + 14", mf.MFDGP(), mf.Data(xs, ys), grid
    x = mf.designs.latin_hypercube(12, 1, seed=0)
    yield "MODGP, one_d, 12", mf.MODGP(), mf.Data(x, problems.one_d.functions[0](x)), grid


def mixing(method: str, seeds: range, models: list[str] | None) -> None:
    mf.GP().fit([0, 1, 2], [0, 1, 3])  # the first fit pays for imports

    def figures(model: mf.Model, data: mf.Data, x: np.ndarray, seed: int) -> list[float]:
        svi, quick = common.timed(model.fit, data, seed=seed)
        post, slow = common.timed(model.fit, data, method=method, seed=seed)
        ratio = np.median(svi.predict(x).std / post.predict(x).std)
        return [post.diagnostics.rhat, post.diagnostics.ess, slow / quick, ratio]

    def rows() -> Iterator[list[object]]:
        for each in zip(*map(cases, seeds), strict=True):
            name, model, *_ = each[0]
            if not models or type(model).__name__ in models:
                found = [figures(*case[1:], seed) for case, seed in zip(each, seeds, strict=True)]
                rhat, ess, time, ratio = np.transpose(found)
                ratios = " ".join(f"{r:.2f}" for r in ratio)
                yield [name, max(rhat), round(min(ess)), round(max(time)), ratios]

    header = "Worst R-hat", "Least ESS", "Most time, over SVI's", "SVI's std over its, by seed"
    common.print_table([method.upper(), *header], rows())


def six(seed: int) -> Iterator[tuple[str, mf.Model, mf.Data, np.ndarray]]:
    """One case of each model, on runs that change with the seed, with 20 test points."""
    currin = mf.Data(*common.training_set(problems.currin, (12, 5), seed))
    points = common.testing_set(problems.currin, seed)[0][:20]
    grid = np.linspace(0.025, 0.975, 20)[:, None]
    yield "GP, Currin, 12", mf.GP(), mf.Data(currin.xs[0], currin.ys[0]), points
    yield "AR1, Currin, 12 + 5", mf.AR1(), currin, points
    x = common.plain_hypercube(30, problems.forrester.bounds, seed)
    y = problems.forrester.functions[-1](x)
    y = np.random.default_rng(seed).normal(y, 0.1 + 1.5 * x[:, 0] ** 2)
    yield "NDK, noisy Forrester, 30", mf.NDK(), mf.Data(x, y), grid
    x = common.plain_hypercube(16, problems.forrester.bounds, seed)
    yield "DGP, step, 16", mf.DGP(), mf.Data(x, problems.step.functions[0](x)), grid
    yield "MFDGP, Currin, 12 + 5", mf.MFDGP(), currin, points
    x = common.plain_hypercube(12, problems.one_d.bounds, seed)
    yield "MODGP, one_d, 12", mf.MODGP(), mf.Data(x, problems.one_d.functions[0](x)), grid


def predictions(seeds: range, models: list[str] | None) -> None:
    """ArviZ's R-hat of each draw's predicted mean, and SVI's band beside that of all the draws."""

    def figures(model: mf.Model, data: mf.Data, x: np.ndarray, seed: int) -> tuple[float, ...]:
        post, seconds = common.timed(model.fit, data, method="hmc", seed=seed)
        fitted, points = post.fitted, torch.as_tensor(x)
        parts = [each.mixture(points, [len(data.xs) - 1]) for each in fitted.batches(None, len(x))]
        means, stds = (torch.cat([getattr(p, k) for p in parts]) for k in ("means", "stds"))
        by_chain = means.reshape(fitted.inference.chains, -1, means[0].numel()).numpy()
        rhat = max(float(az.rhat(each)) for each in by_chain.transpose(2, 0, 1))
        std, svi = (means.var(0) + stds.square().mean(0)).sqrt().numpy(), model.fit(data, seed=seed)
        ratio = np.median(svi.predict(x).std.reshape(std.shape) / std)
        return rhat, post.diagnostics.rhat, seconds, ratio, bool(svi.diagnostics.problems)

    def rows() -> Iterator[list[object]]:
        for each in zip(*map(six, seeds), strict=True):
            name, model, *_ = each[0]
            if not models or type(model).__name__ in models:
                found = [figures(*case[1:], seed) for case, seed in zip(each, seeds, strict=True)]
                rhat, own, seconds, *_ = np.transpose(found)
                ratios = " ".join(f"{row[3]:.2f}{'!' * row[4]}" for row in found)
                yield [name, max(rhat), max(own), np.median(seconds), ratios]

    header = "Worst R-hat of a prediction", "Of a parameter", "Seconds", "SVI's std over its"
    common.print_table(["HMC", *header], rows())


def hyperpriors() -> tuple[torch.Tensor, torch.Tensor]:
    return pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("tau", dist.HalfNormal(1.0))


def centred(shape: tuple[int, ...]) -> torch.Tensor:
    return pyro.sample("length", dist.LogNormal(*hyperpriors()).expand(shape).to_event())


def non_centred(shape: tuple[int, ...]) -> torch.Tensor:
    mu, tau = hyperpriors()
    return (mu + tau * pyro.sample("z", dist.Normal(0.0, 1.0).expand(shape).to_event())).exp()


def hierarchy(draws: int) -> None:
    data = mf.Data(*common.training_set(problems.currin, (12, 5), 0))

    def rows() -> Iterator[list[object]]:
        for method in "svi", "hmc":
            for prior in centred, non_centred:
                post = mf.AR1(priors={"lengthscale": prior}).fit(data, method=method, seed=0)
                yield [method, prior.__name__, *np.quantile(post.draws["tau"], [0.25, 0.5, 0.75])]
        kernel = pyro.infer.NUTS(
            mf.AR1(priors={"lengthscale": non_centred}).model, max_tree_depth=5
        )
        with isolated(0):
            run = pyro.infer.MCMC(kernel, draws, draws // 3, disable_progbar=True)
            run.run(data)
        tau = run.get_samples()["tau"]
        yield ["Pyro's NUTS", "non_centred", *np.quantile(tau, [0.25, 0.5, 0.75])]

    common.print_table(["Method", "Form", "tau, 25%", "50%", "75%"], rows())


def loo(seeds: range) -> None:
    """The expected log density of Currin's five costly runs, by ArviZ and by `post.loo()`."""

    def row(seed: int) -> list[object]:
        post = mf.AR1().fit(*common.training_set(problems.currin, (12, 5), seed), seed=seed)
        theirs = az.loo(post.to_arviz(), var_name="y_1")
        elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
        return [seed, elpd, post.loo(refit=False).elpd, post.loo().elpd]

    common.print_table(["Seed", "az.loo", "loo(refit=False)", "loo()"], map(row, seeds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["hmc", "nuts", "predictions", "hierarchy", "loo"])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--models", nargs="+", help="such as GP or MFDGP; by default, all")
    parser.add_argument("--draws", type=int, default=300, help="of Pyro's own NUTS")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.table == "hierarchy":
        hierarchy(options.draws)
    elif options.table == "predictions":
        predictions(common.seeds(options.seeds), options.models)
    elif options.table == "loo":
        loo(common.seeds(options.seeds))
    else:
        mixing(options.table, common.seeds(options.seeds), options.models)


if __name__ == "__main__":
    main()
