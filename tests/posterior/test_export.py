"""Fits that are awkward to export or to compare."""

import numpy as np
import pytest

import pyromf as mf

X = np.linspace(0, 1, 6)
Y = np.sin(5 * X)


@pytest.mark.parametrize("name", ["noise", "amplitude", "run"])
def test_an_output_may_share_its_name_with_a_parameter_or_an_axis(name):
    post = mf.GP().fit(mf.Data(X, Y, outputs=[name]), draws=8, seed=0)
    export = post.to_arviz()
    np.testing.assert_array_equal(export.observed_data[f"observed_{name}"], Y)
    np.testing.assert_array_equal(export.posterior["noise"][0], post.draws["noise"])


def test_a_prior_is_not_compared():
    with pytest.raises(mf.InputError, match="'before' is a prior"):
        mf.compare({"before": mf.GP().prior(X, Y, draws=2)})
