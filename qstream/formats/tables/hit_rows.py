"""Tables with a row for each hit, whatever their format: their columns, and their blocks as pieces of events."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import EventBatch, Status
from qstream.formats import columns, truth
from qstream.formats.hits import HitColumns, Values, with_hits
from qstream.formats.interface import Source
from qstream.formats.kept import Kept, per_event
from qstream.formats.keys import TableKeys
from qstream.formats.numbers import NumberReader, distinct, is_missing, typed
from qstream.formats.padding import MARKS
from qstream.formats.tables.joining import TWO_LABELS
from qstream.formats.tally import Concern
from qstream.formats.text.blocks import shown
from qstream.formats.units import is_statement
from qstream.formats.values import LEAST_CHARGE

_BLANK = "the row has no position and no time"
_LIKE_A_KEY = re.compile(
    r"(event|evt|run|sub|split|trigger|window|readout|frame|slice|spill|file|batch)(?!.*(time|mask|flag|type|bit|hit))"
)
_UNNAMED = "unnamed"  # The role of a column that may be the index of pandas.


@dataclass
class Cells:
    """Some rows as their format holds them."""

    columns: Mapping[str, pa.Array]  # by role
    places: NDArray[np.int64] | range  # line or row numbers, for messages
    numbers: NumberReader = field(default_factory=NumberReader)
    faults: Mapping[int, str] = field(default_factory=dict)  # by index in this block
    section: int = 0  # how many times the header has come again

    def since(self, place: int) -> "Cells":
        """The rows from this `place` on."""
        if not (cut := bisect_left(self.places, place)):
            return self
        faults = {index - cut: fault for index, fault in self.faults.items() if index >= cut}
        rest = {role: column[cut:] for role, column in self.columns.items()}
        return replace(self, columns=rest, places=self.places[cut:], faults=faults)


class TableLayout:
    """The columns that are read from a table of hits.

    Args:
        names: All its columns.
        source: The input that holds it.
        numeric: Those of its columns that hold numbers.
        may_lack_positions: As for `HitColumns`.
    """

    def __init__(
        self, names: Sequence[str], source: Source, numeric: Iterable[str], may_lack_positions: bool = True
    ) -> None:
        constants, mapping = source.constants(names), source.options.columns
        every = [*names, *constants]
        columns.check_mapping(every, mapping)
        self.hits = HitColumns(every, source.options, numeric, may_lack_positions, stated=source.stated)
        roles = self.hits.roles | columns.key_roles(every, mapping) | columns.find_roles(every, mapping, columns.FACTS)
        self.keys = [role for role in roles if columns.is_key(role)]
        self.has_ids = not {"event_id", "frame", "trigger", "subevent", "source_id"}.isdisjoint(roles)
        offered = [(name,) for name in (*names, *source.partition)]
        self.kept = Kept(offered, source.options, source.elsewhere).checked(source.stated)
        self.roles = {role: place for role, place in (roles | self.kept.roles).items() if place < len(names)}
        self._constants = {role: constants[every[place]] for role, place in roles.items() if place >= len(names)}
        folders = list(source.partition.values())
        self._constants |= {role: folders[at - len(names)] for role, at in self.kept.roles.items() if at >= len(names)}
        others = [name for place, name in enumerate(names) if name and place not in roles.values()]
        doubtful = [name for name in others if _LIKE_A_KEY.search(columns.plain(name)) and not columns.is_known(name)]
        doubtful += [name for name in others if "event_id" not in roles and columns.plain(name) in ("id", "entry")]
        self.doubtful = {} if "subevent" in mapping or not self.has_ids else {f"doubtful {n}": n for n in doubtful[:3]}
        self.statements = {f"states {name}": name for name in others if is_statement(name)}
        self.roles |= {role: names.index(name) for role, name in (self.doubtful | self.statements).items()}
        source.names.update(every)
        if not self.has_ids and "event_id" not in mapping and others:
            raise InputError(
                f"no column says which event a hit is from. If one of {columns.listed(others)} does, add "
                "--column event_id=NAME; if the table is one event, add --column event_id="
            )
        if not self.has_ids and "event_id" not in mapping and "" in names:
            self.roles[_UNNAMED] = names.index("")
        source.options.heeded.update(roles, ["same_id"])

    def completed(self, cells: Cells) -> Cells:
        """With the partition's keys as columns."""
        if not self._constants:
            return cells
        added = {role: constant_column(value, len(cells.places)) for role, value in self._constants.items()}
        return replace(cells, columns={**cells.columns, **added})


def constant_column(value: str | None, count: int) -> pa.Array:
    return pa.repeat(typed(pa.array([value], pa.string()), NumberReader())[0], count)


