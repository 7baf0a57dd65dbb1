"""`init`: a study file that works as it stands, with the files that it needs."""

import shlex
from importlib.resources import files
from pathlib import Path

from pyromf.cli.console import say
from pyromf.core.errors import InputError, unknown

EXAMPLES = {
    "wing": "",
    "bracket": "gmsh calculix-ccx",
    "aerofoil": "xfoil xvfb xauth xfonts-base",
    "circuit": "ngspice",
}
"""Each folder of `examples/`, with the Debian packages that have its solvers."""


def write(path: Path, example: str) -> None:
    """Write all the example's files, or none. One that is there already must be the same."""
    if example not in EXAMPLES:
        raise unknown("example", example, EXAMPLES)
    sources = [
        each for each in (files("pyromf.cli") / "examples" / example).iterdir() if each.is_file()
    ]
    contents = {
        path if each.name == "study.toml" else path.with_name(each.name): each.read_bytes()
        for each in sorted(sources, key=lambda each: (each.name != "study.toml", each.name))
    }
    for target, content in contents.items():
        if target.exists() and (
            target == path or target.read_bytes().splitlines() != content.splitlines()
        ):
            raise InputError(f"{target} exists, and was left as it is. Give another folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    for target, content in contents.items():
        target.write_bytes(content)
    say(f"Wrote {', '.join(map(str, contents))}. Next:")
    if packages := EXAMPLES[example]:
        say(f"  sudo apt install {packages}  # or as the study file says")
    for command in ["check"] * bool(packages) + ["run", "report"]:
        say(f"  pyromf {command} {shlex.quote(str(path))}")
