"""A Parquet footer, cut into the pieces from which another footer can be joined.

pyarrow cannot move a row group from one file to another without encoding it again. But only the offsets in the footer
depend on where a row group lies, so this module finds them. The footer is written in Thrift's compact protocol, and
the field numbers are those of parquet.thrift.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

MAGIC = b"PAR1"
_TRUE, _FALSE, _BYTE, _DOUBLE, _BINARY, _LIST, _SET, _STRUCT = 1, 2, 3, 7, 8, 9, 10, 12
_INTEGERS = (4, 5, 6)
_SCHEMA, _ROW_GROUPS = 2, 4  # fields of FileMetaData
# The fields of a RowGroup that hold offsets: its own, and those of each column's data, index and dictionary pages.
_OFFSETS = {(5,), (1, 2), (1, 3, 9), (1, 3, 10), (1, 3, 11)}


@dataclass(frozen=True)
class GroupListing:
    """What a footer says of one row group. Its offsets count from the group's first byte."""

    pieces: tuple[bytes, ...]  # the bytes before, between and after the offsets
    offsets: tuple[int, ...]

    def at(self, start: int) -> bytes:
        """The listing of the same group at the position `start` of a file."""
        moved = [_varint(2 * (start + offset)) for offset in self.offsets]
        return b"".join(piece + offset for piece, offset in zip(self.pieces, [*moved, b""]))


@dataclass(frozen=True)
class FooterFrame:
    """The parts of a footer that do not depend on the rows."""

    opening: bytes  # the version and the schema
    closing: bytes

    def footer(self, rows: int, listings: Sequence[bytes]) -> bytes:
        """The end of a file that has so many `rows`, in row groups with these `listings`."""
        count = len(listings)
        size = bytes([count << 4 | _STRUCT]) if count < 15 else bytes([0xF0 | _STRUCT]) + _varint(count)
        text = b"".join([self.opening, b"\x16", _varint(2 * rows), b"\x19", size, *listings, self.closing])
        return text + len(text).to_bytes(4, "little") + MAGIC


def footer_start(end: bytes, size: int) -> int:
    """Where the footer begins in a file of `size` bytes whose last bytes are `end`."""
    start = size - 8 - int.from_bytes(end[-8:-4], "little")
    if end[-4:] != MAGIC or start < len(MAGIC):
        raise ValueError("it is cut short, or is not a Parquet file")
    return start


def split_footer(content: bytes) -> tuple[FooterFrame, list[tuple[int, GroupListing]]]:
    """The frame of a Parquet file's footer, and the position and the listing of each of its row groups."""
    text = content[footer_start(content[-8:], len(content)) : -8]
    reader, groups, opening, closing = _Reader(text), [], b"", b""
    for number, kind in reader.fields():
        if number == _ROW_GROUPS:
            groups = [reader.group() for _ in range(reader.list_header()[0])]
            closing = text[reader.place :]
            break
        reader.skip(kind, ())
        if number == _SCHEMA:
            opening = text[: reader.place]
    return FooterFrame(opening, closing), groups


class _Reader:
    def __init__(self, text: bytes) -> None:
        self._text, self.place = text, 0
        self._found: list[tuple[int, int, int]] = []  # where each offset begins and ends, and its value

    def group(self) -> tuple[int, GroupListing]:
        edges, self._found = [self.place], []
        self.skip(_STRUCT, ())
        edges += [edge for begin, end, _ in self._found for edge in (begin, end)] + [self.place]
        pieces = tuple(self._text[begin:end] for begin, end in zip(edges[::2], edges[1::2]))
        start = min((offset for *_, offset in self._found), default=0)
        return start, GroupListing(pieces, tuple(offset - start for *_, offset in self._found))

    def fields(self) -> Iterator[tuple[int, int]]:
        number = 0
        while header := self._byte():
            number = number + (header >> 4) if header >> 4 else self._number() // 2
            yield number, header & 15

    def list_header(self) -> tuple[int, int]:
        header = self._byte()
        return self._number() if header >> 4 == 15 else header >> 4, header & 15

    def skip(self, kind: int, path: tuple[int, ...]) -> None:
        if kind in _INTEGERS:
            begin, value = self.place, self._number()
            if value and path in _OFFSETS:  # zero means that the field is not used
                self._found.append((begin, self.place, value // 2))
        elif kind == _STRUCT:
            for number, inner in self.fields():
                if inner not in (_TRUE, _FALSE):  # a field's header holds its truth value
                    self.skip(inner, (*path, number))
        elif kind in (_LIST, _SET):
            count, inner = self.list_header()
            for _ in range(count):
                self.skip(inner, path)
        elif kind == _BINARY:
            length = self._number()
            self.place += length
        else:
            self.place += {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind]

    def _byte(self) -> int:
        self.place += 1
        return self._text[self.place - 1]

    def _number(self) -> int:
        value = shift = 0
        while (byte := self._byte()) > 127:
            value, shift = value | (byte & 127) << shift, shift + 7
        return value | byte << shift


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 127:
        digits.append(value & 127 | 128)
        value >>= 7
    return bytes([*digits, value])
