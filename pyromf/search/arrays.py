"""Lets one formula serve a study's NumPy arrays and a criterion's tensors."""

from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

Array = TypeVar("Array", np.ndarray, "Tensor")


def like(other: Any, values: np.ndarray) -> Any:
    """`values` as the kind of array that `other` is. Only a tensor brings torch in."""
    if isinstance(other, np.ndarray):
        return values
    import torch

    return torch.as_tensor(values)
