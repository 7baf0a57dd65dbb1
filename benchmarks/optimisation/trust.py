"""Whether what a finished search says of itself is true: its errors, its gain left and its front.

`--studies` keeps each search, so that only the statements are made again.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

import moocore
import numpy as np
from matplotlib.figure import Figure

import pyromf as mf
from benchmarks.harness import common, optimisers, reaction, spreader
from benchmarks.harness.suites import SUITES, Front, Task

Case = Callable[[int], Task]
_POINTS = 200
_EXACT = 1e-5  # an error below this share of an output's spread is rounding: it is a polynomial


def _spreader(seed: int) -> Task:
    return Task(spreader.SOLVERS, np.tile([0.0, 1.0], (5, 1)), spreader.LEAST, 40, constraints=1)


def _reaction(seed: int) -> Task:
    return Front(reaction.SOLVERS, np.tile([0.0, 1.0], (2, 1)), 0, 15, 1, 2, reference=[0, 0])


def _of(suite: str, names: str) -> dict[str, Case]:
    return {name: SUITES[suite][name] for name in names.split()}


SEARCHES = {"spreader": _spreader} | SUITES["real"] | _of("constrained", "G04 G08 spring")
SEARCHES |= _of("mf2", "branin hartmann6") | _of("bbob", "f8") | _of("wells", "hartmann3")
OTHERS = _of("constrained", "G09 reducer") | _of("mf2", "currin borehole himmelblau")
OTHERS |= _of("bbob", "f6 f14 f17") | _of("wells", "camel styblinski")
FRONTS = _of("fronts", "BraninCurrin ConstrainedBraninCurrin DTLZ2 ZDT1") | {"reaction": _reaction}


def searched(name: str, seed: int, folder: Path) -> tuple[Task, mf.Study]:
    task, path = (SEARCHES | OTHERS | FRONTS)[name](seed), folder / f"{name}-{seed}.db"
    if not path.exists():
        optimisers.pyromf(task, seed, storage=(partial_path := path.with_suffix(".part")))
        partial_path.rename(path)
    return task, mf.Study.open(path)


def _outputs(task: Task, x: np.ndarray) -> np.ndarray:
    return np.array([task.exact(point) for point in x])


def statements(task: Task, study: mf.Study) -> dict[str, np.ndarray]:
    """What `findings` says beside the truth, mostly with an entry for each output."""
    found, post, rng = study.findings(), study.fit(), np.random.default_rng(0)
    best = np.array([*study.best().x.values()])
    around = rng.uniform(*np.add(best, [[-0.05], [0.05]]).clip(0, 1), (_POINTS // 4, task.width))
    places = {
        "box": (rng.random((_POINTS, task.width)), found.error_over_box),
        "near": (around, found.error_near_best),
    }
    figures = {}
    for place, (x, stated) in places.items():
        truth, predicted = _outputs(task, x), post.predict(x)
        mean, low, high = (
            each.reshape(truth.shape) for each in (predicted.mean, *predicted.interval())
        )
        error = np.sqrt(np.mean((mean - truth) ** 2, 0))
        figures[place] = np.array([*stated.values()], float) / error
        if place == "box":
            held = ((low <= truth) & (truth <= high)).mean(0)
            figures["vouched"] = held[[each is True for each in found.bands_hold.values()]]
            figures["exact"], span = error < _EXACT * truth.std(0), np.ptp(truth[:, 0])
    gain = max(0.0, study.best().outputs["f"] - task.minimum)
    return figures | {"gain": np.array([gain, *(found.gain_interval or [np.nan] * 2)]) / span}


def _row(name: str, found: list[dict[str, np.ndarray]]) -> list[object]:
    def close(ratios: np.ndarray) -> str:
        return f"{((ratios > 1 / 3) & (ratios < 3)).sum()} of {len(ratios)}"

    box, near, exact, vouched = (
        np.concatenate([each[key] for each in found]) for key in ("box", "near", "exact", "vouched")
    )
    true, low, high = np.transpose([each["gain"] for each in found])
    return [
        name,
        close(np.array([each["box"][0] for each in found])),
        close(box[~exact]),
        float(np.nanmin(box)),
        close(near[~exact]),
        f"{(vouched >= 0.85).sum()} of {len(vouched)}",
        f"{(true <= high).sum()}, {(low <= true).sum()} of {len(found)}",
        f"{(high[true < 1e-3] < 0.02).sum()} of {(true < 1e-3).sum()}",
    ]


def errors(given: argparse.Namespace) -> None:
    found = {
        name: [statements(*searched(name, seed, given.studies)) for seed in given.seeds]
        for name in (OTHERS if given.others else SEARCHES)
    }
    found["All"] = [each for own in found.values() for each in own]
    columns = ["Problem", "Objective's error", "Any output's", "Least ratio", "Near the best"]
    columns += ["Vouched bands that hold", "Gain under the upper end, over the lower", "Tight"]
    common.print_table(columns, (_row(*each) for each in found.items()))


def true_front(task: Task) -> np.ndarray:
    """Points spread evenly along it, from a long evolution on the simulator itself."""
    rng = np.random.default_rng(0)
    x = np.empty((0, task.width))
    y, new = np.empty((0, 2 + task.constraints)), rng.random((2000, task.width))
    for step in np.geomspace(0.3, 0.003, 30):
        x, y = np.vstack([x, new]), np.vstack([y, _outputs(task, new)])
        rows = np.flatnonzero((y[:, 2:] <= 0).all(1))
        rows = rows[moocore.is_nondominated(y[rows, :2])]
        rows = rows[y[rows, 0].argsort()]
        along = (y[rows, :2] / np.ptp(y[rows, :2], axis=0)) @ [1, -1]
        rows = np.unique(rows[np.searchsorted(along, np.linspace(along[0], along[-1], 150))])
        x, y, parents = x[rows], y[rows], x[rng.choice(rows, 400)]
        moved = rng.random(parents.shape) < 0.5
        new = (parents + step * moved * rng.standard_normal(parents.shape)).clip(0, 1)
    return y[:, :2]


def held_by_band(study: mf.Study, front: np.ndarray) -> list[float]:
    """The share of a front in the band as it is drawn, and the band's share of the front's box."""
    ax = mf.plots.front(study, ax=Figure().subplots())
    paths = ax.collections[0].get_paths()
    box = front.min(0) + np.ptp(front, axis=0) * np.random.default_rng(0).random((2000, 2))
    return [np.any([each.contains_points(x) for each in paths], 0).mean() for x in (front, box)]


def fronts(given: argparse.Namespace) -> None:
    found = {}
    for name in FRONTS:
        pairs = [searched(name, seed, given.studies) for seed in given.seeds]
        if not (path := given.studies / f"{name}.npy").exists():
            np.save(path, true_front(pairs[0][0]))
        found[name] = np.array([held_by_band(study, np.load(path)) for _, study in pairs])
    found["All"] = np.vstack(list(found.values()))
    common.print_table(
        ["Problem", "Share of the front in the band", "Least", "Band's share of the box"],
        ([k, v[:, 0].mean(), v[:, 0].min(), v[:, 1].mean()] for k, v in found.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    actions = {each.__name__: each for each in (errors, fronts)}
    parser.add_argument("action", choices=actions)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(401, 405)))
    parser.add_argument("--studies", type=Path, help="a folder that keeps the searches")
    parser.add_argument("--others", action="store_true", help="ten other problems")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        given.studies = given.studies or Path(folder)
        given.studies.mkdir(exist_ok=True)
        actions[given.action](given)


if __name__ == "__main__":
    main()
