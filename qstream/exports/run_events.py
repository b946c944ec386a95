"""What every export takes from a run: its events in pieces of bounded size, each with a number of its own."""

import sqlite3
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import ID_FIELDS, SENSOR_FIELDS
from qstream.events.kept import as_text
from qstream.events.rows import PULSE_COLUMNS
from qstream.formats import columns
from qstream.storage.reading import StoredFolder
from qstream.storage.tables import EVENTS
from qstream.storage.widening import conformed
from qstream.version import __version__

FORMAT_VERSION = 1
_LEFT_BEHIND = ("status", "reason", "payload_bits", *SENSOR_FIELDS, *PULSE_COLUMNS)
# A kept column that readers would take for one of these, or that has a name which an export uses, is renamed.
_MISREAD_AS = {*columns.MEASURED, *columns.SENSOR_NUMBERS, "first_time", "label"}
_RESERVED = ("eventno", "eventrow", "summed", "mctruth", "photons")


@dataclass(frozen=True)
class Piece:
    """Some events, in the run's order."""

    events: pa.Table  # with one row per event: its key, label, scores and kept columns, and its `event_row` in the run
    hits: pa.Table  # with one row per hit, or per sensor if the run has only sums
    sizes: np.ndarray[Any, np.dtype[np.int64]]  # the number of hits of each event

    def hit_blocks(self, facts: pa.Table) -> Iterator[tuple[pa.Table, pa.Table]]:
        """The hits in blocks of bounded size, each with the row of `facts` that belongs to each hit's event."""
        ends = np.cumsum(self.sizes)
        for start in range(0, max(len(self.hits), 1), limits.BATCH_HITS):
            hits = self.hits.slice(start, limits.BATCH_HITS)
            yield facts.take(np.searchsorted(ends, start + np.arange(len(hits)), "right")), hits


