"""Events in a broker's message: one JSON object, or an Arrow IPC stream in any layout that Parquet files may have."""

import pyarrow as pa

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.formats.arrow.in_memory import RepeatedTables, arrow_events
from qstream.formats.arrow.ipc import FILE_MAGIC, STREAM_MAGIC, unpacked_size
from qstream.formats.arrow.leaves import ARROW_ERRORS, brief
from qstream.formats.hits import without_hits
from qstream.formats.interface import Source
from qstream.formats.options import ReadOptions
from qstream.formats.records.json_events import parse_record
from qstream.formats.records.reader import RecordReader
from qstream.formats.records.record import Record
from qstream.formats.text.blocks import clean_blocks, read_whole
from qstream.formats.values import checked_values


class MessageReader:
    """Reads the messages of one feed.

    Args:
        options: The user's. Its notices receive the warnings.
    """

    def __init__(self, options: ReadOptions) -> None:
        self._options, self._records = options, RecordReader(options)
        self._repeated: dict[str, RepeatedTables] = {}  # by source

    def read(self, message: bytes, source: str, position: int, place: str) -> Record | EventBatch:
        """Read one message. Never raises.

        Args:
            message: Its bytes.
            source: The events' source.
            position: The id of its first event, if that has no number of its own.
            place: Where it stands, for messages.

        Returns:
            Its event or events, with their hits as read. A message that cannot be read is one rejected event.
        """
        try:
            if message.startswith((STREAM_MAGIC, FILE_MAGIC)):
                return self._arrow(message, source, position, place)
            self._options.heeded.add("encoding")
            if not message.startswith(b'{"') or message[2:4].count(0) or self._options.encoding:
                message = read_whole(clean_blocks([message], self._options.encoding), limits.MAX_MESSAGE_BYTES)
            return parse_record(message, self._records, source, position, place)
        except InputError as error:
            return Record(source, position, fault=f"{place}: {error}")
        except ARROW_ERRORS as error:
            return Record(source, position, fault=f"{place}: broken Arrow data ({brief(error)})")

    def _arrow(self, message: bytes, name: str, position: int, place: str) -> EventBatch:
        if len(message) + unpacked_size(message) > limits.MAX_MESSAGE_BYTES:
            raise InputError(limits.too_long("the message, once unpacked,", limits.MAX_MESSAGE_BYTES))
        table = (pa.ipc.open_file if message.startswith(FILE_MAGIC) else pa.ipc.open_stream)(message).read_all()
        table.validate(full=True)
        if not len(table):
            return without_hits(name, [])
        repeated = self._repeated.get(name)
        if repeated is None or not repeated.schema.equals(table.schema, check_metadata=True):
            repeated = self._repeated[name] = RepeatedTables(table.schema, name, self._options)
        if (events := repeated.events(table, position)) is not None:
            return events
        source = Source(name, self._options, self._records.tallies.of(name, place))
        file = arrow_events(table.schema, table.combine_chunks().to_batches, source, position)
        events = checked_values(EventBatch.concat(list(file.batches())), self._options.geometry, source.tally)
        source.tally.publish()
        return events
