"""Random numbers for kernels.

Numba compiles a generator's methods anew for each set of options that a caller has. Behind these kernels they are
compiled once.
"""

import numpy as np

from qstream.jit import kernel

# These kernels allocate nothing, and they compile sooner if they count no references to their arrays.
plain_kernel = kernel(None, error_model="numpy", fastmath=False, _nrt=False)


@plain_kernel
def exponential(rng: np.random.Generator) -> float:
    """A number from `rng` with the density exp(−x)."""
    return rng.standard_exponential()


@kernel(error_model="numpy", fastmath=False, _nrt=True)  # Numba's own code for it makes a list.
def poisson(rng: np.random.Generator, mean: float) -> int:
    """A count from `rng` with this `mean`."""
    return rng.poisson(mean)
