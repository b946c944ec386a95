"""Event files of every known layout, recognised by their content."""

from qstream.events.readers.detect import open_events, read_events
from qstream.events.readers.options import ReadOptions

__all__ = ["ReadOptions", "open_events", "read_events"]
