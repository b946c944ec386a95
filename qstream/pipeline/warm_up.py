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
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.write.payloads import to_bits


def warm_up(place: int, qubits: int, effort: str, contexts: str) -> None:
    """Neighbouring workers start at different ends, so that on a first start each finds half of the work cached."""
    hits = EventBatch.build("", [0], [1], [1], [1], [1], None, [1])

    def encoder() -> None:
        Scheme(qubits, "balanced" if effort == "best" else effort, contexts).encode(np.zeros(8, np.uint8), 0)

    def payload() -> None:
        layout = open_layout("compact", Geometry(np.eye(3)))
        events, bits, lengths = to_bits(hits, layout, Settings())
        layout.unpack(events.without_entries(), bits, lengths)

    def features() -> None:
        open_classifier().describe(merge_sensors(hits))

    steps: list[Callable[[], None]] = [encoder, partial(compile_decoder, qubits), payload, features]
    for step in steps[:: -1 if place % 2 else 1]:
        step()
