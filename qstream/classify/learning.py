"""Learning from a stream's labels: a linear correction to the model's log odds, used as far as it has proved itself."""

import math

import numpy as np
from numpy.typing import NDArray

from qstream.classify.arrays import Arrays
from qstream.classify.sensors import Floats, Singles
from qstream.events.batch import UNLABELLED
from qstream.jit import kernel

WAITING = 128  # the most events of the commoner class that wait for one of the other class
PRIOR_VARIANCE = 0.01  # the variance of each weight at the start; the inputs are of order 1
FORGETTING = 5e-5  # the share of what is known that is forgotten with each event learnt
FIRST_TRUST, MOST_TRUST = -2.0, 8.0  # log odds that the correction helps


class Correction:
    """Events are learnt in pairs of a track and a cascade, so their shares in the stream do not move the scores.

    A stream of one class teaches nothing.
    """

    def __init__(self, inputs: int) -> None:
        self.arrays: Arrays = {
            "weights": np.zeros(inputs),
            "covariance": PRIOR_VARIANCE * np.eye(inputs),
            "trust": np.array([FIRST_TRUST]),
            "queue": np.zeros(3, np.int64),  # the waiting events' label, their number, and the next place in the ring
            "waiting": np.zeros((WAITING, 1 + inputs), np.float32),
        }
        self._gain = np.empty(inputs)  # room for the kernel's work

    def process(self, rows: Singles, labels: NDArray[np.int8]) -> Floats:
        """Each event's corrected log odds, before its label is learnt. A row is the model's, then the inputs."""
        corrected = np.empty(len(rows))
        state = [self.arrays[name] for name in ("covariance", "weights", "trust", "queue", "waiting")]
        _process(np.array(rows, np.float32, order="C"), np.array(labels, np.int8), *state, corrected, self._gain)
        return corrected


@kernel(_nrt=False)
def _process(
    rows: Singles,
    labels: NDArray[np.int8],
    covariance: Floats,
    weights: Floats,
    trust: Floats,
    queue: NDArray[np.int64],
    waiting: Singles,
    corrected: Floats,
    gain: Floats,
) -> None:
    for event in range(len(rows)):
        row, label = rows[event], labels[event]
        corrected[event] = row[0] + _shift(weights, row) * _chance(trust[0])
        if label == UNLABELLED:
            continue
        if queue[1] and queue[0] != label:
            queue[1], queue[2] = queue[1] - 1, (queue[2] - 1) % WAITING
            _learn(covariance, weights, trust, waiting[queue[2]], queue[0], gain)
            _learn(covariance, weights, trust, row, np.int64(label), gain)
        else:
            for place in range(len(row)):
                waiting[queue[2], place] = row[place]
            queue[0], queue[1], queue[2] = label, min(queue[1] + 1, WAITING), (queue[2] + 1) % WAITING


@kernel(_nrt=False)
def _learn(covariance: Floats, weights: Floats, trust: Floats, row: Singles, label: int, gain: Floats) -> None:
    """An extended Kalman filter. It applies Bayes' rule twice: for whether the correction helps, and for its weights.

    With p the corrected chance of a track, v = p(1 − p) and g = Cx: w += g (label − p) / (1 + v x·g), and
    C −= v ggᵀ / (1 + v x·g). Then C relaxes towards the prior.
    """
    chance, plain = _chance(row[0] + _shift(weights, row)), _chance(np.float64(row[0]))
    evidence = math.log((0.01 + (chance if label else 1 - chance)) / (0.01 + (plain if label else 1 - plain)))
    trust[0] = min(max(trust[0] + evidence, -MOST_TRUST), MOST_TRUST)

    for k in range(len(weights)):
        gain[k] = _shift(covariance[k], row)
    variance = max(chance * (1 - chance), 0.01)
    damping = 1 / (1 + variance * _shift(gain, row))
    for k in range(len(weights)):
        weights[k] += gain[k] * (label - chance) * damping
        factor = gain[k] * variance * damping
        for j in range(len(weights)):
            covariance[k, j] = (covariance[k, j] - factor * gain[j]) * (1 - FORGETTING)
        covariance[k, k] += FORGETTING * PRIOR_VARIANCE


@kernel(_nrt=False)
def _shift(weights: Floats, row: Singles) -> float:
    """The `weights` times the inputs of a `row`."""
    total = 0.0
    for k in range(len(weights)):
        total += weights[k] * row[1 + k]
    return total


@kernel(_nrt=False)
def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds)) if log_odds > -30 else 0.0
