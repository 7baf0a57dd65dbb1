"""A problem as the JSON that a study stores, back again, and how two such records differ."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import zip_longest
from typing import Any

from pyromf.core.formula import Condition
from pyromf.core.resolution import Resolution
from pyromf.core.space import Point
from pyromf.core.variables import Choice, Real, Variable, is_number, restored
from pyromf.study.problem.constraints import Fidelity
from pyromf.study.problem.problem import NO_OBJECTIVES, Problem

Record = dict[str, Any]
BINDING = (
    "inputs", "active", "objectives", "constraints", "fidelities", "gives", "uncertain", "risks",
    "samples", "unrunnable", "resolution",
)  # fmt: skip
"""The parts that only a revision changes. A study may be opened with others of the rest."""
_POOL = "names", "named", "column", "spanned"


@dataclass(frozen=True)
class MissingConstraint:
    """Stands for an input constraint that was a function: it knows the runs that this refused."""

    name: str
    refused: frozenset[tuple[Any, ...]]

    def __call__(self, point: Point) -> bool:
        return tuple(point.values()) not in self.refused

    def __repr__(self) -> str:
        return f"the function {self.name}"


def describe(problem: Problem) -> Record:
    """The problem as JSON. Format 1 has only the first four parts, and those of its sampling."""
    space, sources, pool = problem.space.describe(), problem.sources.items(), problem.candidates
    return {
        "inputs": space["inputs"],
        "objectives": [list(pair) for pair in problem.objectives.items()],
        "constraints": [[e.output, "<=" if e.sign > 0 else ">=", e.value] for e in problem.limits],
        "fidelities": [[name, each.cost] for name, each in sources],
        "active": space["active"],
        "gives": {name: each.outputs for name, each in sources if each.outputs != problem.outputs},
        "strict": [each.output for each in problem.limits if each.strict],
        "input_constraints": list(map(_condition, problem.input_constraints)),
        "candidates": pool and [list(point.values()) for point in pool],
        "pool": problem.pool and {part: getattr(problem.pool, part) for part in _POOL},
        "unrunnable": [name for name, each in sources if not each.runnable],
        "learned": problem.learned,
        "resolution": problem.resolution and asdict(problem.resolution),
        "units": {name: str(unit) for name, unit in problem.units.items()},
        "knowledge": problem.knowledge,
        **(problem.sampling.describe() if problem.sampling else {}),
    }


def _condition(each: Any) -> Any:
    if isinstance(each, Condition):
        return each.text
    missing = isinstance(each, MissingConstraint)
    return {"code": each.name if missing else getattr(each, "__name__", "given")}


def restore(
    record: Record, refused: Sequence[Sequence[Any]] = (), own: Problem | None = None
) -> tuple[Problem, list[str]]:
    """The problem of a record, and the user's code that it lacks.

    Functions and distributions that a record only names are taken from `own`, if it has them.
    Otherwise stand-ins let the study be read: `refused` has the runs that the functions ruled out.
    """
    ours, runs = describe(own) if own else {}, frozenset(map(tuple, refused))
    code: list[Any] = [MissingConstraint(name, runs) for name in functions(record)]
    lacking = []
    if own and functions(ours) == functions(record):
        code = [each for each in own.input_constraints if not isinstance(each, Condition)]
    constraints: dict[str, Any] = {}
    for name, relation, value in record["constraints"]:
        relation = relation[0] if name in record.get("strict", ()) else relation
        band = [each[2] for each in record["constraints"] if each[0] == name]
        constraints[name] = (
            tuple(band) if len(band) > 1 else f"{relation} {value!r}".removesuffix(".0")
        )
    sampling = {}
    if "uncertain" in record:
        from pyromf.study.sampling import restored as sampling_of

        sampling = sampling_of(record)
        if own and own.sampling and ours["uncertain"] == record["uncertain"]:
            sampling["uncertain"] = {v.name: v.distribution for v in own.sampling.variables.each}
        else:
            recipes = zip_longest(record["uncertain"], record.get("distributions", ()))
            lacking += [f"the distribution of {name}" for (name, _), how in recipes if not how]
    gives, texts = record.get("gives", {}), record.get("input_constraints", ())
    idle, pool = record.get("unrunnable", ()), record.get("pool") or {}
    inputs = {name: _written(restored(each)) for name, each in record["inputs"]}
    fidelities: dict[str, Any] = {
        k: Fidelity(cost, gives.get(k), k not in idle) for k, cost in record["fidelities"]
    }
    if sizes := record.get("resolution"):
        fidelities = dict.fromkeys(fidelities, Resolution(**sizes))
        del inputs[sizes["name"]]
    problem = Problem(
        inputs,
        dict(record["objectives"]) or NO_OBJECTIVES,
        constraints,
        fidelities,
        active=record.get("active"),
        input_constraints=[each if isinstance(each, str) else code.pop(0) for each in texts],
        candidates=record.get("candidates"),
        candidate_names=pool.get("names"),
        units=record.get("units"),
        **record.get("knowledge", {}),
        **sampling,
    )
    problem.learned = list(record.get("learned", ()))
    if problem.pool and pool:
        problem.pool = replace(problem.pool, **{part: pool[part] for part in _POOL[1:]})
    return problem, stand_ins(problem) + lacking


def inheriting(problem: Problem, stored: Record) -> Problem:
    """A user's problem, with the earlier studies that the stored one has learned from."""
    learned = {}
    for name in stored.get("learned", ()):
        gave = stored["gives"].get(name) or [
            k for k, *_ in stored["objectives"] + stored["constraints"]
        ]
        if name not in problem.sources and (shared := [k for k in problem.outputs if k in gave]):
            learned[name] = Fidelity(None, shared, runnable=False)
    return problem.with_sources(learned) if learned else problem


