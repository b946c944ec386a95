"""Run the transpiled template for many rows of parameters at once. This needs no Qiskit or Stim.

The circuit is a fixed first part, a layer of one-qubit gates that depend on the row, and a fixed last part. A row's
noiseless readings follow from carrying the first part's stabilisers through the rest. Each Pauli fault flips some
bits on top of that. This is exact in distribution for any row of quarter turns, right or wrong.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.jit import kernel

_BITS = 0xFFFF  # of a Pauli string's z, or of its x once shifted
_MINUS = 2 << 32
_LANES = 128  # rows that are worked on side by side, which lets the compiler use vector instructions


@dataclass(frozen=True, eq=False)
class CliffordProgram:
    """A patch's noisy circuit. Gates and Paulis are the numbers of `cliffords`."""

    stabilisers: NDArray[np.uint8]  # of the first part's state: [generator, qubit] is a Pauli; last, whether negated
    steps: NDArray[np.uint8]  # the layer's gates in order: qubit, column of the row, the gate at 0 to 3 quarter turns
    columns: NDArray[np.int32]  # [qubit]: where its `products` start, then the columns that it reads, then -1s
    products: NDArray[np.uint8]  # a qubit's steps as one gate, for the turns in its columns as digits in base 4
    outputs: NDArray[np.int64]  # [qubit, Pauli]: the Pauli string that the last part makes of it
    image: NDArray[np.uint8]  # [gate, Pauli]: the Pauli that a one-qubit gate makes of it
    images: NDArray[np.int64]  # [qubit, gate, Pauli]: the signed string that the gate and the last part make of it
    faults: NDArray[np.int64]  # each is a Pauli string without its sign, and the step before which it strikes
    rates: NDArray[np.float64]  # how often each fault strikes per shot, as a Poisson mean; two strikes cancel


