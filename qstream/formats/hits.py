"""Which columns give the hits, and where those hits are: the same for flat, nested and JSON layouts."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import dropwhile
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import ENTRY_FIELDS, UNLABELLED, EventBatch, offsets_of
from qstream.events.geometry import Geometry
from qstream.formats import columns
from qstream.formats.numbers import distinct
from qstream.formats.options import ReadOptions
from qstream.formats.padding import Marks
from qstream.formats.positions import ASK_FOR_GEOMETRY, names_sensors, sensor_index
from qstream.formats.tally import Concern, Concerns
from qstream.formats.units import Stated, check_units, is_statement, refuse_suffixes, stated_in

Values = dict[str, NDArray[np.float64]]  # by role
# Names, as lower-case words, of numbers that are no measure of light.
_NO_CHARGE = re.compile(
    r"^(is|unnamed|index) |(^| )(id|idx|index|[xyz]|d[xyz]|zenith|azimuth|theta|phi|energy|wavelength|type|flags?|time"
    r"|t0|tdc|mask|area|rde|hlc|width|floor|du|line|storey|origin|auxiliary|exists|status|(hit|row) (no|nr|number))$"
)


class HitColumns:
    """The columns of a table of hits that are read.

    Args:
        names: All its columns.
        options: The user's.
        spare: Those of its columns that hold numbers and say nothing of the event.
        may_lack_positions: False if the table's own positions are known to be set, so that sensor numbers are not read.
        lists: Those of its columns that have a value for each hit, if not all do.
        stated: The units that its metadata states.
    """

    def __init__(
        self,
        names: Sequence[str],
        options: ReadOptions,
        spare: Iterable[str],
        may_lack_positions: bool = True,
        lists: Sequence[str] | None = None,
        stated: Stated | None = None,
    ) -> None:
        mapping, self._geometry = options.columns, options.geometry
        self.roles = columns.find_roles(names, mapping, (*columns.MEASURED, "first_time"))
        numbers = columns.find_roles(names, mapping, columns.SENSOR_NUMBERS)
        self._names_sensors = names_sensors(numbers)
        by_number = self._names_sensors and not any(axis in self.roles for axis in columns.AXES)
        if missing := [role for role in (*(() if by_number else columns.AXES), "time") if role not in self.roles]:
            refuse_suffixes(names, missing)
            flags = " ".join(f"--column {role}=NAME" for role in missing)
            raise InputError(
                f"no column for {', '.join(missing)} among {columns.listed(names)}. If these are hits, add {flags}"
            )
        self._names = names
        check_units(names, self.roles, stated)
        if by_number:
            sensor_index(numbers, self._geometry)
        self.looks_up = by_number or (self._names_sensors and may_lack_positions and self._geometry is not None)
        self._ids = _id_roles(numbers) if options.sensor_ids else {}
        read = numbers if self.looks_up else {role: numbers[role] for role in self._ids.values()}
        self.spare_roles = set() if by_number else set(read)  # A fault in these does not spoil a hit.
        self.roles |= read
        self._marks = Marks([name if lists is None or name in lists else "" for name in names], options)
        self.roles |= self._marks.roles
        has_charge = "charge" in self.roles or "charge" in mapping
        self._unused = "" if has_charge else _possible_charges(names if lists is None else lists, spare, options)

    def place(
        self, values: Values, marks: Mapping[str, Any], tally: Concerns, is_sample: bool
    ) -> tuple[NDArray[np.bool_] | None, NDArray[np.bool_], Callable[[int], str]]:
        """Fill in x, y and z from the geometry where they are not given, or are 0 or missing as before calibration.

        Args:
            values: The hits' numbers by role, which it changes.
            marks: The columns of the roles in `MARKS`.
            tally: Counts what is assumed.
            is_sample: Whether these are an input's first hits, so that a fault of most of them is the input's.

        Returns:
            A mask of the hits that are wanted or None for all, a mask of those among them whose sensor is unknown,
            and a function that says so of one of them.
        """
        wanted = self._marks.wanted(values, marks, tally)
        if self.looks_up and wanted is not None:
            values |= {
                role: np.where(wanted, values[role], np.nan) for role in columns.SENSOR_NUMBERS if role in values
            }
        unknown, name_sensor = self._placed(values, is_sample)
        unknown = unknown if wanted is None else unknown & wanted
        if self.looks_up and (lost := unknown & np.isfinite(values["time"])).any():
            tally.add(Concern.UNKNOWN_SENSOR, lost.sum(), name_sensor(int(lost.argmax())))
        return wanted, unknown, name_sensor

    def check_statements(self, path: Sequence[str], cells: pa.Array) -> None:
        """Raise InputError if these `cells`, of the column at this `path`, give the hits another unit or a scale."""
        for value in distinct(cells)[0][:100]:
            for name in reversed(list(dropwhile(lambda name: not is_statement(name), path))):
                value = {name: value}
            check_units(self._names, self.roles, stated_in(value))

    def compare_with_geometry(self, values: Values) -> None:
        """Raise NumberingError if these `values`, an input's first, count their sensors in another way."""
        self._placed(values, is_sample=True)

    def _placed(self, values: Values, is_sample: bool) -> tuple[NDArray[np.bool_], Callable[[int], str]]:
        unknown = np.zeros(len(values["time"]), bool)
        if not self.looks_up:
            if is_sample and self._names_sensors and len(unknown) > 1 and np.isnan(values["x"]).all():
                raise InputError(f"the hits' positions are all missing: {ASK_FOR_GEOMETRY}")
            return unknown, str
        if "x" not in values:
            return self._look_up(values, slice(None), is_sample)
        given = np.array([values[axis] for axis in columns.AXES])
        if not (unplaced := ~given.any(axis=0) | np.isnan(given).all(axis=0)).any():
            return unknown, str
        if not (self._geometry and self._geometry.has_origin) or np.isnan(given).any():
            return self._look_up(values, unplaced, is_sample)
        with suppress(InputError):  # the hits may truly be on the sensor at the origin
            if not self._look_up(found := dict(values), unplaced, is_sample)[0].any():
                values |= found
        return unknown, str

    def _look_up(
        self, values: Values, chosen: slice | NDArray[np.bool_], is_sample: bool
    ) -> tuple[NDArray[np.bool_], Callable[[int], str]]:
        numbers = {role: values[role][chosen] for role in columns.SENSOR_NUMBERS if role in values}
        index, unknown = sensor_index(numbers, self._geometry), np.zeros(len(values["time"]), bool)
        rows, unknown[chosen] = index.locate(numbers)
        index.check(numbers, rows, unknown[chosen], is_sample)
        for axis, positions in zip(columns.AXES, index.geometry.positions.T):
            values[axis] = _with(values.get(axis), chosen, positions[rows])
        # Raw times are whole nanoseconds. km3pipe can leave the positions out and still write calibrated times.
        if index.calibrates and index.geometry.t0 is not None and not (values["time"][chosen] % 1 > 0).any():
            for role in {"time", "first_time"} & set(values):
                values[role] = _with(values[role], chosen, values[role][chosen] + index.geometry.t0[rows])
        return unknown, lambda hit: index.unknown(values, hit)

    def ids(self, values: Values) -> Values:
        """The string, module and PMT of each hit, by `ID_FIELDS`, so far as they are wanted and the input has them."""
        found: dict[str, Any] = {name: values[role] for name, role in self._ids.items() if role in values}
        if self._ids and "x" not in self.roles:  # The geometry says more than a number that runs over the detector.
            index = sensor_index(values.keys() & set(columns.SENSOR_NUMBERS), self._geometry)
            strings, modules = index.geometry.string, index.geometry.module
            if index.roles == ("sensor_id",) and strings is not None and modules is not None:
                rows = index.locate(values)[0]
                found |= {"string": strings[rows], "module": modules[rows]}
        usable = {name: (ids >= 0) & (ids < 2**53) & (ids == np.rint(ids)) for name, ids in found.items()}
        return {name: np.where(usable[name], ids, np.nan) for name, ids in found.items()}

    def count(self, tally: Concerns, time: NDArray[np.float64], stored_as: pa.DataType | None = None) -> None:
        """Count what was assumed about these hits."""
        if self._unused:
            tally.add(Concern.UNUSED_COLUMN, len(time), self._unused)
        if stored_as == pa.float32():
            tally.add(Concern.COARSE_TIME, np.count_nonzero(np.abs(time) >= 2**24), "float32")


