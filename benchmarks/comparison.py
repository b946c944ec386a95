"""The paper, qstream and plain basis states, side by side: python benchmarks/comparison.py

All carry random bits on the same 8-qubit patches of the Fez snapshot. Figures are per payload bit, except for the
cost of reading one bit, which is given as states × copies of each.
"""

import argparse
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import binom

from qstream.codec import decode_frames, encode_bits, frame_bits
from qstream.codec.message import sorted_order
from qstream.codec.random_access import voters
from qstream.events.batch import offsets_of
from qstream.measure.offline import read_states
from qstream.payload.frames import cut_spans
from qstream.quantum.backends import open_backend
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import States
from qstream.readout.choice import open_readout
from qstream.readout.coded import Channel, Code, Rates, Shots, decode
from qstream.readout.scheme import Scheme
from qstream.readout.tally import Tally
from qstream.readout.vote import VoteReadout

QUBITS = 8
PAPER_FRAMES = 2  # Its search takes seconds per frame.
CONFIDENCES = (0.9, 0.99)
MOST_SHOTS = 30
WAYS = [("chosen", "vote"), ("chosen", "coded"), ("chosen", "blind"), ("fixed", "vote"), ("fixed", "coded")]


@dataclass
class Row:
    name: str
    bits: int  # of payload
    right: float
    states: int  # parity included
    copies: int
    classical_bits: int
    qpu_seconds: float
    one_bit: list[str]  # for each of CONFIDENCES

    def __str__(self) -> str:
        figures = QUBITS * self.states, QUBITS * self.copies, self.classical_bits, 1e6 * self.qpu_seconds
        cells = [f"{figure / self.bits:.3g}" for figure in figures] + self.one_bit
        return f"| {self.name} | {self.right:.1%} | {' | '.join(cells)} |"


def voted_bits(backend: TiledBackend, states: States, shots: int) -> tuple[np.ndarray, float]:
    """What the most frequent outcomes of one job spell, with no checksum to ask, and the job's QPU time."""
    anywhere, tally = np.full(len(states.value), -1, np.int16), Tally(len(states.value))
    job = backend.dealer().plan(states.context, states.value, anywhere, tag="comparison", seed=shots, shots=shots)
    tally.add(np.arange(tally.states), job.patch, backend.sampler()(job))
    lengths = np.full(len(states.counts), frame_bits(QUBITS))
    bits = decode_frames(states.context, tally.leaders(), offsets_of(states.counts), lengths, QUBITS)
    return bits, backend.modelled_seconds(job) - backend.tariff.job_s


def one_bit_costs(backend: TiledBackend, states: States, bits: np.ndarray) -> list[str]:
    """A bit depends on its voters alone, so the share of all bits that come out right is one bit's chance."""
    first = states.context[: states.counts[0]]
    needed = np.mean([len(voters(first, bit, QUBITS)) for bit in range(0, frame_bits(QUBITS), 7)])
    right = cache(lambda shots: (voted_bits(backend, states, shots)[0] == bits).mean())
    enough = (next((shots for shots in range(1, MOST_SHOTS) if right(shots) >= level), None) for level in CONFIDENCES)
    return [f"{needed:.0f} × {shots}" if shots else "never" for shots in enough]


def paper(backend: TiledBackend, payload: np.ndarray) -> Row:
    """The genetic search, and one round of voting: no checksum holds after it, so nothing can ask for more."""
    frames, scheme = payload[: PAPER_FRAMES * frame_bits(QUBITS)].reshape(PAPER_FRAMES, -1), Scheme(QUBITS)
    found = States.of([encode_bits(frame, QUBITS, method="paper", seed=seed) for seed, frame in enumerate(frames)])
    order = sorted_order(found.context, found.counts)
    states = States(found.context[order], found.value[order], found.counts)
    told = sum(scheme.told_bits(scheme.reader(VoteReadout(1), states, PAPER_FRAMES * scheme.capacity, 0)).values())
    bits, seconds = voted_bits(backend, states, backend.shots)
    right, count, one_bit = (bits == frames.ravel()).mean(), len(order), one_bit_costs(backend, states, frames.ravel())
    return Row("the paper", frames.size, right, count, count * backend.shots, told, seconds, one_bit)


