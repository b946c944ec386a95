"""The built-in model's work on each event. It runs on the workers, and needs the kernels."""

import numpy as np

from qstream.classify import coverage, features, network
from qstream.classify.arrays import Arrays
from qstream.classify.baselines import baseline_rows
from qstream.classify.features import BRIGHTEST, DURATION, LIGHT, MODULES, NOISE, RADIUS, Features
from qstream.classify.fingerprints import fingerprints_of
from qstream.classify.pulses import find_pulses
from qstream.classify.sensors import Floats, Sensors, Singles
from qstream.events.batch import EventBatch

# What a stream's labels may give weight to, beside the log odds and the network's last layer.
PLAIN_INPUTS = [MODULES, BRIGHTEST, LIGHT, NOISE, RADIUS, DURATION]


def rows_of(arrays: Arrays, with_fingerprints: bool, events: EventBatch) -> Floats:
    """As `model.describe`, for events that all have sensors."""
    sensors = Sensors(events)
    given = extract(arrays, sensors)
    log_odds, embedding = network.embed(arrays, given)
    verdicts = coverage.verdicts_of(measures_of(sensors, given), arrays["ranges"])
    means, scales = arrays["input_scaling"]
    scaled = np.clip((unscaled_inputs(given, embedding) - means) / scales, -6, 6)
    slope, constant = np.clip(log_odds, -8, 8), np.full(len(sensors), 3.0)
    columns = [baseline_rows(sensors), verdicts, log_odds, slope, constant, scaled]
    return np.column_stack([*columns, fingerprints_of(events, sensors)] if with_fingerprints else columns)


def extract(cleaner: network.Weights, sensors: Sensors) -> Features:
    """Join the sensors into pulses, clean those of noise, and fit them. Every event needs a sensor."""
    found = find_pulses(sensors)
    return features.features_of(found, network.light_chances(cleaner, network.clues_of(found)))


def measures_of(sensors: Sensors, given: Features) -> Floats:
    """The measures by which `coverage` judges each event."""
    return coverage.measures_of(sensors, given.events[:, features.LOSSES].min(axis=1))


def unscaled_inputs(given: Features, embedding: Singles) -> Singles:
    return np.hstack([embedding, given.events[:, PLAIN_INPUTS]])
