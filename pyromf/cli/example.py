"""`init`: a study file that works as it stands, and the solver that it runs."""

import shlex
from pathlib import Path

from pyromf.cli.console import say
from pyromf.core.errors import InputError

STUDY = """\
# A pyromf study. Paths are relative to this file.
# Trials are stored beside it, in a .db file of the same name. After you change the inputs,
# outputs or fidelities, delete that file or set `storage` below.
version = 1

[inputs]
sweep = [0.0, 30.0]  # a range
twist = [-4.0, 4.0]
# ribs = { low = 4, high = 12, integer = true }
# tolerance = { low = 1e-6, high = 1e-2, log = true }
# alloy = ["2024", "7075"]  # choices

[objectives]  # each "min" or "max"; several give a Pareto front
drag = "min"

[constraints]  # limits on other outputs
lift = ">= 0.5"

# Fidelities go from cheap to costly, and the last is the one optimised. One alone is fine.
# A command is a list of arguments, run with no shell in a new folder for each trial.
# {{sweep}} is an input's value, {{here}} this file's folder, and {{python}} pyromf's Python.
# The trial's folder also holds the inputs, as inputs.json.
[fidelities.coarse]
cost = 1  # in any unit; with no costs at all, runs are timed and the budget is in seconds
command = ["{{python}}", "{{here}}/example_solver.py", "coarse", "{{sweep}}", "{{twist}}"]

[fidelities.fine]
cost = 5
command = ["{{python}}", "{{here}}/example_solver.py", "fine", "{{sweep}}", "{{twist}}"]
timeout = 600  # seconds, after which the command is killed and the trial fails
# templates = { "wing.in" = "wing.template" }  # a file to fill in for each trial
# The outputs are read from JSON on standard output, unless you give:
# result = "forces.csv"  # a file that the command writes: JSON, a table or a log
# patterns = { drag = 'CD\\s*=\\s*(\\S+)', lift = 'CL\\s*=\\s*(\\S+)' }

[search]
budget = 60  # the most to spend, in the units of the costs; raise it and run again to go on
workers = 1  # trials at once
seed = 0
# input_constraints = ["sweep + 3 * twist <= 36"]  # known without a run
# candidates = "designs.csv"  # run only the points in this table
# storage = "wing.db"

# [model]
# name = "AR1"
# kernel = "matern52"

# [priors]  # in your own units; a number fixes the parameter
# rho = "Normal(1.0, 0.2)"
# "lengthscale[sweep]" = "LogNormal(3.0, 0.5)"
"""

SOLVER = '''\
"""A made-up wing, to stand in for your solver. Arguments: mesh, sweep, twist."""

import json
import math
import sys

mesh, sweep, twist = sys.argv[1], float(sys.argv[2]), float(sys.argv[3])
lift = (0.52 + 0.04 * twist) * math.cos(math.radians(sweep))
drag = 0.008 + 0.03 * lift**2 + 0.01 * math.exp(-sweep / 8) + 0.0003 * (twist + 1) ** 2
if mesh == "coarse":
    lift, drag = 1.04 * lift, 0.85 * drag + 0.00004 * sweep
print(json.dumps({"drag": drag, "lift": lift}))
'''


def write(path: Path) -> None:
    solver = path.with_name("example_solver.py")
    changed = solver.exists() and solver.read_text(errors="replace") != SOLVER
    if path.exists() or changed:
        taken = path if path.exists() else solver
        raise InputError(f"{taken} exists, and was left as it is. Give another folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    solver.write_text(SOLVER)
    path.write_text(STUDY)
    say(f"Wrote {path} and {solver}. Next:")
    for command in ("run", "report"):
        say(f"  pyromf {command} {shlex.quote(str(path))}")
