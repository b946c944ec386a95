"""How large an input may be. Each limit is far above real events, and is checked before the memory is spent."""

MAX_HITS = 20_000_000  # in one event
MAX_SENSORS = 1_000_000  # in one event or geometry
MAX_MESSAGE_BYTES = 256 * 2**20  # one JSON event, or one Kafka message once unpacked
MAX_LINE_BYTES = 2**20  # one row of a text table
MAX_SMALL_FILE_BYTES = 64 * 2**20  # a geometry or a config file, which are read whole

# The size of the pieces in which events move. One event may exceed BATCH_HITS: it then travels alone.
BATCH_EVENTS = 2_000
BATCH_HITS = 250_000


def too_many_hits(count: int) -> str:
    return f"the event has {count:,} hits, and the limit is {MAX_HITS:,}"


def too_long(what: str, limit: int) -> str:
    return f"{what} is longer than the limit of {limit / 2**20:.3g} MiB"
