"""Message passing, on the observables' side: from the mean and variance of each vote sum to the field."""

import math
from typing import Any, NamedTuple

import numpy as np

from qstream.codec.search.backbone import AMPLITUDE
from qstream.codec.search.greedy import wrong_pairs
from qstream.codec.search.workspace import aligned_zeros, padded_pairs
from qstream.lanes import Floats, Lanes, constant, emitted, loop, variable

ONE = 256  # a chance of 1, and one vote in a mean
CERTAIN = 8 * math.log(2)  # log odds beyond this count as infinite
_TINY = 1e-12  # keeps what decays clear of subnormal numbers, which are slow


class Round(NamedTuple):
    """One round's settings: the columns of a schedule."""

    mass: Any  # what the states' chances add up to
    blur: Any  # added to every variance, mostly for the states that are still to come
    variance_scale: Any
    margin: Any  # how far from zero a sum should lie
    contrast: Any  # as in `losses.pair_loss`
    steepness: Any  # makes log U fall with the square of a large shortfall, as the normal distribution does
    log_floor: Any  # 0 for no floor
    onsager: Any  # scales the last round's slope in Onsager's correction
    onsager_blended: Any  # and the blended one
    odd_damping: Any  # the shares of the field that are kept
    even_damping: Any
    odd_rate: Any  # scale the new parts
    even_rate: Any
    reaction: Any  # scales what a state's own votes took off its odds
    inertia: Any  # log odds that a state gains by being in the selection already
    margin_step: Any  # margin that a wrong pair gains
    margin_decay: Any  # the share of that which is kept
    backbone: Any  # the weight of the backbone in the new part of the field
    drag: Any  # a state's chance moves 1 / (1 + drag·stiffness) of the way to where the field puts it
    entry: Any  # the least log odds at which a state enters the pool


def load_round(settings: Any) -> Round:
    """In emitted code, a schedule's row."""
    return Round(*(settings.load(column) for column in range(len(Round._fields))))


class Messages(NamedTuple):
    """One entry for each observable."""

    mean: np.ndarray  # the mean of its sum, in units of 1/ONE
    variance: np.ndarray
    slope: np.ndarray  # the last round's odd, before it was blended in
    odd: np.ndarray  # the field, in log odds
    even: np.ndarray
    extra_margin: np.ndarray  # for a pair that keeps coming out wrong
    energy: np.ndarray  # Σ odd², in 16 parts


def no_messages(qubits: int) -> Messages:
    size = 2 * padded_pairs(qubits)
    arrays = (aligned_zeros(size, kind) for kind in [np.int16] * 2 + [np.float32] * 4)
    return Messages(*arrays, np.zeros(16, np.float32))  # type: ignore[call-arg]


def tail_root(x: Any) -> Any:
    """r, such that log(2)·r^4 is within 0.02 of log(1 + e^-|x|), and its slope r³/2 of the logistic function's tail."""
    return (abs(x) * (-1 / CERTAIN) + 1).maximum(0)


def _log_sum(a: Any, b: Any) -> Any:
    root = tail_root(a - b)
    square = root * root
    return a.maximum(b) + square * square * math.log(2)


@emitted
def update_field(work: Any, messages: Any, settings: Any) -> Lanes:
    """Blend into the field the differences of log Z, a pair's chance to come out right. Returns the wrong pairs.

        Z^contrast = floor + U(a)·U(±b) + U(-a)·U(∓b)
        log U(a) = -contrast·(x + steepness·x²), with x = -log logistic(1.6·(a - margin) / √(variance + blur))

    The mean a is first freed of the echo of the observable's own last message, variance·slope (Onsager's correction).
    """
    lane, now = np.arange(16), load_round(settings)

    def log_u(shortfall: Any) -> Any:
        loss = _log_sum(shortfall, 0)
        return loss * (loss * (now.steepness * -now.contrast) - now.contrast)

    floored = -(-now.log_floor).above(0)
    total, squares = variable(constant(np.zeros(8), 32)), variable(Floats.full(16, 0))
    for k in loop(padded_pairs(work.qubits) // 8):
        at = k * 16
        slope, odd, even, extra = (
            part.load(at, 16) for part in (messages.slope, messages.odd, messages.even, messages.extra_margin)
        )
        wrong = wrong_pairs(work, k * 8, work.sums.load(at, 16))
        total.store(0, total.load(0, 8) - wrong)
        extra = extra * now.margin_decay - wrong[lane // 2].floats() * now.margin_step + _TINY
        messages.extra_margin.store(at, extra)

        variance = messages.variance.load(at, 16).cast(32, signed=False).floats() * (1 / ONE)
        echo = variance * (slope * now.onsager + odd * now.onsager_blended)
        vote = 1.6 / (variance * now.variance_scale + now.blur).sqrt()
        margin, mean = (extra + now.margin) * vote, (messages.mean.load(at, 16).floats() * (1 / ONE) - echo) * vote
        means = mean - vote, mean, mean + vote
        up = [log_u(margin - shifted) for shifted in means]
        down = [log_u(margin + shifted) for shifted in means]
        swap = (down[1] - up[1]) * work.bits.load(k * 8, 8)[lane // 2].floats()
        with_up, with_down = (up[1] + swap)[lane ^ 1], (down[1] - swap)[lane ^ 1]
        log_zs = [variable(_log_sum(u + with_up, d + with_down)) for u, d in zip(up, down)]
        for _ in loop(floored):
            for log_z in log_zs:
                log_z.store(0, _log_sum(log_z.load(0, 16), now.log_floor))
        below, here, above = (log_z.load(0, 16) for log_z in log_zs)

        half_if_used = (-work.weight.load(k * 8, 8)).below(0)[lane // 2].floats() * (-0.5 / now.contrast)
        slope, curvature = (above - below) * half_if_used, (above + below - here - here) * half_if_used
        pull = work.backbone.load(at, 16).floats() * half_if_used * (now.backbone * now.contrast * (2 / AMPLITUDE))
        odd = odd * now.odd_damping + (slope + pull) * now.odd_rate + _TINY
        messages.slope.store(at, slope)
        messages.odd.store(at, odd)
        messages.even.store(at, even * now.even_damping + curvature * now.even_rate + _TINY)
        squares.store(0, squares.load(0, 16) + odd * odd)
    messages.energy.store(0, squares.load(0, 16))
    return total.load(0, 8).sum()


@emitted
def round_field(work: Any, messages: Any, scale: Floats) -> None:
    """Copy the field, times `scale`, to the workspace's 16-bit one."""
    for k in loop(padded_pairs(work.qubits) // 8):
        odd, even = ((part.load(k * 16, 16) * scale).rounded() for part in (messages.odd, messages.even))
        work.field.store(k * 32, odd.joined(even, np.arange(32) // 2 + np.arange(32) % 2 * 16))
