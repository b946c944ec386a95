"""Recognising the events that a model was trained on, whatever their files and ids are called now."""

import numpy as np
from numpy.typing import NDArray

from qstream.classify.sensors import Sensors
from qstream.events.batch import EventBatch

Fingerprints = NDArray[np.float32]

# A fingerprint is an event's number of sensors, their mean x, y and z in m, and the spread of their times in ns.
# The payload rounds positions to 1 cm and times to 0.5 ns, so a decoded event lies this close to its original.
TOLERANCES = np.array([0.5, 0.02, 0.02, 0.02, 0.6])
MOST_REMEMBERED = 500_000  # The model's file takes 20 bytes for each.
_SKEW = np.array([100.0, 0.41, 0.57, 0.71, 0.05])  # Sorting along this line puts few events next to each other.


def fingerprints_of(events: EventBatch, sensors: Sensors) -> Fingerprints:
    """One row for each of the summed `events`, which all have `sensors`."""
    alike = sensors.shares(np.ones(len(sensors.charge)))
    spread = np.sqrt(sensors.total(alike * sensors.centred(alike)[3] ** 2))
    centre = [sensors.total(alike * np.clip(values, -1e9, 1e9)) for values in (events.x, events.y, events.z)]
    return np.column_stack([sensors.sizes, *centre, spread]).astype(np.float32)


class TrainingEvents:
    """The fingerprints of a model's training events, sorted for searching."""

    def __init__(self, fingerprints: Fingerprints) -> None:
        self._known = fingerprints[np.argsort(fingerprints @ _SKEW)]
        self._keys = self._known @ _SKEW

    def holds(self, fingerprints: Fingerprints) -> NDArray[np.bool_]:
        """For each of these, whether it is that of a training event."""
        found = np.zeros(len(fingerprints), bool)
        if len(self._known):
            keys, reach = fingerprints @ _SKEW, TOLERANCES[1:] @ _SKEW[1:]
            places, stops = np.searchsorted(self._keys, [keys - reach, keys + reach])
            while len(left := np.flatnonzero((places < stops) & ~found)):
                found[left] = (np.abs(self._known[places[left]] - fingerprints[left]) <= TOLERANCES).all(axis=1)
                places += 1
        return found
