"""Qubits and classical bits per payload bit, at every size: python benchmarks/encoder_sizes.py [EFFORT...]

It encodes random payloads as a stream does, checksums included, prints a table, and draws docs/images/sizes.png.
Without arguments it runs `balanced` and `best`, in about five minutes. `best` leaves out 12 qubits, which is slow.
"""

import math
import sys
import time
from pathlib import Path

import numpy as np

from qstream.codec import EFFORTS, QUBITS
from qstream.errors import import_extra
from qstream.readout.scheme import Scheme
from qstream.readout.vote import VoteReadout

SPANS = {4: 8, 6: 8, 8: 16, 10: 8, 12: 1}
SLOW_SPANS = {4: 2, 6: 4, 8: 3, 10: 1}
COLOURS = {"chosen": "#0072b2", "fixed": "#d55e00"}
LINES = {"fast": ":", "balanced": "-", "best": "--"}
PAPER_ACCURACY = 0.8432


def measure(qubits, effort, contexts):
    """Qubits and classical bits per payload bit."""
    scheme = Scheme(qubits, effort, contexts)
    spans = SLOW_SPANS[qubits] if (effort, contexts) == ("best", "chosen") else SPANS[qubits]
    payload = np.random.default_rng(0).integers(2, size=spans * scheme.capacity, dtype=np.uint8)
    scheme.encode(payload[:1], 0)  # compiles
    start = time.process_time()
    states = scheme.encode(payload, 0)
    ms = (time.process_time() - start) * 1e3 / len(states.counts)
    told = scheme.told_bits(scheme.reader(VoteReadout(1), states, len(payload), 0))
    per_bit = qubits * len(states.value) / len(payload), sum(told.values()) / len(payload)
    cells = qubits, contexts, effort, len(states.counts), f"{np.median(states.counts):.0f}", f"{ms:.3g}"
    print("|", " | ".join([*map(str, cells), *(f"{figure:.3f}" for figure in per_bit)]), "|", flush=True)
    return per_bit


def nayak_bound(accuracy):
    """The fewest qubits per bit with which any one bit can be read with this chance of being right."""
    return 1 + sum(share * math.log2(share) for share in (accuracy, 1 - accuracy))


def draw(results, path):
    figure = import_extra("matplotlib.figure", "plot", "The plot of sizes").Figure((10, 4.4), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True)
    for (contexts, effort), points in results.items():
        qubits, classical = np.transpose(points)
        for axes, values in zip(panels, (qubits, classical, qubits + classical)):
            style = {"color": COLOURS[contexts], "linestyle": LINES[effort], "marker": "o", "markersize": 4}
            axes.plot(QUBITS[: len(values)], values, label=f"{contexts} contexts, {effort}", **style)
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


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(EFFORTS):
        sys.exit(__doc__)
    print("| qubits | contexts | effort | frames | states | CPU ms | qubits per bit | classical bits per bit |")
    print("|---" * 8 + "|")
    ways = [(contexts, effort) for effort in sys.argv[1:] or EFFORTS[1:] for contexts in COLOURS]
    results = {
        (contexts, effort): [measure(size, effort, contexts) for size in QUBITS if (size, effort) != (12, "best")]
        for contexts, effort in ways
    }
    draw(results, Path(__file__).parents[1] / "docs/images/sizes.png")
