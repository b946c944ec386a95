"""The simulator against Aer and against real chips, held states, speed, the size of a job, and bills from loopback.

python benchmarks/hardware.py [noise] [mirror] [holds] [speed] [size] [bills] [--events 600]
"""

import argparse
import json
import pickle
import sys
import tempfile
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import qiskit_aer
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import random_clifford
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay

import qstream
from qstream.measure.offline import read_states
from qstream.quantum.backends import open_backend
from qstream.quantum.clifford_runner import fault_distribution
from qstream.quantum.clifford_translation import translate
from qstream.quantum.device import snapshot_calibration
from qstream.quantum.layout import Patch, decode_readings, entries_by_patch
from qstream.quantum.measuring import PAPER_PATCH, measure_in_context
from qstream.quantum.model import ChipModel
from qstream.quantum.targets import load_snapshot, target_of
from qstream.readout.choice import open_readout
from qstream.readout.scheme import Scheme

sys.path.append(str(Path(__file__).parents[1]))
from tests.harness import OutsideCluster, call
from tests.quantum.ibm_server import Charges, IbmServer

CHARGES = {
    "as modelled": Charges(),
    "4.9 s per job": Charges(job_s=4.9),
    "3 s per job, 5 times the shot time": Charges(job_s=3, slowdown=5),
    "10 s per job, whole seconds": Charges(job_s=10, whole_seconds=True),
    "2 s for each 500 shots": Charges(sub_job_shots=500),
    "5 ms per row": Charges(row_s=0.005),
    "20 ms per row": Charges(row_s=0.02),
}


def random_job(backend, entries, shots, other_contexts=False):
    chance = np.random.default_rng(0)
    context, read_in = chance.integers(2 * 3**8, size=(2, entries), dtype=np.int32)
    options = {"tag": "qstream-benchmark-0", "seed": 0, "shots": shots, "read_in": read_in if other_contexts else None}
    return backend.plan(context, chance.integers(2**8, size=entries), np.full(entries, -1), **options)


def aer_outcomes(name, backend, job, idle_decay):
    """Aer gets the PUBs that hardware would get, Qiskit's own schedule, and the noise that it builds by itself."""
    snapshot = load_snapshot(name)
    aer = qiskit_aer.AerSimulator.from_backend(snapshot, max_parallel_threads=1)
    schedule = PassManager([ALAPScheduleAnalysis(target=snapshot.target), PadDelay(target=snapshot.target)])
    circuits, placed = [], list(entries_by_patch(job))
    for number, patch, entries in placed:
        alone = {"context": job.context[entries], "value": job.value[entries], "patch": np.full(len(entries), number)}
        (sheet,) = backend.sheets(replace(job, **alone))
        circuit, angles = sheet.template, sheet.angles
        if idle_decay:
            circuit = schedule.run(circuit)
            circuit.data = [item for item in circuit.data if circuit.find_bit(item.qubits[0]).index in patch.qubits]
        circuits += [circuit.assign_parameters(row) for row in angles]
    results = aer.run(circuits, shots=job.shots, memory=True, seed_simulator=0).result().results
    readings = np.array([[int(shot, 16) for shot in result.data.memory] for result in results])
    outcomes = np.empty((len(job.value), job.shots), dtype=np.uint16)
    for (_, patch, entries), block in zip(placed, readings.reshape(len(placed), -1, job.shots)):
        outcomes[entries] = decode_readings(patch, job.context[entries], block)
    return outcomes


def noise(_):
    print("snapshot  idle decay  right shots  bits/shot    shots/vote    right shots in Aer")
    for name, aer_rows in (("fake_fez", 4), ("fake_torino", 0), ("fake_cairo", 32)):
        for idle_decay in (False, True):
            backend = open_backend(f"sim:{name}{'' if idle_decay else ':no-idle'}", 8)
            faults = np.array([backend.device.faults(patch) for patch in backend.device.patches])
            bits = 8 + (faults * np.log2(faults + 1e-300)).sum(axis=1).mean()
            line = f"{name[5:]:9} {idle_decay!s:10} {faults[:, 0].mean():12.1%} {bits:12.2f} {backend.shots:13}"
            if aer_rows:
                job = random_job(backend, aer_rows * len(faults), 150)
                right = aer_outcomes(name, backend, job, idle_decay) == job.value[:, None]
                line += f" {right.mean():12.1%} ± {right.std() / right.size**0.5:.1%}"
            print(line)
    backend = open_backend("sim:fake_hanoi", 8)
    job = random_job(backend, 10_000, 1)
    for name, fan_out in (("reversed tree", False), ("fan-out", True)):
        options = {"shots": 20, "fan_out": fan_out, "device": backend.device, "patch": PAPER_PATCH}
        right = measure_in_context(job.context, job.value, job.context, **options) == job.value[:, None]
        print(f"right shots on the paper's qubits of Hanoi, {name}: {right.mean():.1%}")


