"""Stream events from a generator into a classifier of your own.

python examples/own_feed_and_classifier.py FOLDER
"""

import asyncio
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import qstream


def toy_events(count: int) -> Iterator[dict]:
    """Tracks are lines of hits, and cascades are blobs."""
    rng = np.random.default_rng(1)
    for number in range(count):
        label = "track" if number % 2 else "cascade"
        along = np.linspace(-300, 300, 12) * (label == "track")
        x, y, z = rng.normal(0, 25, (3, 12)) + np.outer([0.6, 0, 0.8], along)
        yield {"x": x, "y": y, "z": z, "time": along / 0.3 + rng.exponential(100, 12), "label": label}


class TallIsTrack:
    """A model needs only `score`. If it also had `learn(events)`, it would be shown the labels afterwards."""

    def score(self, events: qstream.EventBatch) -> np.ndarray:
        heights = np.array([np.ptp(z) for z in np.split(events.z, events.offsets[1:-1])])
        return heights / (heights + 250)


def report(where: str, summary: dict) -> None:
    accuracy = summary["classifiers"]["model"]["balanced_accuracy"]
    print(f"{where}: {summary['events']['ok']} events, {accuracy:.0%} classified right")


async def notebook_cell(out: Path) -> None:
    # A plain qstream.run works under a running loop too. In a thread, it leaves that loop free meanwhile.
    summary = await asyncio.to_thread(qstream.run, toy_events(40), classifier=TallIsTrack(), out=out, workers=1)
    report("In an event loop", summary)


folder = Path(sys.argv[1])
report("In a script", qstream.run(toy_events(40), classifier=TallIsTrack(), out=folder / "script", workers=1))
asyncio.run(notebook_cell(folder / "notebook"))
