"""How large an input may be. Each limit is far above real events, and is checked before the memory is spent."""

from collections.abc import Iterator

import numpy as np

from qstream.errors import InputError
from qstream.events.batch import EventBatch

MAX_HITS = 20_000_000  # in one event
MAX_SENSORS = 1_000_000  # in one event or geometry
# the largest id of a string, a module or a PMT; such numbers and their differences are exact in a float
MAX_ID = 10**15
MAX_MESSAGE_BYTES = 256 * 2**20  # one JSON line or document, or one Kafka message once unpacked
MAX_JSON_VALUES = 60_000_000  # in one message: parsed, each takes far more memory than its text
MAX_LINE_BYTES = 2**20  # one row of a text table
MAX_BLANK_LINES = 2_000_000  # in a row
MAX_SMALL_FILE_BYTES = 64 * 2**20  # a geometry or a config file, which are read whole
# Beyond its first bytes, packed data may expand only so much. Hit tables expand about 3 to 30 times.
UNPACKED_FREE_BYTES, MAX_UNPACKED_RATIO = 2**31, 200

# The size of the pieces in which events move. One event may exceed BATCH_HITS: it then travels alone.
BATCH_EVENTS = 2_000
BATCH_HITS = 250_000
SPOOL_BYTES = 16 * 2**20  # a line or event that outgrows this waits on disk until its size is known


def too_many_hits(count: int) -> str:
    return f"the event has {count:,} hits, and the limit is {MAX_HITS:,}"


def too_long(what: str, limit: int) -> str:
    return f"{what} is longer than the limit of {limit / 2**20:.3g} MiB"


def check_unpacked(what: str, packed: int, unpacked: int) -> None:
    """Raise InputError if `packed` bytes of `what` have expanded to more `unpacked` bytes than the limit allows."""
    if unpacked > UNPACKED_FREE_BYTES + MAX_UNPACKED_RATIO * packed:
        raise InputError(
            f"the {what} data expands more than the limit of {MAX_UNPACKED_RATIO} times. "
            "If it really holds events, unpack it first"
        )


def bounded(batch: EventBatch, hits: int = BATCH_HITS) -> Iterator[EventBatch]:
    """The batch in pieces of at most BATCH_EVENTS events and `hits` hits, none of them empty.

    Args:
        batch: Events of any number and size.
        hits: The most hits in a piece. A larger event is a piece of its own.

    Returns:
        The pieces in order, as views of the batch.
    """
    start = 0
    while start < len(batch):
        fitting = int(np.searchsorted(batch.offsets, batch.offsets[start] + hits, side="right")) - 1
        stop = max(start + 1, min(fitting, start + BATCH_EVENTS))
        yield batch.slice(start, stop)
        start = stop
