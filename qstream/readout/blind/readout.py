"""The blind readout of a run: it hands out readers, and learns how noisy each patch is."""

from collections.abc import Mapping

import numpy as np

from qstream.quantum.backend import Backend
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import Briefing, Readout
from qstream.readout.blind.noise import Kinds, calibrated_kinds
from qstream.readout.blind.reader import BlindReader

_CALIBRATION_SHOTS = 300  # On each patch, the calibration counts as this many shots.
_MEMORY_SHOTS = 5000  # After this many shots on a patch, older evidence has faded to 1/e.


class BlindReadout(Readout):
    """A readout whose readers are told no contexts.

    Args:
        backend: Its calibration is what the readers expect at first.
        shots: The shots per entry, if the user has chosen them.
    """

    name = "blind"
    knows_contexts = False
    only_s0 = True  # s shows only once all of beta is known, so finding it would cost more than the extra states do
    entries_per_state = 18.0

    def __init__(self, backend: Backend, shots: int | None = None) -> None:
        assert isinstance(backend, TiledBackend)
        self.shots = shots or 1
        self.kinds = _CALIBRATION_SHOTS * calibrated_kinds(backend.device.patches, backend.faults)

    def reader(self, briefing: Briefing) -> BlindReader:
        return BlindReader(briefing)

    def learnt(self) -> dict[str, Kinds]:
        return {"kinds": self.kinds}

    def recall(self, learnt: Mapping[str, Kinds]) -> None:
        self.kinds = learnt["kinds"]

    def learn(self, evidence: Kinds, backend: Backend) -> None:
        assert isinstance(backend, TiledBackend)
        shots = evidence.sum(axis=1)
        self.kinds = self.kinds * np.exp(-shots / _MEMORY_SHOTS)[:, None] + evidence
        backend.health.confirm(evidence[:, 0], shots)
