"""A Parquet footer, cut into the pieces from which another footer can be joined.

pyarrow cannot move a row group from one file to another without encoding it again. But only the offsets in the footer
depend on where a row group lies, so this module finds them. The footer is written in Thrift's compact protocol, and
the field numbers are those of parquet.thrift.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

MAGIC = b"PAR1"
_FALSE, _DOUBLE, _BINARY, _LIST, _SET, _STRUCT = 2, 7, 8, 9, 10, 12
_INTEGERS = (4, 5, 6)
_SCHEMA, _ROW_GROUPS = 2, 4  # fields of FileMetaData
# The fields of a RowGroup that hold offsets: its own, and those of each column's data, index and dictionary pages.
_OFFSETS = {5: True, 1: {2: True, 3: {9: True, 10: True, 11: True}}}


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
    place, number, opening = 0, 0, b""
    while (number := number + (text[place] >> 4)) != _ROW_GROUPS:
        place = _skip(text, place + 1, text[place] & 15, {}, [])
        if number == _SCHEMA:
            opening = text[:place]
    count, _, place = _list_header(text, place + 1)
    groups = []
    for _ in range(count):
        found: list[tuple[int, int, int]] = []
        begin, place = place, _skip(text, place, _STRUCT, _OFFSETS, found)
        edges = [begin, *(edge for first, end, _ in found for edge in (first, end)), place]
        pieces = tuple(text[first:end] for first, end in zip(edges[::2], edges[1::2]))
        start = min((offset for *_, offset in found), default=0)
        groups.append((start, GroupListing(pieces, tuple(offset - start for *_, offset in found))))
    return FooterFrame(opening, text[place:]), groups


def _skip(text: bytes, place: int, kind: int, wanted: Any, found: list[tuple[int, int, int]]) -> int:
    """The end of the value of this `kind` at `place`. Each `wanted` offset's start, end and value go to `found`."""
    if kind == _STRUCT:
        number = 0
        while header := text[place]:
            place, number, inner = place + 1, number + (header >> 4), header & 15
            if header < 16:
                doubled, place = _number(text, place)
                number = doubled // 2
            if inner in _INTEGERS and number not in wanted:  # Most fields are such, so they are passed over here.
                while text[place] > 127:
                    place += 1
                place += 1
            elif inner > _FALSE:  # A field's header holds its truth value.
                place = _skip(text, place, inner, wanted.get(number, {}), found)
        return place + 1
    if kind in _INTEGERS:
        value, end = _number(text, place)
        if value and wanted is True:  # Zero means that the field is not used.
            found.append((place, end, value // 2))
        return end
    if kind in (_LIST, _SET):
        count, inner, place = _list_header(text, place)
        for _ in range(count):
            place = _skip(text, place, inner, wanted, found)
        return place
    if kind == _BINARY:
        return sum(_number(text, place))
    return place + (8 if kind == _DOUBLE else 1)


def _list_header(text: bytes, place: int) -> tuple[int, int, int]:
    """The length of the list at `place`, the kind of its items, and the place of the first."""
    count, end = _number(text, place + 1) if text[place] >> 4 == 15 else (text[place] >> 4, place + 1)
    return count, text[place] & 15, end


def _number(text: bytes, place: int) -> tuple[int, int]:
    value = shift = 0
    while (byte := text[place]) > 127:
        value, shift, place = value | (byte & 127) << shift, shift + 7, place + 1
    return value | byte << shift, place + 1


def _varint(value: int) -> bytes:
    digits = bytearray()
    while value > 127:
        digits.append(value & 127 | 128)
        value >>= 7
    return bytes([*digits, value])
