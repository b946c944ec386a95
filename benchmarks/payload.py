"""Bits and CPU time of the payloads, on simulated and public events: `python benchmarks/payload.py`."""

import io
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from shared_folder import DATA

from qstream.codec import encode_bits, frame_bits
from qstream.errors import InputError
from qstream.events.batch import HIT_FIELDS, EventBatch
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.limits import MAX_HITS
from qstream.events.selection import Cuts
from qstream.events.sensors import checked_sensors
from qstream.events.simulator import Simulator
from qstream.feeds import open_files
from qstream.formats import ReadOptions
from qstream.payload import CompactLayout, PulseLayout, SensorList, find_sensors
from qstream.payload.search import find_named_sensors

PUBLIC = (
    "prometheus/example_photons.parquet",
    *(
        f"ppc/{name}.parquet"
        for name in ("icecube", "deepcore", "orca", "arca", "six_strings", "orca_noise", "arca_noise")
    ),
    "km3net/orca6_numu_cc.root",
    "km3net/orca115_nue_cc.root",
)


def samples() -> Iterator[tuple[str, EventBatch]]:
    yield "simulated, paper's selection", Simulator(1, selection="paper").sample(6000, merged=False)
    yield "simulated, unselected", Simulator(1).sample(3000, merged=False)
    for name in PUBLIC:
        try:
            chunks = open_files(DATA / name, ReadOptions(sensor_ids=True)).read(None)
        except InputError as error:
            print(f"Skipped: {error}", file=sys.stderr)
            continue
        yield name, EventBatch.concat([chunk.events for chunk in chunks if chunk])


def parquet_bits(events: EventBatch) -> int:
    """The five columns without `first_time` as one zstd file."""
    file = io.BytesIO()
    lists = {name: pa.ListArray.from_arrays(events.offsets, getattr(events, name)) for name in HIT_FIELDS}
    pq.write_table(pa.table(lists), file, compression="zstd")
    return 8 * file.tell()


def seconds(work: Callable[[], Any]) -> float:
    work()
    start = time.process_time()
    work()
    return time.process_time() - start


def row(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def compact_row(name: str, hits: EventBatch) -> str:
    events = checked_sensors(hits)
    replay, sensors = CompactLayout(found=find_sensors([events])), len(events.x)
    packed = replay.pack(events)
    size, plain, decoded = len(packed[1]), len(CompactLayout().pack(events)[1]), replay.unpack(*packed)
    counts = f"{sensors / len(events):,.0f}", f"{size / sensors:.1f}", f"{plain / sensors:.1f}"
    totals = f"{size / len(events):,.0f}", f"{replay.geometry_bits:,}"
    return row(name, *counts, *totals, *(f"{size / bits:.2f}" for bits in parquet_sizes(decoded)))


def pulse_row(name: str, hits: EventBatch) -> str:
    events = checked_sensors(hits, pulses=True)
    replay, count = PulseLayout(None, find_named_sensors([hits], Cuts(), None)), len(hits.x)
    packed = replay.pack(events)
    size, plain, decoded = len(packed[1]), len(PulseLayout().pack(events)[1]), replay.unpack(*packed).pulses
    assert decoded is not None
    counts = f"{count / len(events):,.0f}", f"{size / count:.1f}", f"{plain / count:.1f}", f"{replay.geometry_bits:,}"
    return row(name, *counts, *(f"{(size + replay.geometry_bits) / bits:.2f}" for bits in parquet_sizes(decoded)))


def parquet_sizes(decoded: EventBatch) -> list[int]:
    return [parquet_bits(decoded), parquet_bits(replace(decoded, time=np.rint(decoded.time)))]


def print_scaling() -> None:
    """One event whose hits fall at random on the default detector, up to the limit on hits."""
    rng, positions = np.random.default_rng(0), icecube_like().positions
    layout = PulseLayout(SensorList.of(icecube_like()))
    layout.unpack(*layout.pack(checked_sensors(Simulator(1).sample(1, merged=False), pulses=True)))
    steps = (f"{step} (µs per hit)" for step in ("sorting", "packing", "unpacking"))
    print(row("hits in one event", *steps, "peak memory (bytes per hit)"))
    print("|---" * 5 + "|")
    for size in (MAX_HITS // 100, MAX_HITS // 10, MAX_HITS):
        hits = EventBatch.build("", [0], [size], *rng.choice(positions, size).T, None, rng.exponential(1000, size))
        tracemalloc.start()
        times = [time.process_time()]
        events = checked_sensors(hits, pulses=True)
        times.append(time.process_time())
        events, bits, lengths = layout.pack(events)
        events = events.without_entries()
        times.append(time.process_time())
        layout.unpack(events, bits, lengths)
        times.append(time.process_time())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(row(f"{size:,}", *(f"{1e6 * spent / size:.2f}" for spent in np.diff(times)), f"{peak / size:.0f}"))


def print_speed(events: EventBatch) -> None:
    layout = CompactLayout(found=find_sensors([events]))
    packed = layout.pack(events)
    frames = packed[1][: 30 * frame_bits(8)].reshape(30, -1)
    encoder = seconds(lambda: [encode_bits(frame, qubits=8) for frame in frames]) / frames.size
    for name, work in (("pack", lambda: layout.pack(events)), ("unpack", lambda: layout.unpack(*packed))):
        spent = seconds(work)
        share = spent / len(packed[1]) / encoder
        print(
            f"{name}: {1e6 * spent / len(events.x):.1f} µs per sensor, {share:.0%} of the encoder's time for its bits"
        )
    print(f"find_sensors: {1e6 * seconds(lambda: find_sensors([events])) / len(events):.0f} µs per event")
    pmts = Geometry(np.random.default_rng(0).uniform(0, 1000, (130_000, 3)))
    print(f"The tree of 130,000 sensors: {seconds(lambda: CompactLayout(pmts).tree):.2f} s")


def main() -> None:
    rows = [(compact_row(*sample), pulse_row(*sample)) for sample in samples()]
    ratios = ("`geometry_bits`", "share of Parquet", "share of Parquet with whole ns")
    headers = (
        ("events", "sensors per event", "bits per sensor", "with no known sensors", "bits per event", *ratios),
        ("events", "hits per event", "bits per hit", "with no known sensors", *ratios),
    )
    for header, table in zip(headers, zip(*rows)):
        print(row(*header), "|---" * len(header) + "|", *table, "", sep="\n")
    print_speed(Simulator(1, selection="paper").sample(6000))
    print_scaling()


if __name__ == "__main__":
    main()
