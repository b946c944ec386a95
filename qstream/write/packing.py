"""Arrivals to groups. A worker checks, merges, selects and packs; the client numbers the groups in order."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from qstream.cluster.client import Cluster
from qstream.cluster.shared import Shared
from qstream.events.batch import EventBatch, offsets_of
from qstream.events.selection import select
from qstream.events.sensors import checked_sensors
from qstream.flow.credits import Credits
from qstream.groups import Group, Position
from qstream.payload import Layout
from qstream.readout.base import Integers, Readout, frame_capacity
from qstream.write.encoding import task_frames
from qstream.write.intake import Arrival

GROUPS_PER_ARRIVAL = 3
_BITS_PER_QUBIT = 0.82


@dataclass(frozen=True)
class Packed:
    """A group that has no number yet."""

    events: EventBatch
    lengths: Integers
    payload: NDArray[np.uint8]


def full_group_bits(qubits: int, effort: str, readout: Readout) -> int:
    """A readout of many entries a state gets small groups, so that each still fits a job or two."""
    return max(1, round(task_frames(qubits, effort) / max(1.0, readout.entries_per_state / 4))) * frame_capacity(qubits)


def bits_per_entry(qubits: int, readout: Readout) -> float:
    """Roughly, in the first round. It turns the size of a job into payload."""
    return _BITS_PER_QUBIT * qubits / readout.entries_per_state


def pack_events(hits: EventBatch, layout: Layout, selection: str, group_bits: int, first_bits: int = 0) -> list[Packed]:
    """Cut between events into groups of about equal size, near `group_bits` unless one event is larger.

    With `first_bits`, a group of about that size comes first, unless the events hold little more than that.
    """
    events, bits, lengths = layout.pack(select(checked_sensors(hits), selection))
    edges = offsets_of(lengths)
    first = first_bits if edges[-1] > 1.5 * first_bits else 0
    shares = np.linspace(first, edges[-1], max(1, round((edges[-1] - first) / group_bits)) + 1)[:-1]
    cuts = np.unique([0, *np.searchsorted(edges, shares), len(events)])
    return [
        Packed(events.slice(start, stop), lengths[start:stop], np.packbits(bits[edges[start] : edges[stop]]))
        for start, stop in pairwise(cuts)
    ]


def _pack_on_worker(hits: EventBatch, layout: Shared[Layout], selection: str, *bits: int) -> list[Packed]:
    return pack_events(hits, layout.get(), selection, *bits)


@dataclass
class Packing:
    cluster: Cluster
    credits: Credits
    layout: Shared[Layout]
    selection: str
    qubits: int
    group_bits: int
    position: Position  # after the last group that was admitted
    first_bits: int = 0  # for the next arrival only

    async def pack(self, arrival: Arrival) -> tuple[Arrival, list[Packed]]:
        call = partial(_pack_on_worker, arrival.events, self.layout, self.selection, self.group_bits, self.first_bits)
        self.first_bits = 0
        return arrival, await self.cluster.compute("pack", call, priority=1)

    async def admit(self, packed: tuple[Arrival, list[Packed]], send: Callable[[Group], Awaitable[None]]) -> None:
        """Number each group, wait for its credit, and send it on."""
        (arrival, parts), start = packed, 0
        for part in parts:
            stop, at = start + len(part.events), self.position
            cursor, read_at = arrival.cursor_after(stop), arrival.read_at[start:stop]
            group = Group(at.events, at.frames, part.events, part.lengths, part.payload, cursor, read_at)
            self.position, start = group.end(self.qubits), stop
            await self.credits.admit(group)
            await send(group)
        self.credits.end_packing()
