"""The groups that a journal of format 1 or 2 holds."""

from typing import Any

import numpy as np

from qstream.events.batch import SENSOR_FIELDS, EventBatch

_ARRAYS = ("event_id", "label", "status", "offsets", *SENSOR_FIELDS)
_TEXTS = ("source", "reason", "source_id")


def earlier_group(facts: dict[str, Any], arrays: dict[str, Any]) -> tuple[EventBatch, dict[str, Any], dict[str, Any]]:
    """The events of a group with these `facts` and `arrays`, and both with what format 3 has added."""
    texts: Any = {name: np.array(facts[name], object) for name in _TEXTS if name in facts}
    events = EventBatch(**texts, **{name: arrays[name] for name in _ARRAYS if name in arrays})
    added: dict[str, Any] = {"code": {}, "errors": None, "bits": int(arrays["lengths"].sum())}
    return events, added | facts, arrays | {"hits": np.zeros(len(events), np.int64)}
