"""From states to bits: sum the votes, and compare the signs within each pair of observables."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qstream.codec.parities import checked_indices
from qstream.codec.search.rows import PATTERNS, ROW_OFFSETS, add_votes
from qstream.codec.search.workspace import aligned_zeros
from qstream.codec.selection import Selection
from qstream.codec.sizes import frame_bits
from qstream.errors import InputError
from qstream.jit import kernel
from qstream.lanes import Lanes, constant, emitted, loop

UNDEFINED = -1


class _Tables(NamedTuple):
    """The fields of the search's `Workspace` that `add_votes` needs."""

    qubits: tuple[int, ...]
    patterns: np.ndarray
    row_offsets: np.ndarray


def decode_bits(selection: Selection) -> np.ndarray:
    """The bits that a frame's states spell.

    Args:
        selection: The states, from `encode_bits` or put together from measurements.

    Returns:
        `selection.length` bits as int8, with -1 where a sum of votes is zero.
    """
    qubits = selection.qubits
    frame_bits(qubits)
    for name, limit in {"s": 2, "z": 2, "alpha": 2 ** (qubits - 1), "beta": 3**qubits}.items():
        if checked_indices(name, getattr(selection, name), limit).shape != (len(selection),):
            raise InputError(f"{name} must be a flat array with one entry for each of the {len(selection)} states.")
    return decode_frames(selection.context, selection.value, [0, len(selection)], [selection.length], qubits)


def decode_frames(
    context: ArrayLike, value: ArrayLike, state_offsets: ArrayLike, lengths: ArrayLike, qubits: int
) -> np.ndarray:
    """The bits that many frames' states spell.

    Args:
        context: Each state's beta + s·3^n, with the frames' states end to end.
        value: Each state's z·2^(n-1) + alpha.
        state_offsets: Frame f has the states from `state_offsets[f]` up to `state_offsets[f + 1]`.
        lengths: The number of bits in each frame.
        qubits: Qubits in a state, n.

    Returns:
        The frames' bits, end to end, as int8, with -1 where a sum of votes is zero.
    """
    lengths = checked_indices("lengths", lengths, frame_bits(qubits) + 1)
    context = checked_indices("context", context, 2 * 3**qubits)
    value = checked_indices("value", value, 2**qubits)
    offsets = checked_indices("state_offsets", state_offsets, context.size + 1)
    if context.ndim != 1 or context.shape != value.shape:
        raise InputError(f"context and value must be flat and equally long, not {context.shape} and {value.shape}.")
    if lengths.ndim != 1 or offsets.shape != (lengths.size + 1,) or (np.diff(offsets) < 0).any():
        raise InputError(f"state_offsets must be {lengths.size + 1} rising positions: one more than there are frames.")
    bits = np.empty(lengths.sum(), np.int8)
    # Copies have one type whatever came in (read-only, strided), so the kernel is compiled once.
    arrays = (array.copy() for array in (context, value, offsets, lengths))
    rows, sums = aligned_zeros(32 * 3 ** (qubits - 3), np.int32), np.empty(3**qubits + 5, np.int32)
    _decode(_Tables((0,) * qubits, PATTERNS, ROW_OFFSETS), *arrays, rows, sums, bits)
    return bits


@emitted
def _sum_votes(tables: Any, context: Any, value: Any, first: Lanes, end: Lanes, rows: Any, sums: Any) -> None:
    """sums[o] = Σ vote on o, over the states from `first` up to `end`. `rows` is zero before and after."""
    for state in loop(end - first):
        add_votes(tables, rows, context.load(first + state), value.load(first + state), constant(1, 16))
    for row in loop(3 ** (tables.qubits - 3)):
        sums.store(row * 27, rows.load(row * 32, 32))
        rows.store(row * 32, constant(np.zeros(32), 32))


@kernel(_nrt=False)
def _decode(
    tables: _Tables,
    context: np.ndarray,
    value: np.ndarray,
    offsets: np.ndarray,
    lengths: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
    bits: np.ndarray,
) -> None:
    """bit[k] = (sums[2k]·sums[2k + 1] < 0), where sums[o] = Σ over the frame's states of their vote on o."""
    start = 0
    for frame in range(len(lengths)):
        _sum_votes(tables, context, value, offsets[frame], offsets[frame + 1], rows, sums)
        for k in range(np.uint64(lengths[frame])):
            product = np.int64(sums[k + k]) * sums[k + k + np.uint64(1)]
            bits[np.uint64(start) + k] = UNDEFINED if product == 0 else product < 0
        start += lengths[frame]
