"""A strategy written against the seam alone."""

import numpy as np
import pytest

import pyromf as mf
from pyromf.search.strategy import Proposal, Stop

PROBLEM = mf.Problem({"x": (0.0, 1.0)}, {"y": "min"})


class Bisection:
    """Finds where a rising function crosses 0."""

    def propose(self, history, levels, rng):
        done = history.rows("complete")[history.target]
        x, y = history.x[done, 0], history.y[done, 0]
        low, high = x[y < 0].max(initial=0.0), x[y >= 0].min(initial=1.0)
        if high - low < 1e-3:
            return Stop("The root is bracketed.")
        return Proposal(np.array([(low + high) / 2]), levels[-1])


def test_it_chooses_the_runs_and_stops_the_study(tmp_path):
    study = mf.Study(PROBLEM, tmp_path / "s.db", strategy=Bisection(), initial=2, seed=0)
    study.run(lambda x: x["x"] - 0.3, 100, progress=False)
    assert len(study.trials) <= 12
    assert study.trials[-1].x["x"] == pytest.approx(0.3, abs=1e-3)
    with pytest.raises(mf.InputError, match="bracketed"):
        mf.Study(PROBLEM, tmp_path / "s.db", strategy=Bisection()).ask()


@pytest.mark.parametrize(
    "options", [{"strategy": "bisect"}, {"strategy": Bisection(), "acquisition": "ei"}]
)
def test_what_would_be_ignored_is_refused(options):
    with pytest.raises(mf.InputError, match="propose"):
        mf.Study(PROBLEM, **options)
