# %% [markdown]
# # Calibration: how much does the wing twist under load?
#
# A wing's tip twists in flight, by an amount that nobody measured. We have its lift at six angles
# of attack, and a solver that takes the twist as an input: OpenAeroStruct (the extra `wing`).
# `mf.calibrate` infers the twist from 20 coarse runs and 4 fine ones.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist

import pyromf as mf
from pyromf.problems import wing

SMALL = bool(os.environ.get("PYROMF_SMALL"))


def lift(solver, alpha, twist):
    twists = {"twist_inner": twist / 3, "twist_outer": 2 * twist / 3, "twist_tip": twist}
    return solver({"alpha": alpha, "sweep": 25.0, "taper": 0.4, **twists})["lift"]


plans = mf.designs.nested([10, 3] if SMALL else [20, 4], [(2, 9), (-6, 0)], seed=0)
solvers = wing.coarse, wing.fine
values = [[lift(f, *point) for point in plan] for f, plan in zip(solvers, plans, strict=True)]
runs = mf.Data(plans, list(map(np.array, values)), inputs=["alpha", "twist"], outputs=["lift"])

# %% [markdown]
# The measurements are made up here, so that we know the answer: a twist of -2.5 degrees. The real
# wing also begins to stall, which the solver knows nothing of.

# %%
alpha = np.linspace(2.5, 8.5, 3 if SMALL else 6)
stall = 0.012 * np.maximum(alpha - 5.5, 0) ** 2
noise = 0.004 * np.random.default_rng(0).standard_normal(len(alpha))
measured = np.array([lift(wing.fine, each, -2.5) for each in alpha]) - stall + noise

# %% [markdown]
# With no discrepancy, the twist has to explain the stall too. The posterior is narrow and wrong,
# and a warning says that the model misses the measurements.

# %%
options = {"parameters": {"twist": dist.Uniform(-6, 0)}, "noise": 0.004, "seed": 0}
options |= {"method": "svi"} if SMALL else {}
naive = mf.calibrate(runs, alpha, measured, discrepancy=False, **options)
print(naive)

# %% [markdown]
# With one, the interval is wider, and honest. Twist shifts the whole lift curve, and so can a
# discrepancy: the table shows how alike they are. A fit may stand for the runs, so the emulator is
# used again.

# %%
post = mf.calibrate(naive.emulator, alpha, measured, **options)
print(post)
print(post.identifiability)

# %% [markdown]
# Reality is predicted well all the same. `post.code` is the solver at the calibrated twist.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, each in {"no discrepancy": naive, "with a discrepancy": post}.items():
    left.hist(each.draws["twist"], np.linspace(-6, 0, 61), density=True, alpha=0.6, label=name)
left.axvline(-2.5, color="k", linestyle="--", label="truth")
left.set(xlabel="twist of the tip (degrees)", ylabel="posterior density")
angles = np.linspace(2, 9, 50)
for name, each in {"calibrated code": post.code, "reality": post}.items():
    prediction = each.predict(angles)
    right.plot(angles, prediction.mean, label=name)
    right.fill_between(angles, *prediction.interval(0.95), alpha=0.2)
right.plot(alpha, measured, "ko", label="measured")
right.set(xlabel="angle of attack (degrees)", ylabel="lift")
left.legend()
right.legend()
plt.show()
