"""Loads or compiles the kernels on a new local worker, while the client is still opening its backend."""

from collections.abc import Callable
from functools import partial

import numpy as np

from qstream.classify import open_classifier
from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry
from qstream.events.sensors import merge_sensors
from qstream.payload import open_layout
from qstream.readout.coded import compile_decoder
from qstream.write.encoding import encode_frames
from qstream.write.packing import pack_events


def warm_up(place: int, qubits: int, effort: str) -> None:
    """Neighbouring workers start at different ends, so that on a first start each finds half of the work cached."""
    hits = EventBatch.build("", [0], [1], [1], [1], [1], None, [1])

    def encoder() -> None:
        encode_frames(np.zeros(1, np.uint8), 8, 0, qubits, "balanced" if effort == "best" else effort, 0)

    def payload() -> None:
        layout = open_layout("compact", Geometry(np.eye(3)))
        packed = pack_events(hits, layout, "none", 1000)[0]
        bits = np.unpackbits(packed.payload, count=int(packed.lengths.sum()))
        layout.unpack(packed.events.without_entries(), bits, packed.lengths)

    def features() -> None:
        open_classifier().describe(merge_sensors(hits))

    steps: list[Callable[[], None]] = [encoder, partial(compile_decoder, qubits), payload, features]
    for step in steps[:: -1 if place % 2 else 1]:
        step()
