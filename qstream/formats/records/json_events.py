"""JSON Lines, and JSON documents that hold one event, as KM3NeT's do, or several."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import orjson

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.options import ReadOptions
from qstream.formats.records.reader import RecordReader
from qstream.formats.records.record import Record, assemble
from qstream.formats.text.blocks import file_blocks, read_whole, split_lines, text_head
from qstream.formats.units import stated_in

_OPENING = re.compile(rb'\A\s*(?:\{|\[\s*(?:\{|\]?\s*\Z))|^[ \t]*(?:\[\s*)?\{\s*"', re.MULTILINE)
_REMARKS = (b"#", b"//", b"```")
_BETWEEN = re.compile(r"(?:[\s,]+|(?:#|//|```)[^\n]*)*+")
_FIRST_LOOK = 1_000  # records, of which one must be an event for the file to be ours
_SAMPLE = 100  # records
_DECODER = json.JSONDecoder(strict=False)


def _open(path: Path, source: Source) -> EventFile:
    options = source.options
    head = text_head(path, options.encoding)
    whole = _is_document(head)
    source.options.heeded.add("encoding")

    def records(reader: RecordReader, skipped: int = 0) -> Iterator[Record]:
        blocks = file_blocks(path, options.encoding)
        if whole:
            return islice(
                document_records(read_whole(blocks, limits.MAX_MESSAGE_BYTES), reader, source.name), skipped, None
            )
        return line_records(blocks, reader, source.name, skipped)

    def count() -> int:
        events = 0
        with suppress(InputError):
            for _ in records(RecordReader(options, source)) if whole else _lines(file_blocks(path, options.encoding)):
                events += 1
        return events

    def sample() -> Iterator[EventBatch]:
        reader = RecordReader(options, source)
        with reader.comparing_with_geometry():
            first = list(islice(_batches(islice(records(reader), _SAMPLE)), 1))
        return iter(first)

    def batches(skipped: int = 0) -> Iterator[EventBatch]:
        if options.geometry:
            sample()
            source.tally.restart()
        return _batches(records(RecordReader(options, source), skipped))

    first, faulty, reader = None, 0, RecordReader(options, source)
    for record in islice(records(reader), _FIRST_LOOK):
        if record.recognised and not reader.refusal:
            return EventFile(batches, sample=sample, counter=count, after=batches)
        first, faulty = first or record, faulty + 1
    if reader.refusal:
        raise reader.refusal
    if first:
        advice = _advice(head, is_one_per_line=faulty > 1 and not whole)
        raise InputError(f"JSON, but no events: {first.fault}{'' if 'convert it' in str(first.fault) else advice}")
    return EventFile(lambda: iter(()), 0)


def _advice(head: bytes, is_one_per_line: bool) -> str:
    """How to read a table of hits that pandas or Polars wrote as JSON, which begins with `head`."""
    shape = re.search(rb'"(schema|columns)"\s*:', head)
    how = {b"schema": ', orient="table"', b"columns": ', orient="split"'}[shape[1]] if shape else ""
    return (
        ". An event is one object with a list for each of x, y, z and time. If this is a table with one row per hit, "
        f"convert it with pandas.read_json(FILE{', lines=True' if is_one_per_line else how}, dtype=False, "
        "precise_float=True).to_parquet(NEW_FILE)"
    )


def _is_whole(path: Path, options: ReadOptions) -> bool:
    """JSON Lines end with a line end or a closed object, and a document with no bracket open."""
    head, last, open_in_all, open_in_line = text_head(path, options.encoding), b"", 0, 0
    for block in filter(None, file_blocks(path, options.encoding)):
        _, line_end, line = block.rpartition(b"\n")
        open_in_all += _opened(block)
        open_in_line, last = _opened(line) + (0 if line_end else open_in_line), block[-1:]
    if open_in_all == 0:
        return last in b"}] \n"
    return not _is_document(head) and head.rstrip() != b"{" and (last == b"\n" or (last == b"}" and not open_in_line))


def _opened(text: bytes) -> int:
    return text.count(b"{") + text.count(b"[") - text.count(b"}") - text.count(b"]")


def line_records(blocks: Iterable[bytes], reader: RecordReader, source: str, skipped: int = 0) -> Iterator[Record]:
    """Read JSON Lines.

    Args:
        blocks: The text, as `clean_blocks` gives it.
        reader: Knows the user's options, and counts the warnings.
        source: The events' source.
        skipped: How many events to pass over without parsing them.

    Returns:
        A record for each line that is neither blank nor a remark, as soon as its end has come.
    """
    for position, (number, line) in islice(enumerate(_lines(blocks)), skipped, None):
        if line is None:
            yield Record(source, position, fault=limits.too_long(f"line {number}", limits.MAX_MESSAGE_BYTES))
        else:
            yield parse_record(line.removesuffix(b","), reader, source, position, f"line {number}")


def _lines(blocks: Iterable[bytes]) -> Iterator[tuple[int, bytes | None]]:
    """The number and the text of each line that should be an event, with None for one that is too long."""
    for number, line in enumerate(chain.from_iterable(split_lines(blocks, limits.MAX_MESSAGE_BYTES)), 1):
        if line is None or _is_data(line := line.strip().removeprefix(b"\xef\xbb\xbf")):
            yield number, line


def parse_record(text: bytes, reader: RecordReader, source: str, position: int, place: str) -> Record:
    try:
        _check_size(text)
        event = _parsed(text)
    except (ValueError, RecursionError) as error:
        return Record(source, position, fault=f"{place}: {_broken(error, text)}")
    return reader.read(event, source, position, place)


def _parsed(text: bytes) -> Any:
    """orjson is several times as fast, but it refuses NaN and raw control characters, and rounds huge integers."""
    with suppress(orjson.JSONDecodeError):
        if not _may_be_rounded(value := orjson.loads(text)):
            return value
    return _DECODER.decode(text.decode(errors="replace"))


def _may_be_rounded(value: Any) -> bool:
    inner = (
        value.values() if isinstance(value, dict) else value[:4] if isinstance(value, list) else ()
    )  # An id is short.
    return (isinstance(value, float) and abs(value) >= 2.0**63) or any(map(_may_be_rounded, inner))


def document_records(data: bytes, reader: RecordReader, source: str) -> Iterator[Record]:
    """The events of an array, of an object's `events`, or of objects one after another, parsed one at a time."""
    _check_size(data)
    text, at, depth, position = data.decode(errors="replace"), 0, 0, 0
    while (at := _skip_between(text, at)) < len(text):
        if text[at] in "[]":
            depth, at = depth + (1 if text[at] == "[" else -1), at + 1
            continue
        try:
            value, at = _DECODER.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            line = getattr(error, "lineno", None) or text.count("\n", 0, at) + 1
            raise InputError(f"line {line}: {_broken(error, data)}") from error
        events = _unpacked(value)
        if events and events[0] is not value:
            reader.stated = stated_in({key: own for key, own in value.items() if key != "events"})
        for event in events:
            yield reader.read(event, source, position, f"event {position}")
            position += 1
    if depth:
        raise InputError("the JSON array is cut short. Fetch the file again")


