"""Simulate, set KS cuts on half of the events, send the other half through states, and apply the same cuts."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.classify.ks import BINS, KsModel, angle_cdfs
from qstream.classify.scoring import score_of
from qstream.errors import InputError
from qstream.events.batch import LABEL_NAMES, EventBatch
from qstream.events.simulator import Simulator
from qstream.payload.frames import cut_spans
from qstream.payload.paper import EVENT_BITS, PaperLayout, stored_polar_angles
from qstream.quantum.backend import SimulatedBackend
from qstream.quantum.backends import open_backend
from qstream.reproduce.trip import QUBITS, Trip, make_trip
from qstream.settings import Settings
from qstream.snapshot import Score

FORMAT_VERSION = 1
FEWEST_EVENTS = 20
log = logging.getLogger("qstream")


def run_experiment(settings: Settings, events: int, paper_events: int, workers: int) -> dict[str, Any]:
    """The paper's experiment, with its encoder and with ours.

    Args:
        settings: Their seed, effort and backend are used.
        events: The number of events to simulate. Half set the cuts, and half are encoded.
        paper_events: How many of those the paper's slow encoder gets.
        workers: The number of encoding processes.

    Returns:
        The figures of both, as plain JSON.
    """
    if events < FEWEST_EVENTS or paper_events < 1:
        raise InputError(f"the experiment needs --events {FEWEST_EVENTS} or more, and --paper-events 1 or more")
    if not settings.own_simulator:
        raise InputError("reproduce runs on simulators only: choose --backend sim, sim:fake_NAME or aer:fake_NAME")
    backend = open_backend(settings.backend, QUBITS)
    assert isinstance(backend, SimulatedBackend)
    simulator = Simulator(settings.seed, selection="paper", neutral_current=False)
    batch, bits, _ = PaperLayout().pack(simulator.sample(events))
    batch, frames = batch.take(batch.ok), np.array(cut_spans(bits, EVENT_BITS, 0))
    # The test half comes first, so that its frames keep the numbers that their checksums hold.
    tested = len(batch) // 2
    training, training_cdfs = batch.slice(tested, len(batch)), _cdfs(frames[tested:], batch.sizes[tested:])
    if len(set(training.label)) < 2:
        raise InputError("the training half holds one class only: raise --events")
    model = KsModel.from_cdfs(training_cdfs, training.label)

    arms = {}
    for name, count in (("qstream", tested), ("paper", min(paper_events, tested))):
        log.info("Encoding %d events with %s encoder", count, "the paper's" if name == "paper" else "qstream's")
        trip = make_trip(list(frames[:count]), backend, name, settings.effort, settings.seed, workers)
        arms[name] = _judge(trip, frames[:count], batch.slice(0, count), model)
    return {
        "format_version": FORMAT_VERSION,
        "seed": settings.seed,
        "effort": settings.effort,
        "backend": backend.name,
        "training": _score(model, training_cdfs, training.label),
        "angle_edges_deg": np.linspace(0, 180, BINS + 1).tolist(),
        "arms": arms,
    }


def _cdfs(frames: NDArray[Any], sizes: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each event's angles. To be fair to a lossy encoder, it uses true sensor counts and skips impossible angles."""
    angles = stored_polar_angles((frames[:, :EVENT_BITS] > 0).astype(np.uint8))
    usable = (np.arange(angles.shape[1]) < sizes[:, None]) & (angles >= 0) & (angles <= np.float32(np.pi))
    return angle_cdfs(angles[usable], np.nonzero(usable)[0], len(frames))


def _score(model: KsModel, cdfs: NDArray[np.float64], labels: NDArray[np.int8]) -> Score:
    return score_of(np.bincount(2 * labels + model.is_track(cdfs), minlength=4))


def _judge(trip: Trip, frames: NDArray[np.uint8], events: EventBatch, model: KsModel) -> dict[str, Any]:
    def spread(values: NDArray[Any]) -> list[float]:
        return np.percentile(values, [50, 16, 84]).tolist()

    stages = {}
    for stage, bits in (("original", frames), ("encoded", trip.encoded), ("decoded", trip.decoded)):
        cdfs = _cdfs(bits, events.sizes)
        means = {
            name: [0.0, *cdfs[events.label == label].mean(axis=0).tolist(), 1.0]
            for label, name in enumerate(LABEL_NAMES)
            if label in events.label
        }
        stages[stage] = {"score": _score(model, cdfs, events.label), "angle_cdf": means}
    return {
        "events": len(events),
        "states": spread(trip.states),
        "encode_s": spread(trip.encode_s),
        "bit_accuracy": spread((trip.encoded == frames).mean(axis=1)),
        "readout_fidelity": spread((trip.decoded == trip.encoded).mean(axis=1)),
        "shots_a_state": trip.shots_a_state,
        "right_shots": trip.right_shots,
        "exact_events": int((trip.decoded == frames).all(axis=1).sum()),
        "stages": stages,
    }
