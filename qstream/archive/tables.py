"""The rows of an archive: `frames` holds the states, and `index` says where each event's bits lie."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa

from qstream.errors import InputError
from qstream.events.batch import offsets_of
from qstream.events.rows import event_columns, events_of, list_array, number_array, numbers_of
from qstream.groups import Contents
from qstream.readout.base import States
from qstream.readout.scheme import Scheme

PLACES = ("first_frame", "frame_count", "first_bit", "payload_bits", "group_start", "group_bits", "input_hits")


def index_rows(scheme: Scheme, number: int, first_frame: int, contents: Contents) -> pa.Table:
    """A row for each event of the group with this `number`, `first_frame` and `contents`."""
    rows, lengths, edges = event_columns(contents.events, sensors=False), contents.lengths, offsets_of(contents.lengths)
    if taken := set(PLACES) & set(rows.column_names):
        raise InputError(f"--keep {min(taken)}: an archive's index has a column of that name. Rename it in the input")
    spans = [span_of(scheme, start, stop, int(edges[-1])) for start, stop in zip(edges.tolist(), edges[1:].tolist())]
    before, through = np.array([[scheme.frames_in(bit) for bit in span] for span in spans]).T
    places = (
        first_frame + before,
        (through - before) * (lengths > 0),
        edges[:-1],
        lengths,
        number,
        edges[-1],
        contents.hits,
    )
    for name, values in zip(PLACES, places):
        rows = rows.append_column(name, number_array(np.full(len(rows), values, np.int64)))
    return rows


def span_of(scheme: Scheme, start: int, stop: int, group_bits: int) -> tuple[int, int]:
    """The bits from `start` up to `stop` of a group's payload, widened to whole checksums."""
    return start - start % scheme.capacity, min(stop + -stop % scheme.capacity, group_bits)


def frame_rows(scheme: Scheme, first_frame: int, bits: int, states: States) -> pa.Table:
    """A row for each frame of a group that starts at `first_frame`, with so many payload `bits` in these `states`."""
    offsets = offsets_of(states.counts)
    columns = {
        "frame": number_array(first_frame + np.arange(len(states.counts), dtype=np.int64)),
        "bits": number_array(scheme.frame_lengths(bits).astype(np.int32)),
        "context": list_array(offsets, number_array(states.context.astype(np.int32))),
        "prepared": list_array(offsets, number_array(states.value.astype(np.uint16))),
    }
    return pa.Table.from_arrays(list(columns.values()), list(columns))


def runs_of_events(rows: pa.Table, singly: bool) -> Iterator[pa.Table]:
    """Cut `rows` of the index between groups. Events read `singly` stay together only if they share a frame."""
    first, apart = numbers_of(rows["first_frame"]), np.diff(numbers_of(rows["group_start"])) != 0
    if singly:
        apart |= first[1:] >= np.maximum.accumulate(first + numbers_of(rows["frame_count"]))[:-1]
    return (rows.take(np.arange(a, b)) for a, b in pairwise([0, *np.flatnonzero(apart) + 1, len(rows)]))


def frames_of(scheme: Scheme, rows: pa.Table) -> tuple[int, tuple[int, int]]:
    """The first frame that holds any of these `rows` of one group, and the span of the payload that must be read."""
    first, start, length = (numbers_of(rows[name]) for name in ("first_frame", "first_bit", "payload_bits"))
    if not len(filled := np.flatnonzero(length)):
        return int(first[0]), (0, 0)
    bits = int(start[filled[0]]), int((start + length)[filled[-1]])
    return int(first[filled[0]]), span_of(scheme, *bits, rows["group_bits"][0].as_py())


def contents_of(rows: pa.Table, span: tuple[int, int], errors: dict[str, float]) -> Contents:
    """The inverse of `index_rows`, for `rows` of one group whose bits lie in this `span` of its payload."""
    lengths = numbers_of(rows["payload_bits"])
    starts = None if lengths.sum() == span[1] - span[0] else (numbers_of(rows["first_bit"]) - span[0]) * (lengths > 0)
    events = events_of(rows.drop_columns(list(PLACES)))
    return Contents(events, lengths, numbers_of(rows["input_hits"]), starts=starts, errors=errors)


def states_of(rows: pa.Table) -> States:
    """The inverse of `frame_rows`."""
    if not len(rows):
        return States.concat([])
    context, value = (rows[name].combine_chunks() for name in ("context", "prepared"))
    counts = np.diff(numbers_of(context.offsets)).astype(np.int64)
    return States(numbers_of(context.flatten()), numbers_of(value.flatten()), counts)
