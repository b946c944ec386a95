"""Message passing: keep a pool of states, each in the selection with some chance, and harden the chances slowly.

A greedy search commits to a state when it places it. Here a state's chance follows the field, and the field follows
the mean and variance of each vote sum, so early choices fade when better ones appear (approximate message passing
with reinforcement).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from qstream.codec.search.backbone import stiffness
from qstream.codec.search.greedy import break_symmetry
from qstream.codec.search.messages import (
    ONE,
    Messages,
    Round,
    load_round,
    no_messages,
    round_field,
    tail_root,
    update_field,
)
from qstream.codec.search.rows import (
    add_votes,
    copy_odd_to_rows,
    correlation,
    generator_vote,
    store_two,
    sum_over_contexts,
)
from qstream.codec.search.states import Votes, best_state
from qstream.codec.search.sweep import BYTE_SPREAD, NO_SCORE, listed_context, overlap, sweep
from qstream.codec.search.workspace import Workspace, aligned_zeros, most_states
from qstream.jit import kernel
from qstream.lanes import Floats, Lanes, constant, emitted, loop, variable

_STEP = 32  # The field is scaled to suit this rounding step of the sweep.
_LEAST_CHANGE = 2  # A chance that would change by less than this, in units of 1/ONE, is left as it is.
_MASS, _ENTRY = map(Round._fields.index, ("mass", "entry"))


class Pool(NamedTuple):
    """The candidates, at most one of each context, and room to work in."""

    context: np.ndarray
    value: np.ndarray
    chance: np.ndarray  # in units of 1/ONE
    proposed: np.ndarray  # the next chance
    stiffness: np.ndarray  # see `backbone`
    reaction: np.ndarray  # what the state's own votes took off its odds
    odds: np.ndarray  # log odds, before the price is taken off
    mean_rows: np.ndarray  # [row, lane] Σ chance·vote
    table: np.ndarray  # [row, s, lane] for `sum_over_contexts`


class Goal(NamedTuple):
    limit: int  # the most states
    state_cost: float  # a selection's cost is its wrong bits plus this for each state
    overlap: float
    qubits_reached: int  # the last qubits, which are enough to number the observables in use


class Progress(NamedTuple):
    size: int  # the number of states in the pool
    price: float  # what is taken off every state's log odds, so that the chances add up to the round's mass
    unit: float  # the log odds that 1 stands for in the workspace's field
    best_cost: float  # the cost of the selection that is in the workspace
    best_count: int
    done: bool


def empty_pool(qubits: int) -> Pool:
    capacity, rows = 8 * most_states(qubits), 3 ** (qubits - 3)
    columns = (aligned_zeros(capacity, kind) for kind in [np.int32] * 4 + [np.float32] * 3)
    return Pool(*columns, aligned_zeros(32 * rows, np.int16), aligned_zeros(64 * rows, np.int16))  # type: ignore[call-arg]


def _chances(odds: Any) -> Lanes:
    root = tail_root(odds)
    tail, negative = (root * root * root * (ONE / 2)).rounded(), odds.view(32).below(0).cast(16)
    return tail + ((tail * -2 + ONE) & (negative ^ -1))


@emitted
def _propose(pool: Any, size: Lanes, price: Floats, turn: Lanes, settings: Any) -> Lanes:
    """Fill `proposed` with the states' next chances at this price, and return their sum.

    A slowed state's step may be less than a unit, so it is rounded up or down by a hash that changes with each turn.
    """
    total, drag = variable(constant(np.zeros(16), 32)), load_round(settings).drag
    for k in loop((size + 15) >> 4):
        context, old, odds, stiff = (
            column.load(k * 16, 16) for column in (pool.context, pool.chance, pool.odds, pool.stiffness)
        )
        aim = _chances(odds - price).cast(32)
        change = (aim - old) & (aim.below(1) | (-abs(aim - old)).below(1 - _LEAST_CHANGE))
        dither = ((context * 77 + turn) * 40503).cast(16).floats() * (0.99 / 2**16)
        new = old + (change.floats() / (stiff * drag + 1) + dither).rounded()
        pool.proposed.store(k * 16, new)
        total.store(0, total.load(0, 16) + (new & (constant(np.arange(16), 32) + k * 16).below(size)))
    return total.load(0, 16).sum()


def _table_place(work: Any, context: Lanes) -> Lanes:
    beta = context % 3**work.qubits
    return beta // 27 * 64 + context // 3**work.qubits * 32 + beta % 27


@emitted
def _update_odds(work: Any, pool: Any, size: Lanes, unit: Floats, settings: Any) -> None:
    """odds = Σ (odd·vote + even), in the field as it would be without the state: that adds -2·chance·Σ even."""
    now = load_round(settings)
    copy_odd_to_rows(work)
    for row in loop(3 ** (work.qubits - 3)):
        store_two(pool.table, row, [work.field.view(32).load(row * 27, 32) >> 16, constant(np.zeros(32), 16)])
    sum_over_contexts(pool.table, work.qubits - 3)
    for k in loop(size):
        context, value, chance = pool.context.load(k), pool.value.load(k), pool.chance.load(k).floats() * (1 / ONE)
        generator = work.field + context % 3**work.qubits * 2
        odd = (correlation(work, context, value) + generator.load(0) * generator_vote(work, value)).floats() * unit
        even = (pool.table.load(_table_place(work, context)) + generator.load(1)).floats() * unit
        own = even * chance * now.reaction * -2
        reaction = own + (pool.reaction.load(k) - own) * now.odd_damping
        pool.reaction.store(k, reaction)
        pool.odds.store(k, odd + even + reaction + chance * now.inertia)


@emitted
def _add_to_means(work: Any, pool: Any, context: Lanes, value: Lanes, change: Lanes) -> None:
    add_votes(work, pool.mean_rows, context, value, change)


@emitted
def _add_to_sums(work: Any, context: Lanes, value: Lanes, sign: Lanes) -> None:
    for observable, vote in Votes(work, context, value):
        work.sums.store(observable, work.sums.load(observable) + vote * sign)


@emitted
def _send_moments(work: Any, pool: Any, messages: Any, size: Lanes) -> None:
    """mean = Σ chance·vote, and variance = Σ chance·(1 - chance) over the states that have the member."""
    for row in loop(3 ** (work.qubits - 3)):
        store_two(pool.table, row, [constant(np.zeros(32), 16)] * 2)
    for k in loop(size):
        chance = pool.chance.load(k)
        pool.table.store(_table_place(work, pool.context.load(k)), (chance * (-chance + ONE) + ONE // 2) >> 8)
    sum_over_contexts(pool.table, work.qubits - 3)
    for row in loop(3 ** (work.qubits - 3)):
        messages.mean.store(row * 27, pool.mean_rows.load(row * 32, 32))
        messages.variance.store(row * 27, pool.table.load(row * 64, 32))


@kernel(_nrt=False)
def run_rounds(
    work: Workspace, pool: Pool, messages: Messages, schedule: np.ndarray, first: int, goal: Goal, progress: Progress
) -> Progress:
    """A round for each row of `schedule`, numbered from `first`. The workspace sums the likely states' votes."""
    size, price, unit, best_cost, best_count, done = progress
    for turn in range(len(schedule)):
        settings, trit = schedule[turn], (first + turn) % 3
        sweep(work, trit, _STEP)
        for place in range(len(work.shortlist)):
            score = work.shortlist[place] >> 16
            if score > NO_SCORE and score * unit - price > settings[_ENTRY] and size < len(pool.context) - 16:
                context = listed_context(work, place, trit)
                pool.context[size], pool.value[size] = context, best_state(work, context) & 65535
                pool.chance[size] = pool.reaction[size] = 0
                pool.stiffness[size] = stiffness(context, pool.value[size], goal.qubits_reached)
                size += 1

        _update_odds(work, pool, size, np.float32(unit), settings)
        mass = settings[_MASS]
        price, step = (price, 8.0) if size > mass else (0.0, 0.0)
        while True:
            proposed = _propose(pool, size, np.float32(price), first + turn, settings)
            if step < 0.01:
                break
            price += step if proposed > mass * ONE else -step
            step /= 2

        count = kept = 0
        for k in range(size):
            context, value, old, new = pool.context[k], pool.value[k], pool.chance[k], pool.proposed[k]
            if new != old:
                _add_to_means(work, pool, context, value, new - old)
            if (2 * new > ONE) != (2 * old > ONE):
                _add_to_sums(work, context, value, 1 if new > old else -1)
            count += 2 * new > ONE
            pool.context[kept], pool.value[kept], pool.chance[kept] = context, value, new
            pool.reaction[kept], pool.stiffness[kept] = pool.reaction[k], pool.stiffness[k]
            work.barred[context] = -(new > 0)
            kept += new > 0
        size = kept

        _send_moments(work, pool, messages, size)
        wrong, energy = update_field(work, messages, settings), 1e-9
        for part in messages.energy:
            energy += part
        unit = math.sqrt(energy * goal.overlap) / (BYTE_SPREAD * _STEP)
        round_field(work, messages, np.float32(1 / unit))

        if count <= goal.limit and (wrong == 0 or wrong + count * goal.state_cost < best_cost):
            best_count, best_cost, done = 0, wrong + count * goal.state_cost, wrong == 0
            for k in range(size):
                work.context[best_count], work.value[best_count] = pool.context[k], pool.value[k]
                best_count += 2 * pool.chance[k] > ONE
        if done:
            break
    return Progress(size, price, unit, best_cost, best_count, done)


def pass_messages(work: Workspace, length: int, schedule: np.ndarray, limit: int, state_cost: float, seed: int) -> int:
    """Leave in a clean workspace the best selection met, of at most `limit` states, and return its size.

    The rounds run a few at a time. In between, Ctrl-C gets through, and the pool is sorted, because neighbouring
    contexts share rows, and so the processor's caches.
    """
    qubits = len(work.qubits)
    pool, messages, rounds = empty_pool(qubits), no_messages(qubits), max(4, 2**19 // 3**qubits)
    goal = Goal(limit, state_cost, overlap(qubits, length), sum(2 * length > 3**power for power in range(qubits)))
    progress = Progress(0, 0.0, 1 / ONE, float(length), 0, False)
    break_symmetry(work, length, seed, False)
    for first in range(0, len(schedule), rounds):
        progress = run_rounds(work, pool, messages, schedule[first : first + rounds], first, goal, progress)
        if progress.done:
            break
        order = np.argsort(pool.context[: progress.size] % 3**qubits, kind="stable")
        for column in (pool.context, pool.value, pool.chance, pool.stiffness, pool.reaction):
            column[: progress.size] = column[order]
    return progress.best_count
