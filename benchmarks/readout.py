"""What reading states back costs: python benchmarks/readout.py [decoder] [chips] [faults] [prices] [replays]"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from processes import ROOT, Version
from shared_folder import load_script

from qstream.pricing.forecast import forecast
from qstream.quantum.backend import Tariff
from qstream.quantum.backends import open_backend
from qstream.quantum.layout import outcome_table
from qstream.readout.choice import open_readout
from qstream.readout.coded import Channel, Code, CodedReadout, Rates, Shots, compile_decoder, decode

sys.path.append(str(ROOT))
from tests.readout.groups import Chip, dead, misreading, read

FRAME_STATES = 494
GROUP_FRAMES = 90
CHIPS = [(name, 8) for name in ("fez", "fez:no-idle", "kingston", "boston", "torino", "berlin", "hanoi", "cairo")]
CHIPS += [("fez", qubits) for qubits in (4, 6, 10, 12)]


def trial(encode, correct, faults, data, blocks):
    """Failed blocks, and the median CPU seconds of `correct(patch, outcomes)` for each frame."""
    chance, failed, seconds = np.random.default_rng(1), 0, []
    bounds = (faults.cumsum(axis=1) / faults.sum(axis=1, keepdims=True) + np.arange(len(faults))[:, None]).ravel()
    for _ in range(blocks):
        values = chance.integers(256, size=data, dtype=np.uint8)
        sent = encode(values)
        patch = chance.permutation(len(sent)) % len(faults)
        outcomes = sent ^ np.searchsorted(bounds, patch + chance.random(len(sent))).astype(np.uint8)
        start = time.process_time()
        guess = correct(patch, outcomes)
        seconds.append(time.process_time() - start)
        failed += (guess[:data] != values).any()
    return f"{len(sent) / data:.3f} copies, {failed:3} of {blocks:3} failed", np.median(seconds) * FRAME_STATES / data


def ours(faults, data, parity, blocks):
    code, channel = Code.with_parity(8, data, parity), Channel(faults)

    def correct(patch, outcomes):
        return decode(code, channel, Shots.of(np.arange(len(patch)), patch, outcomes[:, None])).values

    return trial(lambda values: np.concatenate([values, code.encode(values)]), correct, faults, data, blocks)


def prototype(theirs, faults, data, parity, blocks):
    table, tables = theirs.design(data, round(parity)), faults.astype(np.float32)

    def correct(patch, outcomes):
        return np.packbits(theirs.decode(table, outcomes, patch, tables)[0], bitorder="little")

    return trial(lambda values: theirs.encode(table, values), correct, faults, data, blocks)


def decoder():
    """Each decoder gets Fez's true faults, in the bits that it protects."""
    backend = open_backend("sim", 8)
    compile_decoder(8)
    flips = CodedReadout(backend).faults.chances()
    values = flips[:, np.argsort(outcome_table((0,) * 7)[0])]
    for frames, blocks, more in (1, 200, [1.55]), (8, 40, [1.4, 1.45]), (45, 10, [1.35, 1.4]):
        data = frames * FRAME_STATES
        for parity in Rates.of(flips).parity(data, 1), *(data * (copies - 1) for copies in more):
            parity = Code.with_parity(8, data, parity).parity
            line, seconds = ours(flips, data, parity, blocks)
            line = f"{frames:2} frames per block: {line}, {1e3 * seconds:.2f} ms per frame"
            if theirs := load_script("outer_code"):
                other, slow = prototype(theirs, values, data, parity, blocks)
                line += f" | prototype: {other}, {1e3 * slow:.1f} ms, {slow / seconds:.0f} times as long"
            print(line, flush=True)


