"""The two networks: the cleaner, which tells light from noise, and a deep set over an event's modules."""

from collections.abc import Mapping

import numpy as np

from qstream.classify import features, pulses
from qstream.classify.features import Features
from qstream.classify.pulses import Pulses
from qstream.classify.scoring import sigmoid
from qstream.classify.sensors import Singles
from qstream.jit import kernel

# By name, a layer's matrix. Its last row is the bias.
Weights = Mapping[str, Singles]

EMBEDDING = 24
CLEANER_LAYERS = {"clue": (pulses.COLUMNS - pulses.CHARGE, 32), "clue_mix": (32, 16), "light": (16, 1)}
CLASSIFIER_LAYERS = {
    "event": (features.EVENT_COLUMNS, 64),
    "context": (64, 48),
    "module": (features.MODULE_COLUMNS, 48),
    "module_mix": (48, 48),
    "joint": (64 + 48, 96),
    "embedding": (96, EMBEDDING),
    "track": (EMBEDDING, 1),
}


def clues_of(found: Pulses) -> Singles:
    return features.squashed(found.table[:, pulses.CLUES])


def light_chances(weights: Weights, clues: Singles) -> Singles:
    """For each pulse, the chance that it is the first light on its sensor."""
    hidden = relu(_apply(weights["clue_mix"], relu(_apply(weights["clue"], clues))))
    return sigmoid(_apply(weights["light"], hidden)[:, 0])


def embed(weights: Weights, given: Features) -> tuple[Singles, Singles]:
    """Each event's log odds of being a track, and the last hidden layer.

    Every module goes through the same two layers, which also see the event as a whole. Their results are summed.
    """
    sizes = np.diff(given.offsets)
    event = relu(_apply(weights["event"], given.events))
    context = np.repeat(_apply(weights["context"], event), sizes, axis=0)
    modules = relu(_apply(weights["module_mix"], relu(_apply(weights["module"], given.modules) + context)))
    pooled = np.add.reduceat(modules, given.offsets[:-1]) * pooling_factors(sizes)[:, None]
    embedding = relu(_apply(weights["embedding"], relu(_apply(weights["joint"], np.hstack([event, pooled])))))
    return _apply(weights["track"], embedding)[:, 0], embedding


def pooling_factors(sizes: np.ndarray) -> Singles:
    """The factor on the sum over each event's modules. It lies between a sum and a mean, to bound the evidence."""
    return (0.25 / np.sqrt(sizes + 4)).astype(np.float32)


def relu(values: Singles) -> Singles:
    """Set the negative `values` to 0, in place, and return them."""
    return np.maximum(values, 0, out=values)


def _apply(layer: Singles, inputs: Singles) -> Singles:
    sums = np.empty((len(inputs), layer.shape[1]), np.float32)
    _multiply(np.ascontiguousarray(inputs), np.require(layer, requirements=["C", "W"]), sums)
    return sums


@kernel(fastmath={"contract"}, _nrt=False)
def _multiply(inputs: Singles, layer: Singles, sums: Singles) -> None:
    """sums = inputs @ matrix + bias, always added up in one order. BLAS's order changes with the number of rows."""
    width, whole = inputs.shape[1], inputs.shape[1] // 4 * 4
    for row in range(len(inputs)):
        for column in range(layer.shape[1]):
            sums[row, column] = layer[width, column]
        for k in range(0, whole, 4):
            a, b, c, d = inputs[row, k], inputs[row, k + 1], inputs[row, k + 2], inputs[row, k + 3]
            for column in range(layer.shape[1]):
                sums[row, column] += (
                    a * layer[k, column]
                    + b * layer[k + 1, column]
                    + c * layer[k + 2, column]
                    + d * layer[k + 3, column]
                )
        for k in range(whole, width):
            for column in range(layer.shape[1]):
                sums[row, column] += inputs[row, k] * layer[k, column]
