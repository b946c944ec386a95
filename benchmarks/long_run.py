"""The latency of a slow feed, and the memory of a long run: python benchmarks/long_run.py [--against COMMIT]"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from processes import Version, versions

SENSORS = 3  # few, so that a million events take minutes
STEPS = 5


def slow_feed(version: Version) -> None:
    run = version.watch("run", "--selection=paper", "--rate=100", "--events=3000", "--no-dashboard", sample=True)
    print(
        f"100 events/s for {run.totals['elapsed_s']:.0f} s: {run.written_mb:.1f} MB written, for a folder of "
        f"{run.folder_mb:.1f} MB; latency {run.snapshot['latency_median_s']:.1f} s median, "
        f"{run.snapshot['latency_p99_s']:.1f} s 99th percentile; "
        f"{1000 * run.totals['qpu_seconds'] / run.events:.0f} QPU ms per event",
        flush=True,
    )


def write_small_events(path: Path, events: int) -> None:
    chance, hits = np.random.default_rng(0), events * SENSORS
    columns = {
        "event_id": np.arange(hits) // SENSORS,
        **{axis: 100.0 * np.repeat(chance.integers(10, size=events), SENSORS) for axis in "xy"},
        "z": 17.0 * (np.repeat(chance.integers(50, size=events), SENSORS) + np.arange(hits) % SENSORS),
        "time": chance.uniform(0, 500, hits),
        "label": np.repeat(chance.choice(["track", "cascade"], events), SENSORS),
    }
    pq.write_table(pa.table(columns), path, row_group_size=100_000)


def long_replay(version: Version, path: Path) -> None:
    run = version.watch("replay", path, "--no-dashboard", sample=True)
    print(f"{run.events:,} events of {SENSORS} sensors in {run.totals['elapsed_s']:.0f} s. Peak resident memory:")
    stored, client, workers = np.array(run.memory).T
    for step in range(STEPS):
        during = (stored > run.events * step / STEPS) & (stored <= run.events * (step + 1) / STEPS)
        print(
            f"  up to {run.events * (step + 1) // STEPS:>9,} events: "
            f"client {client[during].max(initial=0):.0f} MB, workers {workers[during].max(initial=0):.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="also run this commit")
    parser.add_argument("--events", type=int, default=1_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        write_small_events(small := Path(folder, "small.parquet"), arguments.events)
        for version in versions(Path(folder), arguments.against):
            print(f"== {version.name}")
            version.watch("replay", small, "--events=3000", "--no-dashboard")  # compiling takes memory of its own
            slow_feed(version)
            long_replay(version, small)
