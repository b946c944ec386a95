"""Hit tables in text. Arrow parses the blocks that are plain; the others go cell by cell."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import groupby, islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from qstream.errors import InputError
from qstream.formats import columns
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.kept import ROLE
from qstream.formats.numbers import NumberReader, typed
from qstream.formats.options import ReadOptions
from qstream.formats.tables.hit_rows import Cells, TableLayout
from qstream.formats.tables.hit_table import HitTable
from qstream.formats.tally import Concern
from qstream.formats.text.blocks import file_blocks
from qstream.formats.text.delimited import SPACES, Header, read_table
from qstream.formats.text.spreadsheets import unguarded
from qstream.formats.units import stated_in_text

_NUMBER_ROLES = (*columns.MEASURED, "first_time", *columns.SENSOR_NUMBERS)


def _open(path: Path, source: Source) -> EventFile:
    given = source.options
    header, body = read_table(file_blocks(path, given.encoding), given.columns)
    if not header.is_written and not given.columns:
        raise InputError(
            f"the table has no header. Name its {len(header.names)} columns by their numbers from 1, as in "
            "--column event_id=1 --column x=2 --column y=3 --column z=4 --column time=5 --column charge=6"
        )
    numbers = columns.numbered(given.columns, len(header.names))
    names = [
        name or (number if number in given.columns.values() else "") for number, name in zip(numbers, header.names)
    ]
    by_number = dict(zip(numbers, names))
    mapping = {
        role: name if not name or name in names else by_number.get(name, name) for role, name in given.columns.items()
    }
    source = replace(source, options=replace(given, columns=mapping), stated=stated_in_text(header.above))
    source.options.heeded.update(("encoding", "decimal"))
    layout = TableLayout(names, source, _numeric_columns(header, *next(body)))

    def blocks(wanted: Mapping[str, int], first: int) -> Iterator[Cells]:
        parser = _Parser(header, layout.roles, wanted, given.decimal)
        for number, lines in read_table(_minding_the_end(file_blocks(path, given.encoding), source), given.columns)[1]:
            if number + len(lines) > first or not parser.is_settled:
                yield from map(parser.with_types, parser.parse(lines, number))

    return HitTable(source, layout, blocks, unit="line").file()


def _is_whole(path: Path, options: ReadOptions) -> bool:
    last = b""
    for block in file_blocks(path, options.encoding):
        last = block[-1:] or last
    return last == b"\n"


def _minding_the_end(blocks: Iterable[bytes], source: Source) -> Iterator[bytes]:
    last_line = b""
    for block in blocks:
        _, line_end, rest = block.rpartition(b"\n")
        last_line = (rest if line_end else last_line + rest)[:100]
        yield block
    if last_line.strip():
        source.tally.set(Concern.MAYBE_CUT, 1, "line, the last, has no line end")


def _numeric_columns(header: Header, number: int, lines: list[bytes]) -> list[str]:
    try:
        rows = [cells for _, cells in islice(header.rows(lines[:50], number), 5)]
    except InputError:
        return []
    marks = NumberReader("."), NumberReader(",")
    return [
        name for cells in rows for name, cell in zip(header.names, cells) if any(m.one(cell) is not None for m in marks)
    ]


class _Parser:
    def __init__(
        self, header: Header, roles: Mapping[str, int], wanted: Mapping[str, int], decimal: str | None
    ) -> None:
        self._wanted = {"time": roles["time"], **wanted}  # a header or a row of units fails to parse as a time
        self._keys_are_text = False
        self._header, self._roles, self._numbers = header, roles, NumberReader(decimal)
        self._section = 0
        self._begun = False

    @property
    def is_settled(self) -> bool:
        """Whether the lines so far have taught it all that later ones need."""
        return self._begun and (self._numbers.mark is not None or self._header.delimiter == ",")

    def parse(self, lines: list[bytes], number: int) -> Iterator[Cells]:
        if not any(lines):
            return
        if not (plain := self._by_arrow(lines, number)):
            self._keys_are_text = not self._keys_are_text
            plain = self._by_arrow(lines, number)
        if plain:
            yield plain
        else:
            yield from self._by_cell(lines, number)

    def with_types(self, cells: Cells) -> Cells:
        """With numbers in the kept columns that hold them. A row with too many or too few cells gives none."""
        found = dict(cells.columns)
        for role in (role for role in found if role.startswith(ROLE)):
            texts = found[role].cast(pa.string())
            if cells.faults:
                texts = texts.take(
                    pa.array(np.arange(len(texts)), mask=np.isin(np.arange(len(texts)), list(cells.faults)))
                )
            found[role] = unguarded(typed(texts, cells.numbers))
        if "source_id" in found:
            found["source_id"] = unguarded(found["source_id"])
        return replace(cells, columns=found)

    def _by_arrow(self, lines: list[bytes], number: int) -> Cells | None:
        delimiter, text = self._header.delimiter, b"\n".join(lines)
        mark = "." if delimiter == "," and self._numbers.mark is None else self._numbers.mark
        if mark is None and b"." not in text and b"," not in text:
            mark = "."
        is_odd = b'"' in text or b"#" in text or (b"/" in text and b"//" in text)  # One byte is found much faster.
        if delimiter == SPACES or mark in (None, delimiter) or is_odd:
            return None
        key = pa.string() if self._keys_are_text else pa.int64()
        types = {
            str(place): pa.float64()
            if role in _NUMBER_ROLES
            else key
            if role.rstrip("+") in columns.KEY
            else pa.string()
            for role, place in self._wanted.items()
        }
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(text),
                pyarrow.csv.ReadOptions(
                    column_names=[str(place) for place in range(len(self._header.names))], use_threads=False
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=[], decimal_point=mark
                ),
            )
        except pa.ArrowInvalid:
            return None
        if len(table) != len(lines):
            return None
        self._begun = True
        if b"." in text and delimiter == ",":
            self._numbers.mark = mark
        found = {role: table[str(place)].combine_chunks() for role, place in self._wanted.items()}
        return Cells(found, range(number, number + len(lines)), NumberReader(mark), section=self._section)

    def _by_cell(self, lines: list[bytes], number: int) -> Iterator[Cells]:
        for is_header, group in groupby(self._header.rows(lines, number), lambda row: self._header.repeats(row[1])):
            rows = list(group)
            if is_header:
                self._section += 1
                self._begun = False
                continue
            if not self._begun and self._header.is_units(rows[0][1], self._roles):
                del rows[0]
            self._begun = True
            if rows:
                yield self._cells(rows)

    def _cells(self, rows: list[tuple[int, list[str]]]) -> Cells:
        faults = {index: fault for index, (_, cells) in enumerate(rows) if (fault := self._header.misfit(cells))}
        if self._numbers.mark is None:
            measured = [place for role, place in self._roles.items() if role in columns.MEASURED]
            sound = (row for index, row in enumerate(rows) if index not in faults)
            numbers = ((line, cells[place]) for line, cells in sound for place in measured)
            self._numbers.learn(numbers, point_is_usual=self._header.delimiter != ";")
        found = {
            role: pa.array([cells[place] if place < len(cells) else None for _, cells in rows], pa.string())
            for role, place in self._wanted.items()
        }
        return Cells(found, np.array([line for line, _ in rows]), self._numbers, faults, self._section)


FORMAT = Format(lambda head: True, _open, _is_whole)
