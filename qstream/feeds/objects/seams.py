"""Where one table of hits ends and the next begins. Chunked readers cut there, also in the middle of an event."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from time import monotonic

from qstream.events.batch import EventBatch
from qstream.formats import ReadOptions, Record
from qstream.formats.tables.joining import as_one

WAIT_S = 2.0  # for the next table, before the last event of this one goes on
_REMEMBERED = 50_000  # keys of earlier tables, at least


@dataclass(frozen=True)
class Part:
    """Some events of a table with a row for each hit."""

    events: EventBatch
    first: bool  # whether the table begins with them


Item = Record | EventBatch | Part


class Seams:
    """Holds back each table's last event, and joins it with the next table's first if that has its key.

    Args:
        options: Its `notices` get the warnings.
        joins: False for a source whose tables hold whole events, so that none waits.
    """

    def __init__(self, options: ReadOptions, joins: bool) -> None:
        self._notices, self._joins = options.notices, joins
        self._separate = options.same_id == "separate"
        self._held: list[EventBatch] = []
        self._held_at = 0.0
        self._last_key: object = None
        self._events_in_table = self._splits = self._returns = 0
        self._own: set[object] = set()  # keys of the present table
        self._earlier: tuple[set[object], set[object]] = set(), set()

    def whole(self, beats: Iterable[list[Item]]) -> Iterator[list[Record | EventBatch]]:
        """For each list of items, the events that are known to be complete. An empty list lets time pass."""
        for items in beats:
            ready = [event for item in items for event in self._take(item)]
            yield ready if items or monotonic() - self._held_at < WAIT_S else self._release()
        yield self._release()

    def _take(self, item: Item) -> list[Record | EventBatch]:
        if not isinstance(item, Part):
            self._last_key = None
            return [*self._release(), item]
        events, count = item.events, len(item.events)
        if not self._separate:
            self._watch_keys(item)
        if item.first and not self._separate and _key(events, 0) == self._last_key:
            self._warn(events)
            if self._held:
                events = EventBatch.concat([as_one([self._held.pop(), events.slice(0, 1)]), events.slice(1, count)])
        self._last_key = _key(events, count - 1)
        self._events_in_table = count + (0 if item.first else self._events_in_table)
        if self._separate or not self._joins:
            return [events]
        ready = [*self._release(), events.slice(0, count - 1)]
        self._held, self._held_at = [events.slice(count - 1, count)], monotonic()
        return ready

    def _watch_keys(self, part: Part) -> None:
        """An event whose hits are scattered over tables cannot be joined any more, but it can be noticed."""
        newer, older = self._earlier
        if part.first:
            newer |= self._own
            self._own = set()
            if len(newer) > _REMEMBERED:
                self._earlier = newer, older = set(), newer
        keys = [text or number for text, number in zip(part.events.source_id, part.events.event_id.tolist())]
        if len(self._own) < _REMEMBERED:
            self._own.update(keys)
        continued = part.first and keys[0] == self._last_key
        if again := [key for key in keys[continued:] if key in newer or key in older]:
            self._returns += len(again)
            self._notices.add(
                "ids repeated across tables",
                f"{self._returns:,} event(s), such as {again[0]}, have the id of one in an earlier table, and stay "
                'apart. If they are the same event, give its hits in one table; if not, say same_id="separate"',
            )

    def _release(self) -> list[Record | EventBatch]:
        held, self._held = self._held, []
        return list(held)

    def _warn(self, events: EventBatch) -> None:
        place = f"A table begins with event {_key(events, 0)}, with which the table before it ended"
        if not self._held:
            self._splits += 1
            self._notices.add(
                "events split between tables",
                f"{place}. They are stored as two events ({self._splits:,} such case(s)). If they are one, give whole "
                'events in each table; if they are two, say same_id="separate"',
            )
        elif self._events_in_table == 1 and _key(events, 0) in (0, 1):
            self._notices.add(
                "events joined across tables",
                f'{place}. They are taken as one event. If each table counts its own events, say same_id="separate"',
            )


def _key(events: EventBatch, place: int) -> object:
    return events.source_id[place] or int(events.event_id[place])
