"""Search for an opening of the fixed contexts: python benchmarks/encoder_contexts.py QUBITS CHECKS BLOCKS SECONDS

An opening is some cosets (blocks) of a linear code over the trits, chosen so that few observables get an even number
of votes. The code has CHECKS parity checks. Observables with the same syndrome get the same number of votes, so the
search works on syndromes. The stored openings are part of the format: a better one needs a new format.
"""

import sys
import time
from functools import reduce

import numpy as np

from qstream.codec.parities import digits

rng = np.random.default_rng()


def as_integer(bits):
    return int.from_bytes(np.packbits(bits, bitorder="little").tobytes(), "little")


def member_parities(checks):
    """[s, syndrome of beta] as an integer: the syndromes that the block's members reach an odd number of times."""
    count, qubits = checks.shape
    choices, places = digits(np.arange(2**qubits), 2, qubits), 3 ** np.arange(count)[::-1]
    syndromes, rows = digits(np.arange(3**count), 3, count).astype(np.int8), []
    for s in (0, 1):
        reached = np.bincount((choices[choices.sum(1) % 2 == s] + 1) @ checks.T % 3 @ places, minlength=3**count) % 2
        table = reached.astype(np.uint8).reshape((3,) * count)
        rows += [as_integer(np.roll(table, syndrome, range(count)).ravel()) for syndrome in syndromes]
    return rows


def echelon(rows, columns):
    """{column: row} of the rows' span, reduced on the first columns in this order that are independent."""
    pivots, rest = {}, [row for row in rows if row]
    for column in columns:
        if pivot := next((row for row in rest if row >> column & 1), 0):
            rest = [reduced for row in rest if (reduced := row ^ pivot if row >> column & 1 else row)]
            pivots = {key: row ^ pivot if row >> column & 1 else row for key, row in pivots.items()} | {column: pivot}
        if not rest:
            break
    return pivots


def heaviest_pattern(rows, size, tries):
    """The sum of rows with the most ones that information-set decoding finds."""
    best = 0
    for _ in range(tries):
        rows = list(echelon(rows, rng.permutation(size).tolist()).values())
        start = reduce(int.__xor__, rows, 0)
        near = [start ^ row ^ other for place, row in enumerate(rows) for other in [0, *rows[:place]]]
        best = max(best, start, *near, key=int.bit_count)
    return best


def blocks_for(pattern, rows, size, count):
    """`count` blocks whose members give the pattern, and whose generators fall where it is even. None if not found."""
    usable = [block for block in range(2 * size) if not pattern >> block % size & 1]
    for _ in range(3000):
        marked = [rows[block] | 1 << size + block for block in rng.permutation(usable).tolist()]
        left = reduce(lambda x, item: x ^ item[1] * (x >> item[0] & 1), echelon(marked, range(size)).items(), pattern)
        if left % 2**size:
            return None
        blocks = [block for block in usable if left >> size + block & 1]
        if len(blocks) == len({block % size for block in blocks}) == count:
            return blocks
    return None


def main(qubits, count, blocks, seconds):
    size, end, most = 3**count, time.process_time() + seconds, 0
    kept, kept_weight = rng.integers(3, size=(count, qubits - count)), 0
    while time.process_time() < end:
        free = np.where(rng.random(kept.shape) < 0.15, rng.integers(3, size=kept.shape), kept)
        checks = np.hstack([np.eye(count, dtype=int), free])
        rows = member_parities(checks)
        pattern = heaviest_pattern(rows, size, 40)
        if pattern.bit_count() >= kept_weight - size * rng.exponential(0.01):
            kept, kept_weight = free, pattern.bit_count()
        if pattern.bit_count() > most and (found := blocks_for(pattern, rows, size, blocks)):
            most, words = pattern.bit_count(), ["".join(map(str, row)) for row in checks]
            print(f"{(most + blocks) / size:.3f} odd: {words}, {found}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*map(int, sys.argv[1:]))
