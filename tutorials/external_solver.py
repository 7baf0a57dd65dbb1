# %% [markdown]
# # An external solver, from study.toml
#
# Many solvers read an input deck and print a log. This tutorial optimises one without changing it:
# the lightest tapered cantilever whose tip sinks by at most 4 mm. The Python here only writes the
# files that you would make in an editor, and types the commands that you would type in a shell.

# %%
import contextlib
import io
import os
import shlex
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from pyromf.cli import main

SMALL = bool(os.environ.get("PYROMF_SMALL"))
Path("out").mkdir(exist_ok=True)
folder = Path(tempfile.mkdtemp(prefix="beam-", dir="out"))


def shell(line):
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(shlex.split(line)[1:]) == 0
    return printed.getvalue()


# %% [markdown]
# ## The solver
#
# It stands in for an old Fortran code: a deck in, a log out, with `D` exponents. It adds up the
# bending of each element, so three elements are quick and rough, and 200 are accurate.

# %%
(folder / "beam.py").write_text("""\
import sys
root, taper, alloy, elements = open(sys.argv[1]).read().split()[1::2]
modulus, density = {"steel": (210e3, 7.85e-6), "aluminium": (70e3, 2.7e-6)}[alloy]
length, width, load, n = 1000, 20, 2000, int(elements)
mass = tip = 0
for i in range(n):
    x = (i + 0.5) / n
    depth = float(root) * (1 - (1 - float(taper)) * x)
    mass += density * width * depth * length / n
    tip += load * (length * (1 - x)) ** 2 / (modulus * width * depth**3 / 12) * length / n
for name, value in [("TOTAL MASS", mass), ("TIP DEFLECTION", tip)]:
    print(f" {name} =", f"{value:.8E}".replace("E", "D"))
""")

# %% [markdown]
# ## The study
#
# Each fidelity has a template of the deck, which is filled in for every trial. Patterns pick the
# outputs from the log. The workshop cannot make a tip under 25 mm deep; that is known without a
# run, so it is an input constraint and no trial will break it.

# %%
fidelities = ""
for name, cost, elements in [("coarse", 1, 3), ("fine", 5, 200)]:
    deck = "ROOT {{root:10.4f}}\nTAPER {{taper:8.5f}}\nALLOY {{alloy}}\n"
    (folder / f"{name}.template").write_text(f"{deck}ELEMENTS {elements}\n")
    fidelities += f"[fidelities.{name}]\ncost = {cost}\n"
    fidelities += f'templates = {{ "beam.in" = "{name}.template" }}'
    fidelities += r"""
command = ["{{python}}", "{{here}}/beam.py", "beam.in"]
patterns = { mass = 'MASS = (\S+)', tip = 'DEFLECTION = (\S+)' }
timeout = 60

"""

study = f"""\
[inputs]
root = [90, 160]
taper = [0.15, 1.0]
alloy = ["steel", "aluminium"]

[objectives]
mass = "min"

[constraints]
tip = "<= 4"

{fidelities}[search]
input_constraints = ["root * taper >= 25"]
initial = [8, 3]
workers = 2
seed = 0
"""
(folder / "study.toml").write_text(study)
print(study)

# %% [markdown]
# ## Past runs
#
# A colleague has left a sheet with a title, semicolons and decimal commas. Its runs cost nothing
# now. The one that has no result is left out, and a warning says so.

# %%
(folder / "old.csv").write_text("""\
Beam sizing, first guesses
Mesh;Root;Taper;Alloy;Mass;Tip
Fine;120;1,0;Steel;18,84;1,1023
Fine;150;1,0;Aluminium;8,1;1,6931
Fine;110;0,5;Aluminium;;
""")
print(shell("pyromf tell study.toml old.csv --past --fidelity mesh"))

# %% [markdown]
# ## Run, and report
#
# Two trials run at a time, each in its own folder with its deck and logs. Stop it whenever you
# like: the same command goes on from there.

# %%
print(shell(f"pyromf run study.toml --budget {24 if SMALL else 70}"))
print(next((folder / "study-trials").glob("*/beam.in")).read_text())
if not SMALL:
    print(shell("pyromf report study.toml").strip(), "in", folder)

# %% [markdown]
# The report is one HTML page. For a picture of your own, export the trials.

# %%
trials = pd.read_csv(io.StringIO(shell("pyromf status study.toml --csv")))
_, ax = plt.subplots(layout="constrained")
for (alloy, fidelity), runs in trials.groupby(["alloy", "fidelity"]):
    color = "C0" if alloy == "steel" else "C1"
    face = color if fidelity == "fine" else "none"
    ax.plot(runs["tip"], runs["mass"], "o", color=color, mfc=face, label=f"{alloy}, {fidelity}")
ax.axvline(4, color="grey", linestyle="--", label="limit")
ax.set(xlabel="tip deflection (mm)", ylabel="mass (kg)")
ax.legend()
plt.show()
