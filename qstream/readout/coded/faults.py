"""What is known of each patch's faults: its calibration at first, and then more and more what it has done."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from qstream.quantum.clifford_runner import walsh_transform
from qstream.quantum.layout import Patch, outcome_table

MEMORY = 4000  # After this many shots on a patch, older ones have faded to 1/e.
CALIBRATION_WEIGHT = 500  # The calibration counts as this many shots.
Tables = NDArray[np.float32]  # shape (patches, 2^qubits): by pattern of wrong bits


@cache
def flip_tables(qubits: int) -> tuple[NDArray[np.uint16], NDArray[np.uint16]]:
    """The table `flips[s, value]` and its inverse.

    The code protects flips: the root's phase, and each other qubit's flip against the root. A fault changes them in the
    same way for either `s`, which is not so for the value's own bits.
    """
    values = outcome_table((0,) * (qubits - 1))
    return np.argsort(values, axis=1).astype(np.uint16), values


@dataclass(frozen=True)
class PatchFaults:
    calibrated: Tables
    counts: Tables  # how often each fault was seen, with older sightings faded

    @classmethod
    def from_calibration(cls, patches: list[Patch], faults: list[NDArray[np.float64]]) -> "PatchFaults":
        """Start from `faults`, the calibrated chance of each pattern of wrong readings on each of the `patches`."""
        flips, _ = flip_tables(patches[0].size)
        calibrated = np.zeros((len(patches), len(faults[0])), np.float32)
        for table, patch, chances in zip(calibrated, patches, faults):
            table[flips[0, outcome_table(patch.parents)[0]]] = chances
        return cls(calibrated, np.zeros_like(calibrated))

    def after(self, seen: Tables) -> "PatchFaults":
        """A copy that also counts the faults that were just `seen`."""
        return replace(self, counts=self.counts * np.exp(-seen.sum(axis=1, keepdims=True) / MEMORY) + seen)

    def forgetting(self, patches: NDArray[np.bool_]) -> "PatchFaults":
        """A copy in which the marked `patches` are back at their calibration."""
        return replace(self, counts=self.counts * ~patches[:, None])

    def chances(self) -> NDArray[np.float64]:
        """The chance of each pattern on each patch.

        The calibration fills in where counts are few. It is first scaled to the errors of the whole chip, which are
        known long before any one patch's.
        """
        shots = self.counts.sum(axis=1, dtype=np.float64)
        wrong, expected = self.counts[:, 1:].sum(), shots @ (1 - self.calibrated[:, 0])
        prior = with_errors_scaled(self.calibrated, np.clip((wrong + 20) / (expected + 20), 0.2, 10))
        return (self.counts + CALIBRATION_WEIGHT * prior) / (shots[:, None] + CALIBRATION_WEIGHT)


def with_errors_scaled(faults: NDArray[np.floating], factor: float) -> NDArray[np.float64]:
    """The tables of patches whose every source of error strikes `factor` times as often."""
    spectrum = np.maximum(walsh_transform(faults.astype(np.float64)), 0) ** factor
    scaled = np.maximum(walsh_transform(spectrum), 0)
    return scaled / scaled.sum(axis=1, keepdims=True)
