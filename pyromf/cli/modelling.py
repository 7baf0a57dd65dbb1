"""A model and an inference method, from their names and settings. This is what imports torch."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from pyromf.cli import distributions
from pyromf.core.errors import InputError, unknown
from pyromf.inference.settings import METHODS, Settings
from pyromf.models import BUILT_IN, built_in
from pyromf.models.base import Model


def model(base: "str | Model", settings: Mapping[str, Any], priors: Mapping[str, Any]) -> Model:
    """The built-in model of this name, or this model, with these settings."""
    spelt = {each.lower(): each for each in BUILT_IN}
    if isinstance(base, Model):
        kind = type(base)
    else:
        kind = built_in(spelt.get(str(base).lower().replace("-", ""), str(base)))
    keys = [each.name for each in dataclasses.fields(kind) if each.name != "priors"]
    for key in settings:
        if key not in keys:
            raise InputError(f"model: {unknown('key', key, ['name', *keys])}")
    given = {**settings, "priors": {k: distributions.prior(k, v) for k, v in priors.items()}}
    if "transform" in given:
        given["transform"] = _with_none(given["transform"])
    try:
        return dataclasses.replace(base, **given) if isinstance(base, Model) else kind(**given)
    except (TypeError, AttributeError) as error:
        raise InputError(f"model: A setting has the wrong type, or is missing ({error}).") from None


def _with_none(given: Any) -> Any:
    """TOML and flags have no None, so they spell it "none"."""
    if isinstance(given, dict):
        return {key: _with_none(value) for key, value in given.items()}
    return None if given == "none" else given


def method(given: Mapping[str, Any]) -> Settings:
    """From a table of the method's `name` and its settings."""
    settings = dict(given)
    if (name := str(settings.pop("name", "svi")).lower()) not in METHODS:
        raise unknown("method", name, METHODS)
    return METHODS[name](**settings)
