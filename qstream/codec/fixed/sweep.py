"""Belief propagation over the values of states whose contexts are given, for several frames at once.

Each state holds a probability for each of its values. These give every vote a mean, and every observable's sum a
mean and a variance. A sweep visits the states in turn. It asks each observable which vote would help its pair (the
field), scores all values by a Walsh-Hadamard transform of the field, and turns the scores back into mean votes.

All frames have the same contexts, so lane f of every vector belongs to frame f. No operation mixes lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from qstream.jit import kernel
from qstream.lanes import Floats, Lanes, Memory, constant, emitted, loop, variable

_STEPS = 127  # a stored mean vote is a byte, in units of 1/_STEPS
_SIGN = -(2**31)


class Sweep(NamedTuple):
    """One sweep's settings: the columns of a schedule."""

    blur: Any  # added to every variance
    margin: Any  # how far from zero a sum should lie
    tie_margin: Any  # added to that for a sum of an even number of votes, which can tie
    contrast: Any  # how firmly a pair settles on one of the two choices of signs that give its bit
    reach: Any  # the inverse of the distance past the margin, in standard deviations, at which a sum stops pulling
    cap: Any  # limits the pull of a sum that lies far on the wrong side
    gain: Any  # scales the field to log2 odds
    echo: Any  # how much of an observable's own field is taken out of the mean vote that it hears
    inertia: Any  # adds a state's last mean votes to its field
    leveling: Any  # the smaller this is, the more the inertia also acts on a state whose mean votes are still small
    step: Any  # the share of the way that a mean vote moves
    pull: Any  # adds the guide to the field
    weight_step: Any  # the weight that a wrong pair gains. With 0, the bits are not checked after this sweep
    weight_decay: Any  # the share of the gained weight that is kept


class Beliefs(NamedTuple):
    """What a search works on. The contexts act on m qubits, and `size` = 2^(m-1) is their number of members."""

    lanes: tuple[int, ...]  # a zero for each frame: the length is part of the type
    high: np.ndarray  # [state, first bits of J] the leading trits' part of a member's observable
    low: np.ndarray  # [state, last bits of J] the other part
    generator: np.ndarray  # [state] its observable, or one past the last if it lies outside the frame
    s: np.ndarray  # [state]
    patterns: np.ndarray  # [s, member] J
    phases: np.ndarray  # [s, member or generator] the vote of the value 0
    parities: np.ndarray  # [alpha] the generator's vote
    guide: np.ndarray  # [observable] a pattern that early sweeps are drawn to, as all zeros is a fixed point
    even: np.ndarray  # [observable] 1 if it has an even number of votes, else 0
    moments: np.ndarray  # [observable, (mean, variance), lane] of its sum, in units of 1/_STEPS and its square
    weights: np.ndarray  # [pair, lane] negative for the bit 1, and 0 past the frame's end
    sums: np.ndarray  # [observable, lane] the votes of the likeliest values
    means: np.ndarray  # [state, member or generator, lane] the mean vote that the observable has heard
    values: np.ndarray  # [state, lane] the likeliest
    firmness: np.ndarray  # [state, lane] the mean square of its mean votes, from 0 to 1
    observables: np.ndarray  # [member or generator] of the state at hand
    field: np.ndarray  # [member or generator, lane]
    spectrum: np.ndarray  # [member or generator, lane]
    scratch: np.ndarray  # [member or generator, 4, lane]
    wrong: np.ndarray  # [lane] bits that were wrong at the last check


def _inverse_root(x: Floats) -> Floats:
    """1/√x within 4%, from the bits of x. Processors' own estimates differ from each other."""
    return (-(x.view(32) >> 1) + 0x5F3759DF).as_floats()


def _power_of_two(x: Floats) -> Floats:
    """2^x for x up to 0, linear between whole numbers. Adding 512 + 127 leaves the result's bits in the mantissa."""
    return ((x + 639).maximum(609).view(32) << 9).as_floats()


def _signed_like(x: Floats, sign: Floats) -> Floats:
    return (x.view(32) ^ sign.view(32) & _SIGN).as_floats()


