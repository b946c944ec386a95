"""What must be added to a rounded position to make it exact: for each coordinate, a form and a whole number.

Surveyed positions have few digits, or were once 32-bit floats, and sensors on one string often share x and y. Each of
these is a form with a small number. Only rounding, multiplication and division are used, so all machines agree.
"""

import numpy as np
from numpy.typing import NDArray

from qstream.payload.grids import Floats, nearest_integers
from qstream.payload.records import Integers

# The forms, from the cheapest to the most expensive. Up to `REPEATED` they need no number.
SAME, REPEATED, SINGLE, DOUBLE, RAW = 0, 1, 4, 14, 15
_DECIMALS = {2: 3, 3: 4, 5: 5, 6: 6, 7: 7, 8: 8, 9: 9, 10: 10}  # by form, the number of decimals
_NUMBERED = (*sorted([*_DECIMALS, SINGLE]), DOUBLE, RAW)
_LARGEST = 2**52


def corrections(exact: Floats, rounded: Floats, follows: NDArray[np.bool_]) -> tuple[Integers, Integers]:
    """The forms and the numbers that turn `rounded` positions into `exact` ones.

    Args:
        exact: In metres, of shape (sensors, 3).
        rounded: What the reader knows of them already.
        follows: For each sensor, whether the one before it is in the same event.
    """
    forms, numbers = np.zeros((2, *exact.shape), np.int64)
    left = exact != rounded
    repeated = left & follows[:, None] & (exact == np.roll(exact, 1, axis=0))
    forms[repeated] = REPEATED
    places = np.flatnonzero(left & ~repeated)
    for form in _NUMBERED:
        wanted, near = exact.flat[places], rounded.flat[places]
        steps = _counted(form, wanted) - (0 if form == RAW else _counted(form, near))
        fits = (_corrected(form, near, steps) == wanted) & ((form == RAW) | (steps > -_LARGEST) & (steps < _LARGEST))
        forms.flat[places[fits]], numbers.flat[places[fits]] = form, steps[fits]
        places = places[~fits]
    return forms, numbers


def corrected(rounded: Floats, forms: Integers, numbers: Integers) -> Floats:
    """The exact positions, from the `rounded` ones and the `forms` and `numbers` that `corrections` gave."""
    exact = rounded.copy()
    for form in _NUMBERED:
        if (chosen := forms == form).any():
            exact[chosen] = _corrected(form, rounded[chosen], numbers[chosen])
    source = np.maximum.accumulate(np.where(forms == REPEATED, 0, np.arange(len(forms))[:, None]))
    return np.take_along_axis(exact, source, axis=0)


def _counted(form: int, values: Floats) -> Integers:
    """The `values` in the form's smallest steps."""
    with np.errstate(over="ignore"):
        if form in _DECIMALS:
            return nearest_integers(values * 10 ** _DECIMALS[form])
        return values.astype(np.float32).view(np.int32).astype(np.int64) if form == SINGLE else values.view(np.int64)


def _corrected(form: int, near: Floats, steps: Integers) -> Floats:
    count = steps if form == RAW else _counted(form, near) + steps
    if form in _DECIMALS:
        return count / 10 ** _DECIMALS[form]
    with np.errstate(invalid="ignore"):
        return count.astype(np.int32).view(np.float32).astype(np.float64) if form == SINGLE else count.view(np.float64)
