"""How many shots a state needs, from the chance of each wrong reading."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qstream.codec.sizes import QUBITS, span_frames

WRONG_STATES_PER_FRAME = 0.7  # about half of the frames then pass at once; a retry takes few of a frame's states
MOST_FIRST_SHOTS = 64
RIVALS = 32  # Only this many of the likeliest wrong readings count, since the others hardly ever repeat.


def states_per_frame(qubits: int) -> float:
    """Roughly how many states of `qubits` qubits share a checksum. The encoder stores some 0.82 bits per qubit."""
    return span_frames(min(qubits, QUBITS[-1])) * 3**qubits / 2 / (0.82 * qubits)


def wrong_vote_chance(faults: NDArray[np.float64], shots: int) -> float:
    """The chance that a wrong reading wins the vote, by a union bound over the rivals. A tie is lost half the time."""
    from scipy.special import bdtrc, comb  # A run whose chip is in the cache never loads SciPy.

    right = float(faults[0])
    if right >= 1:
        return 0.0
    rivals = np.sort(faults[1:])[-RIVALS:] / (1 - right)
    total = (1 - right) ** shots
    for votes in range(1, shots // 2 + 1):
        others = shots - votes
        beaten = (bdtrc(votes - 1, others, rivals) + bdtrc(votes, others, rivals)).sum() / 2
        total += comb(shots, votes) * right**votes * (1 - right) ** others * min(beaten, 1.0)
    return float(total)


def wrong_states_per_frame(faults: Sequence[NDArray[np.float64]], qubits: int, shots: int) -> float:
    return states_per_frame(qubits) * float(np.mean([wrong_vote_chance(patch, shots) for patch in faults]))


def first_round_shots(faults: Sequence[NDArray[np.float64]], qubits: int) -> int:
    """The fewest shots that leave few enough wrong states in a frame, given each patch's faults."""
    for shots in range(1, MOST_FIRST_SHOTS):
        if wrong_states_per_frame(faults, qubits, shots) <= WRONG_STATES_PER_FRAME:
            return shots
    return MOST_FIRST_SHOTS
