"""How much parity and how many shots a block needs, and which mix of the two is cheapest.

The constants were fitted to the decoder; `benchmarks/readout.py` measures how often blocks fail with them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qstream.quantum.backend import Tariff
from qstream.quantum.clifford_runner import walsh_transform
from qstream.quantum.shots import states_per_frame

SHOTS = np.arange(1, 65)  # the shots per state to choose from; a larger number counts as the last
# For each state that leaves H bits in doubt, a long block needs GAP · H + root_gap · √H bits of parity. The code suits
# faults that flip several bits together, so root_gap falls as the entropy of the bits taken alone exceeds H.
GAP = 1.07
ROOT_GAP_BY_EXCESS = (1.0, 1.1, 1.3), (0.6, 0.43, 0.2)
LUCK = 7.4  # times √(H · states) bits more: 3.3 standard deviations of a block's faults, whose variance is near 5 H
SHORT_BLOCK_BITS = 160  # the further bits of parity that make up for a short code's flaws
MOST_PARITY = 0.7  # as a share of a long block's states. Beyond that, more shots do better
WRONG_PER_BIT = 0.12  # the chance of a wrong guess without parity, for each bit of the Bhattacharyya bound
RETRIES_PER_WRONG_STATE = 25  # doubtful states that are measured again with it, given several shots
JOBS_PER_FAILURE = 0.1  # Most retries join another job. Only those at the end of a run need their own.
Numbers = NDArray[np.float64]


@dataclass(frozen=True)
class Rates:
    """How uncertain a state is after its shots on the healthy patches. The arrays have an item for each of `SHOTS`."""

    qubits: int
    patches: int
    doubt: Numbers  # the uncertainty in bits per state
    wrong: Numbers  # the chance that a state's likeliest value is wrong
    root_gap: float

    @classmethod
    def of(cls, faults: NDArray[np.floating], margin: float = 1.0) -> "Rates":
        """For one shot the doubt is the faults' entropy. For more it falls with the Bhattacharyya bound.

        That is log2(1 + Σ_{e ≠ 0} B(e)^shots), where B(e) = Σ_x √(P(x) P(x XOR e)) is how alike two values look.

        Args:
            faults: For each patch, the chance of each pattern of wrong bits. Shape (patches, 2^qubits).
            margin: A factor on the doubt.

        Returns:
            The rates for states that are spread evenly over these patches.
        """
        patches, patterns = faults.shape
        alike = likeness(faults)
        power, bound = np.ones_like(alike), np.empty(len(SHOTS))
        for index in range(len(SHOTS)):
            power = np.maximum(power * alike, 1e-30)
            bound[index] = np.log2(1 + power.sum(axis=1)).mean()
        entropy = _entropy_terms(faults).sum() / np.log(2) / patches
        doubt = bound * max(entropy / max(bound[0], 1e-30), 1 / 3)
        doubt[0] = max(entropy, 0)
        qubits = patterns.bit_length() - 1
        flips = np.minimum(faults @ (np.arange(patterns)[:, None] >> np.arange(qubits) & 1), 1)
        excess = (_entropy_terms(flips) + _entropy_terms(1 - flips)).sum() / np.log(2) / patches / max(entropy, 1e-30)
        root_gap = max(np.interp(excess, *ROOT_GAP_BY_EXCESS) * min(qubits / 8, 1) ** 0.5, ROOT_GAP_BY_EXCESS[1][-1])
        return cls(qubits, patches, margin * doubt, np.minimum(margin * WRONG_PER_BIT * bound, 1), float(root_gap))

    def parity(self, data: ArrayLike, shots: ArrayLike) -> Numbers:
        """The parity with which a block rarely fails.

        Args:
            data: The block's data states.
            shots: The shots per state. The two arguments broadcast.

        Returns:
            The number of parity states, not rounded.
        """
        doubt, data = self.doubt[_index(shots)], np.asarray(data)
        share = np.minimum(self._parity_share(shots), MOST_PARITY)
        spare_bits = LUCK * np.sqrt(doubt * data / (1 - share)) + SHORT_BLOCK_BITS
        return (share * data + spare_bits / self.qubits) / (1 - share)

    def retries(self, shots: ArrayLike) -> Numbers:
        """The extra entries per state without parity. One shot shows no doubt, so whole spans are measured again."""
        asked = np.where(np.equal(shots, 1), 2 * states_per_frame(self.qubits), RETRIES_PER_WRONG_STATE)
        return asked * self.wrong[_index(shots)]

    def failure(self, data: ArrayLike, shots: ArrayLike) -> Numbers:
        """The chance that `data` states without parity need a retry."""
        return -np.expm1(-np.multiply(data, self.wrong[_index(shots)]))

    def needless_at(self, share: float) -> int:
        """The fewest shots at which retries take far fewer entries than a `share` of parity would; 0 if none do."""
        enough = SHOTS[self.retries(SHOTS) < share / 2]
        return int(enough[0]) if len(enough) else 0

    def entry_seconds(self, tariff: Tariff, shots: ArrayLike) -> Numbers:
        return (tariff.row_s + np.multiply(shots, tariff.shot_s)) / self.patches

    def bare_seconds(self, tariff: Tariff, data: ArrayLike, shots: ArrayLike) -> Numbers:
        """The expected QPU seconds for `data` states without parity."""
        entries = np.multiply(data, 1 + self.retries(shots))
        return entries * self.entry_seconds(tariff, shots) + self.failure(data, shots) * JOBS_PER_FAILURE * tariff.job_s

    def cheapest_parity(self, tariff: Tariff, data: int, shots: ArrayLike) -> tuple[Numbers, Numbers]:
        """The parity states for a block, which are none if that is cheaper, and the seconds that it then costs."""
        parity, bare = self.parity(data, shots), self.bare_seconds(tariff, data, shots)
        coded = (data + parity) * self.entry_seconds(tariff, shots)
        return np.where(bare < coded, 0, parity), np.minimum(bare, coded)

    def cheapest_shots(self, tariff: Tariff, data: int) -> int:
        """The shots per state that cost least at this `tariff`, for blocks of `data` states."""
        _, seconds = self.cheapest_parity(tariff, data, SHOTS)
        readable = (self._parity_share(SHOTS) <= MOST_PARITY) | (SHOTS[-1] == SHOTS)
        return int(SHOTS[readable][seconds[readable].argmin()])

    def _parity_share(self, shots: ArrayLike) -> Numbers:
        doubt = self.doubt[_index(shots)]
        return (GAP * doubt + self.root_gap * np.sqrt(doubt)) / self.qubits


def likeness(faults: NDArray[np.floating]) -> Numbers:
    """B(e) of `Rates.of`, for each patch of these `faults` and each pattern e but 0."""
    spectrum = walsh_transform(np.sqrt(faults, dtype=np.float64)) ** 2
    return np.clip(walsh_transform(spectrum)[:, 1:] / faults.shape[1], 1e-30, 1)


def _entropy_terms(chances: NDArray[np.floating]) -> Numbers:
    """-p ln p for each chance. SciPy has this, but is slow to load."""
    return -chances * np.log(np.maximum(chances, 1e-30))


def _index(shots: ArrayLike) -> NDArray[np.int64]:
    return np.minimum(shots, SHOTS[-1]) - 1
