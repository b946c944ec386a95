"""From shots to the few values that each state is likely to have, and one likelihood for all its other values."""

import numpy as np
from numpy.typing import NDArray

from qstream.jit import kernel
from qstream.readout.coded.code import Code
from qstream.readout.coded.shots import Shots
from qstream.readout.coded.vectors import WIDTH, aligned

ANY_FAULT = 1e-3  # a share of shots that may be anything at all, so that no outcome counts as impossible
LIST_LOSS = 0.02  # the bits per state that may be lost by not telling its unlisted values apart
LONGEST_LIST = 192
SCALE = 1e25  # The likeliest value has this weight, since the decoder multiplies it by up to 12 small numbers
NEGLIGIBLE = 16  # A value is ignored if its log likelihood is this far below the likeliest value's.


class Channel:
    """Each patch's faults, in the form that the decoder needs."""

    def __init__(self, faults: NDArray[np.floating]) -> None:
        """
        Args:
            faults: `faults[p, e]` is the chance that a shot on patch `p` returns `value XOR e`. Shape (patches,
                2^qubits). A shot on patch -1 is weighed by the mean of them all.
        """
        patterns = faults.shape[1]
        faults = (1 - ANY_FAULT) * np.vstack([faults, faults.mean(axis=0)]) + ANY_FAULT / patterns
        self.logs = np.log(faults).astype(np.float32)
        order = np.argsort(-faults, axis=1, kind="stable")
        ranked = np.take_along_axis(faults, order, axis=1)
        listed = _list_length(ranked)
        unlisted = ranked[:, min(listed, patterns - 1) :].mean(axis=1, keepdims=True)
        weights = np.hstack([unlisted, np.maximum(ranked[:, :listed] - unlisted, 1e-12)]) * SCALE
        self.lists = weights.astype(np.float32).view(np.int32) & -patterns  # for one shot with outcome 0
        self.lists[:, 1:] |= order[:, :listed].astype(np.int32)

    def likely_values(self, code: Code, shots: Shots) -> NDArray[np.int32]:
        """The lists of a block's states, with lane `i` of vector `v` for the code's place `v * WIDTH + i`.

        Args:
            code: The block's code.
            shots: The shots, with the data states numbered first, and then the parity states.

        Returns:
            Shape (vectors, 1 + listed, WIDTH): the bits of float32 numbers. The first is the likelihood of any value.
            Each of the others is what one value has on top of that, and holds the value in its own lowest bits.
        """
        padded = code.data_columns * code.lift
        lists = aligned((padded + code.parity) // WIDTH, self.lists.shape[1], WIDTH).view(np.int32)
        scratch = np.empty((2, self.logs.shape[1]), np.float32)
        heard = shots.state, shots.patch, shots.outcome, shots.count
        _list_values(*heard, code.data, padded, self.logs, self.lists, scratch[0], scratch[1], lists)
        return lists


def _list_length(ranked: NDArray[np.floating]) -> int:
    """The shortest list that loses at most `LIST_LOSS`, given each patch's chances in falling order."""
    rest = np.cumsum(ranked[:, ::-1], axis=1)[:, ::-1]
    rest_entropy = np.cumsum((-ranked * np.log2(ranked))[:, ::-1], axis=1)[:, ::-1]
    loss = (rest * np.log2(np.arange(ranked.shape[1], 0, -1) / rest) - rest_entropy).mean(axis=0)
    return int(np.clip(np.argmax(loss <= LIST_LOSS), 8, LONGEST_LIST))


@kernel
def _list_values(
    state: NDArray[np.int32],
    patch: NDArray[np.int16],
    outcome: NDArray[np.uint16],
    count: NDArray[np.uint32],
    data: int,
    padded: int,
    logs: NDArray[np.float32],
    one_shot: NDArray[np.int32],
    score: NDArray[np.float32],
    likelihood: NDArray[np.float32],
    lists: NDArray[np.int32],
) -> None:
    """likelihood(v) = Π over the state's shots of P_patch(outcome XOR v). Padding is certain to be 0."""
    items, values = lists.shape[1], len(score)
    last = 0
    for place in range(len(lists) * WIDTH):
        vector, lane = place // WIDTH, place % WIDTH
        if data <= place < padded:
            for item in range(items):
                lists[vector, item, lane] = np.float32(SCALE if item == 1 else 1).view(np.int32) & -values
            continue
        number = place if place < data else place - padded + data
        first = last
        while last < len(state) and state[last] == number:
            last += 1
        if last == first + 1 and count[first] == 1:
            row, seen = np.uint64(patch[first] % len(logs)), outcome[first]
            for item in range(np.uint64(items)):
                lists[np.uint64(vector), item, np.uint64(lane)] = one_shot[row, item] ^ seen
            continue

        for value in range(values):
            score[value] = 0
        for shot in range(first, last):
            row, seen, times = np.uint64(patch[shot] % len(logs)), np.uint64(outcome[shot]), np.float32(count[shot])
            for value in range(np.uint64(values)):
                score[value] += times * logs[row, value ^ seen]
        best = score[0]
        for value in range(values):
            best = score[value] if score[value] > best else best
        for value in range(values):
            score[value] -= best
        lowest, listed = np.float32(-NEGLIGIBLE), values
        while listed >= items:
            lowest, listed = np.float32(lowest + 1), 0
            for value in range(values):
                listed += score[value] > lowest
        unlisted = 1e-7
        for value in range(values):
            likelihood[value] = np.exp(score[value]) if score[value] > -NEGLIGIBLE else 0
            unlisted += 0 if score[value] > lowest else likelihood[value]
        unlisted /= values - listed + (listed == values)
        filled = 1
        for value in range(values):
            if score[value] > lowest:
                lists[vector, filled, lane] = (
                    np.float32(SCALE * (likelihood[value] - unlisted)).view(np.int32) & -values | value
                )
                filled += 1
        lists[vector, 0, lane] = np.float32(SCALE * unlisted).view(np.int32)
        for item in range(filled, items):
            lists[vector, item, lane] = 0
