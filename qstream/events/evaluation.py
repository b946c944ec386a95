"""The value of a `--select` expression for each event.

A missing value or a NaN is unknown, as in SQL: a comparison with it neither holds nor fails, and neither does its
opposite. An event passes only if the whole expression is known to hold.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.events.batch import EventBatch, Status
from qstream.expression import CONDITION, NUMBER, OWN_NAMES, TEXT, Node, parse, refuse

Mask = NDArray[np.bool_]
_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
}
_UNARY: dict[str, Callable[[Any], Any]] = {"abs": abs, "negative": operator.neg, "positive": operator.pos}
_UNARY |= {"cos": np.cos, "log10": np.log10}
_FLAGS = {True: True, False: False, "true": True, "false": False, "True": True, "False": False}


class _Values(NamedTuple):
    values: Any  # an array, or one value for all events
    known: Any


def select_by(expression: str, events: EventBatch, hits: EventBatch) -> EventBatch:
    """Mark the events that fail the `expression` as filtered, and those with a value of the wrong type as rejected.

    Args:
        expression: As the user wrote it.
        events: Checked, and summed by sensor.
        hits: The same events as they were read.
    """
    tree, scope = parse(expression), _Scope(events, hits)
    with np.errstate(all="ignore"):
        passed, known = (np.broadcast_to(part, len(events)) for part in scope.evaluate(tree))
    for (name, kind), misfits in scope.misfits.items():
        reason = f"--select needs {name} to be {kind}, and it is not"
        events = events.mark(events.ok & misfits, Status.REJECTED, reason)
    shown = " ".join(expression.split())
    events = events.mark(events.ok & ~known, Status.FILTERED, f"it lacks a value for --select {shown}")
    return events.mark(events.ok & ~passed, Status.FILTERED, f"it fails --select {shown}")


def check_columns(expression: str, batches: Iterable[EventBatch]) -> None:
    """Raise InputError if the first of these `batches` lacks a column of the `expression`, or has the wrong type."""
    if (hits := next((batch for batch in batches if batch.ok.any()), None)) is None:
        return
    scope, names = _Scope(hits, hits), [] if hits.extra is None else hits.extra.column_names
    for use in parse(expression).names():
        if use.value in OWN_NAMES:
            continue
        if use.value not in names:
            kept = ", ".join(names) or "none"
            refuse(
                expression, use.place, f"the input has no {use.value}. The columns that it gives to keep are: {kept}"
            )
        if use.kind and not scope.column(use.value, use.kind).known.any() and (use.value, use.kind) in scope.misfits:
            found = scope.kept(use.value).type
            refuse(expression, use.place, f"{use.value} is used as {use.kind}, but its type in the input is {found}")


class _Scope:
    def __init__(self, events: EventBatch, hits: EventBatch) -> None:
        self._events, self._hits = events, hits
        self._columns: dict[tuple[str, str], _Values] = {}
        self.misfits: dict[tuple[str, str], Mask] = {}

    def evaluate(self, node: Node, usual: str = NUMBER) -> _Values:
        if node.operator == "constant":
            return _Values(np.bool_(node.value) if node.kind == CONDITION else node.value, np.True_)
        if node.operator == "name":
            return self.column(node.value, node.kind or usual)
        texts = all(part.kind is None and _is_text(self.kept(part.value).type) for part in node.operands)
        parts = [self.evaluate(part, TEXT if texts else NUMBER) for part in node.operands]
        value, known = parts[0]
        if node.operator == "not":
            return _Values(~value, known)
        if node.operator in ("and", "or"):
            deciding = node.operator == "or"
            decided, known = np.False_, np.True_
            for part in parts:
                decided, known = decided | (part.known & (part.values == deciding)), known & part.known
            return _Values(decided == deciding, decided | known)
        if node.operator in _UNARY:
            # Integers stay exact, unless they are of a type that cannot hold their opposite.
            exact = node.operator in ("abs", "negative", "positive") and np.asarray(value).dtype != np.uint64
            value = _UNARY[node.operator](value if exact else np.asarray(value, np.float64))
        elif node.operator == "chain":
            for sign, part in zip(node.value, parts[1:]):
                value = _BINARY[sign](np.asarray(value, np.float64), np.asarray(part.values, np.float64))
                known = known & part.known
        else:
            return _Values(np.asarray(_BINARY[node.operator](value, parts[1].values), bool), known & parts[1].known)
        return _Values(value, known & (value == value))

    def kept(self, name: str) -> pa.ChunkedArray:
        extra = self._events.extra
        if extra is None or name not in extra.column_names:
            return pa.chunked_array([pa.nulls(len(self._events))])
        return extra[name]

    def column(self, name: str, kind: str) -> _Values:
        if (name, kind) not in self._columns:
            own = name in OWN_NAMES
            self._columns[name, kind] = _Values(self._own(name), np.True_) if own else self._converted(name, kind)
        return self._columns[name, kind]

    def _own(self, name: str) -> NDArray[Any]:
        events, hits = self._events, self._hits
        if name == "charge":  # Fractional charges that add up to a threshold must not miss it by rounding.
            return np.bincount(events.owner, events.charge, len(events)).round(9)
        if name != "duration":
            return events.sizes if name == "n_sensors" else hits.sizes
        duration, starts = np.zeros(len(hits)), hits.offsets[:-1][hits.sizes > 0]
        duration[hits.sizes > 0] = np.maximum.reduceat(hits.time, starts) - np.minimum.reduceat(hits.earliest, starts)
        return duration

    def _converted(self, name: str, kind: str) -> _Values:
        """Convert a kept column value by value, since one event's text can turn a whole batch's numbers into text."""
        column = self.kept(name)
        given = column.to_pylist()
        found = [_convert(value, kind) for value in given]
        known = np.array([value is not None and value == value for value in found], bool)
        misfits = np.array([new is None and old is not None and old == old for old, new in zip(given, found)], bool)
        if misfits.any():
            self.misfits[name, kind] = misfits
        filler = {NUMBER: 0, TEXT: "", CONDITION: False}[kind]
        # A 32-bit column is compared at its own precision, so that it can equal 0.1.
        dtype = {NUMBER: np.float32 if column.type == pa.float32() else None, TEXT: object, CONDITION: bool}[kind]
        if kind == NUMBER and column.type == pa.uint64():
            dtype = np.uint64
        return _Values(np.array([filler if value is None else value for value in found], dtype), known)


def _is_text(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind))


def _convert(value: Any, kind: str) -> Any:
    """The `value` as this `kind`, or None if it cannot be one."""
    if kind == TEXT:
        return value if isinstance(value, str) else None
    if kind == CONDITION:
        return _FLAGS.get(value) if isinstance(value, int | float | str) else None
    if isinstance(value, int):
        return int(value)
    try:
        return int(value) if isinstance(value, str) and value.isdecimal() and len(value) < 19 else float(value)
    except (TypeError, ValueError):
        return None
