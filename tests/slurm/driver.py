"""A search of two fidelities, whose costly runs queue: `driver.py BUDGET [default]`."""

import signal
import sys

import pyromf as mf
from pyromf.search.strategy import Proposal

# The costly solver waits while there is a file `hold`.
FINE = "echo {{id}} >>{{here}}/ran; sleep 2; while [ -e {{here}}/hold ]; do sleep 0.2; done; "


class Scatter:
    """Random runs, two of three costly. It needs no torch, so that a restart is quick."""

    def propose(self, history, levels, rng):
        return Proposal(rng.random(1), levels[0] if len(history.x) % 3 == 0 else levels[-1])


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    problem = mf.Problem({"x": (0.0, 1.0)}, {"y": "min"}, fidelities={"coarse": 1, "fine": 10})
    formulas = {"coarse": "(x - 0.35) ** 2", "fine": "(x - 0.3) ** 2"}
    solvers = {
        name: mf.Command(["sh", "-c", start + "echo {{f}}"], ["y"], derived={"f": formulas[name]})
        for name, start in {"coarse": "", "fine": FINE}.items()
    }
    strategy = None if sys.argv[2:] else Scatter()
    study = mf.Study(problem, "s.db", strategy=strategy, initial=[4, 4], seed=0)
    print("ready", flush=True)
    study.run(solvers, float(sys.argv[1]), workers=4, executor={"fine": mf.Queue("slurm")})
