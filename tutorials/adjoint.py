# %% [markdown]
# # Gradients from an adjoint
#
# An adjoint solver gives an output's slope along every input for about the price of one more run.
# OpenAeroStruct (the extra `wing`) has one. We look for the twist of a wing that has the least drag
# with enough lift, and then fit a surrogate of its drag to six runs.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import openmdao.api as om
from openaerostruct.aerodynamics.aero_groups import AeroPoint
from openaerostruct.geometry.geometry_group import Geometry
from openaerostruct.meshing.mesh_generator import generate_mesh

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))
STATIONS = [f"twist{k}" for k in range(3 if SMALL else 8)]  # in degrees, from the tip to the root

shape = {"num_x": 2, "num_y": 7 if SMALL else 31, "span": 10.0, "root_chord": 1.0}
wing = {
    "name": "wing",
    "mesh": generate_mesh(shape | {"wing_type": "rect", "symmetry": True}),
    "twist_cp": np.zeros(len(STATIONS)),
    "t_over_c_cp": np.array([0.12]),
    "symmetry": True,
    "S_ref_type": "projected",
    "with_viscous": False,
    "with_wave": False,
    "k_lam": 0.05,
    "c_max_t": 0.3,
    "CL0": 0.0,
    "CD0": 0.0,
}
solver = om.Problem(reports=False)
solver.model.add_subsystem("wing", Geometry(surface=wing))
solver.model.add_subsystem("aero", AeroPoint(surfaces=[wing]), promotes_inputs=["alpha"])
solver.model.connect("wing.mesh", ["aero.wing.def_mesh", "aero.aero_states.wing_def_mesh"])
solver.model.set_input_defaults("alpha", 0.0, units="deg")
solver.setup(mode="rev")  # reverse mode is the adjoint

# %% [markdown]
# A simulator gives its gradients beside its outputs. Each is a dict by input, or a list in the
# inputs' order. A solver that is a program would print them, as `d(drag)/d(twist0)` and so on.

# %%
OUTPUTS = {"drag": "aero.CD", "lift": "aero.CL"}


def simulate(x):
    solver.set_val("wing.twist_cp", [x[name] for name in STATIONS])
    solver.run_model()
    return {name: solver[path].item() for name, path in OUTPUTS.items()}


def with_adjoint(x):
    values = simulate(x)
    slopes = solver.compute_totals(list(OUTPUTS.values()), "wing.twist_cp", return_format="array")
    return values | {"gradients": dict(zip(OUTPUTS, slopes, strict=True))}


problem = mf.Problem(dict.fromkeys(STATIONS, (1.0, 10.0)), {"drag": "min"}, {"lift": ">= 0.5"})
budget = 4 if SMALL else 16
simulators = {"values alone": simulate, "with the adjoint": with_adjoint}
studies = {
    name: mf.Study(problem, seed=0).run(each, budget, progress=False)
    for name, each in simulators.items()
}
for name, study in studies.items():
    print(f"{name}: {study}")

# %% [markdown]
# A fit takes gradients in the shape of x. It learns how exact they are, apart from the values.

# %%
bounds = list(problem.inputs.values())
x, new = (mf.designs.latin_hypercube(n, bounds, seed=n) for n in (6, 3 if SMALL else 40))
runs = [with_adjoint(dict(zip(STATIONS, row, strict=True))) for row in x]
drag, slopes = [run["drag"] for run in runs], [run["gradients"]["drag"] for run in runs]
method = "map" if SMALL else "svi"
fits = [mf.GP().fit(x, drag, gradients=each, method=method, seed=0) for each in (None, slopes)]
truth = [simulate(dict(zip(STATIONS, row, strict=True)))["drag"] for row in new]

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
right.axline((truth[0], truth[0]), slope=1, color="grey", linewidth=1)
for (name, study), post in zip(studies.items(), fits, strict=True):
    table = study.to_dataframe()
    best = table["drag"].where(table["feasible"]).fillna(np.inf).cummin()
    left.step(table["spent"], best, where="post", label=name)
    found = post.predict(new)
    right.errorbar(truth, found.mean, 2 * found.std, fmt="o", markersize=3, elinewidth=0.6)
left.set(xlabel="runs", ylabel="least drag with enough lift", title="A search")
right.set(xlabel="drag", ylabel="predicted", title="A fit to six runs")
left.legend()
plt.show()
