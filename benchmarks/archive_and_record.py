"""What reading one event and keeping a record cost: python benchmarks/archive_and_record.py [--events N]

Times are the best of several turns, and the things that are compared take turns.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
from processes import Version, Watched, simulated, versions

import qstream

SMALL = 6000


def cpu_s(run: Watched) -> float:
    return run.client_cpu_s + run.workers_cpu_s


def single_events(now: Version, scratch: Path, large: int, turns: int) -> None:
    archives = {}
    for events in (SMALL, large):
        archives[events] = scratch / f"archive-{events}"
        qstream.encode(simulated(scratch / f"{events}.parquet", events, "--selection=paper"), out=archives[events])
    index = pq.read_table(archives[SMALL] / "index", columns=["event_id", "frame_count"])
    print(f"One paper-selected event out of {SMALL:,}, on the simulated Fez")
    for frames in (1, 2):
        ids = index["event_id"].to_numpy()[index["frame_count"].to_numpy() == frames]
        chosen = np.random.default_rng(0).choice(ids, 5 * turns, replace=False)
        copies = [now.watch("replay", archives[SMALL], "--event", key, "--seed", key).totals["shots"] for key in chosen]
        share, median = len(ids) / SMALL, np.median(copies)
        print(f"  in {frames} frame(s), as {share:.0%} are: median {median:,.0f} copies, most {max(copies):,}")
    runs = [
        [now.watch("replay", path, "--event", SMALL - 1, sample=True) for path in archives.values()]
        for _ in range(turns)
    ]
    for events, own in zip(archives, zip(*runs)):
        megabytes = min(max(client for _, client, _ in run.memory) for run in own)
        print(f"  out of {events:,}: {min(map(cpu_s, own)):.2f} CPU s in all, {megabytes:,.0f} MB in the client")


def recording(now: Version, path: Path, turns: int) -> None:
    runs = [[now.watch("replay", path, *flags, sample=True) for flags in ((), ("--record",))] for _ in range(turns)]
    print(f"A replay of {runs[0][0].events:,} unselected events")
    for title, own in zip(("without a record", "with --record"), zip(*runs)):
        rate, memory = max(run.events / run.totals["elapsed_s"] for run in own), own[-1].memory
        early, late = (max(sum(sizes) for _, *sizes in part) for part in (memory[: len(memory) // 2], memory))
        print(
            f"  {title:17}{rate:7,.0f} events per second, {min(map(cpu_s, own)):.1f} CPU s, "
            f"{8e6 * own[0].folder_mb / own[0].totals['shots']:.0f} bits of disk per shot, "
            f"{early:,.0f} MB of memory by half time and {late:,.0f} MB in the end"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--events", type=int, default=20_000, help="in the recorded run; the large archive has 10 times"
    )
    parser.add_argument("--turns", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (version,) = versions(folder)
        single_events(version, folder, 10 * arguments.events, arguments.turns)
        recording(version, simulated(folder / "unselected.parquet", arguments.events), arguments.turns)
