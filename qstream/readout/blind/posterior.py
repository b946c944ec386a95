"""Which state gave these outcomes: a beam search over the states with s = 0, qubit by qubit.

Bit j of a mask is the qubit of beta's digit 3^j. A guess is three masks: `ones` and `twos`, where its digit is 1 and 2,
and `flips`, its alpha shifted up by one. A copy is the same three for the context that it was read in and its outcome,
with the outcome's z and the patch.

Where a guess and a copy have the same digit, on m qubits, their flips must agree up to flipping all. If k of them
differ, the copy is exp(odds[patch, 16 m + k]) times as likely under the guess as a coin toss would make it. If the
other n - m qubits are an even number, one observable on all qubits is shared as well, and fixes the copy's z.
"""

import numpy as np
from numpy.typing import NDArray

from qstream.jit import kernel

BEAM = 32
ONES, TWOS, FLIPS, Z, PATCH = range(5)
ROW = 16  # the length of a row in the table of odds
BITS_SET = np.bitwise_count(np.arange(1 << 12)).astype(np.uint8)

Masks = NDArray[np.int32]
Floats = NDArray[np.float32]


@kernel(fastmath=True)
def weigh(
    copies: Masks, ones: int, twos: int, flips: int, qubits: int, odds: Floats, z_odds: Floats
) -> tuple[np.float32, np.float32]:
    """The log likelihood of the copies under a guess with z = 0 and with z = 1, against coin tosses.

    The shared observable has Y on the qubits y for the state and y' for the copy, where y holds those whose digit the
    copy exceeds by 1, y' those by 2, and both get one common qubit if that makes their sizes even. Then
    z + |y|/2 + |flips & y| = z' + |y'|/2 + |flips' & y'|, modulo 2. `z_odds[patch, n - m]` has the log odds of that
    holding and failing.
    """
    everyone = (1 << qubits) - 1
    zeros = everyone ^ (ones | twos)
    even = odd = np.float32(0)
    for copy in range(len(copies)):
        their_ones, their_twos, their_flips = copies[copy, ONES], copies[copy, TWOS], copies[copy, FLIPS]
        apart = (ones ^ their_ones) | (twos ^ their_twos)
        same = everyone ^ apart
        m, k = BITS_SET[same], BITS_SET[(flips ^ their_flips) & same]
        score = odds[copies[copy, PATCH], ROW * m + k]
        even += score
        odd += score
        if m and not (qubits - m) & 1 and (k == 0 or k == m):
            y = (zeros & their_ones) | (ones & their_twos) | (twos & apart & ~their_ones)
            common = (same & -same) * (BITS_SET[y] & 1)
            their_y, y = (apart ^ y) | common, y | common
            z = copies[copy, Z] + (BITS_SET[y] >> 1) + (BITS_SET[their_y] >> 1)
            z = (z + BITS_SET[flips & y] + BITS_SET[their_flips & their_y]) & 1
            even += z_odds[copies[copy, PATCH], qubits - m, z]
            odd += z_odds[copies[copy, PATCH], qubits - m, 1 - z]
    return even, odd


@kernel(fastmath=True)
def _search(copies: Masks, order: Masks, odds: Floats, guesses: Masks, scores: Floats, codes: NDArray[np.uint8]) -> int:
    """Fill `guesses[0]` with the likeliest ones by their flips alone, and return how many there are.

    Each step gives every guess one more qubit, in each of its 3 digits and 2 flips, and keeps the best of these.
    `codes[step & 1, copy, guess]` is 16 m + k over the qubits so far.
    """
    size, side = 1, len(order) & 1
    scores[6, 0] = guesses[side, 0, ONES] = guesses[side, 0, TWOS] = guesses[side, 0, FLIPS] = 0
    for copy in range(len(copies)):
        codes[side, copy, 0] = 0
    for step in range(len(order)):
        qubit = order[step]
        for choice in range(6):
            for guess in range(size):
                scores[choice, guess] = scores[6, guess] - (1e6 if step == 0 and choice & 1 else 0)
        for copy in range(len(copies)):
            agreeing = _choice(copies, copy, qubit)
            table = odds[copies[copy, PATCH]]
            for guess in range(size):
                code = np.uint64(codes[side, copy, guess])
                scores[agreeing, guess] += table[code + np.uint64(ROW)] - table[code]
                scores[agreeing ^ 1, guess] += table[code + np.uint64(ROW + 1)] - table[code]

        high = np.float32(-1e6)
        for choice in range(6):
            for guess in range(size):
                high = max(high, scores[choice, guess])
        low, room = high - np.float32(16), BEAM if step else 3
        for _ in range(8):  # bisection: fewer than `room` lie above `high`, and the rest is filled from above `low`
            middle, above = (low + high) / np.float32(2), 0
            for choice in range(6):
                for guess in range(size):
                    above += scores[choice, guess] > middle
            low, high = (low, middle) if above < room else (middle, high)

        kept = 0
        for tier in range(2):
            for guess in range(size):
                for choice in range(6):
                    score = scores[choice, guess]
                    if kept < room and (low <= score <= high if tier else score > high):
                        scores[6, kept] = score
                        guesses[1 - side, kept, ONES] = guesses[side, guess, ONES] | (choice >> 1 & 1) << qubit
                        guesses[1 - side, kept, TWOS] = guesses[side, guess, TWOS] | (choice >> 2) << qubit
                        guesses[1 - side, kept, FLIPS] = guesses[side, guess, FLIPS] | (choice & 1) << qubit
                        guesses[1 - side, kept, 3], guesses[1 - side, kept, 4] = guess, choice
                        kept += 1
        for copy in range(len(copies)):
            agreeing = _choice(copies, copy, qubit)
            for guess in range(kept):
                differs = guesses[1 - side, guess, 4] ^ agreeing
                earlier = codes[side, copy, np.uint64(guesses[1 - side, guess, 3])]
                codes[1 - side, copy, guess] = earlier + (ROW + differs if differs < 2 else 0)
        size, side = kept, 1 - side
    return size


