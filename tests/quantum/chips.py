"""Helpers shared by the quantum tests."""

from functools import cache

import numpy as np

from qstream.quantum.device import Device, snapshot_calibration
from qstream.quantum.simulators import StimSimulator
from qstream.readout.tally import MAX_ROUNDS, Tally


@cache
def device(name="fake_fez", qubits=8, noisy=True):
    return Device(snapshot_calibration(name), qubits, noise="all" if noisy else "none")


def simulator(name="fake_fez", qubits=8, noisy=True, shots=None):
    """A backend with no history, on a device that is tiled and transpiled only once."""
    return StimSimulator("sim", device(name, qubits, noisy), shots)


def random_states(count, qubits=8, seed=0):
    chance = np.random.default_rng(seed)
    return chance.integers(2 * 3**qubits, size=count, dtype=np.int32), chance.integers(
        2**qubits, size=count, dtype=np.uint16
    )


def random_job(backend, count, seed=0, tag="job"):
    context, value = random_states(count, backend.device.qubits, seed)
    return backend.plan(context, value, np.full(count, -1, dtype=np.int16), tag=tag, seed=seed)


def right_share(job, outcomes):
    return (outcomes == job.value[:, None]).mean()


def two_qubit_layers(circuit):
    return circuit.depth(lambda instruction: len(instruction.qubits) == 2)


def measure_until_exact(backend, frames, frame_states=500, spoil=None):
    """The jobs and the tally of a run in which a frame's checksum fails whenever one of its states is wrong."""

    def run(job):
        outcomes = backend.task(job)()
        if spoil:
            spoil(job, outcomes)
        backend.observe(job, outcomes)
        return outcomes

    first = random_job(backend, frames * frame_states)
    jobs, tally = [first], Tally(len(first.value))
    tally.add(np.arange(tally.states), first.patch, run(first))
    for round in range(1, MAX_ROUNDS + 1):
        failed = (tally.leaders() != first.value).reshape(frames, -1).any(axis=1)
        if failed.any():
            indices, avoid = tally.doubtful(np.repeat(failed, frame_states), round)
            jobs.append(backend.plan(first.context[indices], first.value[indices], avoid, tag="retry", seed=round))
            tally.add(indices, jobs[-1].patch, run(jobs[-1]))
    return jobs, tally
