"""Events per second that one core reads from each kind of file: `python benchmarks/inputs.py [EVENTS]`."""

import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qstream.events.simulator import Simulator
from qstream.feeds import open_files, publish


def files(folder: Path, events: int) -> Iterator[Path]:
    simulated = []
    for batch in Simulator(selection="paper").events():
        simulated.append(batch)
        if sum(map(len, simulated)) >= events:
            break
    for name in ("prometheus.parquet", "flat.parquet", "flat.csv", "events.jsonl"):
        publish(simulated, folder / name, events=events, layout="flat" if "flat" in name else "prometheus")
        yield folder / name
    rows = pq.read_table(folder / "flat.parquet")
    with pa.ipc.new_file(folder / "flat.feather", rows.schema) as writer:
        writer.write_table(rows, max_chunksize=2**16)
    yield folder / "flat.feather"
    arrays = {name: rows[name].to_numpy() for name in rows.column_names if name != "label"}
    with h5py.File(folder / "flat.h5", "w") as file:
        file["hits"] = np.rec.fromarrays(list(arrays.values()), names=list(arrays))
    yield folder / "flat.h5"
    pq.write_table(rows.take(np.random.default_rng(0).permutation(len(rows))), folder / "shuffled.parquet")
    yield folder / "shuffled.parquet"
    print(f"({len(rows) / events:.0f} hits an event)")


def events_a_second(path: Path) -> float:
    began = time.process_time()
    events = sum(len(chunk.events) for chunk in open_files([path]).read(None) if chunk)
    return events / (time.process_time() - began)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for file in files(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 20_000):
            print(f"{file.name:20} {max(events_a_second(file) for _ in range(2)):9,.0f} events/s")
