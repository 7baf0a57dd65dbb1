"""What a new user meets first: missing extras, the list of tutorials, and slips with plots."""

import re
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import pyromf as mf
from pyromf import demo

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def hint(extra):
    assert extra in PROJECT["optional-dependencies"]
    return re.escape(f'pip install ".[{extra}]"')


def test_the_demo_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openaerostruct", None)
    with pytest.raises(SystemExit, match=hint("wing")):
        demo.main(["--out", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


def test_the_dask_tutorial_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ImportError, match=hint("dask")):
        runpy.run_path(str(ROOT / "tutorials/screening_on_dask.py"))


def test_the_version_is_the_same_everywhere():
    assert mf.__version__ == PROJECT["version"]
    assert f"\nversion: {mf.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_tutorial_is_listed():
    listed = re.findall(r"\]\((\w+\.py)\)", (ROOT / "tutorials/README.md").read_text())
    assert sorted(listed) == sorted(path.name for path in (ROOT / "tutorials").glob("*.py"))


@pytest.mark.parametrize("name", mf.plots.__all__)
def test_a_plot_of_the_wrong_thing_says_what_it_takes(name):
    arguments = [mf.GP(), "noise"] if name in ("prior_posterior", "curves") else [mf.GP()]
    with pytest.raises(mf.InputError, match=r"but got GP\. Get one from"):
        getattr(mf.plots, name)(*arguments)


@pytest.mark.parametrize("along", [0, "x0", (0, "x0"), (0, 1, 1)])
def test_a_contour_needs_two_inputs(along):
    with pytest.raises(mf.InputError, match="two different inputs"):
        mf.plots.contour(mf.GP().prior(np.eye(2), [0, 1], draws=2, seed=0), along)
