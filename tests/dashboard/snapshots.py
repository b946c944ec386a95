"""Made-up snapshots and run folders."""

import json
import math

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qstream.snapshot import Totals
from qstream.storage.tables import EVENTS

STAGES = ("read", "encode", "measure", "classify", "store")
CLASSIFIERS = ("model", "frozen", "ks", "sensor_count")
HOSTILE = (
    "</script><script>window.hacked=1</script><img src=x onerror='window.hacked=1'>\"$$x^2$$ \\(y\\) {{7*7}} &lt;.csv"
)


def score(auc, confusion=((450, 50), (100, 400))):
    figures = {"balanced_accuracy": 0.85, "uncertainty": 0.011, "auc": auc, "auc_uncertainty": 0.009}
    counts = {"events": sum(map(sum, confusion)), "confusion": list(map(list, confusion))}
    return counts | (figures if auc else dict.fromkeys(figures))


def starting(**changes):
    unscored = score(None, [[0, 0], [0, 0]])
    events = dict.fromkeys(("ok", "empty", "filtered", "rejected", "corrupt"), 0)
    return {
        "state": "starting",
        "waiting_for": "Dask workers",
        "waiting_stage": None,
        "unreadable": [],
        "awaited": [],
        "warnings": [],
        "run_s": 0.0,
        "simulated": True,
        "payload": "compact",
        "contexts": "chosen",
        "hold_us": 0.0,
        "decoupling": "none",
        "max_copies": None,
        "model": {"name": "shipped", "digest": "0123456789abcdef" * 4},
        "archive": None,
        "readout": "coded",
        "progress": {"frames": 0, "encoded_frames": 0, "measured_copies": 0},
        "stalled_s": 0.0,
        "feed": "sim",
        "backend": "sim:fake_fez",
        "qubits_per_state": 8,
        "billed": False,
        "max_qpu_seconds": None,
        "jobs_in_flight": 0,
        "workers": 0,
        "dask_url": None,
        "expected_events": None,
        "totals": dict.fromkeys(Totals.__annotations__, 0) | {"events": events},
        "stages": [{"name": name, "done": 0, "backlog": 0, "rate": 0.0, "busy_s": 0.0} for name in STAGES],
        "latency_median_s": None,
        "latency_p99_s": None,
        "scores": {window: dict.fromkeys(CLASSIFIERS, unscored) for window in ("rolling", "overall")},
        "chip": None,
        "event": None,
        "history": [],
    } | changes


