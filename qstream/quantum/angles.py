"""The row of parameters that makes the template prepare one state and read it in one context.

Every angle is a whole number of quarter turns. A row on n qubits holds the preparation's phase, two angles for each
qubit's preparation, two for each qubit's readout, and the readout's phase. No such row can be shorter by a qubit's
angle: up to a Pauli, one angle chooses between two gates, and a qubit has three axes.
"""

from collections.abc import Iterator
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from qstream.jit import kernel
from qstream.quantum.backend import Job
from qstream.quantum.layout import Patch, entries_by_patch, experiment_of

QUARTER_TURN = np.pi / 2

_S = np.diag([1, 1j])
_X = np.array([[0, 1], [1, 0]])
_H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_SX = _H @ _S @ _H
GAMMAS = (np.eye(2), _H @ _S @ _S @ _S, _S @ _H)  # 1, HZS and SH


def row_length(qubits: int) -> int:
    return 4 * qubits + 2


def quarter_turns(
    qubits: int, context: NDArray[np.integer], value: NDArray[np.integer], read_in: NDArray[np.integer] | None = None
) -> NDArray[np.uint8]:
    """One row of angles per state. A state is read in its own context, unless `read_in` names another."""
    context = np.ascontiguousarray(context, dtype=np.int32)
    read_in = context if read_in is None else np.ascontiguousarray(read_in, dtype=np.int32)
    rows = np.empty((len(context), row_length(qubits)), dtype=np.uint8)
    _fill_rows(qubits, context, np.ascontiguousarray(value, dtype=np.uint16), read_in, *_turn_tables(), rows)
    return rows


def experiment_turns(
    kind: str,
    qubits: int,
    context: NDArray[np.integer],
    value: NDArray[np.integer],
    read_in: NDArray[np.integer] | None = None,
) -> NDArray[np.uint8]:
    """As `quarter_turns`, for either `kind` of state. A basis state has one angle per qubit: a half turn for a 0."""
    if kind == "basis":
        return (2 - 2 * (value[:, None] >> np.arange(qubits) & 1)).astype(np.uint8)
    return quarter_turns(qubits, context, value, read_in)


def turns_by_patch(job: Job) -> Iterator[tuple[int, Patch, NDArray[np.intp], NDArray[np.uint8]]]:
    """Each patch that a `job` uses, with its number, its entries, and a row of quarter turns for each of those."""
    kind = experiment_of(job).kind
    for number, patch, entries in entries_by_patch(job):
        states = job.context[entries], job.value[entries], job.measured_in[entries]
        yield number, patch, entries, experiment_turns(kind, patch.size, *states)


@cache
def _turn_tables() -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
    """Turns (a, b, c) for `[beta, flip]` and for `[beta]`. A qubit gets a and b, and c joins the root's phase.

    Preparing: Gamma X^flip = rz(b) sx rz(a) sx rz(c). On the GHZ state, rz does the same on whichever qubit it acts.
    Reading: Gamma's inverse = rz(c) rz(b) rz(a) sx rz(b) sx rz(a), with c even. On the other states of its basis, that
    holds for half turns only.
    """
    rz = [np.linalg.matrix_power(_S, turns) for turns in range(4)]
    triples = list(product(range(4), repeat=3))
    prepare = {(a, b, c): rz[b] @ _SX @ rz[a] @ _SX @ rz[c] for a, b, c in triples}
    read = {(a, b, c): rz[(a + b + c) % 4] @ _SX @ rz[b] @ _SX @ rz[a] for a, b, c in triples if c % 2 == 0}

    def solve(gates: dict[tuple[int, int, int], np.ndarray], wanted: np.ndarray) -> tuple[int, int, int]:
        return next(turns for turns, gate in gates.items() if abs(np.vdot(gate, wanted)) > 1.99)

    return (
        np.array([[solve(prepare, gamma @ flip) for flip in (np.eye(2), _X)] for gamma in GAMMAS], dtype=np.uint8),
        np.array([solve(read, gamma.conj().T) for gamma in GAMMAS], dtype=np.uint8),
    )


@kernel
def _fill_rows(
    qubits: int,
    context: NDArray[np.int32],
    value: NDArray[np.uint16],
    read_in: NDArray[np.int32],
    prepare: NDArray[np.uint8],
    read: NDArray[np.uint8],
    rows: NDArray[np.uint8],
) -> None:
    """Prepare Gamma_beta X^alpha Z^z S^s |GHZ>; read through Gamma_beta' inverse and, at the root, S^-s'."""
    for entry in range(len(context)):
        digits, read_digits = np.int64(context[entry]), np.int64(read_in[entry])
        phase, read_phase = 2 * (value[entry] >> (qubits - 1) & 1), 0
        flips = np.int64(value[entry]) << 1  # the last qubit has no alpha
        for qubit in range(qubits - 1, -1, -1):
            beta, read_beta, flip = digits % 3, read_digits % 3, flips & 1
            digits, read_digits, flips = digits // 3, read_digits // 3, flips >> 1
            for angle in range(2):
                rows[entry, 1 + 2 * qubit + angle] = prepare[beta, flip, angle]
                rows[entry, 1 + 2 * (qubits + qubit) + angle] = read[read_beta, angle]
            phase += prepare[beta, flip, 2]
            read_phase += read[read_beta, 2]
        rows[entry, 0] = (phase + digits) & 3  # what is left of the digits is s
        rows[entry, 4 * qubits + 1] = (read_phase - read_digits) & 3
