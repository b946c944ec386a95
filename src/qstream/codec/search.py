"""Greedy search on a smooth loss: score every context at once, then place the best states."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr

from qstream.codec.parities import context_tables, digits
from qstream.jit import kernel

REACH = 20
STATES_PER_SWEEP = {"fast": 32, "balanced": 16, "best": 6}


@cache
def _losses(stage: int) -> np.ndarray:
    blur, margin = (3 - 0.15 * stage, 2 - 0.107 * stage) if stage < 16 else (0.35, 0.4)
    up = log_ndtr((np.arange(-REACH - 1, REACH + 2) - margin) / blur)
    return -np.logaddexp(up[:, None] + up, up[::-1, None] + up[::-1])


def _over_qubits(array: np.ndarray, matrix: np.ndarray, count: int) -> np.ndarray:
    """Apply `matrix` to the first `count` trits of the index; each result becomes the last axis."""
    for _ in range(count):
        array = array.reshape(3, -1).T @ matrix.T
    return array.ravel()


def _scores(odd: np.ndarray, even: np.ndarray, qubits: int) -> np.ndarray:
    first, second = np.roll(np.eye(3), 1, 1), np.roll(np.eye(3), 2, 1)
    both = np.stack([first + 1j * second, first - 1j * second], 1).reshape(6, 3)
    top = _over_qubits(odd, both[::2], 1)
    lanes = _over_qubits(top, both, 2).reshape(-1, 108).astype(np.complex64)
    best = np.zeros((2, 3 ** (qubits - 3), 108), np.float32)
    _descend(np.stack([lanes.real.ravel(), lanes.imag.ravel()]), qubits - 3, best)
    peak = best.reshape(2, -1, 3, 3, 2, 3, 2).max((4, 6)).reshape(2, -1, 27).transpose(0, 2, 1).ravel()
    plus, minus = _over_qubits(even, first + second, qubits), _over_qubits(even, first - second, qubits)
    return peak + np.concatenate([plus + minus, plus - minus]) / 2


@kernel(fastmath=True)
def _descend(lanes: np.ndarray, depth: int, best: np.ndarray) -> None:
    """best[s, beta] = max over alpha of |Re| or |Im| of Σ_J lanes[beta + 1 + J]·Π (±i)^J."""
    stack = np.empty((depth, 2, lanes.shape[1]), np.float32)
    for part in range(2):
        for k in range(lanes.shape[1]):
            stack[0, part, k] = lanes[part, k]
    for path in range(6 ** (depth - 1)):
        beta, span, size = 0, 6 ** (depth - 1), lanes.shape[1]
        for level in range(depth - 1):
            span, size = span // 6, size // 3
            trit, sign = path // span % 3, np.float32(1 - 2 * (path // span // 3 % 2))
            beta = beta * 3 + trit
            if path % span == 0:
                x, y = np.uint64((trit + 1) % 3 * size), np.uint64((trit + 2) % 3 * size)
                for part in range(2):
                    out, same, other = stack[level + 1, part], stack[level, part], stack[level, 1 - part]
                    factor = sign if part else -sign
                    for k in range(np.uint64(size)):
                        out[k] = same[x + k] + factor * other[y + k]
        size //= 3
        for trit in range(3):
            x, y = np.uint64((trit + 1) % 3 * size), np.uint64((trit + 2) % 3 * size)
            for s in range(2):
                out, same, other = best[s, beta * 3 + trit], stack[depth - 1, s], stack[depth - 1, 1 - s]
                for k in range(np.uint64(size)):
                    out[k] = max(out[k], abs(same[x + k]) + abs(other[y + k]))


def search(
    bits: np.ndarray, qubits: int, effort: str, max_states: int | None, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Contexts and values of states that spell the bits, or come as near as the limit allows."""
    half, last, phase, parity = context_tables(qubits)
    size, j = 3**qubits, np.arange(len(parity))
    walsh = (1 - 2 * (digits(j, 2, qubits - 1) @ digits(j, 2, qubits - 1).T % 2)).astype(np.float32)
    limit = 40 + 2 * len(bits) if max_states is None else max_states
    planned = max(1, min(limit, int(len(bits) * 0.139 * 1.5 ** (4 - qubits / 2))))
    sums, weight, target = np.zeros(size + 1, np.int64), np.zeros(size + 1), np.ones(size + 1, np.int64)
    weight[: 2 * len(bits)], target[: 2 * len(bits)] = 1, np.repeat(1 - 2 * bits, 2)
    partner, odd, even = np.arange(size + 1) ^ 1, np.zeros(size + 1), np.zeros(size + 1)
    states: list[tuple[int, int]] = []

    def refresh(where: np.ndarray) -> None:
        own = np.clip(sums[where], -REACH, REACH) + REACH + 1
        other = np.clip(sums[where ^ 1] * target[where], -REACH, REACH) + REACH + 1
        below, above = loss[own - 1, other], loss[own + 1, other]
        odd[where] = weight[where] * (below - above) / 2
        even[where] = weight[where] * (loss[own, other] - (below + above) / 2)

    while len(states) < limit:
        wrong = (sums * sums[partner] * target <= 0) & (weight > 0)
        if not wrong.any():
            break
        repairing = len(states) >= planned
        weight += 0.08 * wrong * repairing
        loss = _losses(min(16, len(states) * 16 // planned))
        refresh(partner)
        score = _scores(odd[:size], even[:size], qubits) + 1e-6 * rng.random(2 * size)
        count = max(1, STATES_PER_SWEEP[effort] * planned // (1800 if repairing or not states else 455))
        shortlist = np.argsort(-score)[: 8 * count]
        s, beta = np.divmod(shortlist, size)
        rows, columns = np.divmod(2 * j + last[s], half.shape[1])
        members = half[beta[:, None] // len(half), rows] * len(half) + half[beta[:, None] % len(half), columns]
        for _ in range(min(count, limit - len(states))):
            spectrum = (odd[members] * phase[s]).astype(np.float32) @ walsh
            gain = np.abs(spectrum) + odd[beta, None] * parity + (even[members].sum(1) + even[beta])[:, None]
            pick, alpha = divmod(int(gain.argmax()), len(j))
            z = int(spectrum[pick, alpha] < 0)
            states.append((shortlist[pick], z * len(j) + alpha))
            sums[members[pick]] += (1 - 2 * z) * phase[s[pick]] * parity[j & alpha]
            sums[beta[pick]] += parity[alpha]
            touched = np.append(members[pick], beta[pick])
            refresh(np.concatenate([touched, touched ^ 1]))
    context, value = np.array(states, np.int64).reshape(-1, 2).T
    return context, value
