"""On a worker, once a group's reader is done: its events, their features, the rows of its states, and its accounts."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from qstream.analyse.errors import worst_errors
from qstream.events.batch import STATUS_NAMES, EventBatch, Status, offsets_of
from qstream.events.rows import list_array, number_array, text_array
from qstream.groups import Contents
from qstream.payload import Layout
from qstream.readout.base import Histograms, Integers, Reader, States
from qstream.readout.scheme import Scheme


@dataclass(frozen=True)
class Analysed:
    """What the client gets of a group."""

    events: EventBatch  # as they were decoded
    lengths: Integers  # the number of payload bits of each event
    hits: Integers  # the number of hits that each event had in the input
    starts: Integers | None  # each event's first bit, if the frames also hold events that are not wanted
    features: Any  # for the classifier
    state_rows: Any  # for the `states` table
    totals: dict[str, Any]  # what the group adds to the run's totals
    last_original: EventBatch | None  # the last event that came back, as it was sent, if that is known


@dataclass(frozen=True)
class Unpacker:
    """All that unpacking needs beside the group. It is the same for a whole run, so each worker gets it once."""

    scheme: Scheme
    layout: Layout
    describe: Callable[[EventBatch], Any]  # the classifier's features
    prepare_rows: Callable[[pa.Table], Any]  # makes the rows of `states` ready for the store


def analyse_group(unpacker: Unpacker, number: int, contents: Contents, states: States, reader: Reader) -> Analysed:
    """Unpack what a reader has found.

    Args:
        unpacker: The run's scheme, layout and features.
        number: The group's number, which is the place of its first event in the run.
        contents: The events' ids, labels and lengths are used to decode them, and their sensors only to find errors.
        states: The states as they were prepared. They only go into the `states` table.
        reader: The group's reader, which is done.
    """
    events, heard = decoded_events(unpacker.scheme, unpacker.layout, contents, reader), reader.histograms()
    ok = np.flatnonzero(events.ok)
    known = contents.errors is None and len(ok)
    return Analysed(
        events,
        contents.lengths,
        contents.hits,
        contents.starts,
        unpacker.describe(events.without_extra()),
        unpacker.prepare_rows(_state_rows(number, states, reader, heard)),
        written_totals(unpacker.scheme, events, contents, reader)
        | _measured_totals(reader, heard)
        | (worst_errors(events, contents.events) if contents.errors is None else contents.errors),
        contents.events.slice(ok[-1], ok[-1] + 1) if known else None,
    )


def decoded_events(scheme: Scheme, layout: Layout, contents: Contents, reader: Reader) -> EventBatch:
    """The events of a group, from its `reader`'s bits. Of its `contents`, only what travels classically is used."""
    described, lengths, bits = contents.events.without_entries(), contents.lengths, scheme.payload(reader)
    starts = offsets_of(lengths)[:-1]
    if contents.starts is not None:
        starts, bits = contents.starts, bits[np.arange(lengths.sum()) + np.repeat(contents.starts - starts, lengths)]
    lost = scheme.lost_events(reader, starts, lengths)
    reason = f"a frame's checksum still failed after {reader.rounds.max(initial=0)} rounds: try more --shots"
    return layout.unpack(described.mark(lost, Status.CORRUPT, reason), bits, lengths)


def written_totals(scheme: Scheme, events: EventBatch, contents: Contents, reader: Reader) -> dict[str, Any]:
    """The accounts of a group that need no chip, from its decoded `events`, its `contents` and its `reader`."""
    lengths, states = contents.lengths, int(reader.briefing.counts.sum())
    return scheme.told_bits(reader) | {
        "events": dict(zip(STATUS_NAMES, np.bincount(events.status, minlength=len(STATUS_NAMES)).tolist())),
        "hits_in": int(contents.hits.sum()),
        "hits_out": len((events if events.pulses is None else events.pulses).x),
        "sensors": len(events.x),
        "frames": len(reader.exact),
        "exact_frames": int(reader.exact.sum()),
        "payload_bits": int(lengths.sum()),
        "states": states,
        "qubits": states * reader.briefing.qubits,
        # An event that is picked out of its frames needs its start beside its length.
        "length_bits": sum(
            len(told) * int(told.max(initial=0)).bit_length() for told in (lengths, contents.starts) if told is not None
        ),
    }


def _measured_totals(reader: Reader, heard: Histograms) -> dict[str, int]:
    parity_shots = np.diff(heard.offsets[reader.briefing.counts.sum() :])
    return {
        "remeasured_frames": int((reader.rounds > 1).sum()),
        "parity_states": int(np.count_nonzero(parity_shots)),  # those that were measured
        "shots": int(heard.count.sum()),
    }


def _state_rows(number: int, states: States, reader: Reader, heard: Histograms) -> pa.Table:
    """A row per frame. The group's parity states are shared out among the rows, and its code stands in the first."""
    briefing, own = reader.briefing, offsets_of(states.counts)
    frames = len(states.counts)
    parity = np.linspace(own[-1], len(states.context), frames + 1).astype(np.int64)
    by_state = {
        "context": number_array(states.context.astype(np.int32)),
        "prepared": number_array(states.value.astype(np.uint16)),
        "outcomes": list_array(heard.offsets, number_array(heard.outcome.astype(np.uint16))),
        "counts": list_array(heard.offsets, number_array(heard.count.astype(np.uint32))),
    }
    read_in = pa.nulls(frames, pa.list_(pa.list_(pa.int32())))
    if heard.read_in is not None:
        read_in = list_array(own, list_array(heard.offsets, number_array(heard.read_in.astype(np.int32))))
    code = np.array([json.dumps(states.code) if states.code else None, *[None] * frames][:frames], object)
    columns = {
        "frame": number_array(briefing.first_frame + np.arange(frames, dtype=np.int64)),
        "group": number_array(np.full(frames, number, np.int64)),
        "bits": number_array(briefing.lengths.astype(np.int32)),
        "exact": number_array(reader.exact.astype(np.uint8)).cast(pa.bool_()),
        "rounds": number_array(reader.rounds.astype(np.uint8)),
        **{name: list_array(own, values) for name, values in by_state.items()},
        "read_in": read_in,
        "code": text_array(code),
        **{f"parity_{name}": list_array(parity, values) for name, values in by_state.items()},
    }
    return pa.Table.from_arrays(list(columns.values()), list(columns))