def running(seconds=60, totals=None, source="sim", **changes):
    """A run of 40 events a second."""
    events = 40 * seconds
    scores = dict(zip(CLASSIFIERS, map(score, (0.912, 0.901, 0.606, 0.581))))
    sums = {
        "events": {"ok": events, "empty": 0, "filtered": 0, "rejected": 0, "corrupt": 0},
        "hits_in": 100 * events,
        "hits_out": 12 * events,
        "sensors": 12 * events,
        "frames": 6 * seconds,
        "exact_frames": 6 * seconds,
        "remeasured_frames": 2 * seconds,
        "payload_bits": 500 * events,
        "states": 3000 * seconds,
        "parity_states": 900 * seconds,
        "count_bits": 600 * seconds,
        "geometry_bits": 8000,
        "qubits": 24_000 * seconds,
        "context_bits": 19_000 * seconds,
        "length_bits": 10 * events,
        "shots": 25_500 * seconds,
        "parquet_bits": 900 * events,
        "jobs": max(seconds // 3, 1),
        "qpu_seconds": 1.5 * seconds,
        "elapsed_s": float(seconds),
        "max_position_error_m": 0.004,
        "max_time_error_ns": 0.25,
        "max_charge_error": 0.0,
    }
    points = min(seconds, 300)
    return (
        starting(
            state="running",
            waiting_for="the encoders",
            waiting_stage="encode",
            workers=2,
            jobs_in_flight=1,
            qpu_rate=1.7,
            progress={"frames": 7 * seconds, "encoded_frames": 6 * seconds, "measured_copies": 26_000 * seconds},
            dask_url="http://127.0.0.1:8787/status",
            totals=sums | (totals or {}),
            stages=[
                {"name": name, "done": events, "backlog": 10 * place, "rate": 40.0 + place, "busy_s": 0.1 * seconds}
                for place, name in enumerate(STAGES)
            ],
            latency_median_s=3.2,
            latency_p99_s=5.9,
            scores={"rolling": dict(scores), "overall": dict(scores)},
            run_s=float(seconds),
            chip=_chip(),
            event=_event(source, events),
            history=[_sample(seconds * (point + 1) / points) for point in range(points)],
        )
        | changes
    )


def run_folder(path, snapshot=None, settings=None, rows=None, parts=1):
    """It is of format 2, which needs no checksums. By default the snapshot is that of a run that has stored nothing."""
    path.mkdir(exist_ok=True, parents=True)
    version = {"format_version": 2}
    description = version | {"settings": settings or {"seed": 7}, "inputs": {}, "versions": {"stim": "1.16.0"}}
    (path / "settings.json").write_text(json.dumps(description))
    snapshot = snapshot or starting(state="finished")
    (path / "snapshot.json").write_text(json.dumps(version | {"snapshot": snapshot}))
    if rows is None and (count := sum(snapshot["totals"]["events"].values())):
        rows = event_rows(count)
    if rows is not None:
        (path / "events").mkdir()
        for part, numbers in enumerate(np.array_split(np.arange(len(rows)), parts)):
            pq.write_table(rows.take(numbers), path / "events" / f"part-{part:08d}.parquet")
    return path


def event_rows(count, seed=0, classes=("cascade", "track"), **columns):
    """Ok events whose scores are true probabilities, and whose tracks are the larger. `z` starts at the event's id."""
    random = np.random.default_rng(seed)
    scores = random.beta(0.7, 0.7, count)
    is_track = random.random(count) < scores
    sizes = np.asarray(columns.pop("sizes", 1 + random.poisson(8 + 3 * is_track)))
    offsets = np.append(0, sizes.cumsum()).astype(np.int32)
    steps = np.arange(offsets[-1], dtype=float) - offsets[:-1].repeat(sizes)
    hits = {"x": 9 * steps, "y": steps**2, "z": np.arange(count).repeat(sizes) + steps, "charge": 1 + steps}
    usual = {
        "source": ["a.csv"] * count,
        "event_id": np.arange(count),
        "status": ["ok"] * count,
        "label": [classes[int(track)] for track in is_track],
        "track_score": scores,
        **{name: pa.ListArray.from_arrays(offsets, values) for name, values in (hits | {"time": 30 * steps}).items()},
    }
    further = {name: columns.pop(name) for name in list(columns) if name not in EVENTS.names}
    rows = pa.table({name: [None] * count for name in EVENTS.names} | usual | columns, schema=EVENTS)
    return pa.table(dict(zip(rows.column_names, rows.columns)) | further)


def lost_rows(reasons, status="rejected", **columns):
    count = len(reasons)
    nothing = {"sizes": [0] * count, "track_score": [None] * count}
    return event_rows(count, status=[status] * count, reason=reasons, **nothing, **columns)


def _sample(time_s):
    early = time_s < 3
    return {
        "time_s": time_s,
        "rates": {name: 40 + place * math.sin(time_s / 5) for place, name in enumerate(STAGES)},
        "backlogs": {name: 10 * place for place, name in enumerate(STAGES)},
        "latency_s": None if early else 3.2,
        "states_per_frame": None if early else 500.0,
        "accuracy": {name: None if early else 0.85 - 0.1 * place for place, name in enumerate(CLASSIFIERS)},
    }


def _chip():
    """Four rows of eight qubits: a measured patch, a retired one, one not yet measured, and idle qubits."""
    rows = [list(range(8 * row, 8 * row + 8)) for row in range(4)]
    links = [[[qubit, qubit + 1] for qubit in row[:-1]] for row in rows]
    return {
        "name": "fake_fez",
        "positions": [[qubit % 8, qubit // 8] for qubit in range(32)],
        "edges": [edge for row in links for edge in row],
        "patches": [
            {"qubits": rows[row], "edges": links[row], "expected": 0.85, "measured": measured, "retired": row == 1}
            | {"shots": 1000 if measured else 0, "right": round(900 * (measured or 0))}
            for row, measured in enumerate((0.78, 0.3, None))
        ],
    }


def _event(source, event_id):
    hits = {
        "x": [10.0] * 6,
        "y": [0.0, 0.0, 0.0, 125.0, 125.0, 125.0],
        "z": [-17.0 * sensor for sensor in range(6)],
        "charge": [30.0, 9.0, 4.0, 2.0, 1.0, 1.0],
        "time": [1e9 + 100 * sensor for sensor in range(6)],
    }
    return {
        "source": source,
        "event_id": event_id,
        "sensors": 6,
        "label": "track",
        "prediction": "track",
        "track_score": 0.93,
        "original": hits,
        "decoded": hits | {"z": [z + 0.004 for z in hits["z"]]},
    }
