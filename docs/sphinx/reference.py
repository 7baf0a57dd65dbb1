"""A page for each public name, and for each kind of result, from the docstrings."""

import inspect
import pkgutil
import re
from functools import cached_property
from pathlib import Path
from typing import Any

from gallery import heading

import pyromf
from pyromf.problems import Case

# Users get these back, and never import them.
_RESULTS = (
    "pyromf.posterior.prediction.Prediction",
    "pyromf.posterior.prediction.Gradient",
    "pyromf.inference.diagnostics.Diagnostics",
    "pyromf.posterior.loo.LeaveOneOut",
    "pyromf.plots.comparison.Comparison",
    "pyromf.study.minimize.Result",
    "pyromf.search.findings.Findings",
    "pyromf.study.explanation.Explanation",
    "pyromf.feasible.region.FeasibleRegion",
    "pyromf.feasible.region.FailureProbability",
    "pyromf.study.learn.Learned",
    "pyromf.curves.posterior.CurvePosterior",
    "pyromf.curves.posterior.CurvePrediction",
    "pyromf.calibration.posterior.Calibration",
)
# A member is public if the overview names it.
_OVERVIEW = (Path(__file__).parents[1] / "api.md").read_text()
_NAMED = set(re.findall(r"(?:`|\.)(\w+)", " ".join(re.findall(r"`[^`]*`", _OVERVIEW))))
_ALSO = {"declare", "sample_parameters", "__call__"}


def _members(cls: type) -> list[str]:
    """Its public methods and properties. Those that all models share are on `Model`'s page."""
    if issubclass(cls, pyromf.Model) and cls is not pyromf.Model:
        return []
    kinds = (property, cached_property, classmethod, staticmethod)
    found = [
        name
        for base in cls.__mro__
        if base.__module__.startswith("pyromf")
        for name, member in vars(base).items()
        if name in _NAMED | _ALSO and (inspect.isfunction(member) or isinstance(member, kinds))
    ]
    return list(dict.fromkeys(found))


def _entry(path: str, thing: Any) -> str:
    if inspect.ismodule(thing):
        entries = [_entry(f"{path}.{name}", getattr(thing, name)) for name in thing.__all__]
        return "\n".join([f".. automodule:: {path}\n", *entries])
    if inspect.isroutine(thing):
        return f".. autofunction:: {path}\n"
    if not inspect.isclass(thing):
        about = "A test function: see :doc:`/problems`." if isinstance(thing, Case) else "A value."
        module, _, name = path.rpartition(".")
        return f".. py:data:: {name}\n   :module: {module}\n\n   {about}\n"
    text = f".. autoclass:: {path}\n"
    if members := _members(thing):
        text += f"   :members: {', '.join(members)}\n"
    if issubclass(thing, pyromf.Model) and thing is not pyromf.Model:
        text += "\n   It has the methods of :class:`~pyromf.Model`, such as `fit`.\n"
    return text


def page_of(name: str) -> str:
    """The page of a public name. It has its kind, since some file systems confuse Fit and fit."""
    return f"reference/{name}{'-class' * name[0].isupper()}"


def _listing(title: str, things: dict[str, Any]) -> str:
    rows = [
        f"   * - :doc:`/{page_of(name)}`\n     - {(inspect.getdoc(thing) or '').splitlines()[0]}"
        for name, thing in things.items()
    ]
    tree = [f"   /{page_of(name)}" for name in things]
    parts = [heading(title, 2), ".. list-table::", "\n".join(rows)]
    return "\n\n".join([*parts, ".. toctree::\n   :hidden:", "\n".join(tree)])


def sources() -> dict[str, str]:
    """The text of each page, by its path."""
    public = [f"pyromf.{name}" for name in sorted(pyromf.__all__, key=str.lower)]
    files: dict[str, str] = {}
    index = [heading("Every name, from A to Z")]
    for title, paths in {"Under `pyromf`": public, "Results": _RESULTS}.items():
        things = {}
        for path in paths:
            module, _, name = path.rpartition(".")
            things[name] = thing = getattr(pkgutil.resolve_name(module), name)
            files[f"{page_of(name)}.rst"] = f"{heading(name)}\n\n{_entry(path, thing)}"
        index.append(_listing(title, things))
    return files | {"reference/index.rst": "\n\n".join(index) + "\n"}
