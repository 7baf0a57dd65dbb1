import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from pyromf import InputError, risk

values = st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=30).map(np.array)
levels = st.floats(0.01, 0.99)


def test_measures_of_a_small_sample():
    sample = [4, 1, 3, 2]
    assert (risk.mean(sample), risk.variance(sample), risk.quantile(sample, 0.5)) == (
        2.5,
        1.25,
        2.5,
    )
    assert risk.superquantile(sample, 0.5) == 3.5
    assert risk.superquantile(sample, 0.6) == pytest.approx((0.25 * 4 + 0.15 * 3) / 0.4)
    np.testing.assert_allclose(risk.superquantile(np.c_[sample, [0, 0, 0, 8]], 0.5), [3.5, 4])


@given(values, levels)
def test_superquantile_is_the_minimum_of_rockafellar_and_uryasev(sample, level):
    least = min(c + np.maximum(sample - c, 0).mean() / (1 - level) for c in sample)
    assert risk.superquantile(sample, level) == pytest.approx(least, abs=1e-7)


@pytest.mark.parametrize("level", [0, 1, -0.1, 95, np.nan, "high", None])
def test_a_level_outside_0_and_1_is_refused(level):
    for measure in (risk.quantile, risk.superquantile):
        with pytest.raises(InputError, match="between 0 and 1"):
            measure([1.0, 2.0], level)


@pytest.mark.parametrize("sample", [[], [1.0, np.nan]])
def test_a_sample_without_numbers_is_refused(sample):
    with pytest.raises(InputError, match="samples"):
        risk.mean(sample)


@given(st.lists(st.integers(-5, 5), min_size=10, max_size=10))
def test_exact_on_any_cubic(weights):
    powers = [(i, j) for i in range(4) for j in range(4 - i)]

    def cubic(u):
        return sum(w * u[0] ** i * u[1] ** j for w, (i, j) in zip(weights, powers, strict=True))

    expansion = risk.propagate(cubic, [stats.norm(1, 2), stats.uniform(-1, 3)], 16)
    (a, p), (b, q) = np.polynomial.hermite_e.hermegauss(6), np.polynomial.legendre.leggauss(6)
    u = np.array(np.meshgrid(1 + 2 * a, 0.5 + 1.5 * b)).reshape(2, -1)
    mass, y = np.outer(q / q.sum(), p / p.sum()).ravel(), cubic(u)
    np.testing.assert_allclose(expansion(u.T), y, atol=1e-7)
    assert expansion.mean == pytest.approx(mass @ y, abs=1e-8)
    assert expansion.variance == pytest.approx(mass @ (y - mass @ y) ** 2, rel=1e-8, abs=1e-8)


def test_finds_a_sparse_polynomial_from_fewer_runs_than_terms():
    expansion = risk.propagate(lambda u: 3 + u[0] * u[4] * u[5] - 2 * u[7], [stats.norm()] * 8, 60)
    assert len(expansion.degrees) == 3  # of 165
    assert (expansion.mean, expansion.variance) == pytest.approx((3, 5))


def test_superquantile_of_sinh_tends_to_the_integral():
    tail = integrate.quad(lambda u: np.sinh(u) * stats.norm.pdf(u), stats.norm.ppf(0.95), 40)[0]
    assert tail / 0.05 == pytest.approx(4.2112, abs=5e-5)
    fits = [risk.propagate(lambda u: np.sinh(u[0]), stats.norm(), n) for n in (6, 10, 20)]
    errors = [abs(fit.superquantile(0.95) - tail / 0.05) for fit in fits]
    assert errors[0] > errors[1] > errors[2] < 5e-4
    assert fits[-1].quantile(0.95) == pytest.approx(np.sinh(stats.norm.ppf(0.95)), rel=1e-4)


@pytest.mark.parametrize(
    "law", [stats.lognorm(0.4), stats.gamma(3), stats.beta(2, 3), stats.poisson(4), stats.Normal()]
)
def test_other_distributions_by_transform(law):
    expansion = risk.propagate(lambda u: u[0], {"load": law}, 40)
    assert expansion.mean == pytest.approx(law.mean(), abs=0.01)
    variance = law.var() if hasattr(law, "var") else law.variance()
    assert expansion.variance == pytest.approx(variance, rel=0.04)


def test_results_follow_the_units_and_the_column_names():
    laws = {"a": stats.norm(), "b": stats.uniform(5, 1)}
    u = risk.design(laws, 20)
    y = np.exp(0.3 * u[:, 0]) * u[:, 1]
    plain = risk.expand(u, y, laws)
    scaled = risk.expand(pd.DataFrame({"b": u[:, 1], "a": u[:, 0]}), 1e-9 * y + 1e-6, laws)
    assert 1e9 * (scaled.superquantile(0.9) - 1e-6) == pytest.approx(plain.superquantile(0.9))
    assert risk.expand(u, np.full(20, 7.0), laws).superquantile(0.9) == 7


def test_noise_is_not_interpolated():
    u = risk.design(stats.norm(), 30)
    y = u[:, 0] + 0.1 * np.random.default_rng(0).normal(size=30)
    assert risk.expand(u, y, stats.norm()).superquantile(0.95) == pytest.approx(2.063, abs=0.15)


def test_bad_input_is_refused_before_any_run():
    with pytest.raises(InputError, match="at least 5 are needed"):
        risk.propagate(pytest.fail, [stats.norm()] * 3, 4)
    with pytest.raises(InputError, match="at least 8 are needed"):
        risk.propagate(pytest.fail, stats.norm(), 7, degree=6)
    for law in (3.0, stats.norm(0, -1), stats.gamma, stats.norm([0, 1]), (0, 1)):
        with pytest.raises(InputError, match=r"scipy\.stats"):
            risk.propagate(pytest.fail, [law], 10)
    with pytest.raises(InputError, match="row 2"):
        risk.expand([0.1, 0.5, 1.5], [1, 2, 3], stats.uniform())
    with pytest.raises(InputError, match="one number for each row"):
        risk.expand([0.1, 0.5, 0.7], [1, 2], stats.uniform())
