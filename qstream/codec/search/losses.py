"""The smooth loss that guides the greedy search, as tables of what one more vote gains."""

from typing import NamedTuple

import numpy as np

from qstream.codec.search.workspace import BASE_WEIGHT

STAGES = 24
WORK_LEFT = (np.arange(STAGES) + 0.5) / STAGES  # at each stage


class LossShape(NamedTuple):
    """How the loss changes as the share of the work that is left falls from 1 to 0."""

    blur: tuple[float, float, float]  # at the end, added at the start, and the power of the share that scales that
    margin: tuple[float, float, float]
    even_scale: tuple[float, float, float]
    contrast: tuple[float, float, float]


def reach(qubits: int) -> int:
    """Vote sums beyond this share a table entry."""
    return 15 if qubits <= 8 else 31


def pair_loss(limit: int, blur: float, margin: float, contrast: float, floor: float) -> np.ndarray:
    """-log(floor + U(a)·U(b) + U(-a)·U(-b)) for sums up to ±limit, with U(a) = logistic((a - margin) / blur)^contrast.

    U is the chance that the votes still to come leave a sum positive. Either common sign will do, so the search
    picks each pair's signs as it goes, and does so sooner with more contrast. With a floor the loss levels off, and
    hopeless pairs stop drawing votes.
    """
    up = -contrast * np.logaddexp(0, (margin - np.arange(-limit, limit + 1)) / blur)
    both = up[:, None] + up
    return -np.logaddexp(np.logaddexp(both, both[::-1, ::-1]), np.log(floor) if floor else -np.inf)


def gain_table(loss: np.ndarray, votes: float, even_scale: float, size: float) -> np.ndarray:
    """[bit, a, b] -> (odd, even) of the first observable and then of the second, as 16-bit integers.

    `size` is the typical entry, once weighted, when each observable has had `votes` votes.
    """
    below, here, above = loss[:-2, 1:-1], loss[1:-1, 1:-1], loss[2:, 1:-1]
    odd, even = (below - above) / 2, even_scale * (here - (below + above) / 2)
    sums = np.arange(len(here)) - len(here) // 2
    likely = np.exp(-(sums[:, None] ** 2 + sums**2) / (2 * votes + 0.6) - here)
    scale = size * 2**15 / BASE_WEIGHT / np.sqrt(np.average(odd**2 + even**2, weights=likely))
    agree = np.stack([odd, even, odd.T, even.T], -1) * scale
    table = np.pad([agree, agree[:, ::-1] * [1, 1, -1, 1]], [(0, 0), (0, 1), (0, 1), (0, 0)])
    return np.rint(table).clip(-32000, 32000).astype(np.int16)


def gain_tables(qubits: int, votes: float, shape: LossShape, floor: float = 0) -> np.ndarray:
    """A table per stage, the last to be used first, for a search that ends with `votes` votes per observable."""
    size = 40 * min(1, 2 ** (2 - qubits / 4))  # a whole context's gain must fit 16 bits
    tables = []
    for left in WORK_LEFT:
        blur, margin, even_scale, contrast = (end + extra * left**power for end, extra, power in shape)
        loss = pair_loss(reach(qubits) + 1, blur, margin, contrast, floor)
        tables.append(gain_table(loss, votes * (1 - left), even_scale, size))
    return np.array(tables)
