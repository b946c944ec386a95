"""Clifford gates and Pauli strings as numbers, from Stim's tableaus.

A one-qubit gate is a number below 24, and 0 is the identity. A one-qubit Pauli is x + 2 z. A Pauli string
i^k X^x Z^z, with a bit of x and of z for each qubit, is z + (x << 16) + (k << 32).
"""

import numpy as np
import stim
from numpy.typing import NDArray

PAULIS = "_XZY"

_TABLEAUS = sorted(stim.Tableau.iter_all(1), key=lambda tableau: tableau != stim.Tableau(1))
_NUMBERS = {str(tableau): number for number, tableau in enumerate(_TABLEAUS)}
_IMAGES = [[tableau(stim.PauliString(pauli)) for pauli in PAULIS] for tableau in _TABLEAUS]

# THEN[a, b] is gate a followed by gate b. Gate a turns Pauli p into IMAGE[a, p], with a minus sign if NEGATED[a, p].
THEN = np.array([[_NUMBERS[str(a.then(b))] for b in _TABLEAUS] for a in _TABLEAUS], dtype=np.uint8)
IMAGE = np.array([[PAULIS.index(str(image)[1]) for image in images] for images in _IMAGES], dtype=np.uint8)
NEGATED = np.array([[image.sign == -1 for image in images] for images in _IMAGES], dtype=np.int64)


def clifford_number(tableau: stim.Tableau) -> int:
    return _NUMBERS[str(tableau)]


def pauli_number(string: stim.PauliString) -> int:
    x, z = (int.from_bytes(bits.tobytes(), "little") for bits in string.to_numpy(bit_packed=True))
    return z | x << 16 | ((x & z).bit_count() + 2 * (string.sign == -1)) << 32  # Y is iXZ


def exact_tableau(unitary: NDArray[np.complex128]) -> stim.Tableau:
    """The tableau of a Clifford gate. Stim alone would round to a nearby Clifford, and so hide a wrong angle."""
    tableau = stim.Tableau.from_unitary_matrix(unitary, endian="little")
    if abs(np.vdot(tableau.to_unitary_matrix(endian="little"), unitary)) < len(unitary) * (1 - 1e-5):
        raise ValueError(f"This simulator runs only Clifford gates, and this is none:\n{unitary}")
    return tableau
