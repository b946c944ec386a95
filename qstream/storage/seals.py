"""The seal inside each part of a table: whose rows these are, and the file's checksum.

The seal lies just before the Parquet footer, where other readers pass over it. Since it is inside the file, a part and
its checksum always change in the same step. The layout is:

    row groups | note | facts as JSON | the note's and the facts' lengths | QSTREAM3 | SHA-256 | Parquet footer

The SHA-256 covers every other byte of the file.
"""

import hashlib
import io
import json
import struct
import zlib
from dataclasses import asdict, dataclass, field
from typing import Any, BinaryIO

from qstream.storage.footer import footer_start

DIGEST_BYTES = 32
_MAGIC = b"QSTREAM3"
_LENGTHS = struct.Struct("<II8s")


@dataclass(frozen=True)
class Seal:
    """Each commit gives a table a new random mark, so the marks chain a table's parts to each other."""

    run: str  # the id of the run or archive
    table: str
    part: int
    first_row: int
    rows: int
    mark_before: str  # the table's mark when this part began
    mark: str
    note: bytes = field(default=b"", repr=False, compare=False)  # enough to rebuild the journal and settings.json

    def to_bytes(self) -> bytes:
        """Everything up to the checksum."""
        facts = json.dumps({name: value for name, value in asdict(self).items() if name != "note"}).encode()
        return self.note + facts + _LENGTHS.pack(len(self.note), len(facts), _MAGIC)

    def noted(self) -> dict[str, Any] | None:
        """The value that `note_of` was given."""
        return json.loads(zlib.decompress(self.note)) if self.note else None


def note_of(value: dict[str, Any]) -> bytes:
    """The plain JSON `value` as a seal's note."""
    return zlib.compress(json.dumps(value).encode())


def read_seal(file: BinaryIO) -> Seal:
    """The seal of an open part. Only the file's end is read, so the checksum is not checked. Raises `ValueError`."""

    def before(end: int, length: int) -> bytes:
        if length > end:
            raise ValueError("it is cut short, or is not a Parquet file")
        file.seek(end - length)
        return file.read(length)

    size = file.seek(0, io.SEEK_END)
    end = footer_start(before(size, 8), size) - DIGEST_BYTES
    note_bytes, fact_bytes, magic = _LENGTHS.unpack(before(end, _LENGTHS.size))
    if magic != _MAGIC:
        raise ValueError("it has no checksum, so it is damaged or another program has written it")
    text = before(end - _LENGTHS.size, note_bytes + fact_bytes)
    try:
        return Seal(**json.loads(text[note_bytes:]), note=text[:note_bytes])
    except (ValueError, TypeError):
        raise ValueError("its content does not match its checksum") from None


def checked_seal(content: bytes) -> Seal:
    """The seal of the part with this `content`. Raises `ValueError` unless the checksum holds."""
    seal, end = read_seal(io.BytesIO(content)), footer_start(content[-8:], len(content))
    view = memoryview(content)
    digest = hashlib.sha256(view[: end - DIGEST_BYTES])
    digest.update(view[end:])
    if digest.digest() != content[end - DIGEST_BYTES : end]:
        raise ValueError("its content does not match its checksum")
    return seal