def sample(
    program: CliffordProgram, rows: NDArray[np.uint8], shots: int, chance: np.random.Generator
) -> NDArray[np.uint16]:
    """Simulate `shots` shots of each row. The readings have shape (rows, shots), and bit `i` is classical bit `i`."""
    readings = chance.integers(1 << len(program.outputs), size=(len(rows), shots), dtype=np.uint16)
    _constrain(program.stabilisers, program.columns, program.products, program.images, rows, readings)
    faults = np.repeat(program.faults, chance.poisson(program.rates * readings.size), axis=0)
    struck = chance.integers(max(readings.size, 1), size=len(faults))
    np.bitwise_xor.at(readings.reshape(-1), struck, _flips(program, faults, rows, struck // shots))
    return readings


def possible(program: CliffordProgram, rows: NDArray[np.uint8], readings: NDArray[np.uint16]) -> NDArray[np.bool_]:
    """Which of the `readings`, of shape (rows, shots), a chip without noise could have given."""
    nearest = np.array(readings, order="C")
    _constrain(program.stabilisers, program.columns, program.products, program.images, rows, nearest)
    return nearest == readings


def fault_distribution(program: CliffordProgram, rows: NDArray[np.uint8]) -> NDArray[np.float64]:
    """The exact chance of each pattern of flipped bits in a reading, averaged over the rows.

    Its Walsh transform at k is exp(-2 r), where r adds the rates of the faults whose flips overlap k oddly.
    """
    patterns, row = 1 << len(program.outputs), np.repeat(np.arange(len(rows)), len(program.faults))
    flips = _flips(program, np.tile(program.faults, (len(rows), 1)), rows, row)
    rates = np.bincount(row * patterns + flips, np.tile(program.rates, len(rows)), len(rows) * patterns)
    transform = np.exp(walsh_transform(rates.reshape(len(rows), patterns).astype(float)) - program.rates.sum()).mean(
        axis=0
    )
    return np.maximum(walsh_transform(transform) / patterns, 0)


def walsh_transform(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """result[..., k] = Σ_e (-1)^(k·e) values[..., e], where the last axis has a power of two as its length."""
    for _ in range(values.shape[-1].bit_length() - 1):
        even, odd = values[..., ::2], values[..., 1::2]
        values = np.concatenate([even + odd, even - odd], axis=-1)
    return values


def _flips(
    program: CliffordProgram, faults: NDArray[np.int64], rows: NDArray[np.uint8], row: NDArray[np.int64]
) -> NDArray[np.uint16]:
    flips = np.empty(len(faults), dtype=np.uint16)
    _carry_faults(program.steps, program.image, program.outputs, faults, rows, row, flips)
    return flips


@kernel
def _parity(bits: int) -> int:
    bits ^= bits >> 8
    bits ^= bits >> 4
    return 0x6996 >> (bits & 15) & 1


@kernel
def _times(a: int, b: int) -> int:
    """i^j X^p Z^q times i^k X^r Z^s is i^(j + k) (-1)^(q.r) X^(p + r) Z^(q + s)."""
    return (a ^ (b & 0xFFFFFFFF)) + (b >> 32 << 32) + _parity(a & b >> 16 & _BITS) * _MINUS


@kernel
def _constrain(
    stabilisers: NDArray[np.uint8],
    columns: NDArray[np.int32],
    products: NDArray[np.uint8],
    images: NDArray[np.int64],
    rows: NDArray[np.uint8],
    readings: NDArray[np.uint16],
) -> None:
    """Turn random bits into noiseless readings m, which are uniform over the solutions of z.m = k / 2.

    There is one equation for each stabiliser i^k Z^z of the final state that has no X. Gaussian elimination finds a
    basis of them in which each has a lead bit that the later ones lack. Going backwards, that bit of m is set to fit.
    """
    qubits = len(images)
    gates, work = np.empty((qubits, _LANES), np.uint8), np.empty(_LANES, np.int64)
    strings, leads = np.empty((qubits, _LANES), np.int64), np.empty((qubits, _LANES), np.int64)
    for start in range(0, len(rows), _LANES):
        block, out = rows[start : start + _LANES], readings[start : start + _LANES]
        lanes = len(block)
        for qubit in range(qubits):
            for lane in range(lanes):
                work[lane] = 0
            for column in columns[qubit, 1:]:
                for lane in range(lanes if column >= 0 else 0):
                    work[lane] = 4 * work[lane] + (block[lane, np.uint32(column)] & 3)
            for lane in range(lanes):
                gates[qubit, lane] = products[np.uint32(columns[qubit, 0] + work[lane])]
        for generator in range(qubits):
            for lane in range(lanes):
                work[lane] = stabilisers[generator, qubits] * _MINUS
            for qubit in range(qubits):
                pauli = stabilisers[generator, qubit]
                for lane in range(lanes if pauli else 0):
                    work[lane] = _times(work[lane], images[qubit, gates[qubit, lane], pauli])
            for earlier in range(generator):
                for lane in range(lanes):
                    clash = work[lane] & leads[earlier, lane] != 0
                    work[lane] = _times(work[lane], strings[earlier, lane] * clash)
            for lane in range(lanes):
                x, z = work[lane] & _BITS << 16, work[lane] & _BITS
                strings[generator, lane], leads[generator, lane] = work[lane], x & -x if x else z & -z
        for shot in range(readings.shape[1]):
            for lane in range(lanes):
                work[lane] = out[lane, shot]
            for generator in range(qubits - 1, -1, -1):
                for lane in range(lanes):
                    string = strings[generator, lane]
                    wrong = (_parity(work[lane] & string & _BITS) ^ string >> 33) & 1
                    work[lane] ^= leads[generator, lane] & _BITS & -wrong  # a lead among the X bits is no equation
            for lane in range(lanes):
                out[lane, shot] = work[lane]


@kernel
def _carry_faults(
    steps: NDArray[np.uint8],
    image: NDArray[np.uint8],
    outputs: NDArray[np.int64],
    faults: NDArray[np.int64],
    rows: NDArray[np.uint8],
    row: NDArray[np.int64],
    flips: NDArray[np.uint16],
) -> None:
    """flips[k] = the X part of fault k once it has passed its remaining steps, in `rows[row[k]]`, and the last part."""
    paulis = np.empty(len(outputs), np.uint8)
    for fault in range(len(faults)):
        string, flipped = faults[fault, 0], 0
        for qubit in range(len(paulis)):
            paulis[qubit] = (string >> 16 + qubit & 1) + 2 * (string >> qubit & 1)
        for step in range(faults[fault, 1], len(steps)):
            qubit = steps[step, 0]
            paulis[qubit] = image[steps[step, 2 + (rows[row[fault], steps[step, 1]] & 3)], paulis[qubit]]
        for qubit in range(len(paulis)):
            flipped ^= outputs[qubit, paulis[qubit]]
        flips[fault] = flipped >> 16 & _BITS
