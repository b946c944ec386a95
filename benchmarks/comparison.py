"""The paper, the three readouts and plain basis states, side by side: python benchmarks/comparison.py

All carry random bits on the same 8-qubit patches of the Fez snapshot. Figures are for each payload bit.
"""

import argparse
from dataclasses import dataclass

import numpy as np

from qstream.codec import decode_frames, encode_bits, encode_frame
from qstream.codec.random_access import voters
from qstream.events.batch import offsets_of
from qstream.payload.frames import cut_frames
from qstream.quantum.backends import open_backend
from qstream.quantum.tiled import TiledBackend
from qstream.readout.base import States, frame_capacity
from qstream.readout.choice import open_readout
from qstream.readout.coded import Channel, Code, Rates, Shots, decode
from qstream.readout.coded.blocks import block_sizes
from qstream.readout.offline import read_states
from qstream.readout.tally import Tally

QUBITS = 8
PAPER_FRAMES = 3  # its search takes seconds a frame


def context_bits(states, qubits):
    return states * (2 * 3**qubits - 1).bit_length()


def count_bits(states):
    parity = len(states.value) - int(states.counts.sum())
    return len(states.counts) * int(states.counts.max(initial=0)).bit_length() + parity.bit_length()


@dataclass
class Row:
    name: str
    bits: int  # of payload
    right: float
    states: int  # parity included
    copies: int
    classical_bits: int
    qpu_seconds: float
    for_one_bit: object

    def __str__(self) -> str:
        figures = QUBITS * self.states, QUBITS * self.copies, self.classical_bits, 1e6 * self.qpu_seconds
        cells = " | ".join(f"{figure / self.bits:.3g}" for figure in figures)
        return f"| {self.name} | {self.right:.1%} | {cells} | {self.for_one_bit} |"


def median_voters(states: States) -> int:
    first = states.context[: states.counts[0]]
    return round(np.median([len(voters(first, bit, QUBITS)) for bit in range(0, 3280, 16)]))


def paper(backend: TiledBackend, frames: list[np.ndarray]) -> Row:
    """The genetic search, and one round of voting: no checksum holds after it, so nothing can ask for more."""
    states = States.of([encode_bits(frame, QUBITS, method="paper", seed=seed) for seed, frame in enumerate(frames)])
    everywhere, lengths = np.full(len(states.value), -1, np.int16), [len(frame) for frame in frames]
    job, tally = backend.plan(states.context, states.value, everywhere, tag="paper", seed=0), Tally(len(states.value))
    tally.add(np.arange(tally.states), job.patch, backend.task(job)())
    bits = decode_frames(states.context, tally.leaders(), offsets_of(states.counts), lengths, QUBITS)
    told = context_bits(tally.states, QUBITS) + count_bits(states)
    seconds = backend.modelled_seconds(job) - backend.tariff.job_s
    right = (bits == np.concatenate(frames)).mean()
    return Row("the paper", sum(lengths), right, tally.states, tally.shots, told, seconds, median_voters(states))


def ours(name: str, backend: TiledBackend, frames: list[np.ndarray], bits: int, effort: str) -> Row:
    readout = open_readout(name, backend)
    data = States.of([encode_frame(frame, QUBITS, effort, 0, only_s0=readout.only_s0) for frame in frames])
    states = readout.protect(data)
    reading = read_states(readout, backend, states, np.array([len(frame) for frame in frames]), QUBITS)
    told = count_bits(states) + readout.knows_contexts * context_bits(len(data.value), QUBITS)
    voting, block = median_voters(data), len(states.value) // len(block_sizes(len(data.value)))
    for_one_bit = {"vote": voting, "coded": f"{voting}; {block:,} to correct it", "blind": round(data.counts.mean())}
    right = (reading.reader.bits == np.concatenate(frames)).mean()
    return Row(
        f"`{name}`", bits, right, len(states.value), reading.copies, told, reading.qpu_seconds, for_one_bit[name]
    )


def basis_states(backend: TiledBackend, frames: list[np.ndarray], bits: int) -> Row:
    """One bit a qubit, by an X gate or none. Each flips with the snapshot's errors of that gate and of measuring."""
    device, chance = backend.device, np.random.default_rng(0)
    qubits = np.array([patch.qubits for patch in device.patches])

    def of_each_qubit(figure: object) -> np.ndarray:
        return np.vectorize(lambda q: sum(figure(gate, (int(q),)) for gate in ("x", "measure")))(qubits)

    flips, patterns = of_each_qubit(device.model.error)[:, None], np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS) & 1
    faults = np.where(patterns, flips, 1 - flips).prod(axis=2)
    values = np.packbits(np.concatenate(frames)).astype(np.uint16)
    code = Code.with_parity(QUBITS, len(values), float(Rates.of(faults).parity(len(values), shots=1)))
    sent = np.concatenate([values, code.encode(values)])
    patch = chance.permutation(len(sent)) % len(faults)
    outcomes = sent ^ (faults.cumsum(axis=1)[patch] < chance.random((len(sent), 1))).sum(axis=1).astype(np.uint16)
    guess = decode(code, Channel(faults), Shots.of(np.arange(len(sent)), patch, outcomes[:, None]))
    right = 1 - np.bitwise_count(guess.values[: len(values)] ^ values).mean() / QUBITS
    seconds = np.bincount(patch).max() * (device.rep_delay_s + of_each_qubit(device.model.duration).max())
    for_one_bit = f"1; {len(sent):,} to correct it"
    return Row("basis states", bits, right, len(sent), len(sent), code.parity.bit_length(), seconds, for_one_bit)


def main(count: int, effort: str) -> None:
    backend, bits = open_backend("sim", QUBITS), count * frame_capacity(QUBITS)
    frames = cut_frames(np.random.default_rng(0).integers(2, size=bits, dtype=np.uint8), frame_capacity(QUBITS), 0)
    print("| | bits right | qubits, one copy | qubits, all copies | classical bits | QPU µs | states for one bit |")
    print("|---|---|---|---|---|---|---|")
    print(paper(backend, frames[:PAPER_FRAMES]), flush=True)
    for name in ("vote", "coded", "blind"):
        print(ours(name, backend, frames, bits, effort), flush=True)
    print(basis_states(backend, frames, bits))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=60)
    parser.add_argument("--effort", default="balanced")
    arguments = parser.parse_args()
    main(arguments.frames, arguments.effort)
