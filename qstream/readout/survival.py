"""Whether a readout can still read states after a hold, judged from the calibration before anything is measured."""

import numpy as np

from qstream.errors import InputError
from qstream.quantum.backend import Backend
from qstream.quantum.shots import states_per_frame
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import Readout
from qstream.readout.blind import BlindReadout
from qstream.readout.coded import CodedReadout
from qstream.readout.coded.rate import likeness
from qstream.readout.coded.reader import REPEATS
from qstream.readout.tally import ROUNDS

# The three limits lie between the holds at which simulated readouts kept all frames and those at which they lost some.
MOST_DOUBT = 0.5  # the share of a state's bits that all rounds of a coded readout may leave in doubt
MOST_WRONG_VOTES = 0.1  # the most wrong states per frame after all rounds, by Chernoff's bound
LEAST_BLIND_SHARE = 0.29  # the share of a state's bits that one shot in the right context must carry


def check_hold(readout: Readout, backend: Backend) -> None:
    """Raise `InputError` if the hold of a `backend` leaves too little for this `readout`, even with all its retries."""
    assert isinstance(backend, TiledBackend)
    device = backend.device
    if not (device.experiment.hold_us and device.decays) or survives(readout, backend):
        return
    advice = "No readout can recover the data from that. Hold for a shorter time."
    if survives(CodedReadout(backend), backend):
        advice = (
            f"--readout {readout.name} with {readout.shots} shot(s) cannot recover the data from that. Hold for a "
            "shorter time, or use --readout coded without --shots."
        )
    raise InputError(
        f"--hold {device.experiment.hold_us:g} is too long for {device.name}. By its calibration, the share of right "
        f"shots would be {backend.health.expected.mean():.2%}, where guessing gets {0.5**device.qubits:.2%}. {advice}"
    )


def survives(readout: Readout, backend: TiledBackend) -> bool:
    """Whether the `readout` is expected to return exact frames from the chip of this `backend`."""
    qubits = backend.device.qubits
    coded = readout if isinstance(readout, CodedReadout) else CodedReadout(backend)
    faults = coded.faults.calibrated.astype(np.float64)
    if readout is coded:
        return doubt(faults, (1 + sum(REPEATS)) * readout.shots) <= MOST_DOUBT * qubits
    if isinstance(readout, BlindReadout):
        return bool(1 - coded.rates.doubt[0] / qubits >= LEAST_BLIND_SHARE)
    roots, shots = np.sqrt(faults.mean(axis=0)), (1 + sum(repeats for _, repeats in ROUNDS)) * readout.shots
    wrong = np.exp(-shots * (roots[0] - roots[1:]) ** 2).sum()
    return bool(states_per_frame(qubits) * wrong <= MOST_WRONG_VOTES)


def doubt(faults: np.ndarray, shots: int) -> float:
    """The bits per state that stay in doubt after `shots` shots, spread over patches with these `faults`."""
    return float(np.log2(1 + np.exp(shots * np.log(likeness(faults)).mean(axis=0)).sum()))
