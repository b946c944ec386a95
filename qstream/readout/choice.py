"""Open a readout by the name that the user gave."""

from qstream.quantum.backend import Backend
from qstream.readout.base import Readout
from qstream.readout.blind import BlindReadout
from qstream.readout.coded import CodedReadout
from qstream.readout.survival import check_hold
from qstream.readout.vote import VoteReadout

READOUTS = {kind.name: kind for kind in (CodedReadout, VoteReadout, BlindReadout)}


def open_readout(name: str, backend: Backend, shots: int | None = None) -> Readout:
    """A run's readout.

    Args:
        name: "coded", "vote" or "blind".
        backend: Its calibration is where the readout starts from.
        shots: The shots per entry, if the user has chosen them.

    Returns:
        A readout that has learnt nothing yet.

    Raises:
        InputError: The backend holds its states for longer than this readout can make up for.
    """
    kinds = {"blind": BlindReadout, "coded": CodedReadout}
    readout = kinds[name](backend, shots) if name in kinds else VoteReadout(shots or backend.shots)
    check_hold(readout, backend)
    return readout