def chips():
    print("snapshot   qubits patches right  limit | coded: copies, QPU s for 10^6 states | vote: shots, copies, QPU s")
    for name, qubits in CHIPS:
        backend = open_backend(f"sim:fake_{name}", qubits)
        patches, limit = len(backend.faults), qubits / (qubits - Rates.of(np.array(backend.faults)).doubt[0])
        line = f"{name:12} {qubits:4} {patches:7} {backend.health.expected.mean():5.1%} {limit:6.2f}"
        for readout in "coded", "vote":
            expected = forecast(open_readout(readout, backend), backend, backend.tariff, 10**6)
            copies = expected.shots * expected.entries_per_state
            line += f" | {expected.shots:2} {copies:6.2f} {1e6 * copies / patches * backend.tariff.shot_s:6.0f}"
        print(line, flush=True)


def faults():
    """Copies per state and rounds of the first groups after Fez has changed, with no other group in flight."""
    changes = {"none": (1, None), "1.5 times the errors": (1.5, None), "twice": (2, None), "six times": (6, None)}
    changes |= {"a dead patch": (1, dead(1)), "a stuck qubit": (1, misreading(1, lambda reading: reading & ~8))}
    changes |= {"8 of 17 patches dead": (1, dead(*range(8)))}
    for name, change in changes.items():
        chip = Chip()
        readout = CodedReadout(chip)
        read(readout, chip, GROUP_FRAMES)
        chip.worse, chip.spoil = change
        costs = [read(readout, chip, GROUP_FRAMES) for _ in range(5)]
        print(f"{name:22}", *(f"{cost.copies:.2f} in {cost.rounds}" for cost in costs), f"retired: {chip.retired()}")
    chip = Chip()
    readout, costs = CodedReadout(chip), []
    for chip.worse in np.linspace(1, 2, 50):
        costs.append(read(readout, chip, GROUP_FRAMES))
    retried = sum(cost.rounds > 1 for cost in costs)
    print(f"drift to twice the errors over 50 groups: {np.mean(costs, axis=0)[0]:.2f} copies, {retried} retried")


def prices():
    """The cost of one group on Fez. It leaves out the fixed price per job, and voting needs more jobs."""
    for shots_a_row in 0, 3, 10, 40, 100, 1000:
        chip = Chip()
        tariff = Tariff(2.0, shots_a_row * chip.tariff.shot_s, chip.tariff.shot_s)
        early, late = CodedReadout(chip), CodedReadout(chip)
        early.follow(tariff)
        vote, *coded = (read(item, chip, GROUP_FRAMES, tariff) for item in (open_readout("vote", chip), early, late))
        shares = [f"{cost.seconds / vote.seconds:.0%} in {cost.rounds}" for cost in coded]
        print(
            f"a row costs {shots_a_row:4} shots: {early.shots} shots, {early.entries_per_state - 1:5.1%} parity, "
            f"{shares[0]} rounds of voting's cost in {vote.rounds}; with the parity made before the bill, {shares[1]}"
        )


def replays():
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder) / "selected.parquet"
        simulate = ["simulate", "--events=6000", "--selection=paper", f"--out={events}"]
        subprocess.run([sys.executable, "-m", "qstream", *simulate], check=True, cwd=ROOT, stdout=subprocess.DEVNULL)
        small = ["--events=600", "--backend=sim:fake_torino"], ["--events=600", "--backend=sim:fake_cairo"]
        for flags in *small, [], ["--contexts=fixed"], ["--readout=vote"], ["--backend=sim:no-idle"]:
            run = Version("now", ROOT, Path(folder)).watch("replay", events, "--no-dashboard", *flags)
            totals = run.totals
            print(
                f"{' '.join(flags) or 'no flags'}: {run.events} ok, {totals['events'].get('corrupt', 0)} corrupt; "
                f"{totals['shots'] / totals['states']:.3f} copies per state, "
                f"{totals['shots'] / run.events:.1f} per event; "
                f"{1e3 * totals['qpu_seconds'] / run.events:.2f} QPU ms per event in {totals['jobs']} jobs; "
                f"{run.events / totals['elapsed_s']:.0f} events/s; "
                f"CPU s: client {run.client_cpu_s:.1f}, workers {run.workers_cpu_s:.1f}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (decoder, chips, faults, prices, replays)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; all by default")
    for name in parser.parse_args().parts or parts:
        parts[name]()
