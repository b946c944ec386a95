"""Arrow data with a row for each event: Prometheus, nested GraphNeT exports and qstream's own run folders."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import HIT_FIELDS, ID_FIELDS, STATUS_NAMES, EventBatch, Status
from qstream.events.rows import PULSE_COLUMNS
from qstream.events.sensors import first_faults
from qstream.formats import columns, truth
from qstream.formats.arrow.leaves import Leaf
from qstream.formats.hits import HitColumns, several_events, unequal_lists, with_hits, without_hits
from qstream.formats.interface import Source
from qstream.formats.kept import Kept, per_event
from qstream.formats.keys import Keys, event_keys, with_positions
from qstream.formats.numbers import NumberReader, floats, is_numeric
from qstream.formats.options import ReadOptions
from qstream.formats.padding import MARKS
from qstream.formats.tables.hit_rows import constant_column
from qstream.formats.tables.joining import NO_HITS, merged
from qstream.formats.tally import Concern
from qstream.formats.text.blocks import shown
from qstream.formats.units import is_statement

_RUN_COLUMNS = ("source", "status", "reason")


def has_event_rows(leaves: list[Leaf], options: ReadOptions) -> bool:
    """Whether data with these `leaves`, under these `options`, has a row for each event and not for each hit."""
    plain = [leaf.path[0] for leaf in leaves if len(leaf.path) == 1 and not leaf.depth]
    return len(plain) < len(leaves) and not columns.looks_like_hits(plain, options.columns)


class EventRows:
    """Finds the hits, keys and truth in a schema, and turns rows of it into events.

    Args:
        leaves: The schema's columns.
        source: The input that has it.
        may_lack_positions: Tells from the column for x whether the hits' positions may be unset.
    """

    def __init__(
        self, leaves: list[Leaf], source: Source, may_lack_positions: Callable[[Leaf], bool] = lambda x: True
    ) -> None:
        source = _with_pulses(source, leaves)
        self._source, mapping = source, source.options.columns
        constants = source.constants([leaf.name for leaf in leaves])
        source.names.update([*(leaf.name for leaf in leaves), *constants])
        # pandas does not store an index that counts the rows from 0.
        unstored = {columns.UNNAMED_INDEX} & {mapping.get("event_id", "")}
        columns.check_mapping([*(leaf.name for leaf in leaves), *constants, *unstored], mapping)
        self._tables = [_HitLists(group, leaves, source, may_lack_positions) for group in _hit_groups(leaves, source)]
        self.hits = [leaf for table in self._tables for leaf in table.leaves.values()]
        self.needs_geometry = any(table.needs_geometry for table in self._tables)
        if not self.hits:
            source.tally.remember(Concern.NO_HITS, ", since the file has no field for photons or hits")

        of_hits = {leaf.path[:-1] for leaf in self.hits}
        others = [leaf for leaf in leaves if not (leaf.depth and leaf.path[:-1] in of_hits)]
        others.sort(key=lambda leaf: len(leaf.path))
        # A nested EventID, unlike event_no, repeats from one run of the detector to the next.
        repeating = [leaf for leaf in others if leaf.path[1:] == ("EventID",) and "event_id" not in mapping]
        others = [leaf for leaf in others if leaf not in repeating]
        found = columns.find_roles([leaf.name for leaf in others], mapping, columns.EVENT_ROLES)
        self.facts = {role: others[place] for role, place in found.items()} | dict(zip(["event_id+"], repeating))
        of_hit = [leaf for leaf in leaves if leaf.depth and leaf.path[:-1] in of_hits]
        repeated = columns.find_roles([leaf.name for leaf in of_hit], mapping, ("run", "event_id", "subevent"))
        self.facts |= {role: of_hit[place] for role, place in repeated.items() if role not in self.facts}
        self._repeated = set(of_hit)  # Such a key has a value for each hit.
        if "source_id" in self.facts and self.facts["source_id"].depth:
            del self.facts["source_id"]
        if "interaction" in self.facts or "is_cc" in self.facts:
            self.facts.pop("final_state", None)
        stored = {leaf.path[0]: leaf for leaf in others if leaf.path[0] in _RUN_COLUMNS and not leaf.depth}
        if len(stored) == len(_RUN_COLUMNS):
            self.facts |= stored
        named = columns.find_roles(list(constants), mapping, columns.EVENT_ROLES)
        self._constants = {role: list(constants.values())[place] for role, place in named.items()}
        has_ids = "event_id" in (*self.facts, *named, *mapping) or "source_id" in self.facts or bool(repeating)
        alone = [] if has_ids else [leaf for leaf in others if len(leaf.path) == 1 and not leaf.depth]
        self._likely_ids = [leaf for leaf in alone if columns.LIKE_AN_ID.fullmatch(columns.plain(leaf.name))][:1]
        self._statements = [leaf for leaf in leaves if any(map(is_statement, leaf.path))]
        offered = [*others, *(one for one in leaves if one.depth and one not in others)] if source.options.keep else []
        paths = [*(leaf.path for leaf in offered), *((key,) for key in source.partition)]
        kept = Kept(paths, source.options, source.elsewhere, of_hits=range(len(others), len(offered)))
        self._kept = kept.checked(source.stated)
        source.options.heeded.update(self.facts, named, *(table.leaves for table in self._tables))
        source.options.heeded.update(["table"] if any(of_hits) else [])
        self._kept_from = {role: [*offered, *source.partition.values()][at] for role, at in self._kept.roles.items()}

    @property
    def leaves(self) -> list[Leaf]:
        """All the columns that are read."""
        kept = [one for one in self._kept_from.values() if isinstance(one, Leaf)]
        return [*self.hits, *self.facts.values(), *kept, *self._likely_ids, *self._statements]

    @property
    def needs_sample(self) -> bool:
        """Whether its first rows may show a fault for which the whole input is refused."""
        return bool(self._kept_from or self._statements) or not self._repeated.isdisjoint(self.facts.values())

    def leaves_for(self, role: str) -> list[Leaf]:
        """The column of each table of hits that plays this `role`."""
        return [table.leaves[role] for table in self._tables if role in table.leaves]

    def lost(self, rows: pa.RecordBatch | int, position: int, reasons: list[str] | str) -> EventBatch:
        """Rejected events, with the keys of these rows, or if only their number is known, with their positions."""
        count = rows if isinstance(rows, int) else len(rows)
        keys = event_keys({}, count) if isinstance(rows, int) else self._keys(rows)
        ids = with_positions(keys.number, position)
        batch = without_hits(self._source.name, ids)
        return replace(batch, source_id=keys.text).mark(batch.ok, Status.REJECTED, reasons)

    def events(self, rows: pa.RecordBatch, position: int) -> EventBatch:
        keys, counted = self._keys(rows), self.facts.get("n_hits")
        counts = (counted.name, NumberReader().column(counted.first(rows))[0]) if counted else None
        parts = [table.events(rows, position, counts) for table in self._tables]
        batch = parts[0] if parts else without_hits(self._source.name, keys.number)
        if len(parts) > 1:
            by_event = np.arange(len(parts) * len(rows)).reshape(len(parts), -1).T.ravel()
            batch = merged(EventBatch.concat(parts).take(by_event), np.arange(len(rows)) * len(parts))
        ids = with_positions(keys.number, position)
        for leaf in self._likely_ids:
            self._source.tally.add(
                Concern.IDS_UNUSED, len(ids) * (leaf.first(rows).to_pylist() != ids.tolist()), leaf.name
            )
        for leaf, table in product(self._statements, self._tables):
            table.columns.check_statements(leaf.path, leaf.read(rows)[0])
        kept = {
            role: per_event(role, *one.read(rows)) if isinstance(one, Leaf) else constant_column(one, len(rows))
            for role, one in self._kept_from.items()
        }
        extra = self._kept.table(kept, self._source.tally)
        batch = replace(batch, event_id=ids, source_id=keys.text, label=self._labels(rows), extra=extra)
        return self._with_stored_status(batch, rows) if "status" in self.facts else batch

    def _keys(self, rows: pa.RecordBatch) -> Keys:
        given = {role: constant_column(value, len(rows)) for role, value in self._constants.items()}
        given |= {role: self._key(role, leaf, rows) for role, leaf in self.facts.items() if columns.is_key(role)}
        return event_keys({role: column for role, column in given.items() if columns.is_key(role)}, len(rows))

    def _key(self, role: str, leaf: Leaf, rows: pa.RecordBatch) -> pa.Array:
        if leaf not in self._repeated:
            return leaf.joined(rows)
        try:
            return per_event(role, *leaf.read(rows))
        except InputError:
            raise InputError(
                f"in one row, {several_events(role)}. Write a table with one row per hit, as the explode of pandas "
                f"gives it, or if a row is one event after all, add --column {role}="
            ) from None

    def _labels(self, rows: pa.RecordBatch) -> NDArray[np.int8]:
        given = {role: constant_column(value, len(rows)) for role, value in self._constants.items()}
        given |= {role: leaf.first(rows) for role, leaf in self.facts.items() if role in columns.TRUTH}
        if "final_state" in self.facts and "pid" in given:
            final, sizes = self.facts["final_state"].read(rows)
            pid, particles = (NumberReader().column(column)[0] for column in (given["pid"], final))
            given["interaction"] = pa.array(truth.interaction_of(pid, sizes, particles))
        return truth.labels_of(len(rows), given, self._source.tally)

    def _with_stored_status(self, batch: EventBatch, rows: pa.RecordBatch) -> EventBatch:
        source, status, reason = (
            np.array(self.facts[name].first(rows).cast(pa.string()).to_pylist(), object) for name in _RUN_COLUMNS
        )
        batch = replace(batch, source=np.where(source.astype(bool), source, batch.source))
        for name in set(status) - {"ok"}:
            chosen = status == name
            if name in STATUS_NAMES:
                batch = batch.mark(chosen, Status[name.upper()], reason[chosen].tolist())
            else:
                batch = batch.mark(chosen, Status.REJECTED, f"unknown status {shown(name)}")
        return batch


class _HitLists:
    """One table of hits: lists that lie side by side."""

    def __init__(
        self, group: list[Leaf], every: list[Leaf], source: Source, may_lack_positions: Callable[[Leaf], bool]
    ) -> None:
        self._source, names, options = source, [leaf.name for leaf in group], source.options
        beside = [leaf for leaf in every if leaf.depth == 1 and len(leaf.path) == 1]
        spare = [leaf.name for leaf in group + beside if is_numeric(leaf.kind)]
        x = columns.places_of("x", names, options.columns)
        looks_up = options.geometry is not None and (not x or may_lack_positions(group[x[0]]))
        self.columns = HitColumns(names, options, spare, looks_up, stated=source.stated)
        self.needs_geometry = self.columns.looks_up
        self.leaves = {role: group[place] for role, place in self.columns.roles.items()}
        for role, leaf in list(self.leaves.items()):
            if role in self.columns.spare_roles and not is_numeric(leaf.kind):
                del self.leaves[role]
            elif role not in MARKS and not is_numeric(leaf.kind):
                raise InputError(f"column {shown('.'.join(leaf.path))} holds {leaf.kind}, expected numbers")

    def events(self, rows: pa.RecordBatch, position: int, counts: tuple[str, NDArray[np.float64]] | None) -> EventBatch:
        """`counts` has the name and the values of a column that says how many hits each event has."""
        read = {role: leaf.read(rows) for role, leaf in self.leaves.items()}
        time, sizes = read["time"]
        if "first_time" in read and (read["first_time"][0].null_count or (read["first_time"][1] != sizes).any()):
            read["first_time"] = _first_times(*read["first_time"], time, sizes), sizes
        even = np.logical_and.reduce([own == sizes for _, own in read.values()])
        faults = {
            row: unequal_lists({role: own[row] for role, (_, own) in read.items()})
            for row in np.flatnonzero(~even).tolist()
        }
        flat = {role: values.filter(np.repeat(even, own)) if faults else values for role, (values, own) in read.items()}
        values = {role: floats(column) for role, column in flat.items() if role not in MARKS}
        tally, sizes = self._source.tally, np.where(even, sizes, 0)
        wanted, unknown, name_sensor = self.columns.place(values, flat, tally, is_sample=not position)
        if counts and "n_hits" in self._source.options.columns:
            surplus = np.arange(sizes.sum()) >= np.repeat(np.cumsum(sizes) - sizes + counts[1], sizes)
            wanted, unknown = ~surplus if wanted is None else wanted & ~surplus, unknown & ~surplus
        elif counts and wanted is None and len(set(sizes.tolist())) == 1 < len(sizes) and not (counts[1] % 1).any():
            tally.add(Concern.LONGER_THAN_COUNTED, np.count_nonzero(counts[1] < sizes), counts[0])
        self.columns.count(self._source.tally, values["time"], time.type)
        x, y, z, times = (values[role] for role in (*columns.AXES, "time"))
        batch = EventBatch.build(self._source.name, np.zeros(len(rows)), sizes, x, y, z, values.get("charge"), times)
        ids: dict[str, Any] = self.columns.ids(values)
        batch, blank = replace(batch, first_time=values.get("first_time"), **ids), np.zeros(len(rows), bool)

        events, hits = first_faults(batch.offsets, unknown)
        for event, hit in zip(np.flatnonzero(events).tolist(), hits.tolist()):
            faults[event] = f"hit {hit - batch.offsets[event]}: {name_sensor(hit)}"
        if "x" in self.leaves and self.leaves["x"].name == "sensor_pos_x":  # old Prometheus writes [-1] for no photons
            lone = batch.offsets[:-1][sizes == 1]
            blank[sizes == 1] = (x[lone] == -1) & (y[lone] == -1) & (z[lone] == -1) & (times[lone] == -1)
        batch = batch if wanted is None else with_hits(batch, wanted)
        batch = batch.mark(blank, Status.EMPTY, NO_HITS)
        reasons = [f"row {position + event}: {faults[event]}" for event in sorted(faults)]
        return batch.mark(np.isin(np.arange(len(batch)), list(faults)), Status.REJECTED, reasons) if faults else batch


def _with_pulses(source: Source, leaves: list[Leaf]) -> Source:
    """A run that holds every hit gives those, and not its sums, to a run that carries every hit."""
    options = source.options
    if not options.sensor_ids or not {*_RUN_COLUMNS, *PULSE_COLUMNS} <= {leaf.name for leaf in leaves}:
        return source
    mapping = dict(zip((*HIT_FIELDS, *ID_FIELDS[:-1], "channel"), PULSE_COLUMNS)) | {"first_time": ""}
    return replace(source, options=replace(options, columns={**mapping, **options.columns}))


def _first_times(given: pa.Array, own: NDArray[np.int64], time: pa.Array, sizes: NDArray[np.int64]) -> pa.Array:
    """With the time where there is none, as in the events that a run stored before it had that column."""
    first, fits = floats(time).copy(), own == sizes
    first[np.repeat(fits, sizes)] = floats(given)[np.repeat(fits, own)]
    return pa.array(np.where(np.isnan(first), floats(time), first))


def _hit_groups(leaves: list[Leaf], source: Source) -> list[list[Leaf]]:
    groups: dict[str, list[Leaf]] = {}
    outside = [leaf for leaf in leaves if not leaf.path[0].startswith("mc_truth")]
    for leaf in outside:
        if leaf.depth == 1:
            groups.setdefault(".".join(leaf.path[:-1]), []).append(leaf)
    if not groups:
        if len(outside) < len(leaves) and all(len(leaf.path) == 1 and not leaf.depth for leaf in outside):
            return []  # Prometheus leaves the photons out when no event has any
        raise InputError(f"no lists of hits among {columns.listed('.'.join(leaf.path) for leaf in leaves)}")
    names = {table: [leaf.name for leaf in group] for table, group in groups.items()}
    return [groups[table] for table in columns.pick_tables(names, source.options.columns, source.options.tables)]
