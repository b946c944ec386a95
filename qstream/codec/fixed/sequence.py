"""The sequence of fixed contexts. Stored states depend on it, so it is part of the format and must never change.

It depends on the state's size and the frame's length alone. docs/explanation/fixed-contexts.md gives the rule in words.
Its aim is an odd number of votes on each observable, because such a sum cannot be zero.
"""

from functools import lru_cache

import numpy as np

from qstream.codec.parities import digits
from qstream.jit import kernel

# For each size: the parity checks of a linear code over the trits, and blocks s·3^checks + syndrome. A block is all
# contexts with this s whose beta has this syndrome. `benchmarks/encoder_contexts.py` found them.
_OPENINGS = {
    8: (
        ("00001001", "10002120", "01002010", "00101210", "00012000"),
        (3, 9, 67, 95, 123, 134, 138, 162, 163, 231, 245, 260, 277, 325, 350, 399, 421, 443, 444, 464),
    ),
    10: (
        ("1000001112", "0100020122", "0010022101", "0001022101", "0000110021"),
        (8, 54, 122, 125, 186, 188, 194, 217, 221, 248, 292, 306, 323, 327, 355, 407, 426),
    ),
}
_EXAMINED_VOTES = 16384  # for each context that is picked: the number of candidates times their members
_MOST_CANDIDATES = 128
_EVEN_NEED, _ODD_NEED = 4 << 16, 1 << 16  # Each is divided by an observable's number of votes plus 4.
_FIRST_NEED = 8 << 16  # the need of an observable that has no vote yet


def active_qubits(length: int) -> int:
    """The number of last qubits on which the observables of a frame of `length` bits differ. It is at least 3."""
    return next(count for count in range(3, 64) if 3**count >= 2 * length)


def opening_size(qubits: int, length: int) -> int:
    """How many contexts of the sequence are given by a table. After them, each context comes twice in a row."""
    if qubits not in _OPENINGS or 9 * length < 4 * 3**qubits:
        return 0
    checks, blocks = _OPENINGS[qubits]
    return len(blocks) * 3 ** (qubits - len(checks))


def fixed_contexts(qubits: int, length: int, count: int) -> np.ndarray:
    """The first contexts of the sequence.

    Args:
        qubits: Qubits in a state, n.
        length: The number of bits in the frame.
        count: The number of states in the frame.

    Returns:
        A read-only array with beta + s·3^n for each state.
    """
    step = 1 << max(int(count).bit_length() - 3, 0)  # Frames with similar counts share one cached sequence.
    qubits, length, active = int(qubits), int(length), active_qubits(length)
    given, count = opening_size(qubits, length), int(count)
    thirds = 2 if length <= 3 ** (active - 1) else 3  # Rounded up, because a short tail would get too few votes.
    return _sequence(qubits, active, thirds, given, -(-count // step) * step)[:count]


@lru_cache(maxsize=128)
def _sequence(qubits: int, active: int, thirds: int, given: int, count: int) -> np.ndarray:
    picks = np.zeros(max(count, given), np.int32)
    if given:
        picks[:given] = _opening(qubits)
    members, cover = np.empty(2 ** (active - 1) + 1, np.int32), np.zeros(3**active + 1, np.int32)
    needs = np.zeros_like(cover)
    candidates = min(_EXAMINED_VOTES >> active - 1, _MOST_CANDIDATES)
    _extend(picks, given, active, active == qubits, thirds * 3 ** (active - 1), candidates, members, cover, needs)
    s, beta = np.divmod(picks, 3**active)
    contexts = s * 3**qubits + (3**qubits - 3**active) + beta  # The trit 2 makes a leading qubit vote on its trit 0.
    contexts.flags.writeable = False
    return contexts


@lru_cache(maxsize=4)
def _opening(qubits: int) -> np.ndarray:
    words, blocks = _OPENINGS[qubits]
    checks, classes = np.array([list(word) for word in words]).astype(int), 3 ** len(words)
    syndromes = digits(np.arange(3**qubits), 3, qubits) @ checks.T % 3 @ 3 ** np.arange(len(words))[::-1]
    return np.concatenate([np.flatnonzero(syndromes == b % classes) + b // classes * 3**qubits for b in blocks])


@kernel(_nrt=False)
def _list_members(pick: int, active: int, with_generator: bool, members: np.ndarray) -> None:
    """The observables that context s·3^active + beta votes on. A generator outside the frame is listed as 3^active."""
    members[0], size, place, beta = 0, 1, 3, pick // 3
    for _ in range(active - 1):
        first, second = (beta + 1) % 3 * place, (beta + 2) % 3 * place
        # The members with an even ΣJ so far stand at even places.
        if size == 1:
            members[0], members[1] = first, second
        else:
            for j in range(np.uint64(size)):
                members[np.uint64(size) + (j ^ np.uint64(1))] = members[j] + second
            for j in range(np.uint64(size)):
                members[j] += first
        size, place, beta = 2 * size, 3 * place, beta // 3
    even, odd = (pick + 1 + beta) % 3, (pick + 2 - beta) % 3  # All that is left of `beta` is s.
    for j in range(np.uint64(size)):
        members[j] += odd if j & np.uint64(1) else even
    members[size] = pick % place if with_generator else place


@kernel(_nrt=False)
def _extend(
    picks: np.ndarray,
    given: int,
    active: int,
    with_generator: bool,
    used: int,
    candidates: int,
    members: np.ndarray,
    cover: np.ndarray,
    needs: np.ndarray,
) -> None:
    """Fill `picks` from place `given` on. Each is the candidate whose members have the most need of a vote."""
    for observable in range(used):
        needs[observable] = _FIRST_NEED
    draw, contexts = 1, 2 * 3**active
    for place in range(len(picks)):
        if given and place > given and (place - given) % 2:
            picks[place] = picks[place - 1]
        elif place >= given:
            most = -1
            for _ in range(candidates):
                draw = draw * 48271 % 2147483647
                _list_members(draw % contexts, active, with_generator, members)
                need = 0
                for observable in members:
                    need += needs[np.uint32(observable)]
                if need > most:
                    most, picks[place] = need, draw % contexts
        _list_members(np.int64(picks[place]), active, with_generator, members)
        for observable in members:
            if observable < used:
                cover[observable] += 1
                needs[observable] = (_ODD_NEED if cover[observable] % 2 else _EVEN_NEED) // (cover[observable] + 4)
