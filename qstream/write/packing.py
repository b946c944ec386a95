"""Arrivals to groups. A worker reads, checks, selects and packs; the client numbers the groups in order."""

import math
from collections.abc import AsyncIterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from qstream.cluster.held import Held
from qstream.events.batch import EventBatch, offsets_of
from qstream.feeds.base import Feed
from qstream.flow.context import StreamContext
from qstream.formats.pieces import Unseen
from qstream.groups import Contents, Group, Position
from qstream.payload import Layout
from qstream.readout.scheme import Scheme
from qstream.settings import Settings
from qstream.write.intake import Arrival
from qstream.write.payloads import to_bits

GROUPS_PER_ARRIVAL = 2
_MOST_READERS_PER_ROW_GROUP = 4  # Each of them decodes the row group from its start.
_ENTRIES_PER_STATE_IN_FULL_GROUP = 2
_FEWEST_GROUPS_IN_BUDGET = 8
Sizes = list[tuple[int, int]]  # the events and the payload bits of each group


@dataclass(frozen=True)
class GroupSizes:
    """The sizes of groups, in payload bits. A group is larger only if one event is."""

    full: int
    first: int = 0  # the size of the run's first group, if that is to be smaller

    @classmethod
    def of(
        cls, scheme: Scheme, entries_per_state: float = 1.0, first_entries: int = 0, most_entries: float = math.inf
    ) -> "GroupSizes":
        """Sizes that suit the jobs, since a group is stored only when all of it has been measured.

        Args:
            scheme: How the run cuts bits into frames and states.
            entries_per_state: The entries per state in the first round. A readout that takes many gets small groups.
            first_entries: The entries in the first job, if that is a small one. It should give whole events.
            most_entries: The entries that the budget allows. A run that it stops should store most of what it measured.
        """
        bits_per_entry = scheme.bits_per_state / entries_per_state
        full = scheme.task_bits / max(1.0, entries_per_state / _ENTRIES_PER_STATE_IN_FULL_GROUP)
        full = min(full, most_entries * bits_per_entry / _FEWEST_GROUPS_IN_BUDGET)
        return cls(max(1, round(full / scheme.capacity)) * scheme.capacity, int(first_entries * bits_per_entry))


def pack_events(hits: EventBatch, layout: Layout, settings: Settings, sizes: GroupSizes) -> list[Contents]:
    """Pack events, and cut between them into groups of about equal size.

    Args:
        hits: The events as they were read.
        layout: The way in which they become bits.
        settings: The run's settings.
        sizes: The groups' sizes. A small first group is made only if the events hold over 1.5 times its bits.
    """
    events, bits, lengths = to_bits(hits, layout, settings)
    edges, hits_in = offsets_of(lengths), np.where(events.ok, hits.sizes, 0)
    first = sizes.first if edges[-1] > 1.5 * sizes.first else 0
    shares = np.linspace(first, edges[-1], max(1, round((edges[-1] - first) / sizes.full)) + 1)[:-1]
    cuts = np.unique([0, *np.searchsorted(edges, shares), len(events)])
    return [
        Contents(events.slice(a, b), lengths[a:b], hits_in[a:b], np.packbits(bits[edges[a] : edges[b]]))
        for a, b in pairwise(cuts)
    ]


def read_parts(parts: list[Any]) -> tuple[EventBatch, list[Any]]:
    """The events of an arrival's `parts`, and for `Feed.note` what was noticed in those that had not been read yet."""
    read: list[Any] = [(part, []) if isinstance(part, EventBatch) else part.read() for part in parts]
    return EventBatch.concat([events for events, _ in read]), [one for _, findings in read for one in findings]


def _pack(
    parts: list[Any], layout: Layout, settings: Settings, sizes: GroupSizes
) -> tuple[list[Contents], tuple[Sizes, list[Any]]]:
    hits, findings = read_parts(parts)
    groups = pack_events(hits, layout, settings, sizes)
    return groups, ([(len(group.events), int(group.lengths.sum())) for group in groups], findings)


class Packing:
    """Makes the groups of a `feed` that follow `start`, with this `layout` and of these `sizes`."""

    def __init__(
        self, context: StreamContext, feed: Feed, layout: Held[Layout], sizes: GroupSizes, start: Position
    ) -> None:
        self._context, self._feed, self._layout, self._sizes, self._position = context, feed, layout, sizes, start
        # Credentials stay in this process, and so do the caller's backend and sampler, which may hold some.
        self._settings = replace(context.settings, kafka=None, backend=context.settings.backend_name, sampler=None)
        self._workers_see_input = True  # until one says that it does not

    async def pack(self, arrival: Arrival) -> tuple[Arrival, Held[list[Contents]], Sizes]:
        workers, sizes, self._sizes = self._context.workers, self._sizes, GroupSizes(self._sizes.full)
        unread = [part for part in arrival.parts if not isinstance(part, EventBatch)]
        if unread and self._workers_see_input:
            home = unread[0].home if workers.threads > _MOST_READERS_PER_ROW_GROUP else None
            try:
                groups, (counts, findings) = await self._on_worker(arrival.parts, sizes, home)
            except Unseen:
                self._workers_see_input = False
            else:
                self._feed.note(findings)
                # The worker may die, and the next one may not see the input.
                workers.fall_back(groups, partial(self._pack_again, arrival.parts, sizes))
                return arrival, groups, counts
        groups, counts = await self._read_and_pack(arrival.parts, sizes)
        arrival.parts.clear()
        return arrival, groups, counts

    async def admit(self, packed: tuple[Arrival, Held[list[Contents]], Sizes]) -> AsyncIterator[Group]:
        """Number each group, and wait for its credit."""
        (arrival, groups, counts), start = packed, 0
        for place, (events, bits) in enumerate(counts):
            at, stop, frames = self._position, start + events, self._context.scheme.frames_in(bits)
            cursor, read_at = arrival.cursor_after(stop), arrival.read_at[start:stop]
            group = Group(at.events, events, at.frames, frames, bits, cursor, read_at, groups.item(place))
            self._position, start = group.end, stop
            await self._context.credits.admit(group)
            yield group
        self._context.credits.end_packing()

    async def _on_worker(self, parts: list[Any], sizes: GroupSizes, home: Any = None) -> Any:
        facts = parts, self._layout, self._settings, sizes
        return await self._context.workers.hold("pack", _pack, *facts, priority=1, home=home)

    async def _read_and_pack(self, parts: list[Any], sizes: GroupSizes) -> tuple[Held[list[Contents]], Sizes]:
        if not all(isinstance(part, EventBatch) for part in parts):
            hits, findings = await self._context.threads["pieces"](read_parts, parts)
            self._feed.note(findings)
            parts = [hits]
        groups, (counts, _) = await self._on_worker(parts, sizes)
        await self._context.workers.anchor(groups)  # The packed events are far smaller than their hits.
        return groups, counts

    async def _pack_again(self, parts: list[Any], sizes: GroupSizes) -> Held[list[Contents]]:
        return (await self._read_and_pack(parts, sizes))[0]
