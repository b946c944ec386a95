"""What a column holds over a whole run, and the ranges into which a plot divides it."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.dashboard.results.performance import Floats
from qstream.wording import shortened

MOST_BINS = 12
_COUNTED_VALUES = 1000
_SAMPLE = 4096
_DECADE_STEPS = ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,))
_UNITS = {"true_energy": "GeV", "true_zenith": "rad", "true_azimuth": "rad"}
_DERIVED = {"n_sensors": "number of sensors", "charge": "total charge (photoelectrons)"}


def numbers_in(values: pa.Array) -> Floats | None:
    """The `values` as floats, with NaN for a missing or infinite one. None if they are not numbers or times."""
    kind = values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        values = pc.divide(values.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).cast("f8", safe=False), 1e6)
    elif pa.types.is_duration(kind):
        values = pc.divide(values.cast(pa.duration("us"), safe=False).cast(pa.int64()).cast("f8", safe=False), 1e6)
    elif not (pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)):
        return None
    numbers = values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return np.where(np.isfinite(numbers), numbers, np.nan)


@dataclass(frozen=True)
class Bins:
    """Ranges from one edge up to the next, or else single values."""

    edges: list[float] | None
    values: list[str] | None = None
    logarithmic: bool = False

    @property
    def titles(self) -> list[str]:
        if self.edges is None:
            return [shortened(value) for value in self.values or ()]
        return [f"{low:,.15g} to {high:,.15g}" for low, high in pairwise(self.edges)]

    def place(self, values: pa.Array) -> tuple[NDArray[np.intp], Floats]:
        """Each value's bin, which is -1 if it has none, and its position on a plot's axis."""
        if self.edges is None:
            found = pc.index_in(values.cast(pa.string()), pa.array(self.values, pa.string())).fill_null(-1).to_numpy()
            return found.astype(np.intp), found.astype(np.float64)
        numbers = np.full(len(values), np.nan) if (given := numbers_in(values)) is None else given
        bins = np.searchsorted(self.edges, numbers, "right") - 1
        return np.where(bins < len(self.edges) - 1, bins, -1), numbers


class Column:
    """Takes a column's values a part at a time, in bounded memory.

    Attributes:
        kind: The type of its values.
        filled: How many events have a value.
        numbers: How many of them are finite numbers. `least`, `most` and `mean` are of those.
    """

    def __init__(self, name: str) -> None:
        self.name, self.kind = name, pa.null()
        self.filled = self.numbers = 0
        self.least, self.most, self.mean, self._least_positive = math.inf, -math.inf, 0.0, math.inf
        self._counts: Counter[str] = Counter()
        self._whole = True
        self._sample, self._random = np.empty((2, 0)), np.random.default_rng(0)  # random keys, and their values

    @property
    def title(self) -> str:
        """The column's name and unit, for an axis."""
        dated = pa.types.is_timestamp(self.kind) or pa.types.is_date(self.kind)
        unit = "s since 1970" if dated else "s" if pa.types.is_duration(self.kind) else _UNITS.get(self.name)
        return _DERIVED.get(self.name) or shortened(self.name) + (f" ({unit})" if unit else "")

    @property
    def commonest(self) -> list[str]:
        return [value for value, _ in self._counts.most_common(MOST_BINS)]

    def add(self, values: pa.Array) -> None:
        if not len(values := values.drop_null()):
            return
        self.kind, numbers = values.type, numbers_in(values)
        if numbers is None:
            self.filled += len(values)
            if pa.types.is_boolean(self.kind) or pa.types.is_string(self.kind) or pa.types.is_large_string(self.kind):
                self._count(values)
        elif len(finite := numbers[~np.isnan(numbers)]):
            self.filled, self.numbers = self.filled + len(finite), self.numbers + len(finite)
            self.least, self.most = min(self.least, finite.min()), max(self.most, finite.max())
            self.mean += float(np.sum((finite - self.mean) / self.numbers))
            self._least_positive = finite[finite > 0].min(initial=self._least_positive)
            self._whole &= bool((finite == np.round(finite)).all())
            if self._whole and len(self._counts) <= MOST_BINS:
                self._count(values.filter(~np.isnan(numbers)))
            sample = np.hstack([self._sample, [self._random.random(len(finite)), finite]])
            self._sample = sample[:, np.argsort(sample[0])[:_SAMPLE]]

    def bins(self) -> Bins | None:
        """Round ranges, more of them the more events there are. None if the values cannot be put on an axis."""
        if not self.numbers:
            return Bins(None, sorted(self.commonest)) if self._counts else None
        is_code = self.name not in _DERIVED and self.name not in _UNITS and not pa.types.is_temporal(self.kind)
        if is_code and self._whole and len(self._counts) <= MOST_BINS:  # such as a particle's number
            return Bins(None, sorted(self._counts, key=float))
        most_bins, sample = int(np.clip(1.2 * self.numbers ** (1 / 3), 4, MOST_BINS)), self._sample[1]
        skewed = self.name == "true_energy" or self.mean > 1.5 * np.median(sample)
        if skewed and np.mean(sample > 0) >= 0.9 and self.most > 10 * self._least_positive:
            return Bins(_log_edges(self._least_positive, self.most, most_bins), logarithmic=True)
        low, high = np.quantile(sample, [0.01, 0.99]).tolist()
        far = high - low or math.inf  # Outliers that lie further out than this would leave one bin for the rest.
        low, high = low if low - self.least > far else self.least, high if self.most - high > far else self.most
        edges = _even_edges(low, high, most_bins, self._whole)
        if self.least < edges[0]:
            edges[0] = _even_edges(self.least, low, MOST_BINS, self._whole)[0]
        if self.most >= edges[-1]:
            edges[-1] = _even_edges(high, self.most, MOST_BINS, self._whole)[-1]
        return Bins(edges)

    def _count(self, values: pa.Array) -> None:
        counts: Any = pc.value_counts(values.cast(pa.string()))
        for found in counts.take(np.argsort(-counts.field("counts").to_numpy())[:_COUNTED_VALUES]).to_pylist():
            self._counts[found["values"]] += found["counts"]
        self._counts = Counter(dict(self._counts.most_common(_COUNTED_VALUES)))


