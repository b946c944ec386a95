"""Loads or compiles the kernels on a new local worker, while the client is still opening its input and its backend."""

from collections.abc import Callable
from typing import Any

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


def warm_up_for(settings: Settings, encodes: bool, measures: bool) -> tuple[Any, ...]:
    """The `warm_up` argument of a `Cluster`, for a call with these `settings` that `encodes` or `measures` states."""
    used = {
        "encoder": encodes,
        "decoder": measures and (settings.readout or settings.usual_readout) == "coded",
        "payload": True,
        "classifier": measures and not settings.classifier,
    }
    facts = {name: getattr(settings, name) for name in ("qubits", "effort", "contexts", "payload")}
    return __name__, [step for step, is_used in used.items() if is_used], facts


def warm_up(place: int, steps: list[str], facts: dict[str, Any]) -> None:
    """Run each step once. Every other worker goes backwards, so that on a first start two share the compiling."""
    settings = Settings.of(facts)
    for step in steps[:: -1 if place % 2 else 1]:
        _STEPS[step](settings, EventBatch.build("", [0], [1], [1], [1], [1], None, [1]))


def _encoder(settings: Settings, _: EventBatch) -> None:
    effort = "balanced" if settings.effort == "best" else settings.effort
    Scheme(settings.qubits, effort, settings.contexts).encode(np.zeros(8, np.uint8), 0)


def _payload(settings: Settings, hits: EventBatch) -> None:
    layout = open_layout(settings.payload, Geometry(np.eye(3)))
    events, bits, lengths = to_bits(hits, layout, settings)
    layout.unpack(events.without_entries(), bits, lengths)


_STEPS: dict[str, Callable[[Settings, EventBatch], Any]] = {
    "encoder": _encoder,
    "decoder": lambda settings, _: compile_decoder(settings.qubits),
    "payload": _payload,
    "classifier": lambda _, hits: open_classifier().process(merge_sensors(hits)),
}
