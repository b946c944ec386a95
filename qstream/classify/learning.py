"""Learning from a stream's labels: a linear correction to the model's log odds, used as far as it has proved itself."""

import math

import numpy as np
from numpy.typing import NDArray

from qstream.classify.arrays import Arrays
from qstream.classify.sensors import Floats, Singles
from qstream.events.batch import UNLABELLED

WAITING = 128  # events of the commoner class that wait for one of the other
PRIOR_VARIANCE = 0.01  # of each weight; the inputs are of order 1
FORGETTING = 5e-5  # of what is known, with each event learnt
FIRST_TRUST, MOST_TRUST = -2.0, 8.0  # log odds that the correction helps


class Correction:
    """Events are learnt in pairs of a track and a cascade, so their shares in the stream do not move the scores.

    A stream of one class teaches nothing. This is plain NumPy, because loading Numba would slow the client's start.
    """

    def __init__(self, inputs: int) -> None:
        self.arrays: Arrays = {
            "weights": np.zeros(inputs),
            "covariance": PRIOR_VARIANCE * np.eye(inputs),
            "trust": np.array([FIRST_TRUST]),
            "queue": np.zeros(3, np.int64),  # the waiting events' label, their number, and the next place in the ring
            "waiting": np.zeros((WAITING, 1 + inputs), np.float32),
        }

    def process(self, rows: Singles, labels: NDArray[np.int8]) -> Floats:
        """Each event's corrected log odds, before its label is learnt. A row is the model's, then the inputs."""
        arrays, values = self.arrays, rows.astype(np.float64)
        kalman = _Filter(arrays["covariance"], arrays["weights"], float(arrays["trust"][0]))
        waiting, (waiting_label, count, place) = arrays["waiting"], arrays["queue"].tolist()
        # The weights change with each pair, and each version of them scores the events up to the next pair.
        weights, trusts, ends = [arrays["weights"]], [kalman.trust], []
        for event, label in enumerate(labels.tolist()):
            if label == UNLABELLED:
                continue
            if count and waiting_label != label:
                count, place = count - 1, (place - 1) % WAITING
                kalman.learn(waiting[place].astype(np.float64), waiting_label)
                kalman.learn(values[event], label)
                weights.append(kalman.weights.copy())
                trusts.append(kalman.trust)
                ends.append(event)
            else:
                waiting[place] = rows[event]
                waiting_label, count, place = label, min(count + 1, WAITING), (place + 1) % WAITING
        version = np.searchsorted(ends, np.arange(len(rows)))
        shifts = (np.array(weights)[version] * values[:, 1:]).sum(axis=1)
        arrays["covariance"][:], arrays["weights"][:] = kalman.covariance, kalman.weights
        arrays["trust"][0], arrays["queue"][:] = kalman.trust, (waiting_label, count, place)
        return np.asarray(values[:, 0] + shifts / (1 + np.exp(-np.array(trusts)))[version])


class _Filter:
    """An extended Kalman filter. Its weights are the last row of one matrix with the covariance, to save calls."""

    def __init__(self, covariance: Floats, weights: Floats, trust: float) -> None:
        self._both, self.trust = np.vstack([covariance, weights]), trust
        self.covariance, self.weights = self._both[:-1], self._both[-1]
        self._diagonal = self.covariance.reshape(-1)[:: len(weights) + 1]

    def learn(self, row: Floats, label: int) -> None:
        """Bayes' rule twice: for whether the correction helps, and for its weights.

        With p the corrected chance of a track, v = p(1 − p) and g = Cx: w += g (label − p) / (1 + v x·g), and
        C −= v ggᵀ / (1 + v x·g). Then C relaxes towards the prior.
        """
        log_odds, inputs = row.item(0), row[1:]
        products = self._both.dot(inputs)
        gain, chance, plain = products[:-1], _chance(log_odds + products.item(-1)), _chance(log_odds)
        evidence = math.log((0.01 + (chance if label else 1 - chance)) / (0.01 + (plain if label else 1 - plain)))
        self.trust = min(max(self.trust + evidence, -MOST_TRUST), MOST_TRUST)

        variance = max(chance * (1 - chance), 0.01)
        damping = 1 / (1 + variance * float(gain.dot(inputs)))
        factors = products * (variance * damping)
        factors[-1] = (chance - label) * damping
        self._both -= factors[:, None].dot(gain[None])
        self.covariance *= 1 - FORGETTING
        self._diagonal += FORGETTING * PRIOR_VARIANCE


def _chance(log_odds: float) -> float:
    return 1 / (1 + math.exp(-log_odds)) if log_odds > -30 else 0.0
