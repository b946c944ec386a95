"""The cursors that format 1 kept in a stream that starts over, such as standard input. They hash summed sensors."""

from qstream.events.batch import EventBatch
from qstream.events.sensors import checked_sensors
from qstream.feeds.base import Cursor
from qstream.feeds.prefix import Prefix


class _SummedPrefix(Prefix):
    def extended(self, batch: EventBatch, count: int | None = None) -> Prefix:
        longer = _SummedPrefix()
        vars(longer).update(vars(super().extended(checked_sensors(batch), count)))
        return longer


def earlier_prefix(cursor: Cursor | None) -> Prefix | None:
    """An empty prefix that hashes events as this `cursor` did, or None if it hashed them as they are hashed today."""
    return _SummedPrefix() if cursor and "version" not in cursor else None
