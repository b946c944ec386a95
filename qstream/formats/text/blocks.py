"""The one place where saved text becomes clean lines: packing, byte-order marks, encodings and line ends."""

import codecs
import errno
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from os import PathLike
from pathlib import Path

from qstream.errors import InputError, QstreamError
from qstream.events import limits
from qstream.formats.text import packing

BLOCK_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark begins it
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_BEFORE_COMMENT = re.compile(r"""(?:[^#"']|"(?:[^"\\]|\\.)*"|'[^']*')*""")


def read_text(path: str | PathLike[str], encoding: str | None = None) -> str:
    """A small file as text with plain line ends. Letters of an unknown code page pass only in `#` comments.

    Args:
        path: The file, which may be packed.
        encoding: Its encoding, if it has no byte-order mark and is not UTF-8.

    Returns:
        Its text. Raises InputError, which names the file, if it cannot be read.
    """
    with naming(path):
        text = read_whole(file_blocks(Path(path), encoding), limits.MAX_SMALL_FILE_BYTES).decode(
            errors="surrogateescape"
        )
        for number, line in enumerate(text.split("\n"), 1):
            if (stray := _UNDECODED.search(line)) and not _is_comment(line, stray.start()):
                raise InputError(
                    f"line {number} has the byte 0x{ord(stray[0]) - 0xDC00:02X}, which is not UTF-8, and nothing says "
                    "which code page it is from. Save the file as UTF-8"
                )
        return _UNDECODED.sub("\ufffd", text)


def file_blocks(path: Path, encoding: str | None = None) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from clean_blocks(packing.stored_blocks(file, BLOCK_BYTES), encoding)


def text_head(path: Path, encoding: str | None) -> bytes:
    """The start of a text file, after any blanks."""
    head = b""
    try:
        for block in file_blocks(path, encoding):
            head = (head + block).lstrip()
            if len(head) >= 2**16:
                break
    except InputError:
        if not head:
            raise
    return head


def clean_blocks(raw: Iterable[bytes], encoding: str | None = None) -> Iterator[bytes]:
    """Unpacked UTF-8 with LF line ends, given out as soon as it arrives.

    Bytes of an undeclared code page pass unchanged: names and numbers are ASCII, which all those pages share.

    Args:
        raw: The bytes as they were saved, in blocks of any size.
        encoding: Their encoding, if they have no byte-order mark and are not UTF-8.

    Returns:
        Blocks, which may end anywhere in a line.
    """
    head, blocks = _peek(raw)
    if unpack := packing.unpacker_of(head):
        head, blocks = _peek(unpack(blocks))
    if head.startswith(codecs.BOM_UTF8):
        blocks = chain([next(blocks)[len(codecs.BOM_UTF8) :]], blocks)
    elif encoding := _marked_encoding(head) or encoding:
        blocks = _transcode(blocks, encoding)
    after_return = False
    for block in filter(None, blocks):
        start = int(after_return and block.startswith(b"\n"))
        after_return = block.endswith(b"\r")
        yield block[start:].replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block[start:]


def split_lines(blocks: Iterable[bytes], limit: int) -> Iterator[list[bytes | None]]:
    """The lines that each block completes. A line over the limit is None, given out before its end is reached."""
    with tempfile.SpooledTemporaryFile(limits.SPOOL_BYTES) as begun:
        skipping, blanks = False, 0

        def finish() -> bytes:
            begun.seek(0)
            line = begun.read()
            begun.seek(0)
            begun.truncate()
            return line

        for block in blocks:
            first, *others = block.split(b"\n")
            blanks = blanks + len(others) if block.isspace() else 0
            if blanks > limits.MAX_BLANK_LINES:
                raise InputError(f"more than the limit of {limits.MAX_BLANK_LINES:,} blank lines follow each other")
            lines: list[bytes | None] = []
            if not skipping and begun.tell() + len(first) > limit:
                lines.append(None)
                skipping = True
                begun.seek(0)
                begun.truncate()
            if not skipping:
                begun.write(first)
            if others:
                if not skipping:
                    lines.append(finish())
                skipping = False
                begun.write(others.pop())
                fit = len(block) <= limit or max(map(len, others), default=0) <= limit
                lines += others if fit else [line if len(line) <= limit else None for line in others]
            if lines:
                yield lines
        if begun.tell():
            yield [None if begun.tell() > limit else finish()]


def read_whole(blocks: Iterable[bytes], limit: int) -> bytes:
    with tempfile.SpooledTemporaryFile(limits.SPOOL_BYTES) as whole:
        for block in blocks:
            whole.write(block)
            if whole.tell() > limit:
                raise InputError(limits.too_long("the text", limit))
        whole.seek(0)
        return whole.read()


def check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {encoding!r}: use a name such as utf-8, utf-16 or cp1252") from None


def printable(text: object) -> str:
    """`text` as a string that can be stored as UTF-8, which a file's name need not be."""
    return str(text).encode(errors="backslashreplace").decode()


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = ascii(value) if isinstance(value, str) and not value.isprintable() else repr(value)
    text = text if len(text) <= 60 else text[:57] + "..."
    return text + (" (not UTF-8: see --encoding)" if "\ufffd" in text else "")


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place`, such as a file's name, before whatever goes wrong in reading it, and raise that as an InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(printable(f"{place}: {error}")) from error
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):  # no fault of the file's, so the run stops and can resume
            advice = f"needs scratch space in {tempfile.gettempdir()}, which is full: free some, or set TMPDIR"
            raise QstreamError(printable(f"reading {place} {advice}")) from error
        raise InputError(printable(f"{place}: cannot be read: {error.strerror or error}")) from error


def _is_comment(line: str, position: int) -> bool:
    code = _BEFORE_COMMENT.match(line)
    return code is not None and code.end() < position and line[code.end()] == "#"


def _peek(blocks: Iterable[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """A first block long enough to hold any mark, and all the blocks, that one included."""
    head, rest = b"", iter(blocks)
    for block in rest:
        head += block
        if len(head) >= 4:
            break
    return head, chain([head], rest)


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero beside each ASCII letter.
    return {(1, 0, 1, 0): "utf-16-le", (0, 1, 0, 1): "utf-16-be"}.get(tuple(min(byte, 1) for byte in head[:4]))  # type: ignore[arg-type]


def _transcode(blocks: Iterable[bytes], encoding: str) -> Iterator[bytes]:
    check_encoding(encoding)
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for block in blocks:
            text = decoder.decode(block)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise InputError(
            f"the text from line {line} on is not valid {encoding} ({getattr(error, 'reason', error)}). "
            "Check that the file is whole, or name its encoding with --encoding"
        ) from error
