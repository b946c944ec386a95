"""How each patch spoils a shot, in as much detail as a blind reader uses, and the odds that follow."""

from collections.abc import Sequence
from math import comb

import numpy as np
from numpy.typing import NDArray

from qstream.quantum.layout import Patch, outcome_table
from qstream.readout.blind.posterior import BITS_SET, ROW, Floats

_LEAST_SPOILT = 0.01  # a share of coin tosses on every patch, so that no one shot rules a state out
_Z_WRONG_PER_QUBIT = 0.02  # more for each qubit read along another axis, whose faults nothing else shows

# Shape (patches, n + 1): the shots that were right, had 1 to n - 1 wrong flips, or only a wrong z.
Kinds = NDArray[np.float64]


def kind_of(faults: NDArray[np.integer], qubits: int) -> NDArray[np.intp]:
    """The column of `Kinds` for each pattern of wrong bits in a value."""
    flips = BITS_SET[faults & (1 << qubits - 1) - 1].astype(np.intp)
    return np.where((flips == 0) & (faults != 0), qubits, flips)


def calibrated_kinds(patches: Sequence[Patch], faults: Sequence[NDArray[np.float64]]) -> Kinds:
    """Each patch's `Kinds` as shares, from its chance of each pattern of wrong bits in a reading."""
    qubits = patches[0].size
    kinds = [kind_of(outcome_table(patch.parents)[0], qubits) for patch in patches]
    return np.array([np.bincount(kind, chances, qubits + 1) for kind, chances in zip(kinds, faults)])


def log_odds(kinds: Kinds) -> tuple[Floats, Floats]:
    """The tables `odds` and `z_odds` of `posterior`. They end with a row for a patch that is not known.

    A fault of w flips is taken to strike any w qubits alike, so that k of them fall among m hypergeometrically.
    """
    qubits = kinds.shape[1] - 1
    shares = kinds / kinds.sum(axis=1, keepdims=True)
    shares = np.vstack([shares, shares.mean(axis=0)])
    by_weight = np.column_stack([shares[:, 0] + shares[:, -1], shares[:, 1:-1]])
    odds = np.zeros((len(shares), ROW * (qubits + 2)), np.float32)
    for m in range(1, qubits + 1):
        for k in range(m + 1):
            ways = [sum(comb(qubits - m, w - j) for j in (k, m - k) if j <= w) / comb(qubits, w) for w in range(qubits)]
            odds[:, ROW * m + k] = np.log((1 - _LEAST_SPOILT) * 2 ** (m - 1) * (by_weight @ ways) + _LEAST_SPOILT)
    wrong = shares[:, -1] / np.maximum(by_weight[:, 0], 1e-9) + _LEAST_SPOILT
    wrong = np.minimum(wrong[:, None] + _Z_WRONG_PER_QUBIT * np.arange(qubits + 1), 0.5)
    return odds, np.log(2 * np.stack([1 - wrong, wrong], axis=2)).astype(np.float32)
