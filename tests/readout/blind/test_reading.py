import pickle
from dataclasses import replace

import numpy as np
import pytest

from qstream.codec import span_frames
from qstream.measure.offline import read_states
from qstream.pricing.rehearsal import rehearse
from qstream.readout.blind import BlindReadout
from qstream.readout.blind.reader import BlindReader
from tests.quantum.chips import simulator
from tests.readout.groups import group


def sent(bits, qubits=8, seed=0):
    states, frames = group(bits / (3**qubits // 2 - 32 / span_frames(qubits)), qubits, True, seed)
    return states, np.array([len(frame) for frame in frames]), np.concatenate(frames)


def spoiling(backend, spoil):
    honest = backend.sampler()

    def sample(job):
        outcomes = honest(job)
        spoil(job, outcomes)
        return outcomes

    backend.sampler = lambda: sample
    return backend


@pytest.mark.parametrize(
    ("qubits", "bits", "noisy", "shots", "most"),
    [
        (8, 10_000, True, 1, 25),
        (8, 40, True, 1, 32),
        (4, 3000, True, 1, 27),
        (10, 2000, True, 1, 35),
        (8, 3000, False, 2, 32),
    ],
)
def test_every_bit_comes_back(qubits, bits, noisy, shots, most):
    states, lengths, expected = sent(bits, qubits)
    backend = simulator(qubits=qubits, noisy=noisy)
    reading = read_states(
        BlindReadout(backend, shots), backend, states, lengths, qubits, span_frames=span_frames(qubits)
    )
    assert reading.reader.exact.all() and (reading.reader.bits == expected).all()
    assert reading.reader.histograms().count.sum() == reading.copies <= most * len(states.value)


def test_what_is_asked_and_decoded_follows_from_the_outcomes_alone(monkeypatch):
    states, lengths, expected = sent(4000)
    backend, rounds, honest = simulator(), [], BlindReader.hear

    def recording(self, answers, readout):
        rounds.append((self.question, answers, pickle.loads(pickle.dumps(readout))))
        return honest(self, answers, readout)

    monkeypatch.setattr(BlindReader, "hear", recording)
    read_states(BlindReadout(backend), backend, states, lengths, 8)
    forgotten = replace(states, context=np.zeros_like(states.context), value=np.zeros_like(states.value))
    readers = [BlindReadout(backend).reader_of(record, lengths, 0, 8) for record in (states, forgotten)]
    assert pickle.dumps(readers[0]) == pickle.dumps(readers[1]), "nothing that was prepared is in a reader"
    for question, answers, readout in rounds:
        assert (readers[1].question.states == question.states).all()
        assert (readers[1].question.read_in == question.read_in).all()
        assert all((answer.read_in == question.read_in).all() for answer in answers)
        honest(readers[1], answers, readout)
    assert len(rounds) > 3 and (readers[1].bits == expected).all()
    second = rounds[1][0]
    assert (second.read_in == states.context[second.states]).mean() < 0.5, "the contexts had yet to be found"


def test_a_worse_chip_with_a_stuck_patch_costs_more_loses_nothing_and_is_learnt():
    chance = np.random.default_rng(0)

    def spoil(job, outcomes):
        struck = chance.random(outcomes.shape) < 0.2
        outcomes[struck] ^= (1 << chance.integers(8, size=struck.sum())).astype(np.uint16)
        outcomes[job.patch == 3] = 0

    states, lengths, expected = sent(6000)
    backend = spoiling(simulator(), spoil)
    readout = BlindReadout(backend)
    reading = read_states(readout, backend, states, lengths, 8)
    assert (reading.reader.bits == expected).all() and 25 < reading.copies / len(states.value) < 48
    assert np.flatnonzero(backend.health.retired).tolist() == [3]
    assert np.median(readout.kinds[:, 0] / readout.kinds.sum(axis=1)) < np.median(backend.health.expected) - 0.05


def test_a_dead_chip_gives_up_and_passes_no_frame():
    chance = np.random.default_rng(0)
    states, lengths, _ = sent(100)
    backend = spoiling(
        simulator(),
        lambda job, outcomes: np.copyto(outcomes, chance.integers(256, size=outcomes.shape, dtype=np.uint16)),
    )
    reading = read_states(BlindReadout(backend), backend, states, lengths, 8)
    assert not reading.reader.exact.any() and reading.copies < 500 * len(states.value)


class Resumed(BlindReadout):
    def reader(self, briefing):
        reader = super().reader(briefing)
        reader.question = reader.question.part(slice(100))
        return reader


def test_states_that_a_round_left_out_are_asked_for_again():
    states, lengths, expected = sent(1000)
    backend = simulator()
    assert (read_states(Resumed(backend), backend, states, lengths, 8).reader.bits == expected).all()


def test_the_rehearsal_foretells_another_reading():
    states, lengths, _ = sent(15_000, seed=5)
    backend = simulator()
    entries, rounds = rehearse(backend, 1)
    reading = read_states(BlindReadout(backend), backend, states, lengths, 8, seed=9)
    assert entries == pytest.approx(reading.copies / len(states.value), rel=0.12)
    assert abs(rounds - int(reading.reader.rounds.max())) <= 5
