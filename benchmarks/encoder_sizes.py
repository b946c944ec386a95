"""Qubits and classical bits per payload bit, at every size: python benchmarks/encoder_sizes.py

It encodes random payloads as a stream does, checksums included. Each result replaces its row in encoder_sizes.csv, and
docs/images/sizes.png is drawn from that table. `best` takes several minutes at 12 qubits.
"""

import argparse
import csv
import itertools
import math
import time
from pathlib import Path

import numpy as np

from qstream.codec import EFFORTS, QUBITS
from qstream.errors import import_extra
from qstream.readout.scheme import Scheme
from qstream.readout.vote import VoteReadout

TABLE = Path(__file__).with_suffix(".csv")
SPANS = {4: 4, 6: 8, 8: 16, 10: 8, 12: 1}
BEST_SPANS = {"chosen": {4: 1, 6: 2, 8: 2, 10: 1, 12: 1}, "fixed": {4: 1, 6: 4, 8: 8, 10: 8, 12: 1}}
COLOURS = {"chosen": "#0072b2", "fixed": "#d55e00"}
LINES = {"fast": ":", "balanced": "-", "best": "--"}
PAPER_ACCURACY = 0.8432


def measure(qubits, effort, contexts):
    """A row of the table."""
    scheme = Scheme(qubits, effort, contexts)
    spans = (BEST_SPANS[contexts] if effort == "best" else SPANS)[qubits]
    payload = np.random.default_rng(0).integers(2, size=spans * scheme.capacity, dtype=np.uint8)
    scheme.encode(payload[:1], 0)  # compiles
    start = time.process_time()
    states = scheme.encode(payload, 0)
    ms = (time.process_time() - start) * 1e3 / len(states.counts)
    told = scheme.told_bits(scheme.reader(VoteReadout(1), states, len(payload), 0))
    return {
        "contexts": contexts,
        "effort": effort,
        "qubits": qubits,
        "frames": len(states.counts),
        "median_states": round(np.median(states.counts)),
        "cpu_ms_per_frame": float(f"{ms:.2g}"),
        "qubits_per_bit": round(qubits * len(states.value) / len(payload), 3),
        "classical_bits_per_bit": round(sum(told.values()) / len(payload), 3),
    }


def nayak_bound(accuracy):
    """The fewest qubits per bit with which any one bit can be read with this chance of being right."""
    return 1 + sum(share * math.log2(share) for share in (accuracy, 1 - accuracy))


def draw(rows, path):
    figure = import_extra("matplotlib.figure", "plot", "The plot of sizes").Figure((10, 4.4), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for (contexts, effort), keys in itertools.groupby(sorted(rows), lambda key: key[:2]):
        columns = "qubits", "qubits_per_bit", "classical_bits_per_bit"
        sizes, qubits, classical = np.array([[rows[key][name] for name in columns] for key in keys], float).T
        for axes, values in zip(panels, (qubits, classical, qubits + classical)):
            style = {"color": COLOURS[contexts], "linestyle": LINES[effort], "marker": "o", "markersize": 4}
            axes.plot(sizes, values, label=f"{contexts} contexts, {effort}", **style)
    for axes, title, basis in zip(panels, ("Qubits, one copy", "Classical bits", "Both together"), (1, 0, 1)):
        axes.axhline(basis, color="black", linewidth=1, label="basis states, and Nayak's bound for exact bits")
        axes.set(title=title, xlabel="qubits per state", xticks=[*QUBITS, 14], xlim=(3.5, 14.5))
        axes.axvspan(13, 14.5, color="#eef1f5", zorder=0)
        axes.text(13.75, 0.96, "not run", transform=axes.get_xaxis_transform(), ha="center", va="top", rotation=90)
        axes.grid(alpha=0.25)
    label = f"Nayak's bound for the paper's {PAPER_ACCURACY:.0%} of bits right"
    panels[2].axhline(nayak_bound(PAPER_ACCURACY), color="grey", linestyle=":", label=label)
    panels[0].set(ylabel="per payload bit")
    figure.legend(*panels[2].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110)


def read_table():
    with TABLE.open(newline="") as file:
        return {(row["contexts"], row["effort"], int(row["qubits"])): row for row in csv.DictReader(file)}


def main(sizes, efforts):
    for effort, qubits, contexts in itertools.product(efforts, sizes, COLOURS):
        row = measure(qubits, effort, contexts)
        print(row, flush=True)
        rows = (read_table() if TABLE.exists() else {}) | {(contexts, effort, qubits): row}
        with TABLE.open("w", newline="") as file:
            writer = csv.DictWriter(file, list(row), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows[key] for key in sorted(rows))
    draw(read_table(), TABLE.parents[1] / "docs/images/sizes.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", type=int, nargs="*", choices=QUBITS, default=QUBITS)
    parser.add_argument("--efforts", nargs="+", choices=EFFORTS, default=EFFORTS[1:])
    arguments = parser.parse_args()
    main(arguments.qubits, arguments.efforts)
