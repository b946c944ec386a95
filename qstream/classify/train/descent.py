"""Gradient descent for the networks of `network.py`, in NumPy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from qstream.classify.features import Features
from qstream.classify.network import Weights, pooling_factors, relu
from qstream.classify.scoring import sigmoid
from qstream.classify.sensors import Integers, Singles
from qstream.events.batch import offsets_of

STEPS_PER_UNIT = 16  # module features are held as bytes
WEIGHT_DECAY = 0.03
# Gives the mean loss of the chosen examples, and fills the gradients.
Objective = Callable[["Layers", Integers], float]


class Examples(NamedTuple):
    """Labelled events' features, packed to a quarter of their size."""

    events: Singles
    modules: NDArray[np.int8]
    offsets: Integers
    labels: NDArray[np.int8]

    @classmethod
    def of(cls, given: Features, labels: NDArray[np.int8]) -> "Examples":
        return cls(given.events, np.rint(given.modules * STEPS_PER_UNIT).astype(np.int8), given.offsets, labels)

    @classmethod
    def concat(cls, parts: Sequence["Examples"]) -> "Examples":
        events, modules, offsets, labels = zip(*parts)
        sizes = np.concatenate([np.diff(part) for part in offsets])
        return cls(np.concatenate(events), np.concatenate(modules), offsets_of(sizes), np.concatenate(labels))

    def features(self, chosen: Integers) -> Features:
        sizes = self.offsets[chosen + 1] - self.offsets[chosen]
        offsets = offsets_of(sizes)
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[chosen] - offsets[:-1], sizes)
        modules = np.multiply(self.modules.take(rows, axis=0), np.float32(1 / STEPS_PER_UNIT), dtype=np.float32)
        return Features(self.events[chosen], modules, offsets)


class Layers:
    """Weights in training. Layers that take features see them standardised, which `weights` folds back in."""

    def __init__(self, weights: Weights, inputs: Mapping[str, Singles]) -> None:
        """`inputs` has some rows of the features for each layer that takes features."""
        self._scalings = {name: (rows.mean(axis=0), rows.std(axis=0) + 0.1) for name, rows in inputs.items()}
        self.values = np.concatenate([layer.ravel() for layer in weights.values()])
        self.slopes = np.zeros_like(self.values)
        ends = np.cumsum([layer.size for layer in weights.values()])[:-1]
        self._layers, self._slopes = (
            {name: part.reshape(weights[name].shape) for name, part in zip(weights, np.split(flat, ends))}
            for flat in (self.values, self.slopes)
        )
        for name, (means, scales) in self._scalings.items():
            self._layers[name][-1] += means @ self._layers[name][:-1]
            self._layers[name][:-1] *= scales[:, None]
        self._seen: dict[str, Singles] = {}

    @classmethod
    def random(
        cls, rng: np.random.Generator, shapes: Mapping[str, tuple[int, int]], inputs: Mapping[str, Singles]
    ) -> "Layers":
        layers = cls(
            {name: np.zeros((rows + 1, columns), np.float32) for name, (rows, columns) in shapes.items()}, inputs
        )
        for layer in layers._layers.values():
            layer[:-1] = rng.normal(0, len(layer) ** -0.5, layer[:-1].shape)
        return layers

    def weights(self) -> dict[str, Singles]:
        return {name: self._folded(name).copy() for name in self._layers}

    def forward(self, name: str, inputs: Singles) -> Singles:
        self._seen[name], layer = inputs, self._folded(name)
        sums = inputs @ layer[:-1]
        sums += layer[-1]
        return sums

    def backward(self, name: str, slopes: Singles) -> Singles:
        """From the loss's slopes at a layer's sums to those before the ReLU that fed it. Notes the layer's own."""
        own, inputs = self._slopes[name], self._seen[name]
        own[:-1], own[-1] = inputs.T @ slopes, np.ones(len(slopes), np.float32) @ slopes
        if name in self._scalings:
            means, scales = self._scalings[name]
            own[:-1] = (own[:-1] - means[:, None] * own[-1]) / scales[:, None]
            return slopes[:, :0]
        before = slopes @ self._layers[name][:-1].T
        before *= inputs > 0
        return before

    def _folded(self, name: str) -> Singles:
        if name not in self._scalings:
            return self._layers[name]
        means, scales = self._scalings[name]
        matrix = self._layers[name][:-1] / scales[:, None]
        return np.vstack([matrix, self._layers[name][-1] - means @ matrix])


