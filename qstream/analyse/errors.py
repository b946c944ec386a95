"""How far the events that come back lie from those that were sent."""

import numpy as np

from qstream.events.batch import EventBatch


def worst_errors(decoded: EventBatch, original: EventBatch) -> dict[str, float]:
    """The largest errors of the `decoded` events against the `original` ones: in metres, ns and relative charge."""
    sent = original.take(decoded.ok)
    distance = np.sqrt((decoded.x - sent.x) ** 2 + (decoded.y - sent.y) ** 2 + (decoded.z - sent.z) ** 2)
    delay = np.abs(decoded.time - sent.time)
    if decoded.first_time is not None:
        delay = np.maximum(delay, np.abs(decoded.first_time - sent.earliest))
    charge = np.abs(decoded.charge - sent.charge) / np.where(sent.charge > 0, sent.charge, np.inf)
    errors = {"max_position_error_m": distance, "max_time_error_ns": delay, "max_charge_error": charge}
    of_pulses = worst_errors(decoded.pulses, original.pulses) if decoded.pulses and original.pulses else {}
    return {name: float(values.max(initial=of_pulses.get(name, 0))) for name, values in errors.items()}
