"""Labelled events reduced to what training needs, and a model made whole from its trained layers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qstream.classify import coverage, network
from qstream.classify.baselines import CDF, LOG_SENSORS, Rows, baseline_rows, fit_baselines
from qstream.classify.describing import extract, measures_of, unscaled_inputs
from qstream.classify.fingerprints import Fingerprints, fingerprints_of
from qstream.classify.model import Model
from qstream.classify.sensors import Floats, Integers, Sensors, Singles
from qstream.classify.train.descent import Examples
from qstream.events.batch import EventBatch

SAMPLE_EVENTS = 10_000  # enough to tell a feature's mean and scale


class Dataset(NamedTuple):
    examples: Examples
    baselines: Rows
    measures: Floats
    fingerprints: Fingerprints

    @classmethod
    def of(cls, cleaner: network.Weights, events: EventBatch) -> "Dataset":
        """The dataset of merged `events` that all have sensors and labels."""
        sensors = Sensors(events)
        given = extract(cleaner, sensors)
        examples = Examples.of(given, events.label)
        return cls(examples, baseline_rows(sensors), measures_of(sensors, given), fingerprints_of(events, sensors))

    @classmethod
    def concat(cls, parts: Sequence["Dataset"]) -> "Dataset":
        examples, *arrays = zip(*parts)
        return cls(Examples.concat(examples), *map(np.concatenate, arrays))

    def inputs(self, chosen: Integers) -> dict[str, Singles]:
        """Some of the features that each layer takes, for `Layers`."""
        given = self.examples.features(_thinned(chosen))
        return {"event": given.events, "module": given.modules}

    def log_odds(self, weights: network.Weights, chosen: Integers) -> Singles:
        parts = np.array_split(chosen, 1 + len(chosen) // SAMPLE_EVENTS)
        return np.concatenate([network.embed(weights, self.examples.features(part))[0] for part in parts])

    def model(self, weights: network.Weights, trained_on: Integers, for_baselines: Integers) -> Model:
        given = self.examples.features(_thinned(trained_on))
        inputs, rows = unscaled_inputs(given, network.embed(weights, given)[1]), self.baselines[for_baselines]
        return Model(
            {
                **weights,
                "input_scaling": np.array([inputs.mean(axis=0), inputs.std(axis=0) + 0.1]),
                "ranges": coverage.ranges_of(self.measures[trained_on]),
                **fit_baselines(rows[:, LOG_SENSORS], rows[:, CDF], self.examples.labels[for_baselines]),
            }
        )


def _thinned(chosen: Integers) -> Integers:
    return chosen[:: 1 + len(chosen) // SAMPLE_EVENTS]