@kernel(inline="always")
def _choice(copies: Masks, copy: int, qubit: int) -> int:
    """2 * digit + flip."""
    return (
        2 * (copies[copy, ONES] >> qubit & 1)
        + 4 * (copies[copy, TWOS] >> qubit & 1)
        + (copies[copy, FLIPS] >> qubit & 1)
    )


@kernel(fastmath=True)
def judge_states(
    copies: Masks,
    starts: NDArray[np.int64],
    qubits: int,
    odds: Floats,
    z_odds: Floats,
    luck: Floats,
    best: Masks,
    certainty: Floats,
    drawn: Masks,
) -> None:
    """For each state i, whose copies are `copies[starts[i]:starts[i + 1]]`, find the likeliest guess.

    The guesses are the beam's, the earlier `best[i]`, and the winner's neighbours that differ in one qubit. With L
    their likelihoods, certainty[i] = log(L_best / (sum of the other L + 6^n)), where 6^n stands for all unseen guesses.
    `drawn[i, j]` is a guess drawn with chances L, by the uniform number `luck[i, j]`.
    """
    most = BEAM + 1 + 5 * qubits * 3
    guesses, weights = np.zeros((2, most, 5), np.int32), np.zeros((most, 2), np.float32)
    scores, order, matches = np.zeros((7, BEAM), np.float32), np.zeros(qubits, np.int32), np.zeros(qubits, np.int32)
    longest = 0
    for state in range(len(best)):
        longest = max(longest, starts[state + 1] - starts[state])
    codes, everyone = np.zeros((2, longest, BEAM), np.uint8), (1 << qubits) - 1
    found = guesses[0]
    for state in range(len(best)):
        own = copies[starts[state] : starts[state + 1]]
        # The qubits that the earlier guess has best tested go first, so that the beam loses the truth least often.
        for qubit in range(qubits):
            matches[qubit] = 0
            for copy in range(len(own)):
                matches[qubit] += _choice(own, copy, qubit) >> 1 == _choice(best, state, qubit) >> 1
            place = qubit
            while place and matches[order[place - 1]] < matches[qubit]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = qubit
        size = _search(own, order, odds, guesses, scores, codes)
        for guess in range(size):
            found[guess, FLIPS] ^= everyone * (found[guess, FLIPS] & 1)
        size = _add(found, size, best[state, ONES], best[state, TWOS], best[state, FLIPS])

        weighed, winner, z, centre = 0, 0, 0, -1
        while True:
            for guess in range(weighed, size):
                weights[guess, 0], weights[guess, 1] = weigh(
                    own, found[guess, ONES], found[guess, TWOS], found[guess, FLIPS], qubits, odds, z_odds
                )
                for either in range(2):
                    if weights[guess, either] > weights[winner, z]:
                        winner, z = guess, either
            if winner == centre or size + 5 * qubits > most:
                break
            weighed, centre = size, winner
            for qubit in range(qubits):
                others = everyone ^ 1 << qubit
                for choice in range(6):
                    ones = found[centre, ONES] & others | (choice >> 1 & 1) << qubit
                    twos = found[centre, TWOS] & others | (choice >> 2) << qubit
                    flips = found[centre, FLIPS] & others | (choice & 1) << qubit
                    size = _add(found, size, ones, twos, flips ^ everyone * (flips & 1))

        top, rest = weights[winner, z], np.float32(1e-30)
        for guess in range(size):
            for either in range(2):
                weights[guess, either] = np.exp(weights[guess, either] - top)
                rest += weights[guess, either] * (guess != winner or either != z)
        certainty[state] = -np.log(rest + np.exp(min(qubits * np.log(6) - top, 50)))
        for mask in range(3):
            best[state, mask] = found[winner, mask]
        best[state, Z] = z
        for draw in range(drawn.shape[1]):
            left, guess = luck[state, draw] * (1 + rest), -1
            while left >= 0 and guess < size - 1:
                guess += 1
                left -= weights[guess, 0] + weights[guess, 1]
            drawn[state, draw, ONES], drawn[state, draw, TWOS] = found[guess, ONES], found[guess, TWOS]


@kernel
def _add(found: Masks, size: int, ones: int, twos: int, flips: int) -> int:
    """Append a guess unless it is there, and return the new number."""
    known = 0
    for guess in range(size):
        known += (found[guess, ONES] ^ ones) | (found[guess, TWOS] ^ twos) | (found[guess, FLIPS] ^ flips) == 0
    if not known:
        found[size, ONES], found[size, TWOS], found[size, FLIPS] = ones, twos, flips
    return size + (known == 0)
