"""Work on many observables at once, laid out in rows: the last three trits number 27 of a row's 32 lanes.

A state's votes are a product over its qubits,

    vote(beta + 1 + J) = Re[(-1)^z · (-i)^s · Π_q (i·(-1)^alpha_q)^J_q],

so on each of the 2^(n-3) rows that it touches they are one pattern over the lanes, turned by a power of i.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from qstream.codec.parities import digits
from qstream.lanes import Lanes, Memory, constant, loop, variable

Two = tuple[Lanes, Lanes]  # real and imaginary parts, or the values for s = 0 and s = 1

_LANE_TRITS = digits(np.minimum(np.arange(32), 26), 3, 3)


def _patterns() -> np.ndarray:
    """[last three trits of beta, last two bits of alpha, k, lane] -> Re(i^k · the product over those qubits)."""
    offset = (_LANE_TRITS - _LANE_TRITS[:27, None, None]) % 3
    turn = 1j * (1 - 2 * digits(2 * np.arange(4), 2, 3))[:, None]
    product = np.choose(offset, [0, 1, turn]).prod(-1) * (np.arange(32) < 27)
    return (product[:, :, None] * np.array([1, 1j, -1, -1j])[:, None]).real.astype(np.int8)


def _row_offsets() -> np.ndarray:
    """[three trits of beta, their bits of alpha, J] -> 32 times the three trits of beta + 1 + (J xor alpha)."""
    bits = digits(np.arange(8), 2, 3)
    return ((_LANE_TRITS[:27, None, None] + 1 + (bits[:, None] ^ bits)) % 3 @ [288, 96, 32]).astype(np.int16)


PATTERNS, ROW_OFFSETS = _patterns(), _row_offsets()


def lanes_at(offset: np.ndarray) -> np.ndarray:
    """For each lane, the lane whose three trits are larger by `offset`, mod 3."""
    return (_LANE_TRITS + offset) % 3 @ [9, 3, 1]


def load_two(memory: Memory, row: Any, count: int = 0) -> Two:
    """A row's two parts of 64 bytes, or only the first `count` lanes of each."""
    width = 512 // memory.element.width
    return memory.load(row * 2 * width, count or width), memory.load(row * 2 * width + width, count or width)


def store_two(memory: Memory, row: Any, parts: Any) -> None:
    for k, part in enumerate(parts):
        memory.store((row * 2 + k) * (512 // memory.element.width), part)


def by_parity(a: Two, b: Two) -> Two:
    """Sums kept apart by the parity of ΣJ, where `b` has one more J set than `a`."""
    return a[0] + b[1], a[1] + b[0]


def sum_over_contexts(table: Memory, row_qubits: int) -> None:
    """In place on [row, s, lane]: out[s, beta] = Σ_J in[(s + ΣJ) mod 2, beta + 1 + J].

    With zeros at s = 1 this sums a value over each context's members. It is also its own transpose: given a value
    for each context, it leaves at s = 0 each observable's sum over the contexts that it is a member of.
    """
    for row in loop(3**row_qubits):
        sums = load_two(table, row)
        for qubit in np.eye(3, dtype=int):
            sums = by_parity(*((sums[0][lanes], sums[1][lanes]) for lanes in (lanes_at(qubit), lanes_at(2 * qubit))))
        store_two(table, row, sums)
    stride = variable(constant(1, 64))
    for _ in loop(row_qubits):
        step = stride.load(0)
        for high in loop(constant(3**row_qubits // 3, 64) // step):
            for low in loop(step):
                rows = [(high * 3 + trit) * step + low for trit in range(3)]
                before = [load_two(table, row) for row in rows]
                for trit, row in enumerate(rows):
                    store_two(table, row, by_parity(before[trit - 2], before[trit - 1]))
        stride.store(0, step * 3)


def copy_odd_to_rows(work: Any) -> None:
    for row in loop(3 ** (work.qubits - 3)):
        work.odd_rows.store(row * 32, work.field.view(32).load(row * 27, 32))


def _voted_rows(work: Any, context: Lanes, value: Lanes) -> Iterator[tuple[Two, list[tuple[Lanes, int]]]]:
    """Loop over blocks of a state's rows: its patterns for k = 0 and 1, and each row's offset and k.

    Since a - i·b = -i·(b + i·a), a qubit with alpha = 1 only swaps its two trits, so k is known when compiling.
    """
    count, context, value = work.qubits - 3, context.cast(32), value.cast(32)
    s, beta = context // 3**work.qubits, context % 3**work.qubits
    flips = value >> 2 & 2**count - 1
    turns = (value >> work.qubits - 1) * 2 - s - flips.count_ones()
    patterns = work.patterns + (beta % 27 * 4 + (value & 3)) * 128

    def offset(group: int, j: Any) -> Lanes:
        """What three qubits add to the offset. Those that the state lacks count as trit 0, J = 0."""
        key = beta // 27 ** (group + 1) % 27 * 8 + (flips >> 3 * group & 7)
        lacking = sum(3**qubit for qubit in range(3) if 3 * group + qubit >= count)
        return ((work.row_offsets + key * 8).load(j).cast(64, signed=False) - 32 * lacking) * 27**group

    first, second, third = (2 ** min(3, max(0, count - 3 * group)) for group in range(3))
    inner = [offset(0, j) for j in range(first)]
    for block in loop(third):
        starts = [offset(1, j) + offset(2, block) if count > 6 else offset(1, j) for j in range(second)]
        even, odd = (patterns.load((turns + block.count_ones() + k & 3) * 32, 32).cast(16) for k in (0, 1))
        yield (even, odd), [(a + b, j.bit_count() % 4) for j, (a, b) in enumerate(itertools.product(starts, inner))]


def generator_vote(work: Any, value: Lanes) -> Lanes:
    """(-1)^Σalpha."""
    return ((value & 2 ** (work.qubits - 1) - 1).count_ones() & 1) * -2 + 1


def correlation(work: Any, context: Lanes, value: Lanes) -> Lanes:
    """Σ odd·vote over a state's members, after `copy_odd_to_rows`."""
    zeros = constant(np.zeros(32), 16)
    total = variable(zeros)
    for patterns, rows in _voted_rows(work, context, value):
        sums = [zeros] * 4
        for offset, k in rows:
            sums[k] += work.odd_rows.load(offset, 32)
        total.store(0, total.load(0, 32) + (sums[0] - sums[2]) * patterns[0] + (sums[1] - sums[3]) * patterns[1])
    return total.load(0, 32).sum()


def add_votes(work: Any, table: Memory, context: Lanes, value: Lanes, weight: Lanes) -> None:
    """Add weight·vote to each observable that a state votes on, in [row, lane]."""
    for patterns, rows in _voted_rows(work, context, value):
        changes = [pattern * weight * sign for sign in (1, -1) for pattern in patterns]
        for offset, k in rows:
            table.store(offset, table.load(offset, 32) + changes[k])
    beta = context.cast(32) % 3**work.qubits
    generator = table + (beta // 27 * 32 + beta % 27)
    generator.store(0, generator.load(0) + generator_vote(work, value) * weight)