def compare_detectors(ids: np.ndarray, geometry: Geometry | None, tally: Concerns) -> None:
    """KM3NeT's events and its `.detx` files both name their detector, unless it is a generic one."""
    if geometry and geometry.detector_id > 0 and (other := (ids > 0) & (ids != geometry.detector_id)).any():
        case = f"detector {ids[other][0]}, and the geometry is that of detector {geometry.detector_id}"
        tally.add(Concern.OTHER_DETECTOR, other.sum(), case)


def with_hits(batch: EventBatch, kept: NDArray[np.bool_]) -> EventBatch:
    """The same events with only these of their hits."""
    fields = (None if (values := getattr(batch, name)) is None else values[kept] for name in ENTRY_FIELDS)
    return batch.with_entries(np.diff(offsets_of(kept)[batch.offsets]), fields)


def without_hits(source: str, ids: Any, labels: Any = UNLABELLED) -> EventBatch:
    """Events of this `source` with these `ids` and `labels`, and no hits."""
    return EventBatch.build(source, ids, np.zeros(len(ids)), [], [], [], None, [], labels)


def several_events(role: str) -> str:
    """Why lists with a changing `role` for each hit are not one event."""
    return f"the {role} changes from hit to hit, so these are the hits of several events"


def unequal_lists(lengths: dict[str, int]) -> str:
    return "lists of unequal length: " + ", ".join(f"{role} has {length}" for role, length in lengths.items())


def _id_roles(numbers: Collection[str]) -> dict[str, str]:
    """Which of these roles gives each of `ID_FIELDS`."""
    ways = {"string": ("string",), "module": ("module", "dom_id", "sensor_id"), "pmt": ("channel", "pmt_id")}
    return {name: role for name, roles in ways.items() for role in reversed(roles) if role in numbers}


def _possible_charges(names: Sequence[str], spare: Iterable[str], options: ReadOptions) -> str:
    mapped = {columns.plain(name) for name in options.columns.values()}
    if near := [name for name in names if "charge" in columns.plain(name) and columns.plain(name) not in mapped]:
        refuse_suffixes(near, ["charge"])
        raise InputError(
            f"{columns.listed(near)} may be the hits' charge: add --column charge=NAME, "
            "or --column charge= to count each hit as 1"
        )
    unused = [
        name for name in dict.fromkeys(spare) if columns.plain(name) not in {"", *mapped} and _may_be_charge(name)
    ]
    return columns.listed(unused, 8) if unused else ""


def _may_be_charge(name: str) -> bool:
    if roles := columns.roles_named([name], {}):
        return "charge" in roles
    words = " ".join(re.findall(r"[A-Z]?[^\W_A-Z]+|[A-Z]+(?![a-z])", name)).lower()
    return not _NO_CHARGE.search(words)


def _with(
    values: NDArray[np.float64] | None, chosen: slice | NDArray[np.bool_], new: NDArray[np.float64]
) -> NDArray[np.float64]:
    if values is None or isinstance(chosen, slice):
        return new
    values = values.copy()
    values[chosen] = new
    return values
