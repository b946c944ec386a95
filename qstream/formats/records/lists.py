"""The lists of a single event as arrays of numbers."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import ID_FIELDS, EventBatch
from qstream.events.sensors import check_events
from qstream.formats import columns
from qstream.formats.hits import Values, unequal_lists
from qstream.formats.numbers import NumberReader
from qstream.formats.text.blocks import shown
from qstream.formats.units import check_unit
from qstream.formats.values import LEAST_CHARGE

_NUMBERS = (int, float, np.integer, np.floating)


def is_number(value: Any) -> bool:
    return isinstance(value, _NUMBERS) and not isinstance(value, bool)


def joined_hits(tables: list[Values]) -> Values:
    whole = [
        dict.fromkeys(ID_FIELDS, np.full(len(own["time"]), np.nan)) | {"first_time": own["time"]} | own
        for own in tables
    ]
    names = {"first_time", *(name for own in tables for name in own)}
    return {name: np.concatenate([own[name] for own in whole]) for name in names}


def is_list(value: Any) -> bool:
    return type(value) is list or (np.iterable(value) and not isinstance(value, str | bytes | Mapping))


def hit_arrays(lists: Mapping[str, Any], spare_roles: set[str], as_ids: bool) -> Values:
    """The sensor numbers of hits that have positions count only if those are unset."""
    values = {}
    if spare_roles:  # a position may then be missing
        for axis in columns.AXES:
            values[axis] = _array(axis, _with_nan(lists[axis]))
        if np.nan_to_num(np.concatenate(list(values.values()))).all():
            for role in spare_roles if as_ids else ():
                with suppress(InputError):
                    values[role] = _array(role, _with_nan(lists[role]))
            lists = {role: given for role, given in lists.items() if role not in spare_roles}
    values |= {role: _array(role, given) for role, given in lists.items() if role not in values}
    if len({len(array) for array in values.values()}) > 1:
        raise InputError(unequal_lists({role: len(array) for role, array in values.items()}))
    return values


def _with_nan(given: Any) -> Any:
    return [np.nan if own is None else own for own in given] if isinstance(given, list) else given


def _array(role: str, given: Any) -> NDArray[np.float64]:
    if not (is_list(given) and hasattr(given, "__len__") and getattr(given, "ndim", 1) == 1):
        raise InputError(f"{role} is {shown(given)}, expected a list with a number for each hit")
    if len(given) > limits.MAX_HITS:
        raise InputError(limits.too_many_hits(len(given)))
    check_unit(role, role, str(getattr(given, "unit", None) or getattr(given, "units", "")))  # As of astropy and Pint.
    try:
        if isinstance(given, list | tuple):
            if set(map(type, given)) <= {float, int}:
                return np.array(given, np.float64)
        elif (array := np.asarray(given)).dtype.kind in "fiu" and array.ndim == 1:
            return np.where(np.ma.getmask(given), np.nan, array.astype(np.float64))
    except (OverflowError, ValueError, TypeError):
        pass
    return np.array([_number(value, f"hit {hit}: {role}") for hit, value in enumerate(given)], np.float64)


def _number(value: Any, what: str) -> float:
    number = None
    if isinstance(value, str):
        number = NumberReader().one(value) if "," not in value else None
    elif is_number(value):
        number = float(value) if not isinstance(value, int) or abs(value) < 10**308 else np.inf
    if number is None:
        raise InputError(f"{what} is {'missing' if value is None else shown(value)}, expected a number")
    return number


def checked_hits(hits: NDArray[np.float64]) -> NDArray[np.float64]:
    """The check is made here, and not left to `check_events`, so that the reason names the line."""
    if hits.size and not (np.isfinite(hits).all() and hits[3].min() > LEAST_CHARGE):
        hits[3, (hits[3] < 0) & (hits[3] > LEAST_CHARGE)] = 0
        event = EventBatch.build("", [0], [0], [], [], [], None, []).with_entries([hits.shape[1]], hits)
        raise InputError(check_events(event).reason[0])
    return hits
