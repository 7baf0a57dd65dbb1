"""The fuzzer's seeds are still read, so that it starts from inside each parser."""

from contextlib import suppress

import pytest
from parsers import PARSERS, seeds

import pyromf as mf


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PARSERS)
def test_most_seeds_are_valid_and_the_rest_are_refused(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    valid = 0
    for seed in (given := seeds(name)):
        with suppress(mf.InputError):
            PARSERS[name](seed)
            valid += 1
    assert valid > len(given) / 2
