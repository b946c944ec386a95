"""A user's own model: the shipped one, trained further on their events."""

import logging
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qstream.auc import auc_difference
from qstream.classify import network
from qstream.classify.baselines import baseline_margins, sensor_counts
from qstream.classify.fingerprints import MOST_REMEMBERED
from qstream.classify.model import Model, shipped_model
from qstream.classify.scoring import exact_score, in_better_direction
from qstream.classify.sensors import Integers
from qstream.classify.train.dataset import Dataset
from qstream.classify.train.descent import Layers, classifier_objective, descend
from qstream.classify.train.detectors import one_class_each
from qstream.errors import InputError
from qstream.events.batch import CASCADE, TRACK, UNLABELLED, EventBatch
from qstream.events.sensors import merge_sensors
from qstream.events.simulator import Simulator
from qstream.snapshot import Score

log = logging.getLogger("qstream")

FEWEST = 25  # the fewest events of each class that training needs
HELD_OUT, CHOOSING = 0.2, 0.15  # shares of each class: for the printed figures, and for choosing among `RATES`
RATES = (1e-4, 5e-4, 2e-3)
PASSES, FEWEST_STEPS, MINIBATCH = 3, 100, 64
_PROGRESS_EVERY_S = 2.0


class Training(NamedTuple):
    model: Model
    changed: bool  # false if no training beat the shipped network, which the model then holds
    scores: dict[str, Score]  # on the events held out: "trained", "shipped" and "sensor_count"
    gain: tuple[float, float]  # its AUC less the shipped model's on those same events, and the standard error of that
    used: int  # the number of events that were used, those held out included
    skipped: int  # events that had no label, or were not OK


def simulated_events(simulator: Simulator, count: int) -> Iterator[EventBatch]:
    """Events to train on.

    Args:
        simulator: Its flux's share of muon neutrinos is not used.
        count: The number of events: half of them cascades, and half tracks.

    Returns:
        Batches of merged events.
    """
    for one_class, wanted in zip(one_class_each(simulator), (count - count // 2, count // 2)):
        batches = one_class.events()
        while wanted:
            batch = next(batches).slice(0, wanted)
            wanted -= len(batch)
            yield merge_sensors(batch)


def train_on(batches: Iterable[EventBatch], seed: int = 0) -> Training:
    """Train the shipped classifier further. The noise cleaner stays as it is. Progress goes to the log.

    Args:
        batches: Merged events. Those that are OK and labelled are used.
        seed: Chooses the events that are held out.

    Returns:
        The model, and how it does on events that had no part in making it.
    """
    shipped = shipped_model()
    dataset, skipped = _read(batches, shipped)
    held_out, choosing, training = _split(dataset.examples.labels, seed)
    start = {name: shipped.arrays[name] for name in network.CLASSIFIER_LAYERS}
    best, least = start, _loss(dataset, start, choosing)
    passes = max(PASSES, min(FEWEST_STEPS * MINIBATCH // len(training), 10))
    for attempt, rate in enumerate(RATES, 1):
        layers = Layers(start, dataset.inputs(training))
        losses = descend(layers, classifier_objective(dataset.examples), training, passes, rate, MINIBATCH)
        for done, loss in enumerate(losses, 1):
            if passes == PASSES or done == passes:
                log.info("Training %d of %d, pass %d of %d: loss %.3f", attempt, len(RATES), done, passes, loss)
        if (loss := _loss(dataset, layers.weights(), choosing)) < least:
            best, least = layers.weights(), loss

    known = np.concatenate([choosing, training])
    model = dataset.model(shipped.arrays | best, known, known)
    model = replace(model, trained_on=dataset.fingerprints[known[:: 1 + len(known) // MOST_REMEMBERED]])
    labels, rows = dataset.examples.labels[held_out], dataset.baselines[held_out]
    after, before = dataset.log_odds(best, held_out), dataset.log_odds(start, held_out)
    by_count = exact_score(labels, baseline_margins(model.arrays, rows)[:, 1], sensor_counts(rows))
    scores = {"trained": exact_score(labels, after), "shipped": exact_score(labels, before)}
    scores["sensor_count"] = in_better_direction(by_count)
    gain = auc_difference(labels == TRACK, after, before)
    return Training(model, best is not start, scores, gain, len(dataset.measures), skipped)


def _read(batches: Iterable[EventBatch], shipped: Model) -> tuple[Dataset, int]:
    parts, counts, skipped, told_at = [], np.zeros(2, np.int64), 0, time.monotonic()
    for batch in batches:
        usable = batch.take(batch.ok & (batch.sizes > 0) & (batch.label != UNLABELLED))
        skipped += len(batch) - len(usable)
        if len(usable):
            parts.append(Dataset.of(shipped.arrays, usable))
            counts += np.bincount(usable.label, minlength=2)
        if time.monotonic() - told_at > _PROGRESS_EVERY_S:
            told_at = time.monotonic()
            log.info("Fitted %s tracks and %s cascades", f"{counts[TRACK]:,}", f"{counts[CASCADE]:,}")
    if counts.min() < FEWEST:
        raise InputError(
            f"training needs at least {FEWEST} events of each class, and found {counts[TRACK]:,} tracks, "
            f"{counts[CASCADE]:,} cascades and {skipped:,} events that are unlabelled, empty, filtered or rejected. "
            "Give more labelled events, name the column of labels with --column label=NAME, "
            "or leave the files out and train on the simulator with --geometry"
        )
    return Dataset.concat(parts), skipped


def _split(labels: np.ndarray, seed: int) -> list[Integers]:
    """Random events to hold out, to choose by and to train on, with each class in its own share."""
    rng, pieces = np.random.default_rng(seed), []
    for label in (CASCADE, TRACK):
        order = rng.permutation(np.flatnonzero(labels == label))
        pieces.append(np.split(order, [round(HELD_OUT * len(order)), round((HELD_OUT + CHOOSING) * len(order))]))
    return [np.concatenate(both) for both in zip(*pieces)]


def _loss(dataset: Dataset, weights: network.Weights, chosen: Integers) -> float:
    """Cross entropy, with both classes weighing the same."""
    log_odds, is_track = dataset.log_odds(weights, chosen), dataset.examples.labels[chosen] == TRACK
    return float(np.logaddexp(0, -log_odds[is_track]).mean() + np.logaddexp(0, log_odds[~is_track]).mean()) / 2