class PieceMaker:
    """Makes a piece of an event from each stretch of rows with one key, for the blocks of one table in order."""

    def __init__(self, layout: TableLayout, source: Source, unit: str) -> None:
        self._hits, self._kept, self._source, self._unit = layout.hits, layout.kept, source, unit
        self._keys, self._is_first, self._doubtful = TableKeys(), True, layout.doubtful
        self._unnamed, self._statements = layout.roles.get(_UNNAMED), layout.statements

    def make(self, cells: Cells) -> EventBatch:
        count = len(cells.places)
        starts, keys, bad_ids = self._keys.stretches(cells.columns, count)
        sizes = np.diff(starts, append=count)
        self._mind_other_keys(cells, starts)
        for role in self._statements.keys() & cells.columns.keys():
            self._hits.check_statements([self._statements[role]], cells.columns[role])
        values, wanted, blank, faults = self._values(cells, starts)
        labels, disagree = truth.joined_labels(truth.labels_of(count, cells.columns, self._source.tally), starts)
        x, y, z, time = (values[role] if values else np.zeros(count) for role in (*columns.AXES, "time"))
        batch = EventBatch.build(self._source.name, keys.number, sizes, x, y, z, values.get("charge"), time, labels)
        batch = replace(batch, source_id=keys.text, first_time=values.get("first_time"))
        if values:  # A damaged block has only its keys.
            kept = {role: per_event(role, cells.columns[role], sizes) for role in self._kept.roles}
            ids: dict[str, Any] = self._hits.ids(values)
            batch = replace(batch, extra=self._kept.table(kept, self._source.tally), **ids)
        batch = batch if wanted is None else with_hits(batch, wanted)

        faults = {int(at): (int(starts[at]), TWO_LABELS) for at in np.flatnonzero(disagree)} | faults
        faults |= {at: (int(starts[at]), fault) for at, fault in bad_ids.items()}
        for row in sorted(cells.faults, reverse=True):
            faults[int(np.searchsorted(starts, row, "right")) - 1] = (row, cells.faults[row])
        if not faults:
            return batch
        spoilt = np.isin(np.arange(len(batch)), list(faults))
        reasons = np.full(len(batch), None, object)
        for at, (row, fault) in faults.items():
            reasons[at] = f"{self._unit} {cells.places[row]}: {fault}"
        empty = (
            blank[starts] & (sizes == 1) & np.array([faults.get(at, (0, ""))[1] == _BLANK for at in range(len(batch))])
        )
        batch = batch.mark(empty, Status.EMPTY, reasons[empty].tolist())
        return batch.mark(spoilt & ~empty, Status.REJECTED, reasons[spoilt & ~empty].tolist())

    def _mind_other_keys(self, cells: Cells, starts: NDArray[np.intp]) -> None:
        if self._unnamed is not None and _UNNAMED in cells.columns:
            texts, places = distinct(cells.columns[_UNNAMED])
            if any(times > 1 and not is_missing(text) for text, times in zip(texts, np.bincount(places))):
                raise InputError(
                    f"column {self._unnamed + 1} has no name and its values repeat, so they are no row numbers. "
                    f"If they say which event a hit is from, add --column event_id={self._unnamed + 1}; "
                    "if the table is one event, add --column event_id="
                )
        for role in self._doubtful.keys() & cells.columns.keys():
            codes = distinct(cells.columns[role])[1]
            changes = np.count_nonzero(np.minimum.reduceat(codes, starts) != np.maximum.reduceat(codes, starts))
            self._source.tally.add(Concern.KEY_IN_DOUBT, changes, f"the column {shown(self._doubtful[role])}")

    def _values(
        self, cells: Cells, starts: NDArray[np.intp]
    ) -> tuple[Values, NDArray[np.bool_] | None, NDArray[np.bool_], dict[int, tuple[int, str]]]:
        """The numbers by role, masks of the wanted and the blank rows, and by stretch its first faulty row and why."""
        roles = [role for role in self._hits.roles if role not in MARKS and role in cells.columns]
        read = {role: cells.numbers.column(cells.columns[role]) for role in roles}
        if "time" not in read:  # only the ids of a damaged block
            return {}, None, np.zeros(len(cells.places), bool), {}
        values = {role: numbers for role, (numbers, _, _) in read.items()}
        blank = read["time"][1]
        if blank.any():
            blank = np.logical_and.reduce(
                [missing for role, (_, missing, _) in read.items() if role in columns.MEASURED]
            )
        is_sample = self._is_first and not blank.all()
        wanted, unknown, name_sensor = self._hits.place(values, cells.columns, self._source.tally, is_sample)
        self._hits.count(
            self._source.tally, values["time"][~blank] if blank.any() else values["time"], cells.columns["time"].type
        )
        self._is_first = False
        if "first_time" in values:
            values["first_time"] = np.where(read["first_time"][1], values["time"], values["first_time"])
        needed = [role for role in roles if role not in self._hits.spare_roles]
        is_sound = not unknown.any() and ("charge" not in values or values["charge"].min() > LEAST_CHARGE)
        if is_sound and all(np.isfinite(values[role]).all() for role in needed):
            return values, wanted, blank, {}
        bad = {role: ~np.isfinite(values[role]) for role in needed}
        if "charge" in bad:
            bad["charge"] |= values["charge"] <= LEAST_CHARGE
        rows = np.flatnonzero(np.logical_or.reduce([unknown, *bad.values()]) & (True if wanted is None else wanted))
        stretches, first = np.unique(np.searchsorted(starts, rows, "right") - 1, return_index=True)

        def fault(row: int) -> str:
            role = next((role for role in bad if bad[role][row]), None)
            if blank[row] or role is None:
                return _BLANK if blank[row] else name_sensor(row)
            numbers, missing, texts = read[role]
            found = shown(texts[row]) if row in texts else "missing" if missing[row] else f"{numbers[row]:g}"
            expected = "0 or more" if -np.inf < numbers[row] < 0 else "a finite number"
            return f"{role} is {found.replace('nan', 'NaN')}, expected {expected}"

        faults = {at: (row, fault(row)) for at, row in zip(stretches.tolist(), rows[first].tolist())}
        return values, wanted, blank, faults
