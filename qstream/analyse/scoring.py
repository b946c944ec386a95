"""From what the readers have found to the rows of a run: the workers unpack, and the client scores in order."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.analyse.unpacking import Analysed, Unpacker, analyse_group
from qstream.classify import Classifier
from qstream.events.batch import HIT_FIELDS
from qstream.flow.context import StreamContext
from qstream.groups import Commit, Finished, Group
from qstream.payload import Layout
from qstream.readout.base import Reader, States
from qstream.record.tables import GROUPS, group_row
from qstream.snapshot import SHOWN_SENSORS, ShownEvent
from qstream.storage import tables
from qstream.storage.widening import common_schema, conformed, lossless


class Analysing:
    """Analyses the groups of one run.

    Args:
        context: What the stream's stages share.
        layout: The way in which bits become events.
        classifier: Scores the events.
        version: The format of the run folder.
        unknown: The columns of the `states` table that hold nulls, since nothing was prepared.
    """

    def __init__(
        self, context: StreamContext, layout: Layout, classifier: Classifier, version: int, unknown: Sequence[str] = ()
    ) -> None:
        self._classifier, self._version = classifier, version
        unpacker = Unpacker(context.scheme, layout, classifier.describe, partial(tables.state_draft, version, unknown))
        self._unpacker: Any = context.workers.send(unpacker)

    def on_worker(self, group: Group) -> Callable[[States, Reader], Analysed]:
        """The call that unpacks this `group` once its reader is done."""
        contents: Any = group.contents
        return partial(analyse_group, self._unpacker, group.number, contents)

    def to_commit(self, finished: list[Finished]) -> Commit:
        """Score the `finished` groups, which come in the order of the stream."""
        classifier, parts = self._classifier, [each.result for each in finished]
        rows = [
            tables.event_rows(part.events, part.lengths, classifier.columns(part.events, part.features), self._version)
            for part in parts
        ]
        shown: dict[str, Any] = {"scores": classifier.scores()}
        if scored := [(part, table) for part, table in zip(parts, rows) if part.events.ok.any()]:
            shown["event"] = _last_event(*scored[-1])
        added = {"events": _joined(rows), "states": [part.state_rows for part in parts]}
        if told := [group_row(f.group, f.result.hits, f.result.starts, f.heard) for f in finished if f.heard]:
            added["groups"] = pa.Table.from_pylist(told, GROUPS)
        return Commit([each.group for each in finished], added, [p.totals for p in parts], classifier.state(), shown)


def _joined(rows: list[pa.Table]) -> pa.Table:
    """The `rows` as one table. Kept columns whose types differ between groups get a common type."""
    if any(table.schema != rows[0].schema for table in rows):
        schema = lossless(common_schema([table.schema for table in rows]), rows)
        rows = [conformed(table, schema) for table in rows]
    return pa.concat_tables(rows).combine_chunks()


def _last_event(part: Analysed, rows: pa.Table) -> ShownEvent:
    place = int(np.flatnonzero(part.events.ok)[-1])
    decoded = part.events.slice(place, place + 1)
    brightest = np.argsort(-decoded.charge, kind="stable")[:SHOWN_SENSORS]
    shown: Any = {
        name: rows[name][place].as_py() if name in rows.column_names else None
        for name in ("source", "event_id", "source_id", "label", "prediction", "track_score")
    }
    for name, events in (("original", part.last_original), ("decoded", decoded)):
        shown[name] = events and {field: getattr(events, field)[brightest].tolist() for field in HIT_FIELDS}
    return shown | {"sensors": len(decoded.x)}
