"""Text tables as people save them: where the header is, what separates the cells, and which rows hold data."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import cast

from qstream.errors import InputError
from qstream.events import limits
from qstream.formats import columns
from qstream.formats.numbers import NumberReader, is_missing
from qstream.formats.text.blocks import split_lines
from qstream.formats.units import check_unit

SPACES = " "
_DELIMITERS = (",", ";", "\t", "|", SPACES)
_HEADER_WITHIN = 200  # lines
_REMARKS = ("#", "//", "```")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


@dataclass(frozen=True)
class Header:
    names: list[str]
    delimiter: str
    line: int  # from 1; for a table without a header, the line above its first row
    is_written: bool = True  # false if the names are only the columns' numbers
    above: str = ""  # The lines above it.

    def rows(self, lines: Sequence[bytes], first_line: int) -> Iterator[tuple[int, list[str]]]:
        """The number and the cells of each line that is neither blank nor a remark."""
        texts = [line.decode(errors="replace").replace("\0", "").lstrip("\ufeff") for line in lines]
        for offset, cells in _split(texts, self.delimiter, len(self.names), first_line):
            if any(cells):
                yield first_line + offset, cells

    def repeats(self, cells: list[str]) -> bool:
        """Whether this row is the header again. Raises InputError if it is the header of other columns."""
        if not self.is_written or (cells[0] != self.names[0] and not cells[0][:1].isalpha()):
            return False
        if cells[: len(self.names)] == self.names:
            return True
        if list(map(columns.plain, cells[: len(self.names)])) == list(map(columns.plain, self.names)):
            return True
        if columns.looks_like_hits(cells, {}):
            raise InputError(f"a table with other columns begins, {columns.listed(cells)}: give it a file of its own")
        return False

    def misfit(self, cells: list[str]) -> str | None:
        """What is wrong with the number of a row's cells. Empty ones at the end do not count."""
        if len(cells) < len(self.names) or any(cells[len(self.names) :]):
            return f"the row has {len(cells)} cells, and the header has {len(self.names)}"
        return None

    def is_units(self, cells: list[str], roles: Mapping[str, int]) -> bool:
        """Whether this row, the first below the header, gives units. Refuses other units than ours."""
        measured = {role: cells[at] for role, at in roles.items() if role in columns.MEASURED and at < len(cells)}
        if all(map(is_missing, measured.values())) or any(
            NumberReader(mark).one(cell) is not None for cell in cells for mark in ".,"
        ):
            return False
        for role, unit in measured.items():
            check_unit(role, self.names[roles[role]], unit)
        return True


def table_lines(blocks: Iterable[bytes]) -> Iterator[tuple[int, list[bytes]]]:
    """Lines in blocks that do not end inside quotes, each with the number of its first."""
    number, held = 1, list[bytes]()
    try:
        for found in split_lines(blocks, limits.MAX_LINE_BYTES):
            lines = cast(list[bytes], found)
            if not all(found) and None in found:
                held += lines[: found.index(None)]
                raise InputError(limits.too_long(f"line {number + len(held)}", limits.MAX_LINE_BYTES))
            lines, held = held + lines, []
            quotes = b"".join(lines).count(b'"')
            while quotes % 2 and len(held) < min(100, len(lines) - 1):
                held.append(lines[-1 - len(held)])
                quotes -= held[-1].count(b'"')
            held = [] if quotes % 2 else held[::-1]
            lines = lines[: len(lines) - len(held)]
            yield number, lines
            number += len(lines)
    except InputError:
        yield number, held
        raise
    yield number, held


def read_table(blocks: Iterable[bytes], mapping: Mapping[str, str]) -> tuple[Header, Iterator[tuple[int, list[bytes]]]]:
    """The header, which is the early line that names the most known columns, and the blocks of lines below it."""
    body, top = table_lines(blocks), list[bytes]()
    try:
        for _, lines in body:
            top += lines
            if len(top) >= _HEADER_WITHIN:
                break
    except InputError as error:
        if not top:
            raise
        body = _failing(error)
    mapped = {columns.plain(name) for name in mapping.values() if not name.isdecimal()} - {""}
    best, most = None, (-1, 0)
    for number, line in enumerate(top[:_HEADER_WITHIN], 1):
        text = line[:20_000].decode(errors="replace").strip("\ufeff ").lstrip("#").lstrip(" ")
        for delimiter in ([mark for mark in _DELIMITERS if mark in text] or ",") if text.strip() else ():
            names = _header_cells(text, delimiter)
            stems = {columns.plain(re.split(r"[(\[/]", name)[0]) for name in names}
            # Of lines that name as many, a later one wins only from a remark: prose may list the columns too.
            known = sum(stem in mapped or columns.is_known(stem) for stem in stems)
            merit = (known, not line.startswith(b"#") and len(names) > 1 and delimiter != SPACES)
            if merit > most:
                best, most = Header(names, delimiter, number), merit
    if best is None:
        raise InputError("the file is empty")
    bare, in_remark = _without_header(top, mapping), top[best.line - 1].lstrip().startswith(b"#")
    if bare and (most[0] < 2 or (in_remark and len(bare.names) > len(best.names) and not mapped and mapping)):
        best = bare
    above = b"\n".join(top[: max(0, best.line - best.is_written)]).decode(errors="replace")
    return replace(best, above=above), chain([(best.line + 1, top[best.line :])], body)


def _without_header(top: list[bytes], mapping: Mapping[str, str]) -> Header | None:
    """Numbers as names, from the table's first row of numbers on."""
    above: list[str] = []
    for number, line in enumerate(top[:_HEADER_WITHIN]):
        text = line[:20_000].decode(errors="replace").strip("\ufeff ")
        if not text.strip() or text.startswith(_REMARKS):
            continue
        for delimiter in (";", "\t", "|", ",", SPACES):
            cells = _header_cells(text, delimiter)
            if sum(any(NumberReader(mark).one(cell) is not None for mark in ".,") for cell in cells) >= 2:
                by_number = any(name.isdecimal() for name in mapping.values())
                if above and not by_number:
                    return None
                if len(cells) > 3 and cells == [str(place) for place in range(len(cells))]:  # the header of pandas
                    return Header(cells, delimiter, number + 1)
                return Header(columns.numbered(mapping, len(cells)), delimiter, number, is_written=False)
        above.append(text)
    return None


def _failing(error: InputError) -> Iterator[tuple[int, list[bytes]]]:
    yield from ()
    raise error


def _header_cells(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [name.strip('"') for name in re.findall(r"\S+(?:\s+[(\[]\S*[)\]])?", text)]
    names = [name.strip() for name in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    while names and not names[-1]:
        names.pop()
    return names


def _split(texts: list[str], delimiter: str, width: int, first_line: int) -> Iterator[tuple[int, list[str]]]:
    kept = ("" if text.lstrip().startswith(_REMARKS) and not _SPREADSHEET_ERROR.match(text) else text for text in texts)
    if delimiter == SPACES:
        yield from enumerate([cell.strip('"') for cell in text.split()] for text in kept)
        return
    reader, start = csv.reader((text + "\n" for text in kept), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > start + 1 and any(
                cell.count(delimiter) >= width - 1 for cell in cells if "\n" in cell
            ):
                raise csv.Error("it swallows the rows below")
            yield start, [cell.strip() for cell in cells]
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"line {first_line + start} has a quote that is not closed or a huge cell ({error})"
        ) from error
