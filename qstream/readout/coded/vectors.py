"""The decoder's arrays, which it works through a vector at a time."""

import math

import numpy as np

WIDTH = 16  # float32 numbers in a vector


def aligned(*shape: int, fill: float | None = None) -> np.ndarray:
    """A float32 array whose vectors do not straddle cache lines."""
    size = math.prod(shape)
    room = np.empty(size + WIDTH, np.float32)
    array = room[-room.ctypes.data // 4 % WIDTH :][:size].reshape(shape)
    if fill is not None:
        array.fill(fill)
    return array
