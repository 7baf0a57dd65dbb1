# %% [markdown]
# # A cheap code with two inputs, for a costly one with four
#
# A simple model of a part often lacks some of its dimensions. In this problem from Hebbal (2021),
# the costly code is Park's function of four inputs. The cheap code has only the first two, and is
# wrong in those as well.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))
options = {"seed": 0} | ({"draws": 32, "steps": 2} if SMALL else {})

cheap, costly = mf.problems.park_mapped.functions
x_cheap = mf.designs.latin_hypercube(30, 2, seed=0)
x_costly = mf.designs.latin_hypercube(6, 4, seed=0)
xs, ys = [x_cheap, x_costly], [cheap(x_cheap), costly(x_costly)]

# %% [markdown]
# `MFDGPEM` needs a nominal mapping: for a costly design, the cheap design that best stands for it.
# It need not be exact, since the model learns a correction around it.


# %%
def mapping(x):
    return x[:, :2]


fits = {
    "Costly runs alone": mf.GP().fit(x_costly, ys[1], **options),
    "MFDGPEM, from the function": mf.MFDGPEM(mappings=[mapping]).fit(xs, ys, **options),
}

# %% [markdown]
# Sometimes the mapping is itself costly, such as a fit of an equivalent beam to each design. Then
# give only its values at the costly runs, and the model learns the rest.

# %%
model = mf.MFDGPEM(mappings=[mapping(x_costly)])
fits["MFDGPEM, from its values"] = model.fit(xs, ys, **options)

# %% [markdown]
# Each fidelity is predicted in its own inputs.

# %%
post = fits["MFDGPEM, from its values"]
print(post.predict([[0.5, 0.5]], fidelity=0))
print(post.predict([[0.5, 0.5, 0.5, 0.5]]))

# %% [markdown]
# The cheap runs settle what the first two inputs do. That leaves the six costly runs with two
# inputs to explain, not four.

# %%
x_new = mf.designs.sobol(64, 4, seed=1)
truth = costly(x_new)
figure, axes = plt.subplots(1, 3, figsize=(11, 4), sharey=True, layout="constrained")
for ax, (name, post) in zip(axes, fits.items(), strict=True):
    prediction = post.predict(x_new)
    score = 1 - np.mean((prediction.mean - truth) ** 2) / truth.var()
    ax.errorbar(truth, prediction.mean, 1.96 * prediction.std, fmt=".", elinewidth=0.6)
    ax.axline((0, 0), slope=1, color="k", linestyle="--", linewidth=1)
    ax.set(title=f"{name}\nR² = {score:.2f}", xlabel="costly code")
axes[0].set_ylabel("prediction, with 1.96 std")
plt.show()