def mirror_circuit(seed, width=8, layers=64):
    """As Metriq's benchmark describes it: random layers on a line, a Pauli on each qubit, and those layers undone."""
    chance, half = np.random.default_rng(seed), QuantumCircuit(width)

    def add_paulis(circuit):
        for qubit, name in enumerate(chance.choice(["id", "x", "y", "z"], width)):
            getattr(circuit, name)(qubit)
        circuit.barrier()

    def add_cliffords(qubits):
        for qubit in qubits:
            half.compose(random_clifford(1, chance).to_circuit(), [qubit], inplace=True)
        half.barrier()

    add_cliffords(range(width))
    for _ in range(layers):
        add_paulis(half)
        unpaired, idle = set(range(width)), set(range(width))
        for pair in ((low, low + 1) for low in chance.permutation(width - 1).tolist()):
            if unpaired.issuperset(pair):
                unpaired -= set(pair)
                if chance.random() < 0.5:
                    half.cx(*pair)
                    idle -= set(pair)
        add_cliffords(sorted(idle))
    circuit = half.copy()
    add_paulis(circuit)
    circuit.compose(half.inverse(), inplace=True)
    circuit.measure_all()
    return circuit


def mirror(_):
    """The share of right shots that the noise model gives four circuits, on the line of qubits that Qiskit picks."""
    print("snapshot    with idle decay  without")
    circuits = [mirror_circuit(seed) for seed in range(4)]
    for name in ("fez", "kingston", "marrakesh", "torino", "pittsburgh", "boston"):
        model = ChipModel.of(snapshot_calibration(f"fake_{name}"))
        placed = transpile(circuits[0], target=target_of(model), optimization_level=2, seed_transpiler=0)
        part = model.part(Patch(tuple(placed.layout.final_index_layout()), Patch.line(8).parents))
        options = {"target": target_of(part), "initial_layout": list(range(8)), "optimization_level": 1}
        native = [transpile(circuit, **options) for circuit in circuits]
        programs = [[translate(circuit, part, idle_decay=idle) for circuit in native] for idle in (True, False)]
        right = [np.mean([fault_distribution(p, np.zeros((1, 1), np.uint8))[0] for p in each]) for each in programs]
        print(f"{name:11} {right[0]:15.0%} {right[1]:8.0%}", flush=True)


def holds(_):
    """Ten frames of random bits on Fez, read by each readout that does not refuse the hold."""
    print("hold in µs  right shots  copies per state, and the share of exact frames")
    for hold in (0, 10, 20, 30, 100, 200, 300):
        backend, cells = open_backend("sim", 8, hold=hold), []
        for name in ("coded", "vote", "blind"):
            scheme = Scheme(8, only_s0=name == "blind")
            payload = np.random.default_rng(0).integers(2, size=10 * scheme.capacity, dtype=np.uint8)
            try:
                readout = open_readout(name, machine := open_backend("sim", 8, hold=hold))
            except qstream.InputError:
                cells.append(f"{name} refused")
                continue
            states = scheme.encode(payload, 0)
            reading = read_states(readout, machine, readout.protect(states), scheme.frame_lengths(len(payload)), 8)
            cells.append(f"{name} {reading.copies / len(states.value):.1f} ({reading.reader.exact.mean():.0%})")
        print(f"{hold:10} {backend.health.expected.mean():12.1%}  {', '.join(cells)}", flush=True)


def speed(_):
    backend = open_backend("sim", 8)
    for entries, shots, other_contexts in (
        (500, 1, False),
        (300_000, 1, False),
        (300_000, 1, True),
        (40_000, 9, False),
    ):
        task, times = pickle.dumps(backend.task(random_job(backend, entries, shots, other_contexts))), []
        for _ in range(7):
            start = time.process_time()
            pickle.loads(task)()
            times.append(time.process_time() - start)
        where = "other" if other_contexts else "their own"
        print(f"{entries:,} entries of {shots} shot(s) in {where} contexts: {1e3 * np.median(times):.1f} ms of CPU")


def size(_):
    with tempfile.TemporaryDirectory() as folder, IbmServer(folder) as server, pytest.MonkeyPatch.context() as patch:
        server.attach(patch)
        patch.setattr("qstream.quantum.ibm.limits.SILENCE_S", 30.0)
        server.hold = True
        backend = open_backend("ibm:ibm_fez", 8)
        job = random_job(backend, backend.most_entries(1), 1)
        tracemalloc.start()
        backend.submit(job, 60, 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sent = len(json.dumps(server.jobs[0].request))
    print(f"a full job of {len(job.value):,} entries: {sent / 1e6:.1f} MB sent, {peak / 1e6:.0f} MB of memory to send")


def bills(events):
    print(f"{events} paper-selected events on ibm_fez{'':8} readout  jobs  billed s  wasted s  most shots per row")
    with tempfile.TemporaryDirectory() as name, OutsideCluster(Path(name)) as cluster:
        source = Path(name) / "events.parquet"
        call("simulate", f"--events={events}", "--selection=paper", "--out", source)
        for number, (label, charges) in enumerate(CHARGES.items()):
            for readout in ("coded", "vote") if charges.row_s or not number else ("coded",):
                run = Path(name) / f"{readout}{number}"
                with IbmServer(name) as server, pytest.MonkeyPatch.context() as patch:
                    server.attach(patch)
                    server.charges = charges
                    options = {"backend": "ibm:ibm_fez", "max_qpu_seconds": 300, "scheduler": cluster.address}
                    assert qstream.replay(source, out=run, readout=readout, **options)["events"]["ok"] == events
                shots = max(job["shots"] for job in json.loads((run / "jobs.json").read_text())["jobs"])
                figures = f"{len(server.jobs):5} {server.billed_seconds:9.1f} {server.wasted_seconds:9.1f} {shots:9}"
                print(f"{label:44} {readout:7} {figures}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (noise, mirror, holds, speed, size, bills)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--events", type=int, default=600, help="in each run for the bills")
    arguments = parser.parse_args()
    for part in arguments.parts or parts:
        parts[part](arguments.events)
