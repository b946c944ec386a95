"""From hits as they were read to payload bits."""

from qstream.events.batch import EventBatch
from qstream.events.selection import Cuts
from qstream.payload import Layout
from qstream.payload.records import Bits, Integers
from qstream.settings import Settings


def to_bits(hits: EventBatch, layout: Layout, settings: Settings) -> tuple[EventBatch, Bits, Integers]:
    """Check, select and pack some events.

    Args:
        hits: The events as they were read.
        layout: The way in which they become bits.
        settings: The run's settings.

    Returns:
        The events as they should come back, their bits end to end, and the number of bits of each.
    """
    return layout.pack(Cuts(settings.selection, settings.select).apply(hits, pulses=layout.name == "pulses"))
