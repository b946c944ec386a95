"""What reading blind is expected to take. No formula gives it, so it is tried on a simulation of the device."""

import numpy as np

from qstream.measure.offline import read_states
from qstream.quantum.simulators import StimSimulator
from qstream.quantum.tiled import TiledBackend
from qstream.readout.blind.readout import BlindReadout
from qstream.readout.scheme import Scheme

_BITS = 30_000


def rehearse(backend: TiledBackend, shots: int) -> tuple[float, int]:
    """Read random frames from the calibration of `backend`, with these `shots` per entry. Nothing is submitted.

    Returns:
        The entries that a state took on average, and the rounds that the slowest frame took.
    """
    qubits, simulator = backend.device.qubits, StimSimulator("sim", backend.device, shots)
    scheme, readout = Scheme(qubits, "fast", only_s0=True), BlindReadout(simulator, shots)
    states = scheme.encode(np.random.default_rng(0).integers(2, size=_BITS, dtype=np.uint8), 0)
    lengths = scheme.frame_lengths(_BITS)
    reading = read_states(readout, simulator, states, lengths, qubits, span_frames=scheme.span_frames)
    return reading.copies / shots / len(states.value), int(reading.reader.rounds.max())
