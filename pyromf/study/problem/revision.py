"""What a change of problem does to the runs so far, or why it cannot be made."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyromf.core.errors import InputError, unknown
from pyromf.core.space import Point, Space
from pyromf.core.variables import plain
from pyromf.study import initial_design
from pyromf.study.problem.problem import Problem
from pyromf.study.problem.records import Record
from pyromf.study.trial import Trial


def check(new: Problem, before: Record, after: Record, trials: Sequence[Trial]) -> None:
    """Refuse a problem that has no point, or under which the stored outputs would mislead."""
    if new.candidates is None and new.input_constraints:
        initial_design.admitted(new.domain, 1, np.random.default_rng(0))
    told = {name for trial in trials for name in trial.outputs}
    if swapped := (told & set(new.inputs)) | {k for t in trials for k in t.x if k in new.outputs}:
        raise InputError(
            f"{min(swapped)!r} would be both an input and an output of this study's runs. Give "
            "the new one another name."
        )
    was, now = _meanings(before), _meanings(after)
    for name in sorted(told & was.keys() & now.keys()):
        if was[name] != now[name]:
            raise InputError(
                f"The stored values of {name!r} are under other uncertain parameters, or another "
                "risk measure or tail, and would not compare with new ones. Give the output "
                "another name, or start a new study."
            )


def _meanings(record: Record) -> dict[str, Any]:
    """What each output's stored number is: the simulator's own, or a risk under some sample."""
    worse = {name: sign == "<=" for name, sign, _ in record["constraints"]}
    worse |= {name: direction == "min" for name, direction in record["objectives"]}
    risks = {name: measure for name, *measure in record.get("risks", ())}
    uncertain = sorted(record.get("uncertain", ()))
    return {k: (uncertain, risks.get(k), len(risks.get(k, ())) > 1 and worse[k]) for k in worse}


def past_values(space: Space, past: Any) -> Point:
    """A user's `past`, checked: what some inputs were in earlier runs, in or out of bounds."""
    if not isinstance(past := {} if past is None else past, Mapping):
        raise InputError('past must be a dict by name, such as {"span": 10.0}.')
    values = {}
    for name, given in past.items():
        if name not in space.variables:
            raise unknown("input in past,", name, space.variables)
        each, value = space.variables[name], plain(given)
        if not space.is_of_kind(name, value):
            raise InputError(f"The past value of {name} is {value!r}. Give one of its kind.")
        values[name] = each.check(name, value) if each.holds(value) else value
    return values


def filled(new: Problem, trials: Sequence[Trial], past: Any) -> list[Trial]:
    """The trials that lack an input of the new problem, each with the value that it then had."""
    space, values = new.space, new.space.fixed | past_values(new.space, past)
    changed = []
    for trial in trials:
        if not trial.x.keys() >= space.variables.keys():
            x = values | trial.x
            x = {name: space.variables[name].first for name in space.inactive(x)} | x
            if lacking := [name for name in space.variables if name not in x]:
                raise InputError(
                    f"The input {lacking[0]!r} is new, and the runs so far have no value for it. "
                    f"Say what it was in them, with past={{{lacking[0]!r}: ...}}, or with past in "
                    "its entry of a study file."
                )
            changed.append(replace(trial, x=new.arguments(x) | trial.x))
        new.check_size(values | trial.x)
    return changed


def priced(old: Problem, new: Problem, before: Mapping[str, int], count: int) -> dict[str, int]:
    """For each fidelity whose cost was ever revised, the first trial at its present cost."""

    def cost(problem: Problem, name: str) -> Any:
        return name in problem.fidelities and (problem.timed or (problem.fidelities[name],))

    return {**before, **{k: count for k in new.fidelities if cost(old, k) != cost(new, k)}}


def sizes(old: Problem, new: Problem, before: Sequence[int]) -> list[int]:
    """The initial design's runs at each fidelity. A new fidelity gets the usual number."""
    kept = dict(zip(old.fidelities, before, strict=False))
    usual = zip(new.fidelities, initial_design.default_sizes(new, None), strict=True)
    return [size and (kept.get(name) or size) for name, size in usual]


def moves_the_optimum(before: Record, after: Record) -> bool:
    parts = "inputs", "active", "input_constraints", "objectives", "constraints"
    return any((before.get(part) or None) != (after.get(part) or None) for part in parts)


def same_simulators(old: Problem, new: Problem) -> bool:
    """Whether simulators that were written for one problem serve the other."""

    def needs(problem: Problem) -> Any:
        rows = problem.sampling and (problem.sampling.rows, problem.sampling.risk)
        return set(problem.inputs), {k: set(problem.gives(k)) for k in problem.runnable}, rows

    return old is new or needs(old) == needs(new)
