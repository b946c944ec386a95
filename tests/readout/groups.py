"""Real groups of frames, and chips that are worse than their calibration."""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from qstream.codec import span_frames
from qstream.measure.offline import read_states
from qstream.payload.frames import cut_spans
from qstream.quantum.clifford_runner import sample
from qstream.quantum.layout import Experiment, outcome_table
from qstream.quantum.simulators import StimSimulator, run_job
from qstream.readout.scheme import Scheme
from tests.quantum.chips import device


@cache
def group(frames, qubits=8, only_s0=False, seed=0):
    """The states of so many frames of random bits, which may be a fraction, and the frames."""
    scheme = Scheme(qubits, "fast", only_s0=only_s0)
    size = round(frames * scheme.capacity / scheme.span_frames)
    payload = np.random.default_rng(seed).integers(2, size=size, dtype=np.uint8)
    bits = np.concatenate(cut_spans(payload, scheme.capacity, 0, scheme.span_frames))
    return scheme.encode(payload, 0), np.split(bits, np.cumsum(scheme.frame_lengths(size))[:-1])


class Chip(StimSimulator):
    """Its errors are `worse` times the calibrated ones, and `spoil(job, outcomes)` may add to them."""

    def __init__(self, name="fake_fez", qubits=8, noisy=True):
        super().__init__("sim", device(name, qubits, noisy), None)
        self.worse, self.spoil, self.jobs = 1, None, 0

    def task(self, job):
        programs = {patch: self.device.program(patch) for patch in self.device.patches}
        worse = {patch: replace(item, rates=self.worse * item.rates) for patch, item in programs.items()}
        outcomes = run_job({(patch, Experiment()): partial(sample, item) for patch, item in worse.items()}, job)
        if self.spoil:
            self.spoil(self, job, outcomes)
        self.jobs += 1
        return lambda: outcomes

    def sampler(self):
        return lambda job: self.task(job)()

    def retired(self):
        return np.flatnonzero(self.health.retired).tolist()


def dead(*patches):
    def spoil(chip, job, outcomes):
        here = np.isin(job.patch, patches)
        outcomes[here] = np.random.default_rng(job.seed).integers(1 << chip.device.qubits, size=outcomes[here].shape)

    return spoil


def misreading(number, change):
    """Patch `number` reports `change(reading)` in the place of its qubits' readings."""

    def spoil(chip, job, outcomes):
        table, s = outcome_table(chip.device.patches[number].parents), job.context[:, None] // 3**chip.device.qubits
        here = job.patch == number
        outcomes[here] = table[s, change(np.argsort(table)[s, outcomes])][here]

    return spoil


class Cost(NamedTuple):
    copies: float  # a state
    rounds: int
    seconds: float  # without the jobs' fixed cost


def lengths_of(frames, qubits=8):
    return np.array([len(frame) for frame in group(frames, qubits)[1]])


def read(readout, chip, frames, tariff=None):
    """Read a group, which must come back exactly. The readout sees `tariff` only after it has added the parity."""
    qubits = chip.device.qubits
    states, cut = group(frames, qubits)
    sent, lengths = readout.protect(states), lengths_of(frames, qubits)
    reading = read_states(readout, chip, sent, lengths, qubits, chip.jobs, tariff, span_frames(qubits))
    assert reading.reader.exact.all() and np.array_equal(reading.reader.bits, np.concatenate(cut))
    return Cost(reading.copies / len(states.value), int(reading.reader.rounds.max()), reading.qpu_seconds)
