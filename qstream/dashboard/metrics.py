"""A snapshot in Prometheus' text format."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from qstream.dashboard.accounts import busy_qpus
from qstream.dashboard.health import ENDED, Health
from qstream.snapshot import Snapshot

_STATES = get_args(Snapshot.__annotations__["state"])
_TOTALS = {
    "hits_in": "Hits that went into the qubits",
    "hits_out": "Pulses, or sums by sensor, that came out",
    "sensors": "Sensors decoded",
    "frames": "Frames stored",
    "exact_frames": "Frames whose checksum held",
    "remeasured_frames": "Frames that took more than one round of measurements",
    "payload_bits": "Bits of event data",
    "states": "Quantum states that hold frames",
    "parity_states": "Further states that hold the outer code's parity",
    "qubits": "Qubits in one copy of each state",
    "shots": "Copies of states measured, parity and retries included",
    "context_bits": "Classical bits that name the states' contexts",
    "length_bits": "Classical bits that give the events' lengths",
    "count_bits": "Classical bits that give the numbers of states",
    "geometry_bits": "Classical bits that give the sensors' positions, once",
    "parquet_bits": "Size of the same events as zstd Parquet",
    "jobs": "Backend jobs",
}
_PROGRESS = {
    "frames": ("begun_frames", "Frames that have reached the encoders since this start, stored or not"),
    "encoded_frames": ("encoded_frames", "Frames encoded since this start, stored or not"),
    "measured_copies": ("measured_copies", "Copies of states measured since this start, stored or not"),
}
_GAUGES = {
    "workers": ("workers", "Dask workers"),
    "jobs_in_flight": ("jobs_in_flight", "Backend jobs submitted and not yet collected"),
    "expected_events": ("expected_events", "Events in the whole input"),
    "stalled_seconds": ("stalled_s", "How long events have been in flight with no progress"),
    "latency_median_seconds": ("latency_median_s", "Median time from reading an event to storing it"),
    "latency_p99_seconds": ("latency_p99_s", "99th percentile of the time from reading an event to storing it"),
    "qpu_budget_seconds": ("max_qpu_seconds", "The run's QPU budget"),
    "copies_budget": ("max_copies", "The run's budget of measured copies"),
}


def metrics_text(snapshot: Snapshot, health: Health) -> bytes:
    return generate_latest(_Collector(snapshot, health))


@dataclass(frozen=True)
class _Collector:
    snapshot: Any
    health: Health

    def collect(self) -> Iterator[Metric]:
        snapshot, totals, gauge, counter = (
            self.snapshot,
            self.snapshot["totals"],
            GaugeMetricFamily,
            CounterMetricFamily,
        )

        def by_stage(key: str) -> dict[str, float]:
            return {stage["name"]: stage[key] for stage in snapshot["stages"]}

        states = {state: state == snapshot["state"] for state in _STATES}
        yield _family(gauge, "state", "1 for the state that the run is in", "state", states)
        yield gauge("qstream_healthy", "0 if the run is stalled, unresponsive or failed", self.health.tone != "bad")
        yield _family(counter, "events", "Events stored", "status", totals["events"])
        for name, text in _TOTALS.items():
            if totals[name] is not None:
                yield counter(f"qstream_{name}", text, totals[name])
        for key, (name, text) in _PROGRESS.items():
            yield counter(f"qstream_{name}", text, snapshot["progress"][key])
        yield _family(gauge, "readout", "1 for the run's readout", "readout", {snapshot["readout"]: 1})
        yield gauge("qstream_warnings", "Warnings of what was assumed or left out", len(snapshot["warnings"]))
        files = {status: len(snapshot[status]) for status in ("awaited", "unreadable")}
        yield _family(gauge, "inputs", "Inputs that are not whole yet, or cannot be read", "status", files)
        if (busy := busy_qpus(snapshot, flowing=snapshot["state"] not in ENDED)) is not None:
            yield gauge("qstream_busy_qpus", "QPUs of this kind that the present rate keeps busy", busy)
        # A gauge, because a job's real usage may turn out lower than what was set aside for it.
        usage = {"billed" if snapshot["billed"] else "modelled": totals["qpu_seconds"]}
        yield _family(gauge, "qpu_seconds", "QPU time used", "kind", usage)
        for name, (key, text) in _GAUGES.items():
            if snapshot[key] is not None:
                yield gauge(f"qstream_{name}", text, snapshot[key])
        yield _family(counter, "stage_events", "Events that have passed a stage", "stage", by_stage("done"))
        yield _family(counter, "stage_busy_seconds", "Time that a stage has worked", "stage", by_stage("busy_s"))
        yield _family(gauge, "stage_backlog_events", "Events before or inside a stage", "stage", by_stage("backlog"))
        for key in ("balanced_accuracy", "auc"):
            rolling = {name: score.get(key) for name, score in snapshot["scores"]["rolling"].items()}
            yield _family(gauge, f"{key}_ratio", "Over the rolling window", "classifier", rolling)
        if snapshot["chip"]:
            retired = [patch["retired"] for patch in snapshot["chip"]["patches"]]
            patches = {"working": retired.count(False), "retired": retired.count(True)}
            yield _family(gauge, "patches", "Patches of the chip", "status", patches)


def _family(kind: Any, name: str, text: str, label: str, values: dict[str, Any]) -> Metric:
    family = kind(f"qstream_{name}", text, labels=[label])
    for key, value in values.items():
        if value is not None:
            family.add_metric([key], value)
    return family
