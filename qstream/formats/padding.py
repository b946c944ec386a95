"""Rows that only fill a list or a table up, and the columns that mark which hits count."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import EventBatch
from qstream.formats import columns
from qstream.formats.numbers import distinct, is_missing, whole_number
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import shown

MARKS = ("triggered", "valid", "masked", "mask")
FILLERS = (0, -1, *(sign * (10**digits - 1) for digits in range(2, 10) for sign in (-1, 1)))
_HUGE = 1e9  # A time from here on may be a filler too, as the 1e20 of NumPy's masked arrays is.
_FAR_NS = 1_000


class Marks:
    """Tells the hits that are wanted from padding, and with `--hits triggered` from those that did not trigger.

    Args:
        names: The columns of a table of hits, with "" for one that has no value for each hit.
        options: The user's.
    """

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self._options, self._names = options, names
        self.roles = columns.find_roles(names, options.columns, MARKS if options.hits == "triggered" else MARKS[1:])
        options.heeded.update(("hits", "padding"))

    def wanted(
        self, values: Mapping[str, NDArray[np.float64]], marks: Mapping[str, Any], tally: Concerns
    ) -> NDArray[np.bool_] | None:
        """A mask of the hits with these `values` and `marks` by role, or None for all. Warnings go to `tally`."""
        if self._options.hits == "triggered" and "triggered" not in self.roles:
            tally.add(Concern.NO_TRIGGER_MARK, len(values["time"]))
        masks = [] if self._options.padding is None else [~_is_padding(values, float(self._options.padding))]
        for role, place in self.roles.items():
            flags, name = _flags(marks[role]), self._names[place]
            if role == "mask":
                tally.add(Concern.MASK_IN_DOUBT, np.count_nonzero(flags == 0) and np.count_nonzero(flags == 1), name)
                continue
            if role == "masked" or columns.plain(name) == "auxiliary":  # Kaggle's mark is set for likely noise.
                masks.append(flags != 1)
            else:
                masks.append(flags == 1 if role == "triggered" else flags != 0)
            if role in ("valid", "masked") and role not in self._options.columns:
                advice = f"Confirm with --column {role}={name}, or keep them with --column {role}="
                tally.add(Concern.MASKED, np.count_nonzero(~masks[-1]), f"{shown(name)} marks them so. {advice}")
        return np.logical_and.reduce(masks) if masks else None


def count_padding(batch: EventBatch, tally: Concerns, least: float, is_all_lit: bool) -> None:
    """Count the events of a `batch` that have hits which look like padding, and values that look unset.

    Its `least` time and whether it `is_all_lit`, with every charge above 0, are known already.
    """
    x, y, z, charge, time = batch.x, batch.y, batch.z, batch.charge, batch.time
    odd = np.flatnonzero(x == y if is_all_lit else (x == y) | (charge == 0))
    if len(odd):
        nowhere = (x[odd] == y[odd]) & (y[odd] == z[odd])
        usual = _is_filler(time[odd])
        hits = odd[(nowhere & (usual | (time[odd] == x[odd]))) | (usual & (charge[odd] == 0))]
        if len(hits := hits[_stand_out(batch, hits)]):
            events = np.unique(np.searchsorted(batch.offsets, hits, "right"))
            tally.add(Concern.PADDING, len(events), repr(float(time[hits[0]])).removesuffix(".0"))
            return
    if len(batch) > 2 and len(x) == len(batch) * batch.offsets[1] > 2 * len(batch) and not np.ptp(batch.sizes):
        # Copies of real hits may fill lists of one length.
        rows = [values.reshape(len(batch), -1) for values in (x, y, z, time)]
        copied = np.logical_and.reduce([own[:, :-1] == own[:, -1:] for own in rows]).any(axis=1)
        timeless = copied & (rows[3][:, -1] == 0) & (rows[3][:, 0] != 0)
        if timeless.any():
            tally.add(Concern.PADDING, timeless.sum(), "0")
            return
        tally.add(Concern.FILLED_WITH_COPIES, copied.sum() * (2 * copied.sum() > len(batch) and np.ptp(rows[3][0]) > 0))
    if least in FILLERS and len(rest := time[time > least]) > 2:
        may_be_first = least == 0 and (time[0] == 0 or len(time) - len(rest) < 2)  # Times may count from a first hit.
        if not may_be_first and rest.min() - least > max(_FAR_NS, 2 * np.ptp(rest)):
            tally.add(Concern.UNSET, len(time) - len(rest), f"the time {least:.0f}")
            return
    for role, values in (("time", time), ("charge", charge)):  # A writer that stops early leaves zeros at the end.
        tally.nonzero.update([role] if values[0] or values.any() else [])
        if role in tally.nonzero and not values[-1] and batch.sizes[-1] > 2 and not values[-3:].any():
            tally.add(Concern.UNSET, np.count_nonzero(values == 0), f"the {role} 0")


def _is_filler(time: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.isin(time, FILLERS) | (abs(time) >= _HUGE)


def _stand_out(batch: EventBatch, hits: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Which of these `hits` are no likely light. A sensor may well be at the origin, and be hit at the time 0."""
    x, y, z, time = batch.x, batch.y, batch.z, batch.time
    owner = np.searchsorted(batch.offsets, hits, "right")
    first, last = batch.offsets[owner - 1], batch.offsets[owner] - 1
    other = np.where(hits == first, last, first)
    has_place = (x[other] != y[other]) | (y[other] != z[other])
    twice = np.append((np.diff(owner) == 0) & (time[hits[1:]] == time[hits[:-1]]), False)
    is_unplaced = ~has_place & (x[first] == 0) & (x[last] == 0) & (batch.charge[hits] != 0)
    is_plain = (x[hits] == y[hits]) & (time[hits] == x[hits]) & _is_filler(time[hits])
    is_apart = (hits == last) | (abs(time[other] - time[hits]) > _FAR_NS)
    return (twice & ~is_unplaced) | (is_plain & ((has_place & is_apart) | (batch.charge[hits] == 0)))


def _is_padding(values: Mapping[str, NDArray[np.float64]], filler: float) -> NDArray[np.bool_]:
    """A hit at the time `filler` is padding unless it has both a place and a charge of its own."""
    if np.isnan(filler):
        return np.isnan(values["time"])
    if "x" in values:
        nowhere = (values["x"] == values["y"]) & (values["y"] == values["z"])
    else:
        numbers = [values[role] for role in columns.SENSOR_NUMBERS if role in values]
        nowhere = np.logical_and.reduce([(own <= 0) | (own == filler) for own in numbers])
    return (values["time"] == filler) & (nowhere | np.isin(values.get("charge", np.nan), (0, filler)))


def _flags(marks: pa.Array | Sequence[Any]) -> NDArray[np.float64]:
    """1 for a mark that is set, be it a flag or a mask of triggers, 0 for one that is not, and NaN for none."""
    given, indices = distinct(marks) if isinstance(marks, pa.Array) else (marks, slice(None))
    return np.array([_flag(mark) for mark in given], float)[indices]


def _flag(mark: object) -> float:
    if is_missing(mark) or str(mark).lower() == "nan":
        return np.nan
    return whole_number(mark) != 0 and str(mark).lower() not in ("false", "f", "no", "n")