def _written(each: Variable) -> Any:
    """An input as a user writes it. Two numbers in a list would be taken for a mistake."""
    if type(each) is Choice and not (len(each.values) == 2 and all(map(is_number, each.values))):
        return list(each.values)
    return (each.low, each.high) if type(each) is Real and not each.step else each


def stand_ins(problem: Problem) -> list[str]:
    """The input constraints that only stand for a function."""
    missing = [each for each in problem.input_constraints if isinstance(each, MissingConstraint)]
    return [f"the input constraint {each.name}" for each in missing]


def functions(record: Record) -> list[str]:
    """The names of the input constraints that are functions."""
    return [each["code"] for each in record.get("input_constraints", ()) if isinstance(each, dict)]


def refused(problem: Problem, points: Sequence[Point]) -> list[list[Any]]:
    """The values of those points that are within the bounds, and break an input constraint."""
    space = problem.space
    settled = [space.settled(problem.arguments(x)) for x in points if space.holds(x)]
    return [list(x.values()) for x in settled if not problem.admits(x)]


def conflicts(old: Record, new: Record) -> list[str]:
    """The binding parts that differ. A range that comes from the pool changes with it."""
    own, other = (set((each.get("pool") or {}).get("spanned", ())) for each in (old, new))
    old, new = (
        each | {"inputs": [[k, k in own & other or kind] for k, kind in each["inputs"]]}
        for each in (old, new)
    )
    return [part for part in BINDING if (old.get(part) or None) != (new.get(part) or None)]


def differences(old: Record, new: Record) -> list[str]:
    """Each change from one problem to another, in a few words. Units are no change."""
    # Format 1 stored none of the parts that do not bind, so they are taken as they now are.
    old = {part: each for part, each in new.items() if part not in BINDING} | old
    before, after = (dict(_entries(record)) for record in (old, new))
    found = []
    for key in before | after:
        was, now = before.get(key), after.get(key)
        if was is None or now is None:
            detail = "" if not now else f" {now}" if now[0] in "([" else f" ({now})"
            found.append(f"{'removed' if now is None else 'added'} {key}{detail}")
        elif was != now:
            found.append(f"{key} from {was} to {now}")
    pools = [(each["candidates"], (each["pool"] or {}).get("names")) for each in (old, new)]
    if not found and old["inputs"] == new["inputs"] and pools[0] != pools[1]:
        found.append("other candidates")
    return found or [f"the order of the {part}" for part in conflicts(old, new)]


def _entries(record: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A record as named entries in words, which can be compared one by one."""
    for name, kind in record["inputs"]:
        each, condition = restored(kind), record.get("active", {}).get(name)
        words = repr(each).removeprefix("Real") if "step" not in kind else repr(each)
        if kind["kind"] in ("choice", "ordered"):
            words = f"{'ordered ' * (kind['kind'] == 'ordered')}{kind['values']}"
        yield f"input {name}", words + (f" if {condition}" if condition else "")
    for name, direction in record["objectives"]:
        yield f"objective {name}", direction
    for name in dict.fromkeys(each[0] for each in record["constraints"]):
        end = 1 if name in record["strict"] else 2
        own = [f"{sign[:end]} {value}" for k, sign, value in record["constraints"] if k == name]
        yield f"limit on {name}", " and ".join(own)
    for name, cost in record["fidelities"]:
        outputs = record.get("gives", {}).get(name)
        giving = f", giving {', '.join(outputs)}" if outputs else ""
        price = "timed" if cost is None else f"cost {cost:.12g}"
        yield (
            f"fidelity {name}",
            ("not runnable" if name in record.get("unrunnable", ()) else price) + giving,
        )
    yield "the target", record["fidelities"][-1][0]
    if sizes := record.get("resolution"):
        yield f"cost by {sizes['name']}", sizes["cost"]
        yield f"target {sizes['name']}", f"{sizes['target']:g}"
    for each in record["input_constraints"]:
        yield f"input constraint {each if isinstance(each, str) else each['code']}", ""
    for setting, each in record["knowledge"].items():
        yield from ((f"{setting} of {name}", str(value)) for name, value in each.items())
    if record["candidates"]:
        yield "candidates", f"{len(record['candidates'])} points"
    for name, quantiles in record.get("uncertain", ()):
        yield f"uncertain {name}", f"quantiles {quantiles}"
    for name, *measure in record.get("risks", ()):
        yield f"risk of {name}", " ".join(map(str, measure))
    if "samples" in record:
        yield "samples", str(record["samples"])
