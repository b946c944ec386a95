"""A few numbers for each event, which sklearn_model.py and onnx_model.py both use."""

import numpy as np

import qstream

FIELDS = ["x", "y", "z", "charge", "time"]


def features_of_one(x, y, z, charge, time) -> np.ndarray:
    """The event's brightness, its extent along its own three axes, its duration, and how fast its light moves."""
    spread = np.cov([x, y, z, time], aweights=np.add(charge, 0.01), bias=True)
    lengths = np.sqrt(np.abs(np.linalg.eigvalsh(spread[:3, :3])))
    speed = np.linalg.norm(spread[3, :3]) / (spread[3, 3] + 1)
    return np.log1p([len(x), sum(charge), max(charge), *lengths, np.sqrt(spread[3, 3]), 10 * speed])


def features_of(events: qstream.EventBatch) -> np.ndarray:
    """One row for each of the events that a model is asked to score."""
    pieces = [np.split(getattr(events, name), events.offsets[1:-1]) for name in FIELDS]
    return np.array([features_of_one(*event) for event in zip(*pieces)], np.float32)


def training_set(run: str, *truth: str) -> list[np.ndarray]:
    """The features of a run's labelled events, whether each is a track, and the columns named in `truth`."""
    wanted = {"status": "ok", "label": ["track", "cascade"]}
    columns = qstream.open_run(run).events([*FIELDS, "label", *truth], wanted).to_pydict()
    features = np.array([features_of_one(*event) for event in zip(*(columns[name] for name in FIELDS))], np.float32)
    return [features, np.array(columns["label"]) == "track", *(np.array(columns[name]) for name in truth)]
