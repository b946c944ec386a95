"""Exact work on one context. Its 2^(n-1) members lie along one vector, where its states' votes are Walsh functions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qstream.codec.search.rows import generator_vote
from qstream.lanes import Lanes, constant, emitted, loop, variable

_CHUNK = 128  # members to a vector; larger contexts take a loop, which keeps compiling quick


def _sign_of_parity(bits: Lanes) -> Lanes:
    return (bits.count_ones() & 1) * -2 + 1


class _Context:
    def __init__(self, work: Any, context: Lanes) -> None:
        self.work, self.size = work, 2 ** (work.qubits - 1)
        self.width = min(self.size, _CHUNK)
        self.s, self.generator = context.cast(32) // 3**work.qubits, context.cast(32) % 3**work.qubits

    def chunks(self) -> Iterator[tuple[Lanes, Lanes, Lanes]]:
        """Loop over the members: the first one's number j, their observables and their phases."""
        work, j = self.work, np.arange(self.width)
        side, patterns = 3 ** (work.qubits // 2), 2 ** (work.qubits // 2)
        row, column = np.divmod(2 * j + np.bitwise_count(j) % 2, patterns)
        rows = int(row.max()) + 1
        low = work.half.load(self.generator % side * patterns, patterns)
        for chunk in loop(self.size // self.width):
            high = work.half.load(self.generator // side * patterns + chunk * rows, rows) * side
            flip_last = -((chunk.count_ones() + self.s) & 1)  # the last bit of J makes up the parity
            columns = low + ((low[np.arange(patterns) ^ 1] - low) & flip_last)
            start = chunk * self.width
            yield start, high[row] + columns[column], work.phase.load(start + self.s * self.size, self.width)

    def walsh(self, start: Lanes, value: Lanes) -> Lanes:
        """(-1)^(z + j·alpha)."""
        return _sign_of_parity((constant(np.arange(self.width) + self.size, 16) + start) & value)

    def generator_field(self) -> tuple[Lanes, Lanes]:
        return self.work.field.load(self.generator * 2), self.work.field.load(self.generator * 2 + 1)


def _transform_chunks(spectrum: Any, chunks: int, width: int) -> None:
    """The stages of a Walsh-Hadamard transform that cross from one vector to another."""
    for stage in loop(chunks.bit_length() - 1):
        span = constant(1, 64) << stage
        for k in loop(chunks // 2):
            low = (k + (k & -span)) * width
            a, b = spectrum.load(low, width), spectrum.load(low + span * width, width)
            spectrum.store(low, a + b)
            spectrum.store(low + span * width, a - b)


@emitted
def best_state(work: Any, context: Lanes) -> Lanes:
    """gain << 16 | value, for the context's state with the largest gain = Σ (odd·vote + even)."""
    own = _Context(work, context)
    j, (generator_odd, generator_even) = np.arange(own.width), own.generator_field()
    spectrum, even = work.scratch.view(16), variable(generator_even)
    for start, members, phase in own.chunks():
        cells = work.field.view(32).gather(members)
        even.store(0, even.load(0) + (cells >> 16).cast(16).sum())
        odd = cells.cast(16) * phase
        for stage in range(own.width.bit_length() - 1):
            odd = odd[j ^ 1 << stage] + odd * (1 - 2 * (j >> stage & 1))
        spectrum.store(start, odd)
    _transform_chunks(spectrum, own.size // own.width, own.width)
    best = variable(constant(-(2**31), 32))
    for chunk in loop(own.size // own.width):
        odd, alpha = spectrum.load(chunk * own.width, own.width), constant(j, 16) + chunk * own.width
        gain = abs(odd) + _sign_of_parity(alpha) * generator_odd + even.load(0)
        best.store(0, best.load(0).maximum((gain.cast(32) << 16 | odd >> 15 & own.size | alpha).max()))
    return best.load(0)


@emitted
def removal_gain(work: Any, context: Lanes, value: Lanes) -> Lanes:
    """Σ (even - odd·vote): what is gained by taking a state's votes back."""
    own = _Context(work, context)
    generator_odd, generator_even = own.generator_field()
    gain = variable(generator_even - generator_odd * generator_vote(work, value))
    for start, members, phase in own.chunks():
        cells = work.field.view(32).gather(members)
        gain.store(0, gain.load(0) + ((cells >> 16).cast(16) - cells.cast(16) * phase * own.walsh(start, value)).sum())
    return gain.load(0)


class Votes:
    """In emitted code, a state's votes, listed in scratch. Iterating loops over (observable, vote)."""

    def __init__(self, work: Any, context: Lanes, value: Lanes) -> None:
        own = _Context(work, context)
        self._count = own.size + 1
        self._observables, self._votes = work.scratch.view(32), work.scratch.view(16) + 2 * own.size + 32
        for start, members, phase in own.chunks():
            self._observables.store(start, members)
            self._votes.store(start, phase * own.walsh(start, value))
        self._observables.store(own.size, own.generator)
        self._votes.store(own.size, generator_vote(work, value))

    def __iter__(self) -> Iterator[tuple[Lanes, Lanes]]:
        for j in loop(self._count):
            yield self._observables.load(j).cast(64, signed=False), self._votes.load(j)