class RunEvents:
    """The events that the run in the folder `run` holds now.

    Attributes:
        summed: Whether the run holds each sensor's sums, and not every hit.
        warnings: What the user should know about the export. A format may add to it.
    """

    def __init__(self, run: Path) -> None:
        self.folder = StoredFolder(run)
        if self.folder.kind == "probe":
            raise InputError(f"{run} is a probe, which has no events to export. Its results are in {run / 'probe.csv'}")
        if self.folder.kind != "run":
            raise InputError(f"{run} is an archive of states, which must be measured first: replay it, and export that")
        self._table, payload = self.folder.table("events"), self.folder.description["settings"]["payload"]
        self._rows, self.summed, self.warnings = self._table.rows, payload != "pulses", list[str]()
        self._statuses, self._left_out, self._hits = Counter[str](), Counter[str](), 0
        if self.summed:
            self.warnings.append(
                f"This export holds sums, not hits: the run used --payload {payload}, so each entry has a sensor's "
                "total charge and mean time. For every hit, run again with --payload pulses"
            )
        if (self.folder.summary() or {}).get("state") != "finished":
            self.warnings.append(f"The run has not finished, so this export has only its first {self._rows:,} events")

        stored = self._table.schema if self._rows else pa.schema([])
        usual = [field for field in EVENTS if field.name not in stored.names]
        usual += [] if self._rows else [pa.field(name, pa.list_(pa.float64())) for name in PULSE_COLUMNS]
        self._schema = pa.schema([*stored, *usual])
        self._lists = dict(zip(SENSOR_FIELDS, SENSOR_FIELDS))
        if not self.summed:
            self._lists = {name.removeprefix("pulse_"): name for name in PULSE_COLUMNS}
        self._names = self._fact_names()

    @property
    def metadata(self) -> dict[str, str]:
        """The metadata for the footer of a Parquet file."""
        content = "sums" if self.summed else "pulses"
        return {"qstream_export_version": str(FORMAT_VERSION), "qstream_content": content, "qstream": __version__}

    @cached_property
    def ids_repeat(self) -> bool:
        """Whether two events have the same `event_id`, as those of two input files can."""
        return self._repeat(["event_id"])

    @cached_property
    def keys_repeat(self) -> bool:
        """Whether two events have the same `event_id` and the same `source_id`."""
        return self.ids_repeat and self._repeat(["event_id", "source_id"])

    @cached_property
    def has_source_ids(self) -> bool:
        """Whether any event has a `source_id`."""
        return any(rows["source_id"].null_count < len(rows) for rows, _ in self._parts(["event_id", "source_id"]))

    def with_distinct_keys(self, events: pa.Table) -> pa.Table:
        """The `events` of a piece, with each one's row added to its `source_id` if keys repeat.

        A reader of a table of hits tells events apart by their key alone.
        """
        if not self.keys_repeat:
            return events
        own = pc.coalesce(events["source_id"], events["event_id"].cast(pa.string()))
        keys = pc.binary_join_element_wise(own, events["event_row"].cast(pa.string()), "#")
        return events.set_column(events.column_names.index("source_id"), "source_id", keys)

    def pieces(self, statuses: Collection[str] = ("ok",)) -> Iterator[Piece]:
        """The events that have one of these `statuses`. There is at least one piece, though it may have no events."""
        wanted = [*(name for name in self._schema.names if name not in _LEFT_BEHIND), "status", *self._lists.values()]
        given = False
        for rows, first_row in self._parts(wanted):
            for status in rows["status"].to_pylist():
                (self._statuses if status in statuses else self._left_out)[status] += 1
            chosen = pc.is_in(rows["status"], pa.array(list(statuses))).to_numpy()
            if chosen.any():
                given = True
                yield self._piece(rows if chosen.all() else rows.filter(chosen), first_row + np.flatnonzero(chosen))
        if not given:
            self.warnings.append("The run has no event with hits, so this export is empty")
            yield self._piece(self._schema.empty_table(), np.empty(0, np.int64))

    def account(self) -> dict[str, Any]:
        """The counts of what `pieces` has given and left out, with the warnings."""
        counts = {"events": self._statuses.total(), "hits": self._hits, "summed": self.summed}
        return counts | {"left_out": dict(self._left_out), "warnings": self.warnings}

    def _piece(self, rows: pa.Table, places: Any) -> Piece:
        hits = {name: pc.list_flatten(rows[column]) for name, column in self._lists.items()}
        if self.summed and len(hits["first_time"]) != len(hits["time"]):  # The paper's layout and format 1 have none.
            hits["first_time"] = pa.nulls(len(hits["time"]), pa.float64())
        hits |= {name: hits[name].cast(pa.int64()) for name in ID_FIELDS if name in hits}
        facts = {new: _flat(rows[name]) for name, new in self._names.items()} | {"event_row": pa.array(places)}
        if self.summed:
            facts["summed"] = pa.array(np.ones(len(rows), bool))
        self._hits += len(hits["x"])
        sizes = pc.list_value_length(rows[self._lists["x"]]).fill_null(0).to_numpy().astype(np.int64)
        return Piece(pa.table(facts), pa.table(hits), sizes)

    def _fact_names(self) -> dict[str, str]:
        """The name in an export of each column that has one value per event."""
        own = ["event_id", "source_id", "source", "label", "prediction", "track_score", "frozen_score"]
        names = dict(zip(own, own))
        for name in (name for name in self._schema.names if name not in (*own, *_LEFT_BEHIND)):
            clashes = columns.roles_named([name], {}) & _MISREAD_AS or columns.plain(name) in _RESERVED
            new, others = name, {other.lower() for other in (*self._schema.names, *names.values()) if other != name}
            while new.lower() in others or (clashes and new == name):
                new = f"input_{new}"
            if new != name:
                self.warnings.append(f"The column {name} is exported as {new}, so that no reader mistakes it")
            names[name] = new
        return names

    def _parts(self, names: Sequence[str]) -> Iterator[tuple[pa.Table, int]]:
        """The rows that were stored at the start, even if the run goes on."""
        schema = pa.schema(self._schema.field(name) for name in names)
        for rows, first_row in self._table.parts(0, names):
            yield conformed(rows.slice(0, max(self._rows - first_row, 0)), schema), first_row

    def _repeat(self, names: Sequence[str]) -> bool:
        last = None
        for rows, _ in self._parts(["event_id"]):
            ids = np.concatenate([np.array([] if last is None else [last], np.int64), rows["event_id"].to_numpy()])
            if (ids[1:] <= ids[:-1]).any():
                break
            last = ids[-1] if len(ids) else None
        else:
            return False
        # A database without a name lives in a temporary file, so that memory stays flat.
        with closing(sqlite3.connect("")) as seen:
            seen.execute("CREATE TABLE keys (number INTEGER, text TEXT, PRIMARY KEY (number, text)) WITHOUT ROWID")
            try:
                for rows, _ in self._parts(names):
                    texts = rows["source_id"].fill_null("").to_pylist() if "source_id" in names else [""] * len(rows)
                    seen.executemany("INSERT INTO keys VALUES (?, ?)", zip(rows["event_id"].to_pylist(), texts))
            except sqlite3.IntegrityError:
                return True
        return False


def interactions(events: pa.Table) -> pa.Array:
    """For each of the `events`, 1 for a charged current and 2 for a neutral one, where its label and particle tell.

    A muon neutrino makes a track only by a charged current, and of the cascades only an electron neutrino's can be
    charged. The others get -1, which is GraphNeT's mark for a missing value.
    """
    label, flavour = np.array(events["label"].to_pylist(), object), np.abs(numbers(events, "true_pid"))
    cases = [(label == "track") & (flavour == 14), (label == "cascade") & np.isin(flavour, (14, 16))]
    return pa.array(np.select(cases, [1, 2], -1))


def numbers(events: pa.Table, name: str) -> Any:
    """The column `name` of the `events` as floats, with NaN where it is missing."""
    if name not in events.column_names:
        return np.full(len(events), np.nan)
    return events[name].cast(pa.float64(), safe=False).to_numpy()


def _flat(column: pa.ChunkedArray) -> pa.Array:
    """Lists and records become JSON, since a reader would take them for hits."""
    values = column.combine_chunks()
    if pa.types.is_dictionary(values.type):
        values = values.dictionary_decode()
    return as_text(values) if pa.types.is_nested(values.type) else values
