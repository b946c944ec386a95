"""The backbone: a wave in the vote sums, which many states cast together at little cost in choice.

A state's votes are a product over its qubits, so a wave that turns by 120° from each trit to the next agrees with
every state whose alpha is all zeros or all ones. A share of such states lifts most sums well away from zero, where
no later vote undoes a bit. On the last qubit the wave turns by 100°, so a pair has one firm sum and one that is
still free to give the bit. A search finds some such wave unaided, but slowly and with flaws.
"""

from functools import reduce

import numpy as np

from qstream.jit import kernel

AMPLITUDE = 32


def backbone(qubits: int) -> np.ndarray:
    """[observable] the wave, as integers up to `AMPLITUDE`."""
    trits = np.arange(3, dtype=np.int16)
    degrees = reduce(np.add.outer, [120 * trits] * (qubits - 1) + [100 * trits]).ravel() % 360
    return np.rint(AMPLITUDE * np.cos(np.radians(np.arange(360)))).astype(np.int8)[degrees]


@kernel(_nrt=False)
def stiffness(context: int, value: int, qubits: int) -> float:
    """From 0 to about 1: how closely a state agrees with the backbone, or with its twin, whose sign turns with each
    observable. Such states all answer the field together, and so overshoot unless they are slowed.

    Only the last `qubits` count, as a part-filled frame does not reach the others.
    """
    off_backbone = off_twin = 0
    for qubit in range(qubits - 1):
        context //= 3
        flip = value >> qubit & 1
        off_backbone += flip
        off_twin += flip ^ (context % 3 == 1)
    return 0.1 ** min(off_backbone, qubits - 1 - off_backbone) + 0.5 * 0.1 ** min(off_twin, qubits - 1 - off_twin)
