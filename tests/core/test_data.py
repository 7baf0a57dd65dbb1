"""`Data` is a value, and what is computed from it lives only as long as it does."""

import gc
import pickle
import weakref

import numpy as np
import pyro
import pytest

import pyromf as mf
from pyromf.core.memo import memoised

X = np.linspace(0, 1, 6)


def test_data_cannot_be_changed_and_a_fit_leaves_nothing_in_it():
    data = mf.Data([X, X[::2]], [np.sin(X), np.cos(X[::2])])
    with pytest.raises(AttributeError):
        data.scale = 2 * data.scale
    before = len(pickle.dumps(data))
    mf.AR1().fit(data, method="map", seed=0).predict(X)
    assert len(pickle.dumps(data)) == before


@pytest.mark.parametrize("name", ["AR1", "LMC", "LGMF", "MFDGPEM", "Auto"])
def test_a_model_keeps_no_data_alive(name):
    model, data = getattr(mf, name)(), mf.Data([X, X[::2]], [np.sin(X), np.cos(X[::2])])
    with pyro.get_param_store().scope():
        pyro.poutine.trace(model.model)(data), model.guide(data)
    watched = weakref.ref(data)
    del data
    gc.collect()
    assert watched() is None


def test_a_result_is_kept_for_the_same_objects_and_equal_numbers():
    calls = []

    @memoised
    def record(data, number):
        calls.append(number)

    first, second = mf.Data(X, X), mf.Data(X, X)
    record(first, 10**6), record(first, int("1000000")), record(second, 10**6), record(first, 2)
    assert calls == [10**6, 10**6, 2]