def cleaner_objective(clues: Singles, is_light: NDArray[np.bool_]) -> Objective:
    def objective(layers: Layers, chosen: Integers) -> float:
        hidden = relu(layers.forward("clue_mix", relu(layers.forward("clue", clues[chosen]))))
        loss, slopes = _cross_entropy(layers.forward("light", hidden), is_light[chosen], np.ones(len(chosen)))
        layers.backward("clue", layers.backward("clue_mix", layers.backward("light", slopes)))
        return loss

    return objective


def classifier_objective(examples: Examples) -> Objective:
    """The classifier's loss, in which both classes weigh the same, however many there are of each."""
    class_weights = len(examples.labels) / (2 * np.bincount(examples.labels, minlength=2))

    def objective(layers: Layers, chosen: Integers) -> float:
        given, labels = examples.features(chosen), examples.labels[chosen]
        sizes, count = np.diff(given.offsets), len(given.modules)
        factors = pooling_factors(sizes)[:, None]
        by_event = csr_array((np.ones(count, np.float32), np.arange(count), given.offsets))
        event = relu(layers.forward("event", given.events))
        first = layers.forward("module", given.modules)
        first += np.repeat(layers.forward("context", event), sizes, axis=0)
        modules = relu(layers.forward("module_mix", relu(first)))
        joint = relu(layers.forward("joint", np.hstack([event, factors * (by_event @ modules)])))
        log_odds = layers.forward("track", relu(layers.forward("embedding", joint)))

        loss, slopes = _cross_entropy(log_odds, labels, class_weights[labels])
        slopes = layers.backward("joint", layers.backward("embedding", layers.backward("track", slopes)))
        at_event, at_pooled = np.hsplit(slopes, [event.shape[1]])
        at_modules = np.repeat(factors * at_pooled, sizes, axis=0)
        at_modules *= modules > 0
        at_first = layers.backward("module_mix", at_modules)
        layers.backward("module", at_first)
        layers.backward("event", at_event + layers.backward("context", by_event @ at_first))
        return loss

    return objective


def descend(
    layers: Layers, objective: Objective, rows: Integers, passes: int, rate: float, minibatch: int
) -> Iterator[float]:
    """AdamW over `rows`, at a rate that rises to `rate` and falls to 0. Yields the mean loss of each pass."""
    rng, mean, square = np.random.default_rng(0), np.zeros_like(layers.values), np.zeros_like(layers.values)
    steps_per_pass, step = -(-len(rows) // minibatch), 0
    for _ in range(passes):
        total = 0.0
        for chosen in np.array_split(rng.permutation(rows), steps_per_pass):
            total += objective(layers, chosen)
            step += 1
            done = (step - 0.5) / (passes * steps_per_pass)
            mean += 0.1 * (layers.slopes + 1e-20 - mean)  # the small terms keep dead units' numbers from denormals
            square += 0.01 * (layers.slopes**2 + 1e-20 - square)
            direction = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-7)
            layers.values -= rate * min(20 * done, 1 - done) * (direction + WEIGHT_DECAY * layers.values)
        yield total / steps_per_pass


def _cross_entropy(log_odds: Singles, labels: np.ndarray, weights: np.ndarray) -> tuple[float, Singles]:
    losses = np.logaddexp(0, np.where(labels, -log_odds[:, 0], log_odds[:, 0]))
    slopes = weights * (sigmoid(log_odds[:, 0]) - labels) / len(labels)
    return float(np.mean(weights * losses)), slopes[:, None].astype(np.float32)
