"""The most events per second that one client can take: python benchmarks/ceiling.py [--events N]

A file is replayed once while the workers keep what they send back. It is then replayed with a worker that answers each
task at once with what was kept, so the client does its real work and waits for nobody. That worker gives each group's
last answer first, so the few further rounds of measurements are left out. It needs Linux, where workers are forked.
"""

import argparse
import math
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from pathlib import Path
from typing import Any

from processes import simulated

WANTED_HZ = 30_000
# By module and function, what tells one task from another, given its arguments.
TASKS: dict[tuple[str, str], Callable[..., Any]] = {
    ("qstream.write.packing", "_pack"): lambda parts, *_: parts[0].rows.start,
    ("qstream.write.encoding", "_encode"): lambda *facts: facts[-1],
    ("qstream.measure.rounds", "_begin"): lambda *facts: facts[-1],
    ("qstream.jobs.runners", "_simulate"): lambda *_: 0,
    ("qstream.measure.rounds", "_hear"): lambda *facts: facts[-1].args[1],
}


def stand_in(function: Any, key_of: Callable[..., Any], kept: Path, ready: bool) -> Any:
    @wraps(function)
    def task(*arguments: Any) -> Any:
        path = kept / f"{function.__name__}-{key_of(*arguments)}"
        if ready:
            return pickle.loads(path.read_bytes())
        result = function(*arguments)
        if function.__name__ == "_hear":
            path.write_bytes(pickle.dumps(result))
        elif not path.exists():  # The first item stays on the workers, and no ready task looks at it.
            path.write_bytes(pickle.dumps(([None] * 100, *result[1:])))
        return result

    return task


def replay(path: str, kept: Path, ready: bool) -> dict[str, Any]:
    """Runs in a process of its own, as the command does. The times are from the stream's first snapshot on."""
    from qstream.cli.starting import quick_start, started, take_over_process

    take_over_process()
    import qstream
    from qstream.settings import Settings

    for (name, function), key_of in TASKS.items():
        module = import_module(name)
        setattr(module, function, stand_in(getattr(module, function), key_of, kept, ready))
    clock, workers = [], 1 if ready else None

    def note(_: Any) -> None:
        started()
        clock.append((time.monotonic(), time.process_time()))

    with quick_start(Settings(workers=workers)), tempfile.TemporaryDirectory() as out:
        summary = qstream.replay(path, out=out, workers=workers, on_snapshot=note)
    wall, client = (last - first for first, last in zip(clock[0], clock[-1]))
    seconds = {"wall": wall, "client": client, "workers": sum(os.times()[2:4]), "qpu": summary["qpu_seconds"]}
    return {name: total / summary["events"]["ok"] for name, total in seconds.items()}


def in_new_process(path: object, kept: Path, ready: bool) -> dict[str, float]:
    command = [sys.executable, __file__, "--replay", str(path), str(kept), str(int(ready))]
    return pickle.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def main(scratch: Path, events: int, turns: int) -> None:
    for title, count, selection in (("Unselected", events, "none"), ("Paper-selected", 2 * events, "paper")):
        path = simulated(scratch / f"{selection}.parquet", count, f"--selection={selection}")
        kept = Path(tempfile.mkdtemp(dir=scratch))
        real = in_new_process(path, kept, ready=False)
        runs = [in_new_process(path, kept, ready=True) for _ in range(turns)]
        wall, client = (min(run[name] for run in runs) for name in ("wall", "client"))
        print(f"{title}, {count:,} events")
        print(f"  measured: one client took {1 / wall:,.0f} events/s, on {1e6 * client:.0f} µs of its CPU per event")
        print(f"  measured: real workers took {1e6 * real['workers']:,.0f} µs of CPU per event")
        print(
            f"  projected for {WANTED_HZ:,} events/s: {math.ceil(WANTED_HZ * max(wall, client))} client(s), "
            f"{math.ceil(WANTED_HZ * real['workers'])} cores of workers, {math.ceil(WANTED_HZ * real['qpu'])} QPUs",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=20_000, help="in the file of unselected events")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--replay", nargs=3, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.replay:
        sys.stdout.buffer.write(pickle.dumps(replay(given.replay[0], Path(given.replay[1]), given.replay[2] == "1")))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder), given.events, given.turns)
