"""The states chosen for one frame."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Selection:
    """The states that hold one frame of bits. Each is Γ_beta · X^alpha · Z^z · S^s applied to the GHZ state.

    Args:
        qubits: Qubits in a state, n.
        length: The number of bits in the frame.
        s: For each state, 0 or 1. With `beta` it chooses the measurement basis.
        z: For each state, 0 or 1. With `alpha` it chooses a state of that basis.
        alpha: For each state, a number of n - 1 bits. The first qubit is the most significant.
        beta: For each state, a number of n digits in base 3. The first qubit is the most significant.
        wrong_bits: The encoder's report: it decoded these states and counted the bits that were wrong or undefined.
            Decoding never reads it.
    """

    qubits: int
    length: int
    s: np.ndarray
    z: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    wrong_bits: int | None = None

    def __len__(self) -> int:
        return len(self.s)

    @property
    def context(self) -> np.ndarray:
        """Each state's measurement basis, as beta + s·3^n. A reader must know it."""
        return np.asarray(self.beta, np.int32) + np.asarray(self.s, np.int32) * 3**self.qubits

    @property
    def value(self) -> np.ndarray:
        """What a measurement of each state in its context returns, as z·2^(n-1) + alpha."""
        return np.asarray(self.z, np.uint16) * 2 ** (self.qubits - 1) + np.asarray(self.alpha, np.uint16)

    @property
    def exact(self) -> bool:
        """Whether the encoder found every bit right."""
        return self.wrong_bits == 0

    @property
    def accuracy(self) -> float:
        """The share of bits that the encoder found right; NaN for states that did not come from it."""
        return np.nan if self.wrong_bits is None else 1 - self.wrong_bits / max(self.length, 1)
