"""Adds parity states, learns each patch's faults from blocks that passed, and chooses shots and rate."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.quantum.backend import Backend, Tariff
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import Briefing, Outline, Readout, States, parity_contexts
from qstream.readout.coded.blocks import LONGEST_BLOCK, block_sizes, to_flips, to_values, write_codes
from qstream.readout.coded.code import Code
from qstream.readout.coded.faults import PatchFaults
from qstream.readout.coded.rate import SHOTS, Rates
from qstream.readout.coded.reader import CodedReader, Evidence

# The margin on the doubt grows when a block fails although it had all the parity it would get now, as under drift.
MARGINS = 1.0, 1.5
MARGIN_PER_FAILURE = 1.02
MARGIN_PER_PASS = 0.998
HOPELESS_ROUNDS = 4  # After this many rounds in which no block passes, the retired patches are tried again.
SIZE_MEMORY = 0.8  # the weight of the old value in the running mean of the block size


class _Waiting(NamedTuple):
    """A group whose first round has not been heard yet."""

    data: int
    parity: int
    shots: int  # the shots per state that its parity is meant for
    spare_at: int


class CodedReadout(Readout):
    """The readout with parity states. Its fields are replaced, never changed, since a thread may be pickling it."""

    name = "coded"

    def __init__(self, backend: Backend, shots: int | None = None) -> None:
        """
        Args:
            backend: Its calibration and its modelled tariff are where the readout starts from.
            shots: The shots per entry. Without them it takes the cheapest number, which is 1 unless circuits are
                expensive or the chip is very noisy.
        """
        assert isinstance(backend, TiledBackend)
        self.faults = PatchFaults.from_calibration(backend.device.patches, backend.faults)
        self._retired = backend.health.retired.copy()
        self._given_shots = shots
        self._margin = MARGINS[0]
        self._failed_rounds = 0  # the rounds of all groups since a block last passed
        self._block_size = float(LONGEST_BLOCK)
        self._waiting: dict[int, _Waiting] = {}  # by first frame
        self._assess()
        self.follow(backend.tariff)

    def protect(self, states: States) -> States:
        qubits = self.rates.qubits
        codes = [self.code_for(size, self._planned_shots, self._tariff) for size in block_sizes(len(states.value))]
        blocks = np.split(to_flips(states.value, states.context, qubits), np.cumsum([code.data for code in codes])[:-1])
        flips = np.concatenate([states.value[:0], *map(Code.encode, codes, blocks)])
        context = parity_contexts(len(flips), qubits)
        return States(
            np.concatenate([states.context, context]),
            np.concatenate([states.value, to_values(flips, context, qubits)]),
            states.counts,
            write_codes(codes, self._planned_shots),
        )

    def reader(self, briefing: Briefing) -> CodedReader:
        data = int(briefing.counts.sum())
        parity, shots = briefing.states - data, briefing.code.get("shots", 1)
        spare_at = self.rates.needless_at(parity / max(data, 1))
        return CodedReader(briefing, max(spare_at, shots + 1) if spare_at else 0)

    def expect(self, outline: Outline) -> None:
        if outline.states:
            waiting = _Waiting(outline.states, outline.parity, outline.code.get("shots", 1), outline.spare_at)
            self._waiting = self._waiting | {outline.first_frame: waiting}
            self._block_size += (1 - SIZE_MEMORY) * (block_sizes(outline.states)[0] - self._block_size)

    def learn(self, evidence: Evidence, backend: Backend) -> None:
        assert isinstance(backend, TiledBackend)
        self._waiting = {frame: group for frame, group in self._waiting.items() if frame != evidence.first_frame}
        self.faults = self.faults.after(evidence.faults)
        backend.health.confirm(evidence.faults[:, 0], evidence.faults.sum(axis=1))
        self._failed_rounds = 0 if evidence.faults.any() else self._failed_rounds + 1
        if evidence.round == HOPELESS_ROUNDS <= self._failed_rounds:
            self.faults = self.faults.forgetting(backend.health.retired)
            backend.health.reinstate()
        self._retired = backend.health.retired.copy()
        for code, shots, passed in evidence.first_tries:
            if passed:
                self._margin *= MARGIN_PER_PASS
            elif code.parity >= self.rates.parity(code.data, shots):
                self._margin *= MARGIN_PER_FAILURE
        self._margin = float(np.clip(self._margin, *MARGINS))
        self._assess()
        self._plan()

    def follow(self, tariff: Tariff) -> None:
        self._tariff = tariff
        self._plan()
        self.shots = self._given_shots or self._shots_for_waiting()

    def learnt(self) -> dict[str, NDArray[Any]]:
        margin = np.full(len(self._retired), self._margin)
        return vars(self.faults) | {"retired": self._retired, "margin": margin}

    def recall(self, learnt: Mapping[str, NDArray[Any]]) -> None:
        self.faults, self._retired = PatchFaults(learnt["calibrated"], learnt["counts"]), learnt["retired"]
        self._margin = float(learnt["margin"].max())
        self._assess()

    def shots_for(self, data: int, tariff: Tariff) -> int:
        """The shots that it would choose for blocks of `data` states at these prices."""
        return self._given_shots or self.rates.cheapest_shots(tariff, data)

    def code_for(self, data: int, shots: int, tariff: Tariff) -> Code:
        """The code that it would choose for a block of `data` states that get `shots` shots at these prices."""
        return Code.with_parity(self.rates.qubits, data, float(self.rates.cheapest_parity(tariff, data, shots)[0]))

    def trusted(self, faults: PatchFaults) -> NDArray[np.float64]:
        """The tables to decode with. Half of a retired patch's shots may be anything, whatever its counts say."""
        chances = faults.chances()
        chances[self._retired] = (chances[self._retired] + 1 / chances.shape[1]) / 2
        return chances

    def _assess(self) -> None:
        self.rates = Rates.of(self.faults.chances()[~self._retired], self._margin)

    def _plan(self) -> None:
        size = round(self._block_size)
        self._planned_shots = self.shots_for(size, self._tariff)
        self.entries_per_state = 1 + self.code_for(size, self._planned_shots, self._tariff).parity / size

    def _shots_for_waiting(self) -> int:
        """The cheapest shots per entry for the waiting groups, whose parity may have been chosen at other prices."""
        if all(group.shots == self._planned_shots for group in self._waiting.values()):
            return self._planned_shots
        data, parity, needed, spare_at = np.array(list(self._waiting.values())).T[:, :, None]
        coded = (data + parity) * self.rates.entry_seconds(self._tariff, SHOTS)
        bare = (parity == 0) | ((spare_at > 0) & (spare_at <= SHOTS))
        seconds = np.where(bare, self.rates.bare_seconds(self._tariff, data, SHOTS), coded).sum(axis=0)
        fewest = min(needed.max(), SHOTS[-1])
        return int(fewest + seconds[fewest - 1 :].argmin())
