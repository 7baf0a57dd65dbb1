# %% [markdown]
# # Linear and nonlinear fidelities
#
# `AR1` takes the costly code to be a multiple of the cheap one, plus something smooth. That often
# holds. Here are two costly codes for one cheap sine wave: one for which it does, and one that
# follows the wave's square (Perdikaris and others, 2017).

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

SMALL = bool(os.environ.get("PYROMF_SMALL"))
options = {"seed": 0} | ({"draws": 32, "steps": 2} if SMALL else {})

cheap, squared = mf.problems.sinusoid.functions
codes = {"linear": lambda x: 0.8 * cheap(x) + x[:, 0], "nonlinear": squared}
x = {
    "cheap": mf.designs.latin_hypercube(50, 1, seed=0),
    "costly": mf.designs.latin_hypercube(14, 1, seed=1),
}
runs = {
    name: mf.Data(x, {"cheap": cheap(x["cheap"]), "costly": costly(x["costly"])})
    for name, costly in codes.items()
}

# %% [markdown]
# `MFDGP` feeds the cheap code's value to the costly layer as one more input. It starts as `AR1`,
# and makes the link nonlinear only if the runs ask for it, which `link_amplitude` shows.

# %%
fits = {}
for name, data in runs.items():
    fits[name, "AR1"] = mf.AR1().fit(data, **options)
    fits[name, "MFDGP"] = mf.MFDGP().fit(data, **options)
    link = np.median(fits[name, "MFDGP"].draws["link_amplitude"])
    print(f"{name}: link_amplitude {link:.3f}")

# %% [markdown]
# If you don't know which case you are in, `mf.fit` tries both, and a model that ignores the cheap
# runs too. It prints what it chose.

# %%
post = mf.fit(runs["nonlinear"], **options)

# %% [markdown]
# Both models manage the linear code. On the nonlinear one, `AR1` finds no multiple of the wave
# that helps, and is left with fourteen runs.

# %%
grid = np.linspace(0, 1, 300)[:, None]
figure, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey="row", layout="constrained")
for ax, ((name, model), post) in zip(axes.flat, fits.items(), strict=True):
    prediction = post.predict(grid)
    ax.fill_between(grid[:, 0], *prediction.interval(0.95), alpha=0.3, label="95% interval")
    ax.plot(grid, prediction.mean, label="mean")
    ax.plot(grid, codes[name](grid), "k--", linewidth=1, label="truth")
    ax.plot(x["costly"], codes[name](x["costly"]), "ko", label="costly runs")
    ax.set_title(f"{model}, {name} code")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)
plt.show()
