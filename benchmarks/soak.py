"""Events through seeded kills of the client, the workers and a real broker: make soak [FLAGS="--events N --kills N"]

Every stored and every published row is compared with its input. The exit code is 1 unless all are there and right.
"""

import argparse
import json
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.dataset as ds

from tests.harness import OutsideCluster, start, summary
from tests.services.brokers import ApacheKafka

VICTIMS = ("client", "worker", "broker")
PARTITIONS, WORKERS = 3, 2
STALLED_AFTER_S = 600


def event_of(seed: int, number: int) -> dict[str, Any]:
    """An event of 3 to 15 sensors with one hit each. They lie metres apart in x, by which their rows are matched."""
    rng = random.Random(f"{seed}/{number}")
    x = sorted(rng.sample(range(-500, 500, 2), rng.randint(3, 15)))
    y, z, times = ([round(rng.uniform(-span, span), 2) for _ in x] for span in (500, 500, 2000))
    return {"event_id": number, "x": x, "y": y, "z": z, "charge": [rng.randint(1, 30) for _ in x], "time": times}


def is_right(row: dict[str, Any], event: dict[str, Any]) -> bool:
    if row["status"] != "ok" or len(row["x"]) != len(event["x"]):
        return False
    tolerances = {"x": 0.01, "y": 0.01, "z": 0.01, "charge": 0, "time": 0.5, "first_time": 0.5}
    order, expected = np.argsort(row["x"]).tolist(), event | {"first_time": event["time"]}
    return all(
        abs(row[name][place] - value) <= tolerance * (1 + 1e-9)
        for name, tolerance in tolerances.items()
        for place, value in zip(order, expected[name])
    )


class Soak(ExitStack):
    def __init__(self, folder: Path, events: int) -> None:
        super().__init__()
        self._folder, self._events, self.run = folder, events, folder / "run"
        self.own_stops = 0

    def begin(self) -> None:
        self.broker = self.enter_context(ApacheKafka(self._folder))
        self.broker.create("events", PARTITIONS)
        self.broker.create("results")
        self._cluster = self.enter_context(OutsideCluster(self._folder, WORKERS))
        self._start_client()
        self.callback(lambda: self._client.close())

    def stored(self) -> int:
        with suppress(OSError, pa.ArrowInvalid):  # the parts are being merged, or there are none yet
            return ds.dataset(self.run / "events").count_rows()
        return 0

    def await_stored(self, count: int, and_the_end: bool = False) -> None:
        """Restarts a client that stops resumably, as a service manager would."""
        deadline = time.monotonic() + STALLED_AFTER_S
        while (code := self._client.popen.poll()) != 0 and (and_the_end or self.stored() < count):
            if code == 1 and "Traceback" not in self._client.err:
                print("The client stopped:", *self._client.err.splitlines()[-2:], flush=True)
                self.own_stops += 1
                self.kill("client")
            elif code is not None or time.monotonic() > deadline:
                sys.exit(f"The client failed or stalled, with exit code {code}:\n{self._client.err}")
            time.sleep(0.25)

    def kill(self, victim: str) -> None:
        """Kill the process with SIGKILL, and start another."""
        if victim == "client":
            self._client.close()
            self._start_client()
        elif victim == "worker":
            self._cluster.workers.pop(0).close()
            self._cluster.workers.append(self._cluster.add_worker())
        else:
            self.broker.kill()
            self.broker.start()

    def _start_client(self) -> None:
        flags = [f"--scheduler={self._cluster.address}", f"--events={self._events}", f"--out={self.run}"]
        flags += [f"--publish={self.broker.address('results')}", self.broker.config(self._folder), "--no-dashboard"]
        self._client = start("run", self.broker.address("events"), *flags)


def stored_rows(run: Path) -> Iterator[dict[str, Any]]:
    for batch in ds.dataset(run / "events").to_batches():
        yield from batch.to_pylist()


def compare(soak: Soak, events: int, seed: int) -> tuple[dict[str, int], int]:
    """The faults of each kind, and how many rows were published again."""
    copies, digests, wrong = Counter[int](), [], 0
    for row in stored_rows(soak.run):
        copies[row["event_id"]] += 1
        wrong += not is_right(row, event_of(seed, row["event_id"]))
        digests.append(hash(orjson.dumps(row)))
    numbers, unlike = [], 0
    for message in soak.broker.receive("results"):
        row = orjson.loads(message.value())
        key = row.pop("key")
        numbers.append(int(key.rpartition("/")[2]))
        unlike += key != message.key().decode() or digests[numbers[-1] : numbers[-1] + 1] != [hash(orjson.dumps(row))]
    first_copies = list(dict.fromkeys(numbers))
    overtaken = [(before, after) for before, after in pairwise(first_copies) if before > after]
    for before, after in overtaken[:10]:
        print(f"Row {after:,} was first published after row {before:,}")
    faults = {
        "lost": len(set(range(events)) - set(copies)),
        "doubled in the store": copies.total() - len(copies),
        "wrong": wrong,
        "not published": len(set(range(len(digests))) - set(numbers)),
        "published unlike the stored row": unlike,
        "published out of order": len(overtaken),
    }
    return faults, len(numbers) - len(first_copies)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("events", 200_000), ("kills", 100), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments = parser.parse_args()
    events, kills, seed = arguments.events, arguments.kills, arguments.seed
    rng, began = random.Random(seed), time.monotonic()
    victims, in_mid_stream = rng.choices(VICTIMS, k=kills), 0
    edges = np.linspace(0, events, kills + 2).astype(int).tolist()
    with tempfile.TemporaryDirectory() as folder, Soak(Path(folder), events) as soak:
        soak.begin()
        # Each kill comes a moment after a burst of events, and only once the stream has got into the burst before.
        for burst, (first, stop) in enumerate(pairwise(edges)):
            soak.await_stored((edges[max(0, burst - 1)] + first) // 2)
            soak.broker.send("events", (orjson.dumps(event_of(seed, n)) for n in range(first, stop)), PARTITIONS)
            if burst:
                time.sleep(rng.uniform(0, 1.5))
                stored = soak.stored()
                in_mid_stream += stored < stop
                print(f"Kill {burst}: the {victims[burst - 1]}, with {stored:,} of {stop:,} stored", flush=True)
                soak.kill(victims[burst - 1])
        soak.await_stored(events, and_the_end=True)
        faults, repeats = compare(soak, events, seed)
        facts = {
            "events": events,
            "kills": Counter(victims),
            "kills with events on their way": in_mid_stream,
            "resumable stops": soak.own_stops,
            **faults,
            "published again": repeats,
            "warnings": summary(soak.run)["warnings"],
            "seconds": round(time.monotonic() - began),
        }
    print(json.dumps(facts, indent=1))
    return int(any(faults.values()))


if __name__ == "__main__":
    sys.exit(main())
