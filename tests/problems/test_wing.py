import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pyromf.core.errors import InputError
from pyromf.problems import wing

pytest.importorskip("openaerostruct")

DESIGN = {
    "alpha": 5.0,
    "sweep": 25.0,
    "taper": 0.3,
    "twist_inner": 0,
    "twist_outer": 0,
    "twist_tip": 0,
}
HALF_SPAN = 16 * np.cos(np.radians(25))
ASPECT_RATIO = (2 * HALF_SPAN) ** 2 / 100


def test_fine_mesh_agrees_with_wing_theory():
    outputs = wing.fine(DESIGN)
    # Helmbold's lift slope, extended to sweep (taken at half chord) and compressibility.
    tangent = np.tan(np.radians(25)) - (1 - 0.3) / (1 + 0.3) / ASPECT_RATIO
    root = np.sqrt(4 + ASPECT_RATIO**2 * (1 - 0.78**2 + tangent**2))
    slope = 2 * np.pi * ASPECT_RATIO / (2 + root)
    assert outputs["lift"] == pytest.approx(slope * np.radians(5), rel=0.06)
    # The load is close to elliptic, whose centre lies at 4 / (3 pi) of the half span.
    centre = outputs["moment"] / outputs["lift"] * 16
    assert centre == pytest.approx(4 / (3 * np.pi) * HALF_SPAN, rel=0.05)
    induced = outputs["lift"] ** 2 / (np.pi * ASPECT_RATIO)
    assert 0.006 < outputs["drag"] - induced < 0.009  # friction on two sides, and a weak shock


def test_a_flat_wing_at_no_incidence_has_friction_but_no_lift(monkeypatch):
    monkeypatch.setitem(wing.INPUTS, "alpha", (0, 9))
    outputs = wing.coarse(DESIGN | {"alpha": 0})
    assert outputs["lift"] == pytest.approx(0, abs=1e-12)
    assert 0.005 < outputs["drag"] < 0.009


def test_washout_sheds_lift_and_moves_the_load_inboard():
    flat, twisted = wing.coarse(DESIGN), wing.coarse(DESIGN | {"twist_tip": -4})
    assert twisted["lift"] < flat["lift"]
    assert twisted["moment"] / twisted["lift"] < flat["moment"] / flat["lift"]


def test_runs_do_not_depend_on_order_or_threads():
    designs = [DESIGN | {"sweep": sweep} for sweep in np.linspace(10, 40, 12)]
    backwards = [wing.coarse(design) for design in designs[::-1]]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(wing.coarse, designs)) == backwards[::-1]


def test_coarse_optimum_is_a_minimum_that_fails_on_the_fine_mesh():
    design, outputs = wing.optimum("coarse", starts=2)
    assert outputs == wing.coarse(design)
    assert 0.5 <= outputs["lift"] < 0.5001
    assert 20 < design["sweep"] < 32
    lower, upper = np.array(list(wing.INPUTS.values())).T
    steps = np.random.default_rng(0).normal(0, 0.02, (40, 6)) * (upper - lower)
    nearby = np.clip(list(design.values()) + steps, lower, upper)
    runs = [wing.coarse(dict(zip(design, x, strict=True))) for x in nearby]
    assert min(run["drag"] for run in runs if run["lift"] >= 0.5) > outputs["drag"]
    assert wing.fine(design)["lift"] < 0.49


def test_a_run_leaves_no_files_and_no_change_to_global_state(tmp_path):
    script = f"""
import os, sys
import numpy as np
np.random.seed(1)
before = dict(os.environ)
from pyromf.problems import wing
assert "openmdao" not in sys.modules
wing.coarse({DESIGN})
assert dict(os.environ) == before, set(os.environ.items()) ^ set(before.items())
assert np.random.random() == np.random.RandomState(1).random()
"""
    # Leave out what JAX may have added to this process's environment already.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("TF_", "TPU_"))}
    environment["OPENMDAO_REPORTS"] = "1"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    assert not list(tmp_path.iterdir())


def test_plot_draws_the_whole_span():
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    assert wing.plot(DESIGN, ax, mesh="coarse") is ax
    assert tuple(ax.dataLim.intervalx) == pytest.approx((-HALF_SPAN, HALF_SPAN))
    assert f"{wing.coarse(DESIGN)['drag']:.5f}" in ax.get_title()


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([5, 25, 0.3, 0, 0, 0], "dict"),
        ({"alpha": 5}, "lacks sweep"),
        (DESIGN | {"swep": 20}, "Did you mean 'sweep'"),
        (DESIGN | {"taper": -1}, "taper must be a number from"),
        (DESIGN | {"alpha": np.nan}, "alpha"),
        (DESIGN | {"alpha": "high"}, "alpha"),
    ],
)
def test_bad_design(x, message):
    with pytest.raises(InputError, match=message):
        wing.coarse(x)


def test_unknown_mesh():
    with pytest.raises(InputError, match="'coarse', 'fine'"):
        wing.optimum("medium")
