"""The arrays of which records are made. A record is the bits of one event."""

import numpy as np
from numpy.typing import NDArray

Bits = NDArray[np.uint8]  # with one bit per byte
Integers = NDArray[np.int64]
