"""Charges and times as integers, on grids that are as coarse as the tolerances allow."""

import numpy as np
from numpy.typing import NDArray

from qstream.payload.light import STEPS_PER_OCTAVE
from qstream.payload.records import Integers

Floats = NDArray[np.float64]

# An event's clock: the steps of its first times and of its delays, in ns. A step a little under 1 ns keeps clear of
# the tolerance. Whole first times stay whole, and at large offsets only halves are exact in a float.
USUAL_CLOCK, WHOLE_CLOCK, LATE_CLOCK = range(3)
CLOCK_STEPS = np.array([[63 / 64, 63 / 64], [1, 63 / 64], [0.5, 0.5]])
LATE_NS = 2.0**42
TIME_MARGIN, _CHARGE_MARGIN = 0.495, 0.00499  # ns and a share: just inside the tolerances
_LARGEST = 2.0**51  # The difference of two codes must be exact in a float.
# Rounded, so that the last bit of a machine's power function plays no part.
_MANTISSAS = np.rint(2 ** (20 + np.arange(STEPS_PER_OCTAVE) / STEPS_PER_OCTAVE)) / 2**20


def charge_codes(charge: Floats) -> Integers:
    """Twice a whole charge, or 2 × (steps of its logarithm) + 1. What no code can hold gets one that is far off."""
    codes = 2 * nearest_integers(charge)
    fractional = (charge != np.rint(charge)) & (charge > 0)
    codes[fractional] = 2 * nearest_integers(np.log2(charge[fractional]) * STEPS_PER_OCTAVE) + 1
    return codes


def charges_of(codes: Integers) -> Floats:
    """The charges in photoelectrons that these `codes` of `charge_codes` stand for."""
    charge, fractional = (codes >> 1).astype(np.float64), codes & 1 == 1
    octave, step = np.divmod(codes[fractional] >> 1, STEPS_PER_OCTAVE)
    charge[fractional] = np.ldexp(_MANTISSAS[step], np.clip(octave, -1100, 1000).astype(np.int32))
    return charge


def charges_agree(given: Floats, returned: Floats) -> NDArray[np.bool_]:
    """Whether each charge comes back within the tolerance, and exactly if it is whole."""
    return np.abs(returned - given) <= np.where(given == np.rint(given), 0, _CHARGE_MARGIN * given)


def time_codes(first_time: Floats, time: Floats, clock: Integers) -> tuple[Integers, Integers]:
    """The steps of each first time, and the steps from there, as it will be read, to the mean time."""
    first_step, delay_step = CLOCK_STEPS[:, 0][clock], CLOCK_STEPS[:, 1][clock]
    first = nearest_integers(first_time / first_step)
    return first, np.maximum(nearest_integers((time - first * first_step) / delay_step), 0)


def times_of(first: Integers, delay: Integers, clock: Integers) -> tuple[Floats, Floats]:
    """The first and the mean times in ns that the codes of `time_codes` stand for."""
    first_time = first * CLOCK_STEPS[:, 0][clock]
    return first_time, first_time + delay * CLOCK_STEPS[:, 1][clock]


def nearest_integers(values: Floats) -> Integers:
    """The `values` rounded, and limited to the size that a code may have."""
    return np.rint(np.clip(values, -_LARGEST, _LARGEST)).astype(np.int64)
