"""Open a readout by the name that the user gave."""

from qstream.quantum.backend import Backend
from qstream.readout.base import Readout
from qstream.readout.blind import BlindReadout
from qstream.readout.coded import CodedReadout
from qstream.readout.vote import VoteReadout

READOUTS = {kind.name: kind for kind in (CodedReadout, VoteReadout, BlindReadout)}


def open_readout(name: str, backend: Backend, shots: int | None = None) -> Readout:
    """A run's readout.

    Args:
        name: "coded", "vote" or "blind".
        backend: Its calibration is where the readout starts from.
        shots: Of each entry, if the user has chosen them.

    Returns:
        One that has learnt nothing yet.
    """
    if name == "blind":
        return BlindReadout(backend, shots)
    if name == "coded":
        return CodedReadout(backend, shots)
    return VoteReadout(shots or backend.shots)
