"""Reading one bit of a frame, with and without knowing the states' contexts."""

import numpy as np
from numpy.typing import ArrayLike

from qstream.codec.decode import decode_bits, decode_frames
from qstream.codec.parities import checked_indices, votes
from qstream.codec.selection import Selection
from qstream.codec.sizes import frame_bits
from qstream.errors import InputError


def voters(context: ArrayLike, bit: int, qubits: int) -> np.ndarray:
    """The positions of the states that vote on a bit. The contexts alone tell, before anything is measured.

    Args:
        context: The context of each state of a frame.
        bit: The bit's position in the frame.
        qubits: Qubits in a state.

    Returns:
        Rising positions in `context`.
    """
    checked_indices("bit", bit, frame_bits(qubits))
    return np.flatnonzero(votes(np.asarray(context)[:, None], 0, [2 * bit, 2 * bit + 1], qubits).any(1))


def read_bit(context: ArrayLike, value: ArrayLike, bit: int, qubits: int) -> int:
    """One bit, from its `voters` alone.

    Args:
        context: The contexts of the voters.
        value: The measured values of the voters.
        bit: The bit's position in the frame.
        qubits: Qubits in a state.

    Returns:
        0, 1, or -1 if the bit is undefined.
    """
    checked_indices("bit", bit, frame_bits(qubits))
    return int(decode_frames(context, value, [0, np.size(context)], [bit + 1], qubits)[bit])


def blind_success_rate(
    selection: Selection, copies: int, *, told_apart: bool = False, trials: int = 2000, seed: int = 0
) -> float:
    """How often a reader who does not know the contexts gets a random bit right, simulated without noise.

    The reader has `copies` copies of every state, and measures each of the bit's two observables on half of them.
    A state that votes on the observable always gives its vote; any other gives a coin toss. The reader adds up all
    outcomes, or, if the copies of different states can be `told_apart`, only those of states that never wavered.
    A tie is guessed.

    Args:
        selection: A frame's states.
        copies: The number of copies of each state. It must be even, and at least 2.
        told_apart: Whether the reader knows which copies belong to one state.
        trials: How many bits are read.
        seed: Seeds the choice of bits and the coin tosses.

    Returns:
        The share of the trials that gave the right bit.
    """
    if copies < 2 or copies % 2:
        raise InputError(f"copies must be even and at least 2, half for each of a bit's observables, not {copies}.")
    if trials < 1 or selection.length < 1:
        raise InputError(f"Nothing to read in {trials} trials on {selection.length} bits: both must be at least 1.")
    rng, shots, bits = np.random.default_rng(seed), copies // 2, decode_bits(selection)
    context, value = selection.context[:, None], selection.value[:, None]
    right = 0
    for bit in rng.integers(selection.length, size=trials):
        expectation = votes(context, value, [2 * bit, 2 * bit + 1], selection.qubits)
        totals = 2 * rng.binomial(shots, (1 + expectation) / 2) - shots
        if told_apart:
            totals[np.abs(totals) < shots] = 0
        agreement = np.sign(totals.sum(0)).prod() or rng.choice([-1, 1])
        right += int(bits[bit] == (agreement < 0))
    return right / trials
