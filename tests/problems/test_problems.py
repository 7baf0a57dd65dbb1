import pickle

import moocore
import numpy as np
import pytest
from scipy.optimize import minimize

from pyromf import problems
from pyromf.core.errors import InputError
from pyromf.designs import sobol

SOLVED = "wing", "aerostructural", "launcher"
NAMES = [name for name in problems.__all__ if name.islower() and name not in SOLVED]

# Minimisers and minima as their sources print them.
MINIMA = {
    "forrester": ([0.75725], -6.02074),
    "hartmann3": ([0.1146, 0.5556, 0.8525], -3.86278),
    "hartmann3_useless": ([0.1146, 0.5556, 0.8525], -3.86278),
    "hartmann6": ([0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573], -3.32237),
    "garland_branin": ([0.5412, 0.1512], 0.76733),
    "branin": ([np.pi, 2.275], 0.397887),
    "trid10": ([i * (11 - i) for i in range(1, 11)], -210),
}


def least(function, bounds):
    x = sobol(4096, bounds, seed=0)
    starts = x[np.argsort(function(x))[:10]]
    fits = [minimize(function, start, bounds=bounds, tol=1e-14) for start in starts]
    return min(fits, key=lambda fit: fit.fun)


@pytest.mark.parametrize("name", NAMES)
def test_a_batch_equals_its_points_and_is_finite_up_to_the_bounds(name):
    case = pickle.loads(pickle.dumps(getattr(problems, name)))  # as a worker receives it
    assert case.name == name
    for function in case.functions:
        mapped = case.mappings and function is case.functions[0]
        bounds = case.cheap_bounds if mapped else case.bounds
        x = np.vstack([sobol(5, bounds, seed=0), bounds.T])
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            y = function(x)
        assert y.shape == ((7,) if case.box is None and "constraints" not in name else (7, 2))
        assert np.isfinite(y).all()
        np.testing.assert_allclose([function(list(point)) for point in x], y, atol=1e-12)
        with pytest.raises(InputError, match="shape"):
            function(np.zeros(len(bounds) + 1))


def test_shared_bounds_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        problems.park.bounds[0, 0] = 0.5


@pytest.mark.parametrize("name", MINIMA)
def test_minimum_is_the_published_one_and_nothing_is_lower(name):
    case, (where, value) = getattr(problems, name), MINIMA[name]
    assert case.functions[-1](where) == pytest.approx(value, abs=1e-5)
    assert -1e-12 <= least(case.functions[-1], case.bounds).fun - case.minimum < 1e-7


@pytest.mark.parametrize("name", ["forrester", "hartmann6", "garland_branin"])
def test_the_cheapest_source_misleads(name):
    case = getattr(problems, name)
    assert case.functions[-1](least(case.functions[0], case.bounds).x) > case.minimum + 0.1


@pytest.mark.parametrize(
    ("name", "fidelity", "x", "expected"),
    [
        ("forrester", 0, [1 / 3], -20 / 3),
        ("currin", 1, [1, 0], 6352 / 624),
        ("currin", 1, [0, 0.5], 3 * (1 - 1 / np.e)),
        ("park", 1, [1, 3, 0, 1], 0.5 + 4 * np.e),
        ("park", 1, [0, 0, 0.5, 1], 0.25 + 3 * np.exp(1 + np.sin(0.5))),
        ("park", 0, [0, 1, 0, 1], 2 + 3 * np.e),
        ("sinusoid", 1, [3 / 16], 3 / 16 - np.sqrt(2)),
        ("step", 0, [[0.49], [0.51]], [0, 1]),
        ("cliff", 0, [[1, 0.79], [1, 0.81]], [1.605, 0]),
        ("xiong", 0, [0.85], -0.4875),
        ("spherical_mapped", 1, [1, 0, 0], 3.5 + 0.85 + 0.5),
        ("spherical_mapped", 1, [1, 1, 1], 2.2 + 0.85 * 2**2.2 - 1 / 7),
        ("spherical_mapped", 0, [1, 0], 3.7),
        ("kursawe", 0, [0, 0, 0], [-20, 0]),
    ],
)
def test_values_worked_from_the_equations(name, fidelity, x, expected):
    np.testing.assert_allclose(getattr(problems, name).functions[fidelity](x), expected)


def test_hartmann3_sources():
    cheap, costly = problems.hartmann3.functions
    corners = [[0, 0, 0], [1, 1, 1]]
    np.testing.assert_allclose(cheap(corners) - costly(corners), [7.6 * 0.585, 7.6 * 0.524])
    x = sobol(4096, 3, seed=0)
    assert np.corrcoef(problems.hartmann3_useless.functions[0](x), costly(x))[0, 1] ** 2 < 0.02


@pytest.mark.parametrize(("name", "scale"), [("currin", 1), ("borehole", 1), ("branin", 100)])
def test_agrees_with_emukit(name, scale):
    # Not Park: Emukit's leaves x3 unsquared under the root.
    peer = pytest.importorskip("emukit.test_functions.multi_fidelity")
    case = getattr(problems, name)
    x = sobol(64, case.bounds, seed=0)
    theirs = getattr(peer, f"multi_fidelity_{name}_function")()[0].f
    for ours, other in zip(case.functions, theirs, strict=True):
        np.testing.assert_allclose(ours(x), scale * other(x).ravel())


def test_mappings_land_in_the_cheap_inputs():
    x = sobol(32, 4, seed=0)
    case = problems.park_mapped
    x1, x2 = case.mappings[0](x).T
    held = case.functions[1](np.column_stack([x[:, :2], np.full((32, 2), 0.5)]))
    expected = (1 + np.sin(x1) / 10) * held - 2 * x1 + x2**2 + 0.75
    np.testing.assert_allclose(case.functions[0](x[:, :2]), expected)
    mapped = problems.spherical_mapped.mappings[0]([[0.5, 1 / 3, 0], [1, 1, 2 / 3]])
    np.testing.assert_allclose(mapped, [[0.5, 0.25], [0.5, 1]])


@pytest.mark.parametrize(
    ("name", "share"), [("one_d", 0.575), ("kursawe", 0.651), ("dtlz1", 0.402), ("zdt6", 0.420)]
)
def test_true_front_fills_its_share_of_the_box(name, share):
    case = getattr(problems, name)
    if name == "kursawe":
        x = sobol(2**18, [(-1.6, 0.1)] * 3, seed=0)
    else:  # these fronts run along the first input, with the others at 0
        x = np.zeros((20_001, len(case.bounds)))
        x[:, 0] = np.linspace(0, 1, len(x))
    y = case.functions[0](x)
    assert (y >= case.box[:, 0]).all()
    volume = moocore.hypervolume(y, ref=case.box[:, 1])
    assert volume / np.ptp(case.box, axis=1).prod() == pytest.approx(share, abs=0.002)
