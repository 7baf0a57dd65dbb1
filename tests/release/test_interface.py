"""Every call and command that worked with a release still does. New options may be added."""

import inspect
import json
from pathlib import Path

import pytest
import release_interface as interface

RELEASES = sorted(path for path in (Path(__file__).parent / "fixtures").iterdir() if path.is_dir())
POSITIONAL = ("positional_only", "positional_or_keyword")
NAMED = ("positional_or_keyword", "keyword_only")


def recorded(file):
    cases = [
        pytest.param(name, expected, id=f"{release.name}-{name}")
        for release in RELEASES
        for name, expected in json.loads((release / file).read_text()).items()
    ]
    assert cases
    return pytest.mark.parametrize(("name", "expected"), cases)


def breaks(old, new, passed_on=()):
    """The ways in which a call written for the `old` arguments could fail, or mean another."""
    found = []
    by_name = {each["name"]: each for each in new if each["kind"] in NAMED}
    in_order = dict(enumerate(each for each in new if each["kind"] in POSITIONAL))
    kinds, matched = {each["kind"] for each in new}, []
    for place, before in enumerate(old):
        name, kind = before["name"], before["kind"]
        if kind.startswith("var"):
            spelt_out = kind == "var_keyword" and passed_on and set(passed_on) <= set(by_name)
            if kind not in kinds and not spelt_out:
                found.append(f"{name} is gone")
            continue
        now = by_name.get(name) if kind in NAMED else in_order.get(place)
        matched.append(now)
        if now is None:
            found.append(f"{name} is gone")
        elif kind in POSITIONAL and in_order.get(place) is not now:
            found.append(f"{name} has moved")
        elif now["required"] and not before["required"]:
            found.append(f"{name} is now required")
        elif "default" in before and now.get("default") != before["default"]:
            found.append(f"{name} has another default")
    added = [each["name"] for each in new if each["required"] and each not in matched]
    return found + [f"{name} is new and required" for name in added]


@recorded("names.json")
def test_a_public_name_is_there_and_takes_its_arguments(name, expected):
    thing = interface.find(name)
    if "bases" in expected:
        assert set(expected["bases"]) <= {each.__name__ for each in thing.__mro__}
    elif "arguments" in expected:
        now = interface.arguments(thing)
        assert breaks(expected["arguments"], now, expected.get("passed_on", ())) == []
    else:  # a value has not turned into a method
        assert not inspect.ismethod(thing)


@recorded("commands.json")
def test_a_command_takes_its_arguments_and_flags(name, expected):
    def by_place(command):
        return [each | {"kind": "positional_only"} for each in command["positional"]]

    def by_flag(command):
        return [each | {"name": k, "kind": "keyword_only"} for k, each in command["flags"].items()]

    now = interface.command(name)
    assert breaks(by_place(expected), by_place(now)) == []
    assert breaks(by_flag(expected), by_flag(now)) == []
    for flag, before in expected["flags"].items():
        assert now["flags"][flag]["takes_value"] == before["takes_value"], flag


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda x, n=1, more=0, *, seed=None, extra=0: 0, []),
        (lambda x=0, n=1, seed=None: 0, []),
        (lambda points, n=1, *, seed=None: 0, ["x is gone", "points is new and required"]),
        (lambda x, more=0, n=1, *, seed=None: 0, ["n has moved"]),
        (lambda x, *, n=1, seed=None: 0, ["n has moved"]),
        (lambda x, n=2, *, seed=None: 0, ["n has another default"]),
        (lambda x, n=1, *, seed: 0, ["seed is now required"]),
    ],
)
def test_a_break_is_told_from_an_addition(new, expected):
    old = interface.arguments(lambda x, n=1, *, seed=None: 0)
    assert breaks(old, interface.arguments(new)) == expected
