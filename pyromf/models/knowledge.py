"""A model that has been told what its problem knows of the outputs."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from pyromf.core.errors import InputError, pick
from pyromf.core.monotone import is_by_output
from pyromf.models.base import Model


def informed(
    model: Model, knowledge: Mapping[str, Mapping[str, Any]], outputs: Sequence[str]
) -> Model:
    """With settings by output laid over its own. An output that they do not name keeps its own."""
    changes = {}
    for setting, given in knowledge.items():
        if setting not in {each.name for each in dataclasses.fields(model)}:
            raise InputError(
                f"The problem has {setting}, which {type(model).__name__} does not take. Use a "
                "model that does, such as GP or AR1, or leave it out of the problem."
            )
        if is_by_output(setting, own := getattr(model, setting)):
            own = {outputs[pick(f"output in {setting},", k, outputs)]: v for k, v in own.items()}
        else:
            own = dict.fromkeys(outputs, own)
        changes[setting] = own | dict(given)
    return dataclasses.replace(model, **changes) if changes else model