def _transform(rows: Memory, size: Lanes, width: int) -> None:
    """A Walsh-Hadamard transform of `size` vectors: three stages a pass while possible, in registers."""
    stages = (size - 1).count_ones()
    twos = stages * 2 % 3
    done = variable(constant(0, 64))
    for bits, passes in ((3, (stages - twos * 2) // 3), (2, twos)):
        for _ in loop(passes):
            span = constant(1, 64) << done.load(0)
            for k in loop(size >> bits):
                first = rows + ((k & span - 1) + ((k & -span) << bits)) * width
                cells = [first.load(span * (i * width), width) for i in range(2**bits)]
                for _ in range(bits):
                    pairs = list(zip(cells[::2], cells[1::2]))
                    cells = [a + b for a, b in pairs] + [a - b for a, b in pairs]
                for i, cell in enumerate(cells):
                    first.store(span * (i * width), cell)
            done.store(0, done.load(0) + bits)


def _ask_observables(work: Any, now: Sweep, means: Memory, phases: Memory, size: Lanes, inertia: Floats) -> None:
    """The field: the slope of the log probability that a pair comes out right, without this state's own vote."""
    width = work.lanes
    # Two short loops are faster than one long one, whose chain of results outgrows the processor's queues.
    for j in loop(size + 1):
        at, passed = work.observables.load(j).cast(64, signed=False), work.scratch + j * (4 * width)
        own, partner = work.moments + at * (2 * width), work.moments + (at ^ 1) * (2 * width)
        heard, weight = means.load(j * width, width).cast(32).floats(), work.weights.load((at >> 1) * width, width)
        scale = _inverse_root(own.load(width, width) + (now.blur - 1) * _STEPS**2 + heard * heard)
        here = (own.load(0, width) - heard) * scale
        there = partner.load(0, width) * _inverse_root(partner.load(width, width) + now.blur * _STEPS**2)
        passed.store(0, here)
        passed.store(width, here + _signed_like(there, weight))
        passed.store(2 * width, scale * ((work.even.load(at) * now.tie_margin + now.margin) * _STEPS))
        passed.store(3 * width, scale * abs(weight))
        work.spectrum.store(j * width, heard * inertia + work.guide.load(at) * now.pull)
    for j in loop(size + 1):
        here, both, margin, scale = (work.scratch.load((j * 4 + k) * width, width) for k in range(4))
        lean = (both * now.contrast).maximum(-1).minimum(1)
        lean = lean * (2 - abs(lean))  # from -1 to 1: whether this sum is to end up negative or positive
        margin = margin + 1 / now.reach
        up, down = (x.maximum(0).minimum(now.cap / now.reach) for x in (margin - here, margin + here))
        up, down = up * up, down * down
        field = (up - down + lean * (up + down)) * (scale * (now.gain * now.reach * now.reach * _STEPS))
        work.field.store(j * width, field)
        work.spectrum.store(j * width, (field + work.spectrum.load(j * width, width)) * phases.load(j))


def _weigh_values(work: Any, state: Lanes, size: Lanes) -> Floats:
    """From each alpha's score to P(z = 0) - P(z = 1), and to the generator's mean vote. Returns what P adds up to."""
    width = work.lanes
    on_generator = work.spectrum.load(size * width, width)
    best = variable(constant(np.zeros(width), 32))
    for alpha in loop(size):
        score = work.spectrum.load(alpha * width, width)
        # The bits of a positive float rank as it does, and its last ones make room for the value.
        key = (abs(score) + on_generator * work.parities.load(alpha) + abs(on_generator)).view(32) & -4096
        best.store(0, best.load(0, width).maximum(key | score.view(32) >> 31 & size | alpha))
    work.values.store(state * width, best.load(0, width) & 4095)
    top = (best.load(0, width) | 4095).as_floats() - abs(on_generator)
    total, generator = variable(Floats.full(width, 0)), variable(Floats.full(width, 0))
    for alpha in loop(size):
        score, parity = work.spectrum.load(alpha * width, width), work.parities.load(alpha)
        base = on_generator * parity - top
        plus, minus = _power_of_two(base + score), _power_of_two(base - score)
        work.spectrum.store(alpha * width, plus - minus)
        total.store(0, total.load(0, width) + (plus + minus))
        generator.store(0, generator.load(0, width) + (plus + minus) * parity)
    work.spectrum.store(size * width, generator.load(0, width))
    return total.load(0, width)


def _tell_observables(work: Any, now: Sweep, means: Memory, phases: Memory, size: Lanes, total: Floats) -> Floats:
    """Move the mean votes, and the moments with them. Returns the sum of the new means' squares."""
    width, share, squares = work.lanes, 1 / total, variable(Floats.full(work.lanes, 0))
    for j in loop(size + 1):
        mean = work.spectrum.load(j * width, width) * (share * phases.load(j))
        mean = mean - (1 - mean * mean) * (work.field.load(j * width, width) * now.echo)
        work.field.store(j * width, mean.maximum(-1).minimum(1) * (now.step * _STEPS))
    for j in loop(size + 1):
        own = work.moments + work.observables.load(j).cast(64, signed=False) * (2 * width)
        old = means.load(j * width, width).cast(32).floats()
        shifted = work.field.load(j * width, width) + old * (1 - now.step) + 3 * 2**22  # rounds to a whole number
        means.store(j * width, shifted.view(32))
        new = shifted - 3 * 2**22
        own.store(0, own.load(0, width) + (new - old))
        own.store(width, own.load(width, width) + (old * old - new * new))
        squares.store(0, squares.load(0, width) + new * new)
    return squares.load(0, width)


@emitted
def _update_state(work: Any, settings: Any, state: Lanes, size: Lanes) -> None:
    now = Sweep(*(settings.load(column) for column in range(len(Sweep._fields))))
    means, phases = work.means + state * (size + 1) * work.lanes, work.phases + work.s.load(state).cast(64) * (size + 1)
    firmness = work.firmness + state * work.lanes
    inertia = _inverse_root(firmness.load(0, work.lanes) * (1 - now.leveling) + now.leveling) * (now.inertia / _STEPS)
    _ask_observables(work, now, means, phases, size, inertia)
    _transform(work.spectrum, size, work.lanes)
    total = _weigh_values(work, state, size)
    _transform(work.spectrum, size, work.lanes)
    squares = _tell_observables(work, now, means, phases, size, total)
    firmness.store(0, squares / ((size + 1) * _STEPS**2).floats())


@emitted
def _list_observables(work: Any, state: Lanes, size: Lanes) -> None:
    low_bits = (size - 1).count_ones() + 1 >> 1
    high, low = work.high + state * (size * 2 >> low_bits), work.low + (state << low_bits)
    patterns = work.patterns + work.s.load(state).cast(64) * size
    for j in loop(size):
        pattern = patterns.load(j).cast(64)
        work.observables.store(
            j, high.load(pattern >> low_bits) + low.load(pattern & (constant(1, 64) << low_bits) - 1)
        )
    work.observables.store(size, work.generator.load(state))


@emitted
def _admit_state(work: Any, size: Lanes) -> None:
    """A new state is undecided: each of its votes has mean 0 and variance 1."""
    width = work.lanes
    for j in loop(size + 1):
        at = work.observables.load(j).cast(64)
        work.even.store(at, 1 - work.even.load(at))
        work.moments.store((at * 2 + 1) * width, work.moments.load((at * 2 + 1) * width, width) + _STEPS**2)


@emitted
def _cast_votes(work: Any, state: Lanes, size: Lanes) -> None:
    """Add the votes of the state's likeliest value to `sums`."""
    width, signs = work.lanes, work.spectrum.view(32)
    value, phases = work.values.load(state * width, width), work.phases + work.s.load(state).cast(64) * (size + 1)
    signs.store(0, (value & size).below(1) & _SIGN ^ _SIGN)
    signs.store(size * width, (value & size - 1).count_ones() << 31)
    for bit in loop((size - 1).count_ones()):
        span = constant(1, 64) << bit
        for j in loop(span):
            signs.store((span + j) * width, signs.load(j * width, width) ^ value >> bit << 31)
    for j in loop(size + 1):
        at = work.observables.load(j).cast(64) * width
        vote = (signs.load(j * width, width) ^ phases.load(j).spread(width).view(32)).as_floats()
        work.sums.store(at, work.sums.load(at, width) + vote)


@emitted
def _check_bits(work: Any, settings: Any, pairs: Lanes) -> None:
    """Count the wrong pairs, give them more weight, and clear their `sums`."""
    now, width = Sweep(*(settings.load(column) for column in range(len(Sweep._fields)))), work.lanes
    count = variable(constant(np.zeros(width), 32))
    for k in loop(pairs):
        weight, sums = work.weights.load(k * width, width), work.sums + k * (2 * width)
        wrong = (sums.load(0, width) * sums.load(width, width) * weight).above(0) ^ -1
        count.store(0, count.load(0, width) - wrong)
        gained = (abs(weight) - 1) * now.weight_decay - wrong.floats() * now.weight_step
        work.weights.store(k * width, _signed_like(gained + 1, weight))
        sums.store(0, Floats.full(2 * width, 0))
    work.wrong.store(0, count.load(0, width))


@kernel(_nrt=False)
def run_sweeps(work: Beliefs, schedule: np.ndarray, pairs: int, fewest: np.ndarray, kept: np.ndarray) -> None:
    """Follow the schedule until every frame has been exact once.

    Args:
        work: As `beliefs.undecided` makes it.
        schedule: [sweep, column of Sweep].
        pairs: The number of bits in each frame.
        fewest: [lane] starts above `pairs`, or at 0 for a lane without a frame, and gets the fewest wrong bits seen.
        kept: [state, lane] gets the values of the first sweep that had so few.
    """
    size, states = len(work.parities), len(kept)
    for state in range(states):
        _list_observables(work, state, size)
        _admit_state(work, size)
    for settings in schedule:
        checked = settings[-2] > 0
        for state in range(states):
            _list_observables(work, state, size)
            _update_state(work, settings, state, size)
            if checked:
                _cast_votes(work, state, size)
        if checked:
            _check_bits(work, settings, pairs)
            left = 0
            for lane in range(len(fewest)):
                if work.wrong[lane] < fewest[lane]:
                    fewest[lane] = work.wrong[lane]
                    for state in range(states):
                        kept[state, lane] = work.values[state, lane]
                left += fewest[lane]
            if not left:
                return
