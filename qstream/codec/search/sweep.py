"""Score the best state of every context at once, by a transform that factorises over the qubits.

    F(beta, alpha) = Σ_J odd[beta + 1 + J] · Π_q (i·(-1)^alpha_q)^J_q
    score(s, beta) = max over alpha of |Re F| (s = 0) or |Im F| (s = 1), plus Σ even over the context's members

One sweep covers a slice: the third of the contexts whose fourth trit from the end is given. The last three trits
lie along a vector (27 lanes of 32) and the leading ones number the rows, so context = s·3^n + 81·row + 27·trit + lane.
F is held in bytes, two alphas to a vector. That rounds the scores, which only have to rank contexts for a shortlist.
The generator's single vote is left out for the same reason.
"""

from typing import Any

import numpy as np

from qstream.codec.parities import digits
from qstream.codec.search.rows import Two, by_parity, lanes_at, load_two, store_two, sum_over_contexts
from qstream.codec.search.workspace import GROUP_ROWS, padded_pairs, shortlist_length
from qstream.lanes import Lanes, Memory, constant, emitted, loop, register_bytes, variable

NO_SCORE = -(2**15)
BYTE_SPREAD = 28  # the standard deviation that F is scaled to, in steps. Overflow is mild: |x| folds back from 128


def _turn(a: Two, b: Two, alpha: int) -> Two:
    """a + i·(-1)^alpha·b."""
    return (a[0] + b[1], a[1] - b[0]) if alpha else (a[0] - b[1], a[1] + b[0])


def _larger(a: Two, b: Two) -> Two:
    return a[0].unsigned_maximum(b[0]), a[1].unsigned_maximum(b[1])