def _covering(marks: list[float], low: float, high: float) -> list[float]:
    """From the last mark at or below `low` to the first one above `high`."""
    marks = sorted({float(f"{mark:.14g}") + 0.0 for mark in marks})
    return marks[max(int(np.searchsorted(marks, low, "right")) - 1, 0) : int(np.searchsorted(marks, high, "right")) + 1]


def _log_edges(low: float, high: float, most_bins: int) -> list[float]:
    powers = range(math.floor(math.log10(low)) - 1, math.floor(math.log10(high)) + 2)
    for steps in _DECADE_STEPS:
        edges = _covering([float(f"{step}e{power}") for power in powers for step in steps], low, high)
        if len(edges) <= most_bins + 1:
            return edges
    return [*edges[: -1 : math.ceil((len(edges) - 1) / most_bins)], edges[-1]]


def _even_edges(low: float, high: float, most_bins: int, whole: bool) -> list[float]:
    least_step = max((high / 2 - low / 2) / most_bins * 2, 1e-11 * max(abs(low), abs(high)), 1e-300, whole)
    if low == high and not whole:
        least_step = abs(low) / 10
    power = 10.0 ** math.floor(math.log10(least_step))
    for step in (power * factor for factor in (1, 2, 5, 10, 20, 50)):
        edges = _covering(
            [step * at for at in range(math.floor(low / step) - 1, math.floor(high / step) + 3)], low, high
        )
        if len(edges) <= most_bins + 1:
            break
    if len(edges) > 2:  # The last range ends just above the values, and a mere stub joins its neighbour.
        fine = max(step / 5, whole)
        end = min(_covering([edges[-2] + fine * at for at in range(7)], low, high)[-1], edges[-1])
        edges = [*edges[: -2 if end - edges[-2] < step / 2 else -1], end]
    return edges
