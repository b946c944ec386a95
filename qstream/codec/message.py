"""The message that tells a reader the chosen contexts of some frames. docs/explanation/protocol.md has its layout.

The order of a frame's states means nothing, so they are sorted by context, and the gaps between the contexts are sent
in a Golomb code. The reader already knows each frame's number of states, and the code's divisor follows from that.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.errors import InputError


def sorted_order(context: np.ndarray, counts: np.ndarray) -> NDArray[np.intp]:
    """The order that sorts each frame's states by `context`, for frames with these `counts` of states."""
    places = np.arange(len(context))
    keys = (np.repeat(np.arange(len(counts)), counts) << 21 | context) << 26 | places - _frame_starts(counts)
    return _frame_starts(counts) + (np.sort(keys) & 2**26 - 1)  # Sorting numbers is far quicker than `argsort`.


def write_message(context: np.ndarray, counts: np.ndarray, qubits: int) -> bytes:
    """Code the contexts of some frames.

    Args:
        context: Each state's context, in rising order within each frame.
        counts: The number of states in each frame.
        qubits: Qubits in a state.
    """
    gaps = np.diff(context, prepend=0).astype(np.int32)
    firsts = (np.cumsum(counts) - counts)[counts > 0]
    gaps[firsts] = context[firsts]
    if (gaps < 0).any():
        raise ValueError("each frame's contexts must be sorted")
    divisor, width, short = _codes(counts, qubits)
    quotient, remainder = np.divmod(gaps, divisor)
    is_long = remainder >= short
    code = remainder + short * is_long
    heads = code >> is_long
    unary = np.zeros(int(quotient.sum()) + len(gaps), np.uint8)
    unary[np.cumsum(quotient + 1) - 1] = 1
    planes = [(heads[width > bit] >> bit & 1).astype(np.uint8) for bit in range(width.max(initial=0))]
    return np.packbits(np.concatenate([unary, *planes, (code[is_long] & 1).astype(np.uint8)])).tobytes()


def read_message(message: bytes, counts: np.ndarray, qubits: int) -> NDArray[np.int32]:
    """The contexts that `write_message` turned into this `message`, given the same `counts` and `qubits`."""
    bits, states = np.unpackbits(np.frombuffer(message, np.uint8)), int(counts.sum())
    at = 0

    def take(count: Any) -> NDArray[Any]:
        nonlocal at
        at += count
        _require(at <= len(bits))
        return bits[at - count : at].astype(np.int32)

    divisor, width, short = _codes(counts, qubits)
    stops = np.flatnonzero(bits.view(bool))[:states]
    _require(len(stops) == states)
    at = int(stops.max(initial=-1)) + 1
    remainder = np.zeros(states, np.int32)
    for bit in range(width.max(initial=0)):
        remainder[width > bit] |= take(np.count_nonzero(width > bit)) << bit
    is_long = remainder >= short
    remainder[is_long] = 2 * remainder[is_long] + take(np.count_nonzero(is_long)) - short[is_long]
    totals = np.concatenate([[0], np.cumsum((np.diff(stops, prepend=-1) - 1) * divisor + remainder)])
    context = totals[1:] - totals[_frame_starts(counts)]
    _require(len(bits) - at < 8 and context.max(initial=0) < 2 * 3**qubits)
    return context.astype(np.int32)


def _frame_starts(counts: np.ndarray) -> NDArray[np.int64]:
    return np.repeat(np.cumsum(counts) - counts, counts)


def _codes(counts: np.ndarray, qubits: int) -> list[NDArray[np.int32]]:
    """For each state: the divisor, the bits of a short remainder, and how many remainders are short."""
    divisor = np.maximum(18 * 3**qubits // (13 * (counts + 1)), 1)  # ln 2 times the mean gap
    width = np.frexp(divisor)[1] - 1
    return [np.repeat(part.astype(np.int32), counts) for part in (divisor, width, (2 << width) - divisor)]


def _require(holds: bool) -> None:
    if not holds:
        raise InputError("The stored contexts do not fit their frames, so they are damaged. Restore them from a copy.")
