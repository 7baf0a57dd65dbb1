"""The error on a new material, by `compare` and by fits that never had it.

python -m benchmarks.prediction.materials FOLDER [MODEL ...], for the folder of real tables.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import pyromf as mf
from benchmarks.harness.common import FIRST_SEED, print_table

INPUTS, OUTPUT = ["n", "E (GPa)", "sy (GPa)"], "C (GPa)"


def fit(name: str, tables: list[pd.DataFrame], seed: int) -> mf.Posterior:
    runs = [table[INPUTS] for table in tables], [table[OUTPUT] for table in tables]
    return getattr(mf, name)(transform="log").fit(*runs, seed=seed)


def refitted(name: str, tables: list[pd.DataFrame], folds: int, seed: int) -> float:
    """The RMSE at the costly runs, where each fold's materials leave both tables."""
    costly, errors = tables[-1], []
    for rows in np.array_split(np.random.default_rng(seed).permutation(len(costly)), folds):
        held = costly.iloc[rows]
        materials = pd.MultiIndex.from_frame(held[INPUTS])
        rest = [each[~pd.MultiIndex.from_frame(each[INPUTS]).isin(materials)] for each in tables]
        errors += list(fit(name, rest, seed).predict(held[INPUTS]).mean - held[OUTPUT])
    return float(np.sqrt(np.mean(np.square(errors))))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", nargs="*", default=["AR1", "NARGP", "MFDGP"])
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    parser.add_argument("--folds", type=int, nargs="*", default=[2])
    given = parser.parse_args()
    files = "FEM_70deg.csv", "Berkovich.csv"
    tables = [pd.read_csv(given.folder / "indentation" / name) for name in files]
    ranked = mf.compare({name: fit(name, tables, given.seed) for name in given.models}).table
    print_table(
        ["Model", "Grouped", "One by one", *(f"Refitted in {k} folds" for k in given.folds)],
        (
            [name, row["grouped rmse"], row["loo rmse"]]
            + [refitted(name, tables, folds, given.seed) for folds in given.folds]
            for name, row in ranked.iterrows()
        ),
    )


if __name__ == "__main__":
    main()
