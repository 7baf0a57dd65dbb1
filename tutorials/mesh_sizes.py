# %% [markdown]
# # Mesh sizes: what would an infinitely fine mesh give?
#
# A square membrane has a corner cut out, and we want its lowest eigenvalue. The re-entrant corner
# slows the convergence of finite elements, so the finest mesh is still well off. The solver is
# scikit-fem (the extra `mesh`).

# %%
import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy.sparse.linalg import eigsh
from skfem.models.poisson import laplace, mass

import pyromf as mf


def eigenvalue(arm, h):
    """Of the square from -1 to 1, whose two arms have this width. Each has 1 / h cells across."""
    ends, cells = [-1, arm - 1, 1], round(1 / h)
    nodes = np.interp(np.linspace(0, 2, 2 * cells + 1), [0, 1, 2], ends)
    square = skfem.MeshTri.init_tensor(nodes, nodes)
    mesh = square.remove_elements(square.elements_satisfying(lambda x: (x > ends[1]).all(0)))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    free = basis.complement_dofs(basis.get_dofs())
    k, m = (form.assemble(basis)[free][:, free] for form in (laplace, mass))
    return eigsh(k, 1, m, sigma=0, v0=np.ones(len(free)))[0][0]


# %% [markdown]
# ## One design, on four meshes
#
# With arms of width 1 the answer is known: 9.6397 (Fox, Henrici and Moler, 1967).

# %%
sizes = 1 / np.array([4, 7, 12, 20])
values = [eigenvalue(1.0, h) for h in sizes]
study = mf.Richardson().fit(mf.Data(sizes, values, inputs=["h"], outputs=["eigenvalue"]), seed=0)
print(f"The finest mesh gives {values[-1]:.4f}")
print("The limit lies within", np.ravel(study.predict([0.0]).interval(0.95)).round(4))

# %% [markdown]
# ## Every design
#
# Eight coarse runs give the shape, and seven on finer meshes give the error.

# %%
arms = mf.designs.nested([8, 4, 3], [(0.8, 1.5)], seed=0)
x = np.vstack([np.c_[each, [h] * len(each)] for each, h in zip(arms, sizes, strict=False)])
y = [eigenvalue(*row) for row in x]
post = mf.Richardson(size="h").fit(mf.Data(x, y, inputs=["arm", "h"]), seed=0)
print("With arms of 1:", np.ravel(post.predict([[1.0, 0.0]]).interval(0.95)).round(3))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
mf.plots.convergence(study, ax=left).axhline(9.6397, color="grey", linewidth=1, zorder=0)

grid = np.c_[np.linspace(0.8, 1.5, 100), np.zeros(100)]
limit = post.predict(grid)
right.fill_between(grid[:, 0], *limit.interval(0.95), alpha=0.2, linewidth=0)
right.plot(grid[:, 0], limit.mean, label="size zero")
for h, colour in zip(sizes, ["C1", "C2", "C3"], strict=False):
    rows = x[:, 1] == h
    right.plot(x[rows, 0], np.array(y)[rows], "o", color=colour, label=f"h = 1/{1 / h:.0f}")
right.plot(1.0, 9.6397, "k+", markersize=10, label="the known answer")
right.set(xlabel="width of the arms", ylabel="eigenvalue")
right.legend()
plt.show()

# %% [markdown]
# ## A search that picks its meshes
#
# Which membrane has the least area, with an eigenvalue of at most 8? Every mesh overstates the
# eigenvalue, so a search on a fixed one would waste material. With a `Resolution`, the search picks
# the count of cells for each run, and the limit applies at size zero. The budget is that of five
# runs on the finest mesh.


# %%
def membrane(x):
    return {"area": 4 - (2 - x["arm"]) ** 2, "eigenvalue": eigenvalue(x["arm"], 1 / x["cells"])}


meshes = mf.Resolution("cells", coarsest=4, finest=24, cost="(cells / 24) ** 2")
problem = mf.Problem({"arm": (0.8, 1.5)}, {"area": "min"}, {"eigenvalue": "<= 8"}, meshes)
search = mf.Study(problem, seed=0).run(membrane, budget=5, progress=False)
best, estimate = search.best(), search.estimate()["eigenvalue"]
print(
    f"Arms of {best.x['arm']:.4f} give {best.outputs['eigenvalue']:.3f} on {best.x['cells']} cells"
)
print(f"Their limit lies from {estimate.low:.3f} to {estimate.high:.3f}")

# %%
runs = search.to_dataframe()
_, ax = plt.subplots(figsize=(6, 3.4), layout="constrained")
ax.plot(runs["spent"], runs["cells"], "o")
ax.set(xlabel="cost spent", ylabel="cells across an arm", ylim=(0, None))
plt.show()
