"""Each public call documents its arguments and its result, and every example runs."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
from collections import defaultdict
from functools import cached_property
from pathlib import Path

import pytest

import pyromf

MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(pyromf.__path__, "pyromf.")
    if not found.name.endswith("__main__")
]
# Users get these back and never construct them.
RESULTS = {
    "Comparison",
    "Diagnostics",
    "FailureProbability",
    "FeasibleRegion",
    "LeaveOneOut",
    "Posterior",
    "Prediction",
    "Result",
}
# Users build these, and call only the members that the reference names.
INTERNAL = {
    "Data",
    "Fidelity",
    "Fixed",
    "Integer",
    "Log",
    "Ordered",
    "Parameter",
    "Problem",
    "Real",
    "Resolution",
}
REFERENCE = (Path(__file__).parents[1] / "docs/api.md").read_text()


def ours(thing):
    return (getattr(thing, "__module__", None) or "").startswith("pyromf")


def exported(module):
    """The classes and functions in `__all__`, and in that of each module there."""
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            yield from exported(thing)
        elif inspect.isclass(thing) or inspect.isroutine(thing):
            yield thing


def results():
    found = [vars(module).get(name) for module in MODULES for name in sorted(RESULTS)]
    return [each for each in dict.fromkeys(found) if inspect.isclass(each) and ours(each)]


def section(doc, title):
    match = re.search(rf"^{title}:\n((?:(?: .*)?\n)*)", inspect.cleandoc(doc or "") + "\n", re.M)
    return match[1] if match else ""


def entries(doc, *titles):
    """The names that head the entries of sections. One entry may have several: `x, y: ...`."""
    text = "".join(section(doc, title) for title in titles)
    heads = re.findall(r"^ {4}([\w*][\w*, ]*)(?:\(.*?\))?:", text, re.M)
    return {name for head in heads for name in re.findall(r"\w+", head)}


def unnamed(signature, documented):
    names = [name for name in signature.parameters if name not in {"self", "cls", *documented}]
    return [f"no entry for {name}" for name in names if not name.startswith("_")]


def function_misses(function, doc):
    if not doc:
        return ["no docstring"]
    signature = inspect.signature(function)
    misses = unnamed(signature, entries(doc, "Args"))
    returns = signature.return_annotation not in (None, "None")
    if returns and not (section(doc, "Returns") or section(doc, "Yields")).strip():
        misses.append("no Returns")
    return misses


def class_misses(cls):
    # A dataclass or a named tuple with no docstring is given its signature as one.
    if not cls.__doc__ or cls.__doc__.startswith(f"{cls.__name__}("):
        return ["no docstring"]
    record = dataclasses.is_dataclass(cls) or issubclass(cls, tuple)
    if not record and (cls.__name__ in RESULTS or not ours(cls.__init__)):
        return []
    titles = ["Args", "Attributes"] if record else ["Args"]
    docs = [each.__doc__ for base in cls.__mro__ if ours(base) for each in (base, base.__init__)]
    return unnamed(inspect.signature(cls), set().union(*(entries(doc, *titles) for doc in docs)))


def members(cls):
    """Each public method and property, with the class that defines it."""
    for name in dir(cls):
        owner = next(base for base in cls.__mro__ if name in vars(base))
        if cls.__name__ in INTERNAL and f"{cls.__name__}.{name}" not in REFERENCE:
            continue
        if ours(owner) and (name == "__call__" or not name.startswith("_")):
            yield owner, name, getattr(owner, name)


def misses_by_module():
    found = defaultdict(dict)
    for thing in [*exported(pyromf), *results()]:
        if not inspect.isclass(thing):
            found[thing.__module__][thing.__name__] = function_misses(thing, thing.__doc__)
            continue
        found[thing.__module__][thing.__name__] = class_misses(thing)
        for owner, name, member in members(thing):
            doc = inspect.getdoc(member)  # an override may rely on its base's docstring
            if isinstance(member, property | cached_property):
                misses = [] if doc else ["no docstring"]
            elif inspect.isfunction(member) or inspect.ismethod(member):
                docs = [getattr(base, name).__doc__ for base in owner.__mro__ if name in vars(base)]
                misses = min((function_misses(member, each) for each in docs), key=len)
            else:
                continue
            found[owner.__module__][f"{owner.__name__}.{name}"] = misses
    return found


MISSES = misses_by_module()
EXAMPLES = [
    test for each in MODULES for test in doctest.DocTestFinder().find(each) if test.examples
]


@pytest.mark.parametrize("module", sorted(MISSES))
def test_public_calls_are_documented(module):
    lines = [f"{name}: {', '.join(misses)}" for name, misses in MISSES[module].items() if misses]
    assert not lines, "\n".join([module, *lines])


def test_the_walk_reaches_results_methods_and_nested_modules():
    assert {cls.__name__ for cls in results()} == RESULTS
    reached = {name for names in MISSES.values() for name in names}
    assert {"Study.ask", "Data.read", "Expansion.__call__", "log_ei", "optimum"} <= reached
    assert "propagate" in {test.name.rpartition(".")[2] for test in EXAMPLES}


def test_a_name_counts_only_at_the_head_of_an_entry():
    def scale(x, y, factor, **options) -> float:
        """Scale by `factor`.

        Args:
            x, y: Multiplied by the
                factor: a number.
            **options: Ignored.
        """

    assert function_misses(scale, scale.__doc__) == ["no entry for factor", "no Returns"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name)
def test_examples_run(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {"__name__": "__main__"}  # as a user would: it imports all that it needs
    report = []
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.DocTestRunner(verbose=False, optionflags=flags).run(
        example, out=report.append
    )
    assert not outcome.failed, "".join(report)
