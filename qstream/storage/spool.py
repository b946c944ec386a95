"""Groups as bytes for the journal: NumPy archives of plain arrays, with the rest as JSON."""

import io
import json
import time
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.cluster.workers import Workers
from qstream.events.rows import event_columns, events_of
from qstream.groups import Contents, Encoded, Group
from qstream.legacy.spool import earlier_group
from qstream.readout.base import States


def group_to_bytes(group: Group, contents: Contents, states: States) -> bytes:
    """A `group`, its `contents` without the payload, and its `states` with their parity, as bytes."""
    facts = {name: getattr(group, name) for name in ("number", "first_frame", "bits", "cursor")}
    rows, sink = event_columns(contents.events), pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_table(rows)
    arrays = {name: getattr(contents, name) for name in ("lengths", "hits", "starts")}
    arrays |= {name: getattr(states, name) for name in ("context", "value", "counts")}
    arrays["rows"] = np.frombuffer(sink.getvalue(), np.uint8)
    return to_bytes(facts | {"code": states.code, "errors": contents.errors}, arrays)


def group_from_bytes(data: bytes, workers: Workers) -> Encoded:
    """The inverse of `group_to_bytes`. The arrays go to the `workers`."""
    facts, arrays = from_bytes(data)
    if "rows" in arrays:
        events = events_of(pa.ipc.open_stream(arrays["rows"].tobytes()).read_all())
    else:
        events, facts, arrays = earlier_group(facts, arrays)
    contents = Contents(events, arrays["lengths"], arrays["hits"], starts=arrays.get("starts"), errors=facts["errors"])
    states = States(arrays["context"], arrays["value"], arrays["counts"], facts["code"])
    sizes = facts["number"], len(events), facts["first_frame"], len(states.counts), facts["bits"]
    group = Group(*sizes, facts["cursor"], np.full(len(events), time.monotonic()), workers.send(contents))
    return Encoded(group, workers.send(states), len(states.value), protected=True)


def to_bytes(facts: dict[str, Any], arrays: dict[str, NDArray[Any] | None]) -> bytes:
    """An archive of `facts`, which are plain JSON, and of those `arrays` that are not None."""
    buffer, given = io.BytesIO(), {name: array for name, array in arrays.items() if array is not None}
    np.savez(buffer, allow_pickle=False, facts=np.frombuffer(json.dumps(facts).encode(), np.uint8), **given)
    return buffer.getvalue()


def from_bytes(data: bytes) -> tuple[dict[str, Any], dict[str, Any]]:
    """The facts and the arrays of the `data` that `to_bytes` made."""
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        arrays = dict(archive)
    return json.loads(arrays.pop("facts").tobytes()), arrays
