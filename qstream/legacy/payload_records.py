"""The records of format 1: tables of integers as bits, with one record per event.

A record is its kind (3 bits), its row count, then each column: a base value and, with several rows, a scheme (2 bits),
an order (6 bits) and the rows. Numbers are Exp-Golomb codes, which have no largest value, so nothing is ever clipped.
"""

import numpy as np

from qstream.jit import kernel
from qstream.payload.records import Bits, Integers

LIMIT = 2**58  # on the size of a value: keeps differences and their codes inside int64
FIXED, ABOVE_LEAST, STEPS = 0, 1, 2
_KIND_BITS, _SCHEME_BITS, _ORDER_BITS, _COUNT_ORDER = 3, 2, 6, 3


@kernel
def _bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@kernel
def _fold(value: int) -> int:
    """0, -1, 1, -2, ... to 0, 1, 2, 3, ..."""
    return (value << 1) ^ (value >> 63)


@kernel
def _unfold(code: int) -> int:
    return (code >> 1) ^ -(code & 1)


@kernel
def _put(bits: Bits, at: int, value: int, width: int) -> int:
    for k in range(width):
        bits[at + k] = (value >> (width - 1 - k)) & 1
    return at + width


@kernel
def _put_golomb(bits: Bits, at: int, value: int, order: int) -> int:
    """value + 2^order in binary, after one zero for each digit that it has beyond order + 1."""
    shifted = value + (1 << order)
    width = _bit_length(shifted)
    return _put(bits, _put(bits, at, 0, width - 1 - order), shifted, width)


@kernel
def _get(bits: Bits, at: int, width: int) -> tuple[int, int]:
    value = 0
    for k in range(at, min(at + width, len(bits))):
        value = value << 1 | bits[k]
    return value, at + width


@kernel
def _get_golomb(bits: Bits, at: int, order: int) -> tuple[int, int]:
    first = at
    while at < len(bits) and bits[at] == 0:
        at += 1
    shifted, at = _get(bits, at, at - first + order + 1)
    return shifted - (1 << order), at


@kernel
def _put_column(bits: Bits, at: int, column: Integers, base_order: int) -> int:
    least = most = column[0]
    for value in column:
        least, most = min(least, value), max(most, value)
    width = _bit_length(most - least)
    scheme, order, cheapest = FIXED, width, width * len(column)
    for trial in range(width):
        above = steps = 0
        for row in range(len(column)):
            above += 2 * _bit_length(column[row] - least + (1 << trial)) - 1 - trial
            if row:
                steps += 2 * _bit_length(_fold(column[row] - column[row - 1]) + (1 << trial)) - 1 - trial
        if min(above, steps) < cheapest:
            scheme, order, cheapest = ABOVE_LEAST if above <= steps else STEPS, trial, min(above, steps)

    at = _put_golomb(bits, at, _fold(column[0] if scheme == STEPS else least), base_order)
    if len(column) == 1:
        return at
    at = _put(bits, at, scheme << _ORDER_BITS | order, _SCHEME_BITS + _ORDER_BITS)
    for row in range(len(column)):
        if scheme == FIXED:
            at = _put(bits, at, column[row] - least, order)
        elif scheme == ABOVE_LEAST:
            at = _put_golomb(bits, at, column[row] - least, order)
        elif row:
            at = _put_golomb(bits, at, _fold(column[row] - column[row - 1]), order)
    return at


@kernel
def _get_column(bits: Bits, at: int, column: Integers, base_order: int) -> int:
    base, at = _get_golomb(bits, at, base_order)
    column[0] = base = _unfold(base)
    if len(column) == 1:
        return at
    header, at = _get(bits, at, _SCHEME_BITS + _ORDER_BITS)
    scheme, order = header >> _ORDER_BITS, header & ((1 << _ORDER_BITS) - 1)
    for row in range(1 if scheme == STEPS else 0, len(column)):
        value, at = _get(bits, at, order) if scheme == FIXED else _get_golomb(bits, at, order)
        column[row] = column[row - 1] + _unfold(value) if scheme == STEPS else base + value
    return at


@kernel
def _write(table: Integers, offsets: Integers, kinds: Integers, orders: Integers, bits: Bits, ends: Integers) -> None:
    at = np.int64(0)
    for event in range(len(kinds)):
        start, stop, kind = offsets[event], offsets[event + 1], kinds[event]
        if stop > start:
            at = _put_golomb(bits, _put(bits, at, kind, _KIND_BITS), stop - start - 1, _COUNT_ORDER)
            for column in range(len(table)):
                if orders[kind, column] >= 0:
                    at = _put_column(bits, at, table[column, start:stop], orders[kind, column])
        ends[event] = at


@kernel
def _read_headers(bits: Bits, starts: Integers, kinds: Integers, rows: Integers, bodies: Integers) -> None:
    for event in range(len(starts)):
        kinds[event], at = _get(bits, starts[event], _KIND_BITS)
        count, bodies[event] = _get_golomb(bits, at, _COUNT_ORDER)
        rows[event] = count + 1


@kernel
def _read_bodies(bits: Bits, at: Integers, offsets: Integers, kinds: Integers, orders: Integers, out: Integers) -> None:
    for event in range(len(at)):
        for column in range(len(out)):
            order = orders[kinds[event], column]
            if order >= 0:
                at[event] = _get_column(bits, at[event], out[column, offsets[event] : offsets[event + 1]], order)


def write_records(table: Integers, offsets: Integers, kinds: Integers, orders: Integers) -> tuple[Bits, Integers]:
    """The bits of all records, and each one's length.

    `orders[kind, column]` is the code order of that column's base value, or -1 where the kind lacks the column.
    """
    # A row costs at most the fixed width, 60 bits, and a column's header at most 130.
    bits = np.empty(len(table) * (60 * table.shape[1] + 160 * len(kinds)), np.uint8)
    ends = np.zeros(len(kinds), np.int64)
    _write(table, offsets, kinds, orders, bits, ends)
    return bits[: ends.max(initial=0)].copy(), np.diff(ends, prepend=0)


def read_records(
    bits: Bits, starts: Integers, lengths: Integers, orders: Integers
) -> tuple[Integers, Integers, Integers]:
    """The table, row counts and kinds of the records at `starts`."""
    kinds, rows, at = np.zeros((3, len(starts)), np.int64)
    _read_headers(bits, starts, kinds, rows, at)
    # Sensors are distinct, so each takes at least a bit.
    if np.any(kinds >= len(orders)) or np.any((rows < 1) | (rows > lengths)):
        raise ValueError("a payload record has an impossible header")
    offsets = np.concatenate([[0], np.cumsum(rows)])
    table = np.zeros((orders.shape[1], offsets[-1]), np.int64)
    _read_bodies(bits, at, offsets, kinds, orders, table)
    if np.any(at != starts + lengths):
        raise ValueError("a payload record does not end where its length says")
    return table, rows, kinds
