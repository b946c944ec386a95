"""An event's key: its own number for `event_id`, and the whole key as text where that number is not all of it."""

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import EventBatch
from qstream.formats import columns
from qstream.formats.numbers import distinct, is_missing, whole_number
from qstream.formats.text.blocks import printable, shown

NO_NUMBER = np.iinfo(np.int64).min  # of an event that is to be numbered by its position
NO_EVENT = -1  # the id under which rows that belong to no event are rejected
_ROUNDED = re.compile(r"[+-]?\d([.,]\d+)?e[+-]\d+", re.IGNORECASE)  # by a spreadsheet, if it is no whole number
_FLOAT = re.compile(r"[+-]?\d{16,}[.,]0")
_PACKED = re.compile(rb"..\0{2}|\0{2}..|.{4}\0{4}|\0{4}.{4}", re.DOTALL)


@dataclass(frozen=True)
class Keys:
    """Of some events, or of stretches of a table's rows."""

    number: NDArray[np.int64]
    text: NDArray[np.object_]  # None where the number is the whole key
    own: NDArray[np.int64]  # stands for the event's own id alone, be that a number or text

    def codes(self) -> NDArray[np.int64]:
        return key_codes(self.number, self.text)


def key_codes(number: NDArray[np.int64], text: NDArray[np.object_]) -> NDArray[np.int64]:
    """An integer for each key: its number, or a hash of its text that holds within this process."""
    spelt = np.not_equal(text, None)  # type: ignore[call-overload]
    codes = number.copy()
    codes[spelt] = np.fromiter(map(hash, text[spelt]), np.int64)
    return codes


def hit_hashes(batch: EventBatch) -> NDArray[np.uint64]:
    """A number for each hit of a `batch`, which equal hits of one event share."""
    codes = np.repeat(key_codes(batch.event_id, batch.source_id), batch.sizes)
    return _mixed(codes, batch.time, batch.x, batch.y, batch.z)


def fingerprints(batch: EventBatch) -> NDArray[np.uint64]:
    """For each event, a number from its id, label, size and outer hits. It is 0 if the hits are too few to tell."""
    sizes, prints = batch.sizes, np.zeros(len(batch), np.uint64)
    large = np.flatnonzero(sizes >= 3)
    facts: list[np.ndarray] = [4 * sizes[large] + batch.label[large]]
    first = batch.offsets[large]
    if any(keys := batch.source_id[large].tolist()):  # Python's own hash differs from one process to the next.
        facts[0] ^= np.array([zlib.crc32(ascii(key).encode()) if key else 0 for key in keys], np.int64) << 24
    facts += [values[first] for values in (batch.time, batch.x, batch.y, batch.z, batch.charge)]
    prints[large] = _mixed(batch.event_id[large], *facts, batch.time[first + sizes[large] - 1])
    return prints


