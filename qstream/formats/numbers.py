"""Cells to numbers, with either decimal mark, and no guess where a mark could mean two things."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.formats.text.blocks import shown

_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_INTEGER = re.compile(r"([+-]?\d{1,19})(?:[.,]0{1,2}|[.,]0{4,})?")  # not 1.000, which may be a thousand
_SCIENTIFIC = re.compile(r"[+-]?\d[.,](\d{1,30})e\+(\d{1,2})")
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)")
# Whole digits in threes, by the mark that is not the decimal one, a space or an apostrophe.
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d*)?") for mark, other in (".,", ",.")
}
_LONGEST = 400


class NumberReader:
    """Reads the numbers of one file, whose decimal mark is given or learnt from the first cells that show it."""

    def __init__(self, mark: str | None = ".") -> None:
        self.mark = mark
        self._grouping = True

    def learn(self, cells: Iterable[tuple[int, str]], point_is_usual: bool) -> None:
        """Settle the mark from (line, text) pairs. `1,234` settles nothing, nor does `1.234` where commas are usual."""
        votes, doubtful = {".": 0, ",": 0}, dict[str, tuple[int, str]]()
        for line, cell in cells:
            if "." in cell or "," in cell:
                fits = [mark for mark in votes if _parse(cell, mark, grouping=True) is not None]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif fits:
                    doubtful.setdefault("," if "," in cell else ".", (line, cell))
        if any(votes.values()):
            self.mark = max(votes, key=votes.__getitem__)
            self._grouping = not all(votes.values())  # where marks are mixed, 1.234 is not safely a thousand
        elif list(doubtful) == ["."] and point_is_usual:
            self.mark = "."
        elif doubtful:
            line, cell = min(doubtful.values())
            raise InputError(
                f"line {line}: the mark in {shown(cell)} may be for decimals or for thousands, and no other number "
                "settles it. Add --decimal comma or --decimal point"
            )

    def one(self, cell: str) -> float | None:
        return _parse(cell, self.mark or ".", self._grouping)

    def column(self, cells: pa.Array) -> tuple[NDArray[np.float64], NDArray[np.bool_], dict[int, str]]:
        """The values, which of them are missing, and the text of those that are no numbers. Both kinds read as NaN."""
        if is_numeric(cells.type) and not cells.null_count:
            return floats(cells), np.zeros(len(cells), bool), {}
        if is_numeric(cells.type) or self.mark != ",":
            try:
                return floats(cells), cells.is_null().to_numpy(zero_copy_only=False), {}
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                pass
        values, missing, unreadable = np.full(len(cells), np.nan), np.zeros(len(cells), bool), {}
        for index, cell in enumerate(cells.to_pylist()):
            if is_missing(cell):
                missing[index] = True
            elif not isinstance(cell, str) or (value := self.one(cell)) is None:
                unreadable[index] = cell
            else:
                values[index] = value
        return values, missing, unreadable


def is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().lower() in _MISSING)


def is_numeric(kind: pa.DataType) -> bool:
    return any(
        test(kind) for test in (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
    )


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def floats(values: pa.Array) -> NDArray[np.float64]:
    """With NaN for null."""
    return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def distinct(column: pa.Array) -> tuple[list[Any], NDArray[np.integer]]:
    """The values that a column holds, None among them, and each row's place in that list."""
    if not isinstance(column, pa.DictionaryArray):
        if pa.types.is_null(column.type) or pa.types.is_float16(column.type):
            column = column.cast(pa.float64())
        column = column.dictionary_encode()
    values, indices = column.dictionary.to_pylist(), column.indices
    return [*values, None], (
        indices.cast(pa.int64()).fill_null(len(values)) if indices.null_count else indices
    ).to_numpy()


def number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


def whole_number(value: Any) -> int | None:
    """The 64-bit integer that a value spells exactly. `1.23457E+11` does not: a spreadsheet has cut its digits."""
    if isinstance(value, str):
        text = _tidy(value)
        if match := _INTEGER.fullmatch(text):
            value = int(match[1])
        elif (match := _SCIENTIFIC.fullmatch(text)) and len(match[1]) >= int(match[2]):  # as numpy.savetxt writes
            value = float(text.replace(",", "."))
    if isinstance(value, float | np.floating):
        value = int(value) if float(value).is_integer() and abs(float(value)) <= 2**53 else None
    elif isinstance(value, Decimal):
        value = int(value) if value.is_finite() and value.adjusted() < 19 and value == int(value) else None
    if isinstance(value, int | np.integer) and not isinstance(value, bool) and int(value).bit_length() < 64:
        return int(value)
    return None


def column_of(values: Sequence[Any]) -> pa.Array:
    """Python values as a column: of their own type if they share one, else as text."""
    try:
        column = pa.array(values)
        if is_numeric(column.type) or pa.types.is_string(column.type):
            return column
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass
    return pa.array([None if value is None else ascii(value).strip("'") for value in values], pa.string())


def typed(cells: pa.Array, numbers: NumberReader) -> pa.Array:
    """Cells of text as integers, floats or flags if all of them are, with nulls for blanks. `007` stays text."""
    texts, indices = distinct(cells)
    given = {text: text.strip() for text in texts if not is_missing(text)}
    values: list[Any] = list(given.values())
    if all(re.fullmatch(r"[+-]?(0|[1-9]\d*)", text) for text in given.values()):
        whole = list(map(whole_number, given))
        values = values if None in whole else whole
    elif all(text.lower() in ("true", "false") for text in given.values()):
        values = [text.lower() == "true" for text in given.values()]
    elif not any(re.match(r"0\d", text) for text in given.values()) and None not in (
        read := list(map(numbers.one, given))
    ):
        values = read
    return pa.array(list(map(dict(zip(given, values)).get, texts))).take(indices)


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    return cell.strip().lower()


def _parse(cell: str, mark: str, grouping: bool) -> float | None:
    if len(cell) > _LONGEST:
        return None
    cell, other = _tidy(cell), "," if mark == "." else "."
    if grouping and _GROUPED[mark].fullmatch(cell):
        cell = re.sub(f"[{other} ']", "", cell)
    if other in cell:
        return None
    cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def check_kinds(kinds: Mapping[str, pa.DataType]) -> None:
    """Refuse columns, given by name, that can hold no plain numbers."""
    for name, kind in kinds.items():
        if not (is_numeric(kind) or is_text(kind)):
            raise InputError(
                f"column {shown(name)} holds {kind}, expected numbers: convert it to m, ns or photoelectrons"
            )