def _skip_between(text: str, at: int) -> int:
    match = _BETWEEN.match(text, at)
    return match.end() if match else at


def _unpacked(value: Any) -> list[Any]:
    return value["events"] if isinstance(value, dict) and isinstance(value.get("events"), list) else [value]


def _is_data(line: bytes) -> bool:
    return bool(line) and not line.startswith(_REMARKS)


def _is_document(head: bytes) -> bool:
    """As opposed to one event a line, where the first line may be broken too."""
    first, *others = [line.rstrip() for line in head.split(b"\n") if _is_data(line.strip())] or [b""]
    if re.search(rb'"events"\s*:\s*\[', first):
        return True
    event_lines = any(line.startswith(b"{") and line.endswith(b"}") and b"[" in line for line in others)
    if first.lstrip().startswith(b"["):
        return not event_lines or not first.endswith(b"]")
    return bool(others) and not first.endswith((b"}", b"},")) and not event_lines and first.lstrip().startswith(b"{")


def _check_size(text: bytes) -> None:
    if len(text) > limits.MAX_MESSAGE_BYTES:
        raise InputError(limits.too_long("the message", limits.MAX_MESSAGE_BYTES))
    # An object or a list takes the memory of several numbers.
    if 5 * len(text) > limits.MAX_JSON_VALUES and (
        text.count(b",") + 4 * (text.count(b"{") + text.count(b"[")) > limits.MAX_JSON_VALUES
    ):
        raise InputError(f"the JSON has more than the limit of {limits.MAX_JSON_VALUES:,} values. Use Parquet")


def _broken(error: Exception, text: bytes) -> str:
    if isinstance(error, InputError):
        return str(error)
    cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:80]
    if isinstance(error, json.JSONDecodeError):
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        if re.search(r",\s*[}\]]", error.doc[max(0, error.pos - 80) : error.pos + 1]):
            cause += ", after a trailing comma"
        if "\ufffd" in error.doc and not text.isascii():
            cause += "; the text is not UTF-8, so name its encoding with --encoding"
    return f"broken JSON ({cause})"


def _batches(records: Iterable[Record]) -> Iterator[EventBatch]:
    held, hits = list[Record](), 0
    try:
        for record in records:
            held.append(record)
            hits += record.hits.shape[1]
            if len(held) >= limits.BATCH_EVENTS or hits >= limits.BATCH_HITS:
                yield assemble(held)
                held, hits = [], 0
    except InputError:
        if held:
            yield assemble(held)
        raise
    if held:
        yield assemble(held)


FORMAT = Format(lambda head: (b"{" in head or b"[" in head) and _OPENING.search(head) is not None, _open, _is_whole)
