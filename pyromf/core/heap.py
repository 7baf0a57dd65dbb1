"""Keeps the C library from handing the arrays of each step back to the system."""

from functools import cache

import numpy as np

_BYTES = 30 * 2**20  # just under the most that glibc adapts to


@cache
def keep_arrays() -> None:
    """Free one large block, which is never touched.

    glibc then keeps smaller ones on its heap. Otherwise it maps the pages of each array of a few
    megabytes anew, which takes a third of the time of a large prediction.
    """
    np.empty(_BYTES, np.uint8)
