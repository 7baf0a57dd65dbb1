"""Simulation-based calibration (Talts and others, 2018) of the samplers, on a two-parameter GP.

Parameters and runs are drawn from the prior. If a sampler is right, the rank of the true value
among its draws is uniform. A small p-value would reject that.
"""

import argparse
import warnings

import numpy as np
import pyro.distributions as dist
from scipy import stats

import pyromf as mf
from benchmarks.common import print_table

X = np.linspace(0, 1, 8)
PRIORS = {"lengthscale": (-1.2, 0.6), "amplitude": (0.0, 0.6)}
MODEL = mf.GP(
    trend=None, priors={k: dist.LogNormal(*v) for k, v in PRIORS.items()} | {"noise": 0.1}
)
SIZES = {"hmc": {"chains": 19, "draws": 4}, "nuts": {"chains": 1, "draws": 95}}  # thinned to 19


def ranks(method: str, seed: int) -> list[int]:
    rng = np.random.default_rng(seed)
    truth = {name: rng.lognormal(*prior) for name, prior in PRIORS.items()}
    kernel = np.exp(-(((X[:, None] - X) / truth["lengthscale"]) ** 2) / 2)
    y = rng.multivariate_normal(0 * X, truth["amplitude"] ** 2 * kernel + 0.01 * np.eye(len(X)))
    draws = MODEL.fit(X, y, method=method, warmup=20, seed=seed, **SIZES[method]).draws
    return [int((draws[k].reshape(19, -1)[:, -1] < value).sum()) for k, value in truth.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=100)
    count = parser.parse_args().simulations
    warnings.simplefilter("ignore")

    def rows():
        for method in SIZES:
            found = np.transpose([ranks(method, seed) for seed in range(count)])
            for name, each in zip(PRIORS, found, strict=True):
                counts = np.bincount(each // 4, minlength=5)
                yield method, name, " ".join(map(str, counts)), stats.chisquare(counts).pvalue

    print_table(["Sampler", "Parameter", "Ranks in each fifth", "p-value"], rows())


if __name__ == "__main__":
    main()
