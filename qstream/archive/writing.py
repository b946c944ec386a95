"""The steps of `encode` that follow the encoder: from groups of states to an archive's rows."""

from typing import Any

import numpy as np
from streamz import Stream

from qstream.analyse.errors import worst_errors
from qstream.analyse.unpacking import decoded_events, written_totals
from qstream.archive.keys import key_rows
from qstream.archive.tables import frame_rows, index_rows
from qstream.errors import InputError, QstreamError
from qstream.flow.context import StreamContext
from qstream.flow.nodes import UNLIMITED
from qstream.groups import Commit, Contents, Encoded, Finished
from qstream.payload import Layout
from qstream.readout.base import States
from qstream.readout.scheme import Scheme
from qstream.readout.vote import VoteReadout
from qstream.storage.drafts import Draft, drafted
from qstream.storage.store import Store


class Archiving:
    """Puts the groups of a stream with this `context` and `layout` into the archive that `store` writes."""

    def __init__(self, context: StreamContext, layout: Layout, store: Store) -> None:
        self._context, self._layout, self._store = context, context.workers.send(layout), store
        self._closed = store.folder.stored.table("keys").rows > 0

    def graph(self, encoded: Stream) -> Stream:
        """The steps from `encoded` groups to `Finished` ones, in order."""
        tasks = self._context.tasks
        return encoded.map(tasks.started(self._draft)).buffer(UNLIMITED).awaited(tasks)  # on Dask

    def to_commit(self, finished: list[Finished]) -> Commit:
        """The rows of the `finished` groups."""
        if self._closed:
            raise InputError(f"{self._store.folder.path} is a complete archive, and takes no more events: change --out")
        index, frames, added = zip(*(each.result for each in finished))
        return Commit([each.group for each in finished], {"index": index, "frames": frames}, list(added))

    def conclude(self) -> None:
        """Add the sorted keys, once the last event is stored."""
        stored = self._store.folder.stored
        for rows in key_rows(stored.table("index"), stored.table("keys").rows):
            self._store.add_rows({"keys": rows})

    async def _draft(self, encoded: Encoded) -> Finished:
        context, group = self._context, encoded.group
        facts = context.scheme, self._layout, group.number, group.first_frame, group.contents, encoded.states
        result = await context.workers.compute("archive", _drafts, *facts, priority=2)
        for _ in ("encode", "measure"):
            context.credits.advance(group)
        return Finished(group, result)


def _drafts(
    scheme: Scheme, layout: Layout, number: int, first_frame: int, contents: Contents, states: States
) -> tuple[Draft, Draft, dict[str, Any]]:
    """A group's rows and totals. Its states are checked and its errors found now, while the input is at hand."""
    bits = int(contents.lengths.sum())
    reader = scheme.reader(VoteReadout(1), states, bits, first_frame)
    reader.check(states.context, states.value, np.ones(len(states.counts), bool))
    if not (reader.exact.all() and np.array_equal(np.packbits(scheme.payload(reader)), contents.payload)):
        raise QstreamError(
            f"the states of the events from number {number} on do not hold their bits. Please report this"
        )
    events = decoded_events(scheme, layout, contents, reader)
    totals = written_totals(scheme, events, contents, reader) | worst_errors(events, contents.events)
    index, frames = index_rows(scheme, number, first_frame, contents), frame_rows(scheme, first_frame, bits, states)
    return drafted(index), drafted(frames), totals
