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


class Marks:
    """Tells the hits that are wanted from padding, and with `--hits triggered` from those that did not trigger.

    Args:
        names: The columns of a table of hits, with "" for one that has no value for each hit.
        options: The user's.
    """

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self._options, self._names = options, names
        self.roles = columns.find_roles(names, options.columns, MARKS if options.hits == "triggered" else MARKS[1:])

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


def count_padding(batch: EventBatch, tally: Concerns) -> None:
    """Count the events of a `batch` that begin or end with what looks like padding. Only their ends are looked at."""
    several = batch.sizes > 1
    first, last = batch.offsets[:-1][several], batch.offsets[1:][several] - 1
    x, y, z, time = batch.x, batch.y, batch.z, batch.time
    tally.has_times = tally.has_times or bool(time[last].any())
    suspect = (time[last] == 0) | (x[first] == y[first]) | (x[last] == y[last])
    if not (suspect | (batch.charge[first] == 0) | (batch.charge[last] == 0)).any():
        return

    def is_nowhere(hits: NDArray[np.int64]) -> NDArray[np.bool_]:
        return (x[hits] == y[hits]) & (y[hits] == z[hits])

    def is_filler(hits: NDArray[np.int64]) -> NDArray[np.bool_]:
        usual = np.isin(time[hits], FILLERS)
        return (is_nowhere(hits) & (usual | (time[hits] == x[hits]))) | (usual & (batch.charge[hits] == 0))

    at_end = is_filler(last) & is_filler(last - 1) & (time[last] == time[last - 1])
    at_end |= is_filler(last) & (time[last] == x[last]) & np.isin(time[last], FILLERS) & ~is_nowhere(first)
    if len(first) > 2 and np.ptp(last - first) == 0:  # Lists of one length may be padded with the first sensor.
        repeats = [values[last] == values[last - 1] for values in (x, y, z, time)]
        at_end |= np.logical_and.reduce([*repeats, time[last] == 0, time[first] != 0])
    at_start = is_filler(first) & is_filler(first + 1) & (time[first] == time[first + 1])
    padded = (at_end | at_start) & ~(is_nowhere(first) & is_nowhere(last) & (x[first] == 0) & (x[last] == 0))
    unset = (last - first > 1) & (time[last] == 0) & (time[last - 1] == 0) & (time[last - 2] == 0) & ~padded
    tally.add(Concern.TIMES_UNSET, tally.has_times * np.count_nonzero(unset & ~is_nowhere(last)))
    if padded.any():
        tally.add(Concern.PADDING, padded.sum(), f"{time[np.where(at_end, last, first)[padded][0]]:.17g}")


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