def ours(contexts: str, name: str, backend: TiledBackend, payload: np.ndarray, effort: str) -> Row:
    readout = open_readout(name, backend)
    scheme = Scheme(QUBITS, effort, contexts, only_s0=readout.only_s0)
    data, bits = scheme.encode(payload, 0), np.concatenate(cut_spans(payload, scheme.capacity, 0))
    states = readout.protect(data)
    told = sum(scheme.told_bits(scheme.reader(readout, states, len(payload), 0)).values())
    reading = read_states(readout, backend, states, scheme.frame_lengths(len(payload)), QUBITS)
    whole_frame = [f"{data.counts.mean():.0f} × {reading.copies / len(data.value):.0f}"] * len(CONFIDENCES)
    one_bit = one_bit_costs(backend, data, bits) if readout.knows_contexts else whole_frame
    right, costs = (reading.reader.bits == bits).mean(), (len(states.value), reading.copies, told, reading.qpu_seconds)
    return Row(f"{contexts}, `{name}`", len(payload), right, *costs, one_bit)


def basis_states(backend: TiledBackend, payload: np.ndarray) -> Row:
    """One bit a qubit, by an X gate or none. Each flips with the snapshot's errors of that gate and of measuring."""
    device, chance = backend.device, np.random.default_rng(0)
    qubits = np.array([patch.qubits for patch in device.patches])

    def of_each_qubit(figure: object) -> np.ndarray:
        return np.vectorize(lambda q: sum(figure(gate, (int(q),)) for gate in ("x", "measure")))(qubits)

    flips, patterns = of_each_qubit(device.model.error)[:, None], np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1
    faults = np.where(patterns, flips, 1 - flips).prod(axis=2)
    values = np.packbits(np.concatenate(cut_spans(payload, Scheme(QUBITS).capacity, 0))).astype(np.uint16)
    code = Code.with_parity(QUBITS, len(values), float(Rates.of(faults).parity(len(values), shots=1)))
    sent = np.concatenate([values, code.encode(values)])
    patch = chance.permutation(len(sent)) % len(faults)
    outcomes = sent ^ (faults.cumsum(axis=1)[patch] < chance.random((len(sent), 1))).sum(axis=1).astype(np.uint16)
    guess = decode(code, Channel(faults), Shots.of(np.arange(len(sent)), patch, outcomes[:, None]))
    right = 1 - np.bitwise_count(guess.values[: len(values)] ^ values).mean() / QUBITS
    seconds = np.bincount(patch).max() * (device.rep_delay_s + of_each_qubit(device.model.duration).max())
    # One bit is one qubit's majority. It is wrong if more than half of an odd number of shots flip.
    wrong = {shots: binom.sf(shots // 2, shots, flips).mean() for shots in range(1, MOST_SHOTS, 2)}
    one_bit = [f"1 × {next(shots for shots in wrong if 1 - wrong[shots] >= level)}" for level in CONFIDENCES]
    return Row("basis states", len(payload), right, len(sent), len(sent), code.parity.bit_length(), seconds, one_bit)


def main(count: int, effort: str) -> None:
    backend = open_backend("sim", QUBITS)
    payload = np.random.default_rng(0).integers(2, size=count * Scheme(QUBITS).capacity, dtype=np.uint8)
    titles = ["", "bits right", "qubits, one copy", "qubits, all copies", "classical bits", "QPU µs"]
    titles += [f"one bit at {level:.0%}" for level in CONFIDENCES]
    print(f"| {' | '.join(titles)} |\n{'|---' * len(titles)}|")
    print(paper(backend, payload), flush=True)
    for contexts, name in WAYS:
        print(ours(contexts, name, backend, payload, effort), flush=True)
    print(basis_states(backend, payload))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=32)
    parser.add_argument("--effort", default="balanced")
    arguments = parser.parse_args()
    main(arguments.frames, arguments.effort)
