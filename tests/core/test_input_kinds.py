"""`Data` with `Log` inputs and choices, against the same runs encoded by hand."""

import numpy as np
import pandas as pd
import pytest
import torch

import pyromf as mf

KINDS = {"E": mf.Log(10, 210), "alloy": ["2024", "7075"], "n": (0, 0.5)}
BOUNDS = [(1, np.log10(210)), (0, 1), (0, 1), (0, 0.5)]


def table(count, seed):
    u = mf.designs.latin_hypercube(count, 3, seed=seed)
    alloy = np.where(u[:, 1] < 0.5, "2024", "7075")
    return pd.DataFrame({"E": 10 * 21 ** u[:, 0], "alloy": alloy, "n": u[:, 2] / 2})


def by_hand(x):
    return np.column_stack([np.log10(x.E), x.alloy == "2024", x.alloy == "7075", x.n])


def truth(x):
    return np.log(x.E) + 2 * (x.alloy == "7075") + x.n


X, NEW = table(14, 0), table(5, 1)


@pytest.fixture(scope="module")
def post():
    return mf.GP().fit(mf.Data(X, truth(X), inputs=KINDS), method="map", seed=0)


def test_every_form_of_runs_gives_the_same_columns(tmp_path):
    X.assign(y=truth(X)).to_csv(path := tmp_path / "runs.csv", index=False)
    rows = X.to_numpy().tolist()
    forms = [X[["n", "alloy", "E"]], rows, np.array(rows), X.to_dict("records"), pd.read_csv(path)]
    every = [mf.Data(x, truth(X).to_numpy(), inputs=KINDS) for x in forms]
    for data in [*every, mf.Data.read(path, inputs=KINDS, outputs="y")]:
        np.testing.assert_allclose(data.x, by_hand(X))
    for x in X, rows:
        assert mf.Data([x, x], [truth(X)] * 2, inputs=KINDS).sizes == [14, 14]


def test_points_are_in_the_inputs_own_values_also_after_saving(post, tmp_path):
    plain = mf.GP().fit(mf.Data(by_hand(X), truth(X), bounds=BOUNDS), method="map", seed=0)
    expected = plain.predict(by_hand(NEW)).mean
    post.save(tmp_path / "fit")
    for fit in post, mf.load(tmp_path / "fit"):
        for x in NEW, NEW.to_numpy(), NEW.to_dict("list"):
            np.testing.assert_allclose(fit.predict(x).mean, expected, 1e-6)
        np.testing.assert_allclose(fit.predict(NEW.iloc[0].tolist()).mean, expected[:1], 1e-6)


def test_gradients_are_along_each_input_in_its_own_units(post):
    slopes = post.gradient(NEW).mean
    for column, name in (0, "E"), (2, "n"):
        above, below = (post.predict(NEW.assign(**{name: NEW[name] + h})) for h in (1e-3, -1e-3))
        np.testing.assert_allclose(slopes[:, column], (above.mean - below.mean) / 2e-3, 1e-3)
    assert np.isnan(slopes[:, 1]).all()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (X.assign(E=0.0), {}, "'E'.*0 in row 0.*no log"),
        (X.assign(n=np.nan), {}, "'n'.*nan in row 0"),
        (X.assign(alloy="6061"), {}, "row 0.*6061"),
        (X[["E", "n"]], {}, r"lacks the inputs \['alloy'\]"),
        (by_hand(X), {}, "one value for each of"),
        (X, {"bounds": BOUNDS}, "Leave bounds out"),
        (torch.ones(14, 1, requires_grad=True), {"inputs": {"E": KINDS["E"]}}, "its gradient"),
    ],
)
def test_bad_runs_are_named(x, options, message):
    with pytest.raises(mf.InputError, match=message):
        mf.Data(x, truth(X), **{"inputs": KINDS} | options)
