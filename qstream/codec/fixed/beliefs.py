"""The arrays of a search over fixed contexts, set up for some frames of one length."""

import numpy as np

from qstream.codec.fixed.sweep import Beliefs
from qstream.codec.parities import digits
from qstream.codec.search.workspace import aligned_zeros


def _observable_parts(beta: np.ndarray, qubits: int) -> np.ndarray:
    """[state, J] the observable beta + 1 + J, over a few qubits."""
    trits = (digits(np.arange(3**qubits), 3, qubits)[:, None] + 1 + digits(np.arange(2**qubits), 2, qubits)) % 3
    return (trits @ 3 ** np.arange(qubits)[::-1]).astype(np.int32)[beta]


def undecided(frames: np.ndarray, context: np.ndarray, qubits: int, active: int, guide: np.ndarray) -> Beliefs:
    """Beliefs with no state admitted yet.

    Args:
        frames: [lane, bit].
        context: [state] as many as the search may come to use.
        qubits: Qubits in a state.
        active: The last qubits, on which the frame's observables differ. On the others, beta is 2.
        guide: [observable of the frame] see `Beliefs`.
    """
    (lanes, length), size, low, cells = frames.shape, 2 ** (active - 1), active // 2, 3**active + 1
    s, beta = context // 3**qubits, context % 3**active
    ones, both_s = np.bitwise_count(np.arange(size)).astype(np.int32), np.arange(2)[:, None]
    last = (ones + both_s) % 2  # the last bit of J makes up the parity
    phases = np.pad(1 - 2 * ((ones + last - both_s) // 2 % 2), [(0, 0), (0, 1)], constant_values=1)

    def zeros(rows: int, kind: type = np.float32) -> np.ndarray:
        return aligned_zeros(rows * lanes, kind).reshape(rows, lanes)

    weights = zeros(cells // 2 + 1)
    weights[:length] = 1 - 2 * frames.T
    return Beliefs(
        lanes=(0,) * lanes,
        high=_observable_parts(beta // 3**low, active - low) * np.int32(3**low),
        low=_observable_parts(beta % 3**low, low),
        generator=(beta if active == qubits else np.full(len(beta), cells - 1)).astype(np.int32),
        s=s.astype(np.int32),
        patterns=(2 * np.arange(size) + last).astype(np.int32),
        phases=phases.astype(np.float32),
        parities=(1 - 2 * (ones % 2)).astype(np.float32),
        guide=np.pad(guide, (0, cells - len(guide))).astype(np.float32),
        even=np.ones(cells, np.float32),
        moments=zeros(2 * cells),
        weights=weights,
        sums=zeros(cells),
        means=zeros(len(context) * (size + 1), np.int8),
        values=zeros(len(context), np.int32),
        firmness=zeros(len(context)),
        observables=np.zeros(size + 1, np.int32),
        field=zeros(size + 1),
        spectrum=zeros(size + 1),
        scratch=zeros(4 * (size + 1)),
        wrong=np.zeros(lanes, np.int32),
    )
