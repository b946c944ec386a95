"""Train the shipped model, on the simulator alone."""

import logging
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from qstream.classify import network, pulses
from qstream.classify.model import Model
from qstream.classify.sensors import Sensors, Singles
from qstream.classify.train.dataset import Dataset
from qstream.classify.train.descent import Layers, classifier_objective, cleaner_objective, descend
from qstream.classify.train.detectors import EVENTS_PER_CLASS, Sample, samples

log = logging.getLogger("qstream")

EVENTS = 600_000
PASSES = 14
CLEANER_DETECTORS, CLEANER_EVERY = 300, 5  # the cleaner learns from every fifth event of the first detectors
FIRST_LIGHT_NS, REST_LIGHT_NS = 20.0, 50.0  # how close to its sensor's first light a pulse must be to count as it


def train(events: int = EVENTS) -> Model:
    """The networks see many detectors. The baselines, which cannot serve many, are fitted to the paper's setting."""
    rng, detectors = np.random.default_rng(0), max(-(-events // (2 * EVENTS_PER_CLASS)), 1)
    stream = islice(samples(), detectors)
    first = list(islice(stream, CLEANER_DETECTORS))
    clues, is_light = map(np.concatenate, zip(*map(_labelled_pulses, first)))
    layers = Layers.random(rng, network.CLEANER_LAYERS, {"clue": clues[::10]})
    for loss in descend(layers, cleaner_objective(clues, is_light), np.arange(len(clues)), 6, 1e-2, 1024):
        log.info("Cleaner, on %s pulses: loss %.4f", f"{len(clues):,}", loss)
    cleaner, parts, is_paper = layers.weights(), [], []

    for sample in chain(first, stream):
        parts.append(Dataset.of(cleaner, sample.events))
        is_paper.append(sample.family.name == "paper")
        if len(parts) % 100 == 0:
            log.info("Simulated and fitted the events of %d of %d detectors", len(parts), detectors)
    dataset = Dataset.concat(parts)
    every = np.arange(len(dataset.measures))
    layers = Layers.random(rng, network.CLASSIFIER_LAYERS, dataset.inputs(every))
    for loss in descend(layers, classifier_objective(dataset.examples), every, PASSES, 4e-3, 128):
        log.info("Classifier, on %s events: loss %.4f", f"{len(every):,}", loss)
    paper = every[np.repeat(is_paper, 2 * EVENTS_PER_CLASS)]
    return dataset.model(cleaner | layers.weights(), every, paper if len(paper) else every)


def _labelled_pulses(sample: Sample) -> tuple[Singles, NDArray[np.bool_]]:
    chosen = np.arange(len(sample.events)) % CLEANER_EVERY == 0
    events, first_light = sample.events.take(chosen), sample.first_light[chosen[sample.events.owner]]
    found = pulses.find_pulses(Sensors(events))
    sensor = found.table[:, pulses.SENSOR].astype(int) + np.repeat(events.offsets[:-1], np.diff(found.offsets))
    is_rest, further = found.table[:, pulses.IS_REST], np.maximum(events.charge[sensor] - 1, 1)
    time = events.earliest[sensor] + is_rest * (events.time - events.earliest)[sensor] * (1 + further) / further
    return network.clues_of(found), np.abs(time - first_light[sensor]) < np.where(
        is_rest, REST_LIGHT_NS, FIRST_LIGHT_NS
    )
