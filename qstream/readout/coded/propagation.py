"""The two steps of belief propagation, for 16 states or 16 checks at a time.

Every message is a ratio P(bit = 1) / P(bit = 0) in float32, so that exact sum-product needs no exp and no log. A
`belief` is the product of the bit's `own` ratio, from its state's outcomes, and of all that its checks `said`. Each
node's beliefs are followed by room for one more vector, so that a shifted vector never has to wrap around.
"""

from typing import Any

import numpy as np

from qstream.jit import kernel
from qstream.lanes import Floats, Lanes, Memory, constant, emitted, loop, variable
from qstream.readout.coded.vectors import WIDTH

# These bounds keep a belief within float32, for bits that join up to six checks.
SUREST_STATE = 1e6
SUREST_CHECK = 0.9999  # as P(0) - P(1)
FAINTEST_BIAS = 1e-3  # a bit's bias is divided out of its check's product
FAINTEST_RATIO = 1e-5


@emitted
def _weigh(bits: int, listed: Lanes, lists: Memory, own: Memory, belief: Memory, at: Lanes, stride: Lanes) -> None:
    """own[b] = Σ_{v: v_b = 1} w(v) / Σ_{v: v_b = 0} w(v), with w(v) = likelihood(v) · Π_{c ≠ b} P_checks(bit c = v_c).

    Values are taken relative to the one that the checks favour, so that every factor is at most 1.
    """
    places = [at + stride * bit for bit in range(bits)]
    heard = [belief.load(places[bit], WIDTH) / own.load(bit * WIDTH, WIDTH) for bit in range(bits)]
    favoured, unlisted = constant(np.zeros(WIDTH), 32), lists.load(0, WIDTH).as_floats()
    against = [ratio.minimum(1 / ratio).maximum(FAINTEST_RATIO) for ratio in heard]
    for bit in range(bits):
        favoured |= heard[bit].above(1) & (1 << bit)
        unlisted *= against[bit] + 1
    total = variable(unlisted)
    differing = [variable(unlisted * ratio / (ratio + 1)) for ratio in against]
    for item in loop(listed):
        entry = lists.load((item + 1) * WIDTH, WIDTH)
        weight, differs = entry.as_floats(), entry ^ favoured
        for bit in range(bits):
            weight *= against[bit].where(differs & (1 << bit), 1)
        total.store(0, total.load(0, WIDTH) + weight)
        for bit, running in enumerate(differing):
            running.store(0, running.load(0, WIDTH) + weight.where(differs & (1 << bit), 0))
    whole = total.load(0, WIDTH)
    for bit in range(bits):
        contrary, is_one = differing[bit].load(0, WIDTH), heard[bit].above(1)
        agreeing = (whole - contrary).maximum(whole * (1 / SUREST_STATE)) * against[bit]
        ratio = agreeing.where(is_one, contrary) / contrary.where(is_one, agreeing)
        ratio = ratio.maximum(1 / SUREST_STATE).minimum(SUREST_STATE)
        own.store(bit * WIDTH, ratio)
        belief.store(places[bit], heard[bit] * ratio)


@emitted
def _check(
    edges: Lanes, starts: Memory, shifts: Memory, lift: Lanes, said: Memory, belief: Memory, biases: Memory
) -> Lanes:
    """said[e] = (1 - x) / (1 + x), where x = Π_{f ≠ e} (1 - r_f) / (1 + r_f) and r = belief / said, for one row of
    checks. Returns how many of them the beliefs broke."""

    def place(edge: Lanes, vector: Lanes) -> Lanes:
        lane = shifts.load(edge) + vector * WIDTH
        return starts.load(edge) + lane - (lift & (lift - 1).below(lane))

    for edge in loop(edges):
        belief.store(starts.load(edge) + lift, belief.load(starts.load(edge), WIDTH))
    zeros = constant(np.zeros(WIDTH), 32)
    broken = variable(zeros)
    for vector in loop(lift // WIDTH):
        messages = said + vector * edges * WIDTH
        product, odd = variable(Floats.full(WIDTH, SUREST_CHECK)), variable(zeros)
        for edge in loop(edges):
            ratio = belief.load(place(edge, vector), WIDTH)
            odd.store(0, odd.load(0, WIDTH) ^ ratio.above(1))
            ratio /= messages.load(edge * WIDTH, WIDTH)
            messages.store(edge * WIDTH, ratio)
            bias = (1 - ratio) / (ratio + 1)
            bias = bias.where(abs(bias).above(FAINTEST_BIAS), FAINTEST_BIAS)
            biases.store(edge * WIDTH, bias)
            product.store(0, product.load(0, WIDTH) * bias)
        broken.store(0, broken.load(0, WIDTH) - odd.load(0, WIDTH))
        whole = product.load(0, WIDTH)
        for edge in loop(edges):
            bias = biases.load(edge * WIDTH, WIDTH)
            message = (bias - whole) / (bias + whole)
            belief.store(place(edge, vector), messages.load(edge * WIDTH, WIDTH) * message)
            messages.store(edge * WIDTH, message)
    for edge in loop(edges):
        start = starts.load(edge)
        wrapped = constant(np.arange(WIDTH), 32).below(shifts.load(edge) % WIDTH)
        belief.store(start, belief.load(start + lift, WIDTH).where(wrapped, belief.load(start, WIDTH)))
    return broken.load(0, WIDTH).sum()


@kernel
def weigh_states(bits: Any, lists: np.ndarray, own: np.ndarray, belief: np.ndarray) -> None:
    """Renew every bit's `own` ratio and its belief, given what the checks say about the other bits of its state.

    Args:
        bits: A tuple with an item for each qubit, whose length the compiler knows.
        lists: The states' likely values, as `likely_values` lists them: shape (vectors, 1 + listed, WIDTH).
        own: Shape (vectors, qubits, WIDTH).
        belief: Shape (columns, qubits, lift + WIDTH).
    """
    stride = belief.shape[2]
    vectors = stride // WIDTH - 1
    for vector in range(len(lists)):
        at = vector // vectors * len(bits) * stride + vector % vectors * WIDTH
        _weigh(bits, lists.shape[1] - 1, lists[vector], own[vector], belief, at, stride)


@kernel
def pass_checks(
    rows: np.ndarray, starts: np.ndarray, shifts: np.ndarray, said: np.ndarray, belief: np.ndarray, biases: np.ndarray
) -> int:
    """Let each row of checks in turn renew what it says, and the beliefs.

    Args:
        rows: Row `r` has the edges from `rows[r]` up to `rows[r + 1]`.
        starts: For each edge, where its node begins in the flattened `belief`.
        shifts: For each edge, the lane of its node that the row's first check joins.
        said: Shape (edges, lift), in the order of the visits within each row.
        belief: As for `weigh_states`.
        biases: Scratch space of a vector for each edge of a row.

    Returns:
        The number of checks that were broken when their turn came.
    """
    broken = 0
    for row in range(len(rows) - 1):
        first = rows[row]
        broken += _check(
            rows[row + 1] - first, starts[first:], shifts[first:], said.shape[1], said[first], belief, biases
        )
    return broken
