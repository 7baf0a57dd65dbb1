"""AR1 beside its peers, each with its defaults, on the same data: accuracy, intervals and time."""

import argparse
import warnings

import numpy as np

import pyromf as mf
from benchmarks import common, peers


def ar1(xs, ys, x_test, bounds, seed=0):
    prediction = mf.AR1().fit(xs, ys, seed=seed).predict(x_test)
    return prediction.mean, prediction.std


def rows(predictors, seeds):
    for number, (case, sizes) in enumerate(common.PREDICTION_CASES[:3]):
        scores = {name: [] for name in predictors}
        for seed in [0] * (number == 0) + list(common.seeds(seeds)):  # the first call imports
            x, y = common.testing_set(case, seed)
            runs = common.training_set(case, sizes, seed)
            for name, predictor in predictors.items():  # in turns, so that any load falls on all
                (mean, std), seconds = common.timed(predictor, *runs, x, case.bounds, seed=seed)
                loss, covered = common.log_loss(y, mean, std), common.coverage(y, mean, std)
                scores[name].append([common.r2(y, mean), loss, covered, seconds])
        for name, each in scores.items():
            r2, loss, covered, seconds = np.transpose(each[-seeds:])
            figures = np.median(loss), covered.mean(), seconds.mean()
            yield f"{case.name} {sizes}", name, f"{r2.mean():.4f}", *figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=peers.PREDICTORS, default=peers.PREDICTORS)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    predictors = {"pyromf AR1": ar1} | {name: peers.PREDICTORS[name] for name in arguments.peers}
    table = list(rows(predictors, arguments.seeds))
    header = ["Case (runs)", "Model", "Mean R2", "Median log loss", "Coverage", "Seconds"]
    common.print_table(header, table)
    totals = {name: sum(row[-1] for row in table if row[1] == name) for name in predictors}
    common.print_table(
        ["Model", "Seconds for the three cases", "Over pyromf's"],
        ([name, total, total / totals["pyromf AR1"]] for name, total in totals.items()),
    )


if __name__ == "__main__":
    main()
