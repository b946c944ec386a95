"""The error-correcting code: a systematic, quasi-cyclic low-density parity-check code over the bits of states' values.

A block's states fill columns of `lift` lanes: first the data, padded with zeros, and then the parity. A node is one bit
of a column. A row is `lift` checks, and an edge with shift `s` puts lane `(i + s) mod lift` of its node into check `i`
of its row. Stored runs depend on every detail of `_graph`: whatever changes it needs a new `VERSION`.
"""

import math
import random
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

VERSION = 1
LANE_STEP = 16  # a lift is a multiple of this, so that the decoder works on whole vectors
CHECKS_PER_BIT = 3
FEWEST_ROWS = 32  # with fewer, short cycles are hard to avoid
LARGEST_LIFT = 2560
_TRIES = 12  # to place a node without closing a cycle of four edges


class CheckGraph(NamedTuple):
    """Edges in the order of their rows: row `r` has those from `rows[r]` up to `rows[r + 1]`."""

    rows: NDArray[np.int64]
    nodes: NDArray[np.int64]  # column * qubits + bit
    shifts: NDArray[np.int64]


@dataclass(frozen=True)
class Code:
    """The code of one block. These four numbers determine it."""

    qubits: int
    data: int  # the number of data states
    parity_columns: int
    lift: int

    @classmethod
    def with_parity(cls, qubits: int, data: int, parity: float) -> "Code":
        """A code with a given amount of parity.

        Args:
            qubits: Bits in a state's value, from 4 to 12.
            data: States to protect.
            parity: The fewest parity states that will do. With 0 there are none.

        Returns:
            A code with at most 15 more than that for each of its `parity_columns`.
        """
        steps = math.ceil(parity / LANE_STEP)
        if not steps:
            return cls(qubits, data, 0, LANE_STEP * min(math.ceil(data / LANE_STEP), 16))
        fewest = max(min(math.ceil(FEWEST_ROWS / qubits), steps), math.ceil(parity / LARGEST_LIFT))
        columns = min(range(fewest, 2 * fewest + 1), key=lambda columns: -steps % columns * 100 // steps)
        return cls(qubits, data, columns, LANE_STEP * math.ceil(steps / columns))

    @property
    def parity(self) -> int:
        """How many parity states there are."""
        return self.parity_columns * self.lift

    @property
    def data_columns(self) -> int:
        return math.ceil(self.data / self.lift)

    @property
    def graph(self) -> CheckGraph:
        return _graph(self.qubits, self.data_columns, self.parity_columns, self.lift)

    def encode(self, values: NDArray[np.uint16]) -> NDArray[np.uint16]:
        """The parity states' values.

        Args:
            values: The values of the data states, shape (data,).

        Returns:
            Shape (parity,). Together with `values` they satisfy every check.
        """
        if not self.parity:
            return np.empty(0, np.uint16)
        qubits, lift, (rows, nodes, shifts) = self.qubits, self.lift, self.graph
        places = np.arange(qubits, dtype=np.uint16)[:, None]
        columns = np.zeros((self.data_columns + self.parity_columns, 1, lift), np.uint16)
        columns.reshape(-1)[: self.data] = values
        bits = (columns >> places & 1).astype(np.uint8).reshape(-1, lift)
        shifted = np.lib.stride_tricks.sliding_window_view(np.hstack([bits, bits]), lift, axis=1)[nodes, shifts]
        sums = np.array([np.bitwise_xor.reduce(row) for row in np.split(shifted, rows[1:-1])])

        # In the sum of all rows the stairs cancel, and so do two of the first parity node's three edges.
        stairs = _stairs(qubits, self.data_columns, self.parity_columns)
        edges = np.flatnonzero(nodes == stairs[0])
        bits[stairs[0]] = np.roll(np.bitwise_xor.reduce(sums), shifts[edges[1]])
        for edge in edges:
            sums[np.searchsorted(rows, edge, "right") - 1] ^= np.roll(bits[stairs[0]], -shifts[edge])
        shift_of = dict(zip(nodes.tolist(), shifts.tolist()))
        for node, step in zip(stairs[1:], np.bitwise_xor.accumulate(sums)):
            bits[node] = np.roll(step, shift_of[node])
        return values_of(bits.reshape(-1, qubits, lift)[self.data_columns :])


def values_of(bits: NDArray[np.uint8] | NDArray[np.bool_]) -> NDArray[np.uint16]:
    """The states' values in order, from bits of shape (columns, qubits, lift)."""
    places = np.arange(bits.shape[1], dtype=np.uint16)[:, None]
    return np.bitwise_or.reduce(bits.astype(np.uint16) << places, axis=1).reshape(-1)


def _stairs(qubits: int, data_columns: int, parity_columns: int) -> list[int]:
    """The parity nodes. Number `j` joins rows `j - 1` and `j`; the first joins the first, middle and last row."""
    return [(data_columns + column) * qubits + bit for bit in range(qubits) for column in range(parity_columns)]


@lru_cache(maxsize=64)
def _graph(qubits: int, data_columns: int, parity_columns: int, lift: int) -> CheckGraph:
    chance = random.Random(VERSION).random  # the one generator whose sequence Python promises to keep
    count = qubits * parity_columns
    edges: list[tuple[int, int, int]] = []
    load = [0] * count
    taken: set[tuple[int, int, int]] = set()

    def any_shift() -> int:
        return int(chance() * lift)

    def pairs(joins: list[tuple[int, int]]) -> set[tuple[int, int, int]]:
        return {(row, other, (shift - its) % lift) for (row, shift), (other, its) in permutations(joins, 2)}

    def place(node: int, joins: list[tuple[int, int]]) -> None:
        taken.update(pairs(joins))
        for row, shift in joins:
            edges.append((row, node, shift))
            load[row] += 1

    def proposal() -> list[tuple[int, int]]:
        lightest = sorted(range(count), key=lambda row: load[row] + 2 * chance())
        return [(row, any_shift()) for row in lightest[:CHECKS_PER_BIT]]

    for step, node in enumerate(_stairs(qubits, data_columns, parity_columns)):
        shift = any_shift()
        first = [(0, shift), (count // 2, (shift + 1 + int(chance() * (lift - 1))) % lift), (count - 1, shift)]
        place(node, [(step - 1, shift), (step, shift)] if step else first)
    for node in range(qubits * data_columns if count else 0):
        best, fewest = [], math.inf
        for _ in range(_TRIES):
            joins = proposal()
            if (cycles := len(pairs(joins) & taken)) < fewest:
                best, fewest = joins, cycles
            if not cycles:
                break
        place(node, best)
    rows, nodes, shifts = np.array(sorted(edges), np.int64).reshape(-1, 3).T.copy()
    return CheckGraph(np.searchsorted(rows, np.arange(count + 1)), nodes, shifts)
