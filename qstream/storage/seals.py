"""The seal inside each part of a table: whose rows these are, and the file's checksum.

The seal lies just before the Parquet footer, where other readers pass over it. Since it is inside the file, a part and
its checksum always change in the same step. The layout is:

    row groups | note | facts as JSON | two lengths and the facts' CRC-32 | QSTREAM3 | SHA-256 | Parquet footer

The SHA-256 covers every other byte of the file. The CRC lets a reader trust the facts without reading the rows.
"""

import hashlib
import io
import json
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from qstream.storage.footer import footer_start

DIGEST_BYTES = 32
_MAGIC = b"QSTREAM3"
_TRAILER = struct.Struct("<III8s")
_MISMATCH = "its content does not match its checksum"


class Extent(NamedTuple):
    """How far a table reaches."""

    part: int = 0  # the number of its last part
    rows: int = 0  # in all of its parts
    mark: str = ""  # the random mark of the attempt that wrote its last row


def extents_of(checkpoint: dict[str, Any] | None) -> dict[str, Extent]:
    """How far each table reaches by the `checkpoint` of a commit."""
    return {name: Extent(*position) for name, position in (checkpoint or {}).get("parts", {}).items()}


@dataclass(frozen=True)
class Seal:
    """Says whose rows a part holds, and which attempts wrote them.

    Each attempt at a run has a random mark. It tells apart two copies of a run that were resumed separately.

    Attributes:
        owner: The id of the run or archive.
        marks: Pairs of an attempt's mark and the table's rows after that attempt. The first pair repeats the last one
            of the part before, which chains the parts to each other.
        note: What the part's last commit recorded. It is enough to rebuild the journal and settings.json.
    """

    owner: str
    table: str
    part: int = 0
    marks: tuple[tuple[str, int], ...] = (("", 0),)
    note: bytes = field(default=b"", repr=False, compare=False)

    @property
    def first_row(self) -> int:
        return self.marks[0][1]

    @property
    def extent(self) -> Extent:
        """The extent of a table that ends with this part."""
        return Extent(self.part, self.marks[-1][1], self.marks[-1][0])

    def follows(self, earlier: "Seal") -> bool:
        """Whether this part begins where the `earlier` one ends."""
        return self.marks[0] == earlier.marks[-1]

    def holds(self, extent: Extent) -> bool:
        """Whether the table once had this `extent`, which ends in this part."""
        return extent.part == self.part and any(mark == extent.mark and extent.rows <= end for mark, end in self.marks)

    def grown(self, rows: int, mark: str) -> "Seal":
        """The seal after the attempt with this `mark` has added so many `rows`."""
        kept = self.marks[:-1] if len(self.marks) > 1 and self.marks[-1][0] == mark else self.marks
        return replace(self, marks=(*kept, (mark, self.extent.rows + rows)))

    def cut(self, extent: Extent) -> "Seal":
        """The seal as it was at an `extent` that it holds."""
        kept = [pair for pair in self.marks if pair[1] < extent.rows]
        return replace(self, marks=(*kept, (extent.mark, extent.rows)))

    def next(self) -> "Seal":
        """The seal of the next part, while that is still empty."""
        return replace(self, part=self.part + 1, marks=self.marks[-1:])

    def to_bytes(self) -> bytes:
        """The seal as it stands in the file, up to the SHA-256."""
        facts = json.dumps({"owner": self.owner, "table": self.table, "part": self.part, "marks": self.marks}).encode()
        return self.note + facts + _TRAILER.pack(len(self.note), len(facts), zlib.crc32(facts), _MAGIC)

    def noted(self) -> dict[str, Any] | None:
        """The value that `note_of` was given."""
        return json.loads(zlib.decompress(self.note)) if self.note else None


def note_of(value: dict[str, Any]) -> bytes:
    """The plain JSON `value` as a seal's note."""
    return zlib.compress(json.dumps(value).encode(), 3)


def read_seal(file: BinaryIO, size: int) -> Seal:
    """The seal of an open part of this `size`, without its note. Only the file's end is read. Raises `ValueError`."""
    return _seal_and_places(file, size)[0]


def checked_seal(content: bytes) -> Seal:
    """The seal of the part with this `content`. Raises `ValueError` unless the checksum holds."""
    seal, note, end = _seal_and_places(io.BytesIO(content), len(content))
    view = memoryview(content)
    digest = hashlib.sha256(view[:end])
    digest.update(view[end + DIGEST_BYTES :])
    if digest.digest() != content[end : end + DIGEST_BYTES]:
        raise ValueError(_MISMATCH)
    return replace(seal, note=content[note])


def seals_in(folder: Path) -> Iterator[tuple[Path, Seal]]:
    """Each part of a run or archive in this `folder` whose seal can be read."""
    for path in folder.glob("*/part-????????.parquet"):
        with suppress(OSError, ValueError), path.open("rb") as file:
            yield path, read_seal(file, path.stat().st_size)


def _seal_and_places(file: BinaryIO, size: int) -> tuple[Seal, slice, int]:
    """The seal, the place of its note, and the place of the checksum."""

    def before(end: int, length: int) -> bytes:
        if length > end:
            raise ValueError("it is cut short, or is not a Parquet file")
        file.seek(end - length)
        return file.read(length)

    end = footer_start(before(size, 8), size) - DIGEST_BYTES
    note_bytes, fact_bytes, crc, magic = _TRAILER.unpack(before(end, _TRAILER.size))
    if magic != _MAGIC:
        raise ValueError("it has no checksum, so it is damaged or another program has written it")
    text = before(end - _TRAILER.size, fact_bytes)
    if zlib.crc32(text) != crc:
        raise ValueError(_MISMATCH)
    facts, note_end = json.loads(text), end - _TRAILER.size - fact_bytes
    marks = tuple((mark, rows) for mark, rows in facts.pop("marks"))
    return Seal(**facts, marks=marks), slice(note_end - note_bytes, note_end), end
