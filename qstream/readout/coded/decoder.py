"""Soft decoding of one block."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qstream.readout.coded.code import Code, values_of
from qstream.readout.coded.likelihood import Channel
from qstream.readout.coded.propagation import pass_checks, weigh_states
from qstream.readout.coded.shots import Shots
from qstream.readout.coded.vectors import WIDTH, aligned

MOST_SWEEPS = 100
STALL_SWEEPS = 10  # The decoder gives up after this many sweeps without a new low in broken checks.
PROGRESS = 0.98  # A new low must be below this share of the last one.


@dataclass(frozen=True)
class DecodedBlock:
    """The decoder's guess. Only a checksum can say that it is right."""

    code: Code
    odds: NDArray[np.float32]  # the odds that each bit is 1, shape (columns, qubits, lift)
    broken: float  # the share of checks that the guess does not satisfy
    sweeps: int

    @property
    def values(self) -> NDArray[np.uint16]:
        """The values of the data states, and then of the parity states."""
        return self._unpadded(values_of(self.odds > 1))

    @property
    def doubt(self) -> NDArray[np.float32]:
        """For each state in `values`, the odds against its least certain bit, from 0 to 1."""
        return self._unpadded(np.minimum(self.odds, 1 / self.odds).max(axis=1).reshape(-1))

    def _unpadded(self, places: np.ndarray) -> np.ndarray:
        return np.delete(places, slice(self.code.data, self.code.data_columns * self.code.lift))


def compile_decoder(qubits: int) -> None:
    """Load or compile the kernels for states of this many qubits, ahead of their first use."""
    decode(Code.with_parity(qubits, 1, 1), Channel(np.eye(1, 1 << qubits)), Shots.merged([]))


def decode(code: Code, channel: Channel, shots: Shots) -> DecodedBlock:
    """The likeliest value of each bit of a block, by belief propagation.

    Args:
        code: The block's code.
        channel: What is known of each patch's faults.
        shots: Any number for each state, or none. The data states are numbered first, and then the parity states.

    Returns:
        The guess, as soon as it satisfies every check or has stopped improving.
    """
    lists, (rows, nodes, shifts) = channel.likely_values(code, shots), code.graph
    own = aligned(len(lists), code.qubits, WIDTH, fill=1)
    belief = aligned(code.data_columns + code.parity_columns, code.qubits, code.lift + WIDTH, fill=1)
    said = aligned(len(nodes), code.lift, fill=1)
    starts, biases = nodes * belief.shape[2], aligned(np.diff(rows).max(initial=0) * WIDTH)
    low, low_sweep = np.inf, 0
    for sweep in range(1, MOST_SWEEPS + 1):
        if sweep % 2:  # it costs twice as much as the checks, and gains less
            weigh_states((0,) * code.qubits, lists, own, belief)
        broken = pass_checks(rows, starts, shifts, said, belief, biases)
        if broken < PROGRESS * low:
            low, low_sweep = broken, sweep
        if not broken or sweep - low_sweep >= STALL_SWEEPS:
            break
    return DecodedBlock(code, belief[:, :, : code.lift], broken / max(code.parity * code.qubits, 1), sweep)
