"""What the tests of workers, commands and the command line share."""

import time

import psutil

import pyromf as mf

PROBLEM = mf.Problem({"x": (0.0, 1.0)}, {"y": "min"})


def planless(runs, storage=None):
    """A study whose every trial comes from the initial design, so that nothing is fitted."""
    return mf.Study(PROBLEM, storage, initial=runs, seed=0)


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
