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
    for name, predictor in predictors.items():
        for number, (case, sizes) in enumerate(common.PREDICTION_CASES[:3]):
            scores = []
            for seed in [0] * (number == 0) + list(range(seeds)):  # the first call imports
                x, y = common.testing_set(case, seed)
                runs = common.training_set(case, sizes, seed)
                (mean, std), seconds = common.timed(predictor, *runs, x, case.bounds, seed=seed)
                loss, covered = common.log_loss(y, mean, std), common.coverage(y, mean, std)
                scores.append([common.r2(y, mean), loss, covered, seconds])
            r2, loss, covered, seconds = np.transpose(scores[-seeds:])
            yield (
                name,
                case.name,
                f"{r2.mean():.5f}",
                np.median(loss),
                covered.mean(),
                seconds.mean(),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", choices=peers.PREDICTORS, default=peers.PREDICTORS)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    predictors = {"pyromf AR1": ar1} | {name: peers.PREDICTORS[name] for name in arguments.peers}
    header = ["Model", "Case", "Mean R2", "Median log loss", "Coverage", "Seconds"]
    common.print_table(header, rows(predictors, arguments.seeds))


if __name__ == "__main__":
    main()