def _mixed(first: NDArray[np.int64], *others: np.ndarray) -> NDArray[np.uint64]:
    hashes = first.view(np.uint64)
    for values in others:
        hashes = (hashes ^ (hashes >> np.uint64(29)) ^ values.view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    return hashes


def with_positions(number: NDArray[np.int64], position: int) -> NDArray[np.int64]:
    return np.where(number == NO_NUMBER, np.arange(position, position + len(number)), number)


def spelt(cell: Any) -> int | str | None:
    """A part of a key as a 64-bit integer or else as text. None if it is missing."""
    if isinstance(cell, float | np.floating):
        if np.isnan(cell):
            return None
        _check_precision(abs(float(cell)), np.asarray(cell).dtype)
    if (number := whole_number(cell)) is not None:
        if abs(number) >= 2**53 and isinstance(cell, str) and _FLOAT.fullmatch(cell):
            _check_precision(abs(number), np.dtype(float))
        return number
    if isinstance(cell, bytes):
        return spelt(cell.decode()) if cell.isascii() and cell.decode().isprintable() else cell.hex()
    if isinstance(cell, Mapping | list | tuple):
        parts = [spelt(part) for part in (cell.values() if isinstance(cell, Mapping) else cell)]
        return parts[0] if len(parts) == 1 else "/".join("" if part is None else str(part) for part in parts) or None
    return None if is_missing(cell) else printable(str(cell).strip())


def single_key(cells: Mapping[str, Any]) -> tuple[int | None, str | None]:
    """The number and the text of one event's key, from its values by role."""
    parts = {role: spelt(cell) for role, cell in cells.items()}
    own, given = parts.get("event_id"), parts.pop("source_id", None)
    number = own if isinstance(own, int) else None
    if given is not None:
        return number, str(given)
    if all(part is None for role, part in parts.items() if role != "event_id"):
        return number, own if isinstance(own, str) else None
    return number, "/".join("" if parts[role] is None else str(parts[role]) for role in _in_order(parts))


def event_keys(cells: Mapping[str, pa.Array], count: int) -> Keys:
    """The keys of `count` events, from their columns by role. A row is an event here, so any id will do."""
    return _keys({role: _Part.of(column) for role, column in cells.items()}, count)


class TableKeys:
    """Cuts the blocks of a table of hits, taken in order, wherever the key changes."""

    def __init__(self) -> None:
        self._numbers_are_usual: bool | None = None
        self._last: dict[str, _Part] = {}  # of the block before
        self.has_mended = False  # Whether some row has taken its key from another.

    def stretches(self, cells: Mapping[str, pa.Array], count: int) -> tuple[NDArray[np.intp], Keys, dict[int, str]]:
        """The first row of each stretch, its key, and by stretch what is wrong with its id."""
        cells = {role: column for role, column in cells.items() if columns.is_key(role)}
        changes = np.zeros(count, bool)
        changes[0] = True
        for role, column in cells.items():
            if role != "source_id" or not _is_number(column.type):
                values = column.to_numpy() if _is_integer(column) else distinct(column)[1]
                changes[1:] |= values[1:] != values[:-1]
        starts = np.flatnonzero(changes)
        parts = {
            role: _Part(column.to_numpy()[starts])
            if column.type == pa.int64() and not column.null_count
            else _Part.of(column.take(starts))
            for role, column in cells.items()
        }
        if "source_id" in parts:  # in other people's tables, a plain number of that name is where a hit came from
            given = parts["source_id"]
            parts["source_id"] = _Part(given.number, pc.if_else(given.number == NO_NUMBER, given.texts(), None))
        faults = self._mend_ids(parts, np.diff(starts, append=count)) if "event_id" in parts else {}
        self.has_mended |= bool(faults)
        if "event_id" in parts:
            self._fill_gaps(parts)
        self._last = {role: part.take(np.array([len(starts) - 1])) for role, part in parts.items()}
        return starts, _keys(parts, len(starts)), faults

    def _mend_ids(self, parts: dict[str, "_Part"], sizes: NDArray[np.intp]) -> dict[int, str]:
        """A row without a usable id spoils the event above it if it may be one of its hits, and else is no event's."""
        own = parts["event_id"]
        unnumbered = own.number == NO_NUMBER
        if self._numbers_are_usual is None:
            named = unnumbered & own.texts().is_valid().to_numpy(zero_copy_only=False)
            self._numbers_are_usual = bool(2 * named.sum() <= len(sizes))
        if not unnumbered.any():
            return {}
        numbers, texts, faults = own.number.tolist(), own.texts().to_pylist(), {}
        last = self._last.get("event_id")
        above = (int(last.number[0]), last.texts()[0].as_py()) if last else None
        for at in np.flatnonzero(unnumbered).tolist():
            text, above = texts[at], (numbers[at - 1], texts[at - 1]) if at else above
            stray = self._numbers_are_usual and sizes[at] == 1 and (above is None or above[1] != text)
            if text is None or _ROUNDED.fullmatch(text) or (stray and not text.lstrip("-").isdigit()):
                faults[at] = f"the event id is {'missing' if text is None else shown(text)}, expected all its digits"
                enclosed = above is not None and texts[at + 1 : at + 2] == [above[1]]
                numbers[at], texts[at] = above if above and (enclosed or text is None) else (NO_EVENT, str(NO_EVENT))
        parts["event_id"] = _Part(np.array(numbers, np.int64), pa.array(texts, pa.string()))
        return faults

    def _fill_gaps(self, parts: dict[str, "_Part"]) -> None:
        """A run or the like that only some rows of an event give holds for its other rows too."""
        for role, part in parts.items():
            if role != "event_id" and part.text is not None and part.text.null_count:
                self.has_mended |= part.text.null_count < len(part.text) or role != "source_id"
                whole, own = (parts[name].after(self._last.get(name)) for name in (role, "event_id"))
                codes, order = own.codes(), np.arange(len(whole.number))
                known = whole.texts().is_valid().to_numpy(zero_copy_only=False)
                same = codes[1:] == codes[:-1]
                down = np.maximum.accumulate(np.where(known | np.append(True, ~same), order, 0))
                up = np.minimum.accumulate(np.where(known | np.append(~same, True), order, len(order))[::-1])[::-1]
                parts[role] = whole.take(np.where(known[down], down, up)[-len(part.number) :])


@dataclass(frozen=True)
class _Part:
    """One column of keys."""

    number: NDArray[np.int64]  # NO_NUMBER where it is text or missing
    text: pa.Array | None = None  # null where it is missing; None if all are numbers

    @classmethod
    def of(cls, column: pa.Array) -> "_Part":
        if pa.types.is_floating(column.type):
            values = column.to_numpy(zero_copy_only=False)
            _check_precision(np.abs(values[np.isfinite(values)]).max(initial=0), values.dtype)
            if not np.isinf(values).any() and (values == np.rint(values)).all():
                return cls(values.astype(np.int64))
        if _is_integer(column) and (column.type != pa.uint64() or (pc.max(column).as_py() or 0) < 2**63):
            return cls(column.to_numpy().astype(np.int64))
        if pa.types.is_temporal(column.type):  # Python's own times would drop the nanoseconds
            column = column.cast(pa.string())
        cells, indices = distinct(column)
        _refuse_packed(cells)
        parts = list(map(spelt, cells))
        number = np.array([part if isinstance(part, int) else NO_NUMBER for part in parts], np.int64)
        text = pa.array([None if part is None else str(part) for part in parts], pa.string())
        return cls(number[indices], text.take(indices))

    def texts(self) -> pa.Array:
        return pa.array(self.number).cast(pa.string()) if self.text is None else self.text

    def names(self) -> NDArray[np.object_]:
        """Its text where it has no number, else None."""
        if self.text is None:
            return np.full(len(self.number), None, object)
        return pc.if_else(self.number == NO_NUMBER, self.text, None).to_numpy(zero_copy_only=False)

    def codes(self) -> NDArray[np.int64]:
        return self.number if self.text is None else key_codes(self.number, self.names())

    def take(self, indices: np.ndarray) -> "_Part":
        return _Part(self.number[indices], None if self.text is None else self.text.take(indices))

    def after(self, other: "_Part | None") -> "_Part":
        if other is None:
            return self
        return _Part(np.append(other.number, self.number), pa.concat_arrays([other.texts(), self.texts()]))


def _keys(parts: dict[str, _Part], count: int) -> Keys:
    own = parts.get("event_id") or _Part(np.full(count, NO_NUMBER), pa.nulls(count, pa.string()))
    text, roles = own.names(), _in_order(parts)
    if set(roles) - {"event_id"}:
        pieces, compound = [], np.zeros(count, bool)
        for role in roles:
            piece = parts[role].texts()
            if role.endswith("+") and (first := parts.get(role.rstrip("+"))):  # a mere copy adds nothing
                piece = pc.if_else(pc.equal(piece, first.texts()), None, piece)
            if role != "event_id":
                compound |= piece.is_valid().to_numpy(zero_copy_only=False)
            pieces.append(piece if role.endswith("+") else piece.fill_null(""))
        joined = pc.binary_join_element_wise(*pieces, "/", null_handling="skip" if len(pieces) > 1 else "replace")
        text = np.where(compound, joined.to_numpy(zero_copy_only=False), text)
    if "source_id" in parts:
        given = parts["source_id"].texts().to_numpy(zero_copy_only=False)
        text = np.where(np.equal(given, None), text, given)  # type: ignore[call-overload]
    return Keys(own.number, text, own.codes())


def _in_order(roles: Mapping[str, Any]) -> list[str]:
    return sorted(set(roles) - {"source_id"}, key=lambda role: (columns.KEY.index(role.rstrip("+")), role))


def _is_integer(column: pa.Array) -> bool:
    return pa.types.is_integer(column.type) and not column.null_count


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind)


def _refuse_packed(cells: Sequence[Any]) -> None:
    """A hash is a fair key, but 4 or 8 bytes of which one half is zero are an integer in an unknown byte order."""
    given = [cell for cell in cells if cell is not None]
    if given and all(isinstance(cell, bytes) and _PACKED.fullmatch(cell) for cell in given):
        raise InputError(
            f"event ids such as {given[0].hex()} are stored as the bytes of an integer. Write them again as plain "
            "integers, or name another column with --column event_id=NAME"
        )


def _check_precision(largest: float, dtype: np.dtype) -> None:
    if 2.0 ** (np.finfo(dtype).nmant + 1) <= float(largest) < np.inf:
        raise InputError(
            f"event ids as large as {largest:.17g} are stored as {dtype}, which cannot tell neighbouring ids apart. "
            "Write them again from their source as integers or text, or name another column with --column event_id=NAME"
        )
