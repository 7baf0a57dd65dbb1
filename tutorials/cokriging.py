# %% [markdown]
# # Co-kriging: four costly runs, helped by eleven cheap ones
#
# Forrester, Sobester and Keane (2007) give a function with a deep valley, and a cheap version of
# it that has half its size and a tilt. The cheap one is wrong everywhere, and its own minimum is
# in the wrong valley. It still knows the shape.

# %%
import matplotlib.pyplot as plt
import numpy as np

import pyromf as mf

cheap, costly = mf.problems.forrester.functions
x_cheap = np.linspace(0, 1, 11)[:, None]
x_costly = np.array([[0.0], [0.4], [0.6], [1.0]])

# %% [markdown]
# First, the costly runs alone. A model is only a description: `fit` returns a posterior.

# %%
alone = mf.GP().fit(x_costly, costly(x_costly), seed=0)

# %% [markdown]
# `AR1` says that costly = rho * cheap + a smooth discrepancy. Fidelities go from cheap to costly,
# in a list, or in a dict if they are to have names. The truth here is rho = 2.

# %%
fused = mf.AR1().fit(
    {"cheap": x_cheap, "costly": x_costly},
    {"cheap": cheap(x_cheap), "costly": costly(x_costly)},
    seed=0,
)
print(fused)

# %% [markdown]
# Four costly runs leave rho unsure, since a curved discrepancy could explain them too. If you know
# that the codes differ mostly by a tilt, say so with a linear trend.

# %%
tilted = mf.AR1(trend="linear").fit(fused.data, seed=0)

# %% [markdown]
# A prediction has a mean, a std and intervals. They count the uncertainty in rho and the
# lengthscales too, since every posterior draw contributes. No costly run is near the valley.

# %%
valley = [[0.757]]
print(f"truth: {costly(np.array(valley))[0]:.2f}")
fits = {"Costly runs alone": alone, "With cheap runs": fused, "And a linear trend": tilted}
for name, post in fits.items():
    prediction = post.predict(valley)
    lower, upper = prediction.interval(0.95)
    print(f"{name}: {prediction.mean[0]:.2f}, 95% within {lower[0]:.2f} to {upper[0]:.2f}")

# %% [markdown]
# Four runs alone miss the valley. The cheap runs reveal it, and the trend closes the band on it.

# %%
x = np.linspace(0, 1, 200)[:, None]
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
for ax, (title, post) in zip(axes, fits.items(), strict=True):
    ax.plot(x, costly(x), "k--", label="truth")
    mf.plots.slice(post, ax=ax)
    ax.set_title(title)
plt.show()
