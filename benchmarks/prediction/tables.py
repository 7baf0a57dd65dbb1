"""Predictions on real tables, beside BoTorch's two multi-fidelity models and SMT's MFK.

FOLDER holds cofs/cofs.csv, freesolv/freesolv.csv and windfarm/windfarm.csv; docs/benchmarks has
their sources. Intervals and log loss include the noise, with y in units of its sd.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import pyromf as mf
from benchmarks import peers
from benchmarks.harness import common

TABLES, CHEAP, COSTLY, TESTED = ("cofs", "freesolv", "windfarm"), 60, (6, 16), 300
PEERS = {
    "BoTorch multi-fidelity GP": peers.botorch_multi_fidelity_runs,
    "BoTorch multi-task GP": peers.botorch_multi_task_runs,
    "SMT MFK": peers.smt_mfk,
}


def read(folder: Path, name: str) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The cheap rows and the costly ones, with the inputs in the unit cube."""
    table = pd.read_csv(folder / name / f"{name}.csv")
    x = table.iloc[:, :-2].to_numpy()
    x = (x - x.min(0)) / np.ptp(x, axis=0)
    if name == "cofs":
        return [x, x], [table["LF"].to_numpy(), table["HF"].to_numpy()]
    rows = [table["fidelity"].to_numpy() == level for level in (0, 1)]
    return [x[each] for each in rows], [table["y"].to_numpy()[each] for each in rows]


def split(xs, ys, costly: int, seed: int, most: int = CHEAP):
    """Runs to fit, then other costly rows to test on."""
    rng = np.random.default_rng([seed, costly])
    cheap, order = rng.permutation(len(xs[0]))[:most], rng.permutation(len(xs[1]))
    seen, tested = order[:costly], order[costly : costly + TESTED]
    return [xs[0][cheap], xs[1][seen]], [ys[0][cheap], ys[1][seen]], xs[1][tested], ys[1][tested]


def score(post, x, y) -> list[float]:
    """The squared error over the variance, the log loss and the coverage, by pyromf's own calls."""
    prediction = post.predict(x)
    lower, upper = prediction.interval(0.95, noise=True)
    loss = -prediction.log_prob(y).mean() - np.log(y.std())
    return [1 - common.r2(y, prediction.mean), loss, np.mean((lower <= y) & (y <= upper))]


def auto(xs, ys, x, y, seed: int) -> list[float]:
    return score(mf.fit(xs, ys, verbose=False, seed=seed), x, y)


def peer(name: str, xs, ys, x, y, seed: int) -> list[float]:
    mean, std = PEERS[name](xs, ys, x, np.tile([0.0, 1.0], (x.shape[1], 1)), seed)
    return [1 - common.r2(y, mean), common.log_loss(y, mean, std), common.coverage(y, mean, std)]


def cells(folder: Path, names: list[str], seeds: range) -> Iterator[list]:
    for table in TABLES:
        for costly in COSTLY:
            cases = [(*split(*read(folder, table), costly, seed), seed) for seed in seeds]
            for name in ["Auto", *names]:
                runs = [
                    common.timed(auto, *case) if name == "Auto" else common.timed(peer, name, *case)
                    for case in cases
                ]
                error, loss, covered = np.transpose([scores for scores, _ in runs])
                figures = 1 - np.median(error), np.median(loss), loss.max(), covered.mean()
                yield [table, costly, name, *figures, np.median([time for _, time in runs])]


def speed(folder: Path, seed: int) -> None:
    """A large fit and a large prediction. It uses the public interface, so it runs on a release."""
    table, x = read(folder, "freesolv"), np.random.default_rng(seed).random((10_000, 10))
    post = mf.fit(*split(*table, 16, seed)[:2], verbose=False, seed=seed)
    *runs, tested, y = split(*table, 160, seed, 600)
    large, seconds = common.timed(mf.fit, *runs, verbose=False, seed=seed)
    row = [seconds, common.r2(y, large.predict(tested).mean), common.timed(post.predict, x)[1]]
    common.print_table(["Seconds to fit 600 + 160", "Its R2", "To predict 10,000 points"], [row])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--seeds", type=int, nargs=2, default=[300, 310], metavar=("FROM", "TO"))
    parser.add_argument("--whole", action="store_true", help="leave one out of the whole wind farm")
    parser.add_argument("--speed", action="store_true", help="time a large fit and prediction")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.speed:
        return speed(arguments.folder, arguments.seeds[0])
    if arguments.whole:
        loo = mf.fit(*read(arguments.folder, "windfarm"), verbose=False, seed=0).loo()
        return print(f"Mean absolute error: {np.abs(loo.residual).mean():.4f}")
    header = ["Table", "Costly", "Model", "R2", "Log loss", "Worst", "Coverage", "Seconds"]
    rows = list(cells(arguments.folder, arguments.peers, range(*arguments.seeds)))
    common.print_table(header, rows)
    table = pd.DataFrame(rows, columns=header).set_index(["Table", "Costly"])
    ours, theirs = (
        table[table["Model"] == "Auto"],
        table[table["Model"] != "Auto"].groupby(level=[0, 1]),
    )
    if arguments.peers:
        error = gmean((1 - ours["R2"]) / (1 - theirs["R2"].max()))
        gain = (theirs["Log loss"].min() - ours["Log loss"]).mean()
        print(f"Beside the best peer of each cell: {error:.2f} of its squared error, ", end="")
        print(f"and a log loss lower by {gain:.2f}. Mean coverage: {ours['Coverage'].mean():.2f}.")


if __name__ == "__main__":
    main()