def _over_alphas(terms: list[Two]) -> list[Two]:
    """From one term for each J to one sum for each alpha."""
    if len(terms) == 1:
        return terms
    halves = list(zip(terms, terms[len(terms) // 2 :]))
    return [total for alpha in (0, 1) for total in _over_alphas([_turn(a, b, alpha) for a, b in halves])]


def _peaks(rows: list[Two]) -> list[Two]:
    """The last qubits, in registers. The very last needs no alpha: max(|x + y|, |x - y|) = |x| + |y|."""
    if len(rows) <= 3:
        sizes = [(abs(real), abs(imaginary)) for real, imaginary in rows]
        return sizes if len(rows) == 1 else [by_parity(sizes[trit - 2], sizes[trit - 1]) for trit in range(3)]
    thirds = [rows[:3], rows[3:6], rows[6:]]
    peaks: list[Two] = []
    for trit in range(3):
        both = (_peaks([_turn(a, b, alpha) for a, b in zip(thirds[trit - 2], thirds[trit - 1])]) for alpha in (0, 1))
        peaks += map(_larger, *both)
    return peaks


def _descend(source: Memory, rows: int, spare: Memory, peaks: Memory) -> None:
    """Transform the leading qubits depth first, which keeps the busiest levels in the nearest cache."""
    width = register_bytes()

    def keep_peaks(leaves: list[Two], kept: Memory, swap: Lanes | int) -> None:
        for k, peak in enumerate(_peaks(leaves)):
            for s in (0, 1):
                cell = kept + (swap ^ s) * 64
                cell.store(k * 128, cell.load(k * 128, width).unsigned_maximum(peak[s]))

    if rows <= 9:
        for piece in loop(64 // width):
            keep_peaks([load_two(source + piece * width, k, width) for k in range(rows)], peaks + piece * width, 0)
        return
    size = rows // 3 * 128
    for trit in loop(3):
        if rows == 27:  # straight into registers, by a - i·b = -i·(b + i·a), where -i only swaps the two s
            for turn in loop(128 // width):
                half, piece = turn & 1, (turn >> 1) * width
                first, second = (source + piece + (trit + k) % 3 * size for k in (half + 1, -half + 2))
                leaves = [_turn(load_two(first, k, width), load_two(second, k, width), 0) for k in range(9)]
                keep_peaks(leaves, peaks + piece + trit * size, half)
            continue
        first, second = source + (trit + 1) % 3 * size, source + (trit + 2) % 3 * size
        for row in loop(rows // 3):
            a, b = load_two(first, row), load_two(second, row)
            for alpha in (0, 1):
                store_two(spare + alpha * size, row, _turn(a, b, alpha))
        for branch in loop(2):
            _descend(spare + branch * size, rows // 3, spare + 2 * size, peaks + trit * size)


def _transform_lanes(work: Any, rows: int, trit: Lanes, step: Lanes) -> None:
    """The last four qubits: odd goes to four blocks of bytes in scratch, and even to even_sums."""
    reciprocal = constant(65536, 32) // step
    for row in loop(rows):
        cells = [work.field.view(32).load(row * 81 + (trit + k) % 3 * 27, 32) for k in (1, 2)]
        real, imaginary = (((cell << 16 >> 16) * reciprocal >> 8).cast(16) for cell in cells)  # in 256ths of a step
        terms = [(real[lanes], imaginary[lanes]) for lanes in map(lanes_at, digits(range(8), 2, 3) + 1)]
        terms[0] = terms[0][0] + 128, terms[0][1] + 128  # so that every sum's high byte is rounded
        sums = _over_alphas(terms)
        for block in range(4):
            pairs = zip(sums[block], sums[block + 4])
            store_two(work.scratch, row + block * rows, [(a >> 8 & 255 | b & -256).view(8) for a, b in pairs])
        store_two(work.even_sums, row, [cell >> 16 for cell in cells])


def _fill_shortlist(work: Any, rows: int, trit: Lanes, step: Lanes) -> None:
    """Each lane's best row within a group: nearly the best contexts, and nothing has to be sorted."""
    group_rows, real_lanes = min(rows, GROUP_ROWS), np.arange(64) % 32 < 27
    for group in loop(rows // group_rows):
        best = variable(constant(np.full(64, NO_SCORE << 16), 32))
        for k in loop(group_rows):
            row = group * group_rows + k
            both = work.scores.load(row * 64, 64)
            score = (both & 255).maximum(both >> 8 & 255) * step + work.even_sums.load(row * 64, 64)
            work.scores.store(row * 64, score)
            barred = [work.barred.load(row * 81 + trit * 27 + s * 3**work.qubits, 32) for s in (0, 1)]
            score = score.minimum(barred[0].joined(barred[1]).cast(16) ^ 32767)
            best.store(0, best.load(0, 64).maximum(score.cast(32) << 16 | row))
        work.shortlist.store(group * 64, best.load(0, 64).minimum(np.where(real_lanes, 2**31 - 1, NO_SCORE << 16)))


@emitted
def sweep(work: Any, trit: Lanes, step: Lanes) -> None:
    """Fill `scores` and `shortlist` for one slice, with F rounded to multiples of `step` (at least 3)."""
    rows = 3 ** (work.qubits - 4)
    peaks, spare = work.scores.view(8), work.scratch + 4 * rows * 128
    _transform_lanes(work, rows, trit, step)
    sum_over_contexts(work.even_sums, work.qubits - 4)
    for row in loop(rows):
        store_two(peaks, row, [constant(np.zeros(64), 8)] * 2)
    for block in loop(4):
        _descend(work.scratch + block * rows * 128, rows, spare, peaks)
    _fill_shortlist(work, rows, trit, step)


@emitted
def energy(work: Any) -> Lanes:
    """Σ odd²."""
    total = variable(constant(np.zeros(16), 64))
    for k in loop(padded_pairs(work.qubits) // 16):
        squares = work.field.view(32).load(k * 32, 32).cast(16).cast(32)
        squares *= squares
        total.store(0, total.load(0, 16) + (squares[::2] + squares[1::2]))
    return total.load(0, 16).sum()


@emitted
def leader(work: Any) -> Lanes:
    """score << 16 | place, for the best place on the shortlist."""
    best = variable(constant(np.full(64, NO_SCORE << 16), 32))
    for group in loop(shortlist_length(work.qubits) // 64):
        keys = work.shortlist.load(group * 64, 64) & -65536 | np.arange(64) | group * 64
        best.store(0, best.load(0, 64).maximum(keys))
    return best.load(0, 64).max()


@emitted
def listed_context(work: Any, place: Lanes, trit: Lanes) -> Lanes:
    row = work.shortlist.load(place) & 65535
    return (place >> 5 & 1) * 3**work.qubits + row * 81 + trit * 27 + (place & 31)


def overlap(qubits: int, length: int) -> float:
    """The share of a field's `energy` that one context sees, which makes the variance of its states' gains.

    Contexts can crowd onto the start of a part-filled frame: a trit that is 0 throughout costs them nothing.
    """
    return 0.5 * (2 / 3) ** sum(length > 3**power for power in range(qubits))
