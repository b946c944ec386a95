"""Which observables a state votes on, and how. The conventions are in docs/explanation/protocol.md."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qstream.codec.sizes import MEASURED_QUBITS, check_qubits
from qstream.errors import InputError


def checked_indices(name: str, values: ArrayLike, limit: int) -> np.ndarray:
    """Refuse anything but whole numbers from 0 to `limit` - 1.

    Args:
        name: What the error calls them.
        values: A number, or an array of any shape.
        limit: One more than the largest that is allowed.

    Returns:
        `values` as int64, which may share their memory.
    """
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iub":
        raise InputError(f"{name} must hold integers, not {array.dtype}.")
    if array.size and (array.min() < 0 or array.max() >= limit):
        raise InputError(f"{name} must lie from 0 to {limit - 1}, but runs from {array.min()} to {array.max()}.")
    return array.astype(np.int64, copy=False)


def digits(number: ArrayLike, base: int, count: int) -> np.ndarray:
    """The digits of each number along a new last axis, most significant first."""
    return np.asarray(number)[..., None] // base ** np.arange(count - 1, -1, -1) % base


def votes(context: ArrayLike, value: ArrayLike, observable: ArrayLike, qubits: int) -> np.ndarray:
    """The expectation of each observable in each state.

    With d = (observable - beta) mod 3 for each qubit: (-1)^Σalpha if all d are 0;
    (-1)^(z + (ΣJ - s)/2 + J·alpha) with J = d - 1 if no d is 0 and ΣJ - s is even; else 0.

    Args:
        context: beta + s·3^n.
        value: z·2^(n-1) + alpha.
        observable: From 0 to 3^n - 1, with trits Z = 0, X = 1 and Y = 2.
        qubits: Qubits in a state, n: an even number from 4 to 16.

    Returns:
        -1, 0 or 1 as int8, in the shape that the first three arguments broadcast to.
    """
    check_qubits(qubits, MEASURED_QUBITS)
    qubits = int(qubits)
    s, beta = np.divmod(checked_indices("context", context, 2 * 3**qubits), 3**qubits)
    z, alpha = np.divmod(checked_indices("value", value, 2**qubits), 2 ** (qubits - 1))
    offset = (digits(checked_indices("observable", observable, 3**qubits), 3, qubits) - digits(beta, 3, qubits)) % 3
    flips = digits(2 * alpha, 2, qubits)
    half_turns, unpaired = np.divmod((offset == 2).sum(-1) - s, 2)
    on_member = 1 - 2 * ((z + half_turns + (flips * (offset == 2)).sum(-1)) % 2)
    on_generator = 1 - 2 * (flips.sum(-1) % 2)
    is_member = offset.all(-1) & (unpaired == 0)
    return (on_member * is_member + on_generator * ~offset.any(-1)).astype(np.int8)


class ContextTables(NamedTuple):
    """What kernels need to list a context's members, numbered j = the first n - 1 bits of J."""

    half: np.ndarray  # [beta, J] -> observable, all three over half of the qubits
    phase: np.ndarray  # [s, j] -> (-1)^((ΣJ - s)/2)


@cache
def context_tables(qubits: int) -> ContextTables:
    """Tables of a few kilobytes at any size: an observable's index is put together from its two halves."""
    count = qubits // 2
    beta, pattern = digits(np.arange(3**count), 3, count), digits(np.arange(2**count), 2, count)
    half = (beta[:, None] + 1 + pattern) % 3 @ 3 ** np.arange(count - 1, -1, -1)
    ones = np.bitwise_count(np.arange(2 ** (qubits - 1))).astype(np.int64)
    s = np.arange(2)[:, None]
    last = (ones + s) % 2
    phase = 1 - 2 * ((ones + last - s) // 2 % 2)
    return ContextTables(half.astype(np.uint32), phase.astype(np.int16))
