"""The greedy search: sweep a slice, take back its least useful states, place its best, until no bit is wrong."""

import math
from typing import Any, NamedTuple

import numpy as np

from qstream.codec.search.losses import STAGES, reach
from qstream.codec.search.rows import copy_odd_to_rows, correlation
from qstream.codec.search.states import Votes, best_state, removal_gain
from qstream.codec.search.sweep import BYTE_SPREAD, NO_SCORE, energy, leader, listed_context, sweep
from qstream.codec.search.workspace import Workspace, padded_pairs
from qstream.jit import kernel
from qstream.lanes import Lanes, constant, emitted, loop, variable


class Plan(NamedTuple):
    """A greedy search's settings. It passes through the stages from the last to the first."""

    limit: int  # the most states
    spend_all: bool  # measure the work left in states up to the limit, instead of in wrong bits
    overlap: float  # see `sweep.overlap`
    tables: np.ndarray  # [stage] see `losses.gain_table`
    stages: np.ndarray  # [stage, column]
    backbone_states: int = 0  # the first ones, which follow the backbone instead of the loss


# The columns of `Plan.stages`.
ADDED = 0  # states placed after each sweep
REMOVED = 1  # the most states taken back after each sweep
SWAP_GAIN = 2  # what a removal and a new state must gain together, in standard deviations of a gain
WEIGHT_STEP = 3  # weight that a wrong pair gains at each sweep

_CUTOFF = 0.45  # a batch ends early at a gain that falls short of the recent best by this share
_FEW_WRONG = 16


def _table_entry(work: Any, sums: Lanes, bits: Lanes) -> Lanes:
    limit = reach(work.qubits)
    side, cells = 2 * limit + 2, (sums.maximum(-limit).minimum(limit) + limit).view(32)
    return (cells & 65535) * side + (cells >> 16) + bits.cast(32) * side**2


def _weighted(entries: Lanes, weight: Lanes) -> Lanes:
    return (entries.cast(32) * weight + 2**14) >> 15


@emitted
def _cast_votes(work: Any, table: Any, context: Lanes, value: Lanes, sign: Lanes) -> None:
    """Add a state's votes, times `sign`, to the sums, and bring the field of the pairs that they touch up to date."""
    votes = Votes(work, context, value)
    for observable, vote in votes:
        work.sums.store(observable, work.sums.load(observable) + vote * sign)
    for observable, _ in votes:
        pair = observable >> 1
        entry = _table_entry(work, work.sums.load(pair * 2, 2), work.bits.load(pair))[0]
        work.field.store(pair * 4, _weighted(table.load(entry * 4, 4), work.weight.load(pair)))


@emitted
def _refresh_field(work: Any, table: Any, blocks: Lanes) -> None:
    """Look the field up anew for the first `blocks` of `wrong_blocks`, or everywhere if that is -1."""
    everywhere = blocks.below(0)
    for place in loop(blocks & (everywhere ^ -1) | everywhere & padded_pairs(work.qubits) // 16):
        k = place & everywhere | work.wrong_blocks.load(place).cast(64) & (everywhere ^ -1)
        entries = table.view(64).gather(_table_entry(work, work.sums.load(k * 32, 32), work.bits.load(k * 16, 16)))
        work.field.store(k * 64, _weighted(entries.view(16), work.weight.load(k * 16, 16)[np.arange(64) // 4]))


def wrong_pairs(work: Any, first: Lanes, sums: Lanes) -> Lanes:
    """In emitted code: all bits set for each pair in use, from `first` on, whose `sums` do not spell its bit."""
    count, both = sums.count // 2, sums.view(32)
    product, flip = (both << 16 >> 16) * (both >> 16), -work.bits.load(first, count).cast(32)
    return ((product ^ flip) - flip).below(1) & (-work.weight.load(first, count)).below(0)


@emitted
def _count_wrong(work: Any, weight_step: Lanes) -> Lanes:
    """Add to the weights of the wrong pairs, and list their blocks. Returns blocks << 32 | wrong pairs."""
    total, listed = variable(constant(0, 64)), variable(constant(0, 64))
    for k in loop(padded_pairs(work.qubits) // 16):
        wrong = wrong_pairs(work, k * 16, work.sums.load(k * 32, 32)).cast(16)
        count = wrong.below(0).cast(1).view(16)[0].count_ones().cast(64)
        total.store(0, total.load(0) + count)
        work.wrong_blocks.store(listed.load(0), k)
        listed.store(0, listed.load(0) + count.minimum(1))
        weight = work.weight.load(k * 16, 16)
        work.weight.store(k * 16, weight + (wrong & weight_step).minimum(weight ^ 32767))
    return listed.load(0) << 32 | total.load(0)


@kernel(_nrt=False)
def break_symmetry(work: Workspace, length: int, seed: int, with_backbone: bool) -> None:
    """With no vote cast all states are equally good. A random field, or that and the backbone, picks some."""
    for observable in range(2 * length):
        seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
        work.field[2 * observable] = (seed >> 26) - 32 + with_backbone * work.backbone[observable]


@kernel(_nrt=False)
def _mend_one_side_only(work: Workspace, length: int) -> None:
    """Ward votes off the firmer observable of each wrong pair that one state could vote on twice (every third pair).

    The field rates the two votes apart, so it would praise a state that turns both signs and mends nothing, for ever.
    """
    for pair in range(1, length, 3):
        first, second = work.sums[2 * pair], work.sums[2 * pair + 1]
        if first * second * (1 - 2 * work.bits[pair]) <= 0:
            firm = 2 * pair + (abs(second) > abs(first))
            work.field[2 * firm], work.field[2 * firm + 1] = 0, -abs(work.field[2 * (firm ^ 1)]) - 1


@emitted
def _list_removals(work: Any, count: Lanes, trit: Lanes, least: Lanes) -> Lanes:
    """List the states of the last sweep's slice whose removal gains about `least` or more, and count them."""
    copy_odd_to_rows(work)
    in_slice, listed = variable(constant(0, 64)), variable(constant(0, 64))
    for state in loop(count):
        work.removals.store(in_slice.load(0), state)
        in_slice.store(0, in_slice.load(0) - (work.context.load(state) // 27 % 3 ^ trit).below(1))
    for k in loop(in_slice.load(0)):
        state = work.removals.load(k)
        context = work.context.load(state)
        s, beta = context // 3**work.qubits, context % 3**work.qubits
        even = work.even_sums.load(beta // 81 * 64 + s * 32 + beta % 27)
        gain = even.cast(64) - correlation(work, context, work.value.load(state))
        work.removals.store(listed.load(0), gain << 32 | state)
        listed.store(0, listed.load(0) + 1 + gain.below(least))
    return listed.load(0)


@emitted
def _pop_removal(work: Any, listed: Lanes) -> Lanes:
    """Take the state whose removal gains most off the list."""
    best = variable(constant(-(2**63), 64))
    for k in loop(listed):
        best.store(0, best.load(0).maximum(work.removals.load(k) & -(2**32) | k))
    place = best.load(0) & 2**32 - 1
    state = work.removals.load(place) & 2**32 - 1
    work.removals.store(place, work.removals.load(listed - 1))
    return state


@kernel(_nrt=False)
def place_states(work: Workspace, length: int, plan: Plan, count: int, seed: int) -> tuple[int, int]:
    """Go on from the workspace's first `count` states. Returns how many there are then, and the bits still wrong."""
    stage = -1
    top = previous = earlier = NO_SCORE
    may_add = may_remove = 0.0
    placed = 0  # after the last sweep: fewer than planned, if the batch ended early
    for state in range(count):
        _cast_votes(work, plan.tables[0], work.context[state], work.value[state], 1)
    for turn in range(4 * plan.limit):
        weight_step = int(plan.stages[stage, WEIGHT_STEP]) if stage >= 0 else 0
        counted = _count_wrong(work, weight_step)
        wrong = counted & 0xFFFFFFFF
        if wrong == 0 or count >= plan.limit:
            break
        left = 1 - count / plan.limit if plan.spend_all else math.sqrt(wrong / length)
        stage, stage_before = min(int(left * STAGES), STAGES - 1), stage
        table, settings = plan.tables[stage], plan.stages[stage]
        may_add = may_add % 1 + settings[ADDED]
        may_remove = may_remove % 1 + settings[REMOVED]
        if stage != stage_before or weight_step:
            _refresh_field(work, table, counted >> 32 if stage == stage_before else -1)
        if wrong <= _FEW_WRONG:
            _mend_one_side_only(work, length)
        if count <= plan.backbone_states:
            break_symmetry(work, length, seed + turn, plan.backbone_states > 0)
            stage, may_add = -1, may_add / 4
        trit, spread = (turn + seed) % 3, math.sqrt(energy(work) * plan.overlap)
        sweep(work, trit, max(3, int(spread / BYTE_SPREAD + 0.5)))

        # Later states have made some of the earlier ones useless. The turns are limited, as swaps could go on for ever.
        if may_remove >= 1 and 2 * turn < plan.limit:
            least = int(settings[SWAP_GAIN] * spread) - max(top, previous)
            listed = _list_removals(work, count, trit, least)
            for _ in range(min(listed, int(may_remove), 2 + placed // 2)):
                state = _pop_removal(work, listed)
                listed -= 1
                if state < count and removal_gain(work, work.context[state], work.value[state]) >= least:
                    _cast_votes(work, table, work.context[state], work.value[state], -1)
                    count -= 1
                    work.context[state], work.value[state] = work.context[count], work.value[count]

        # Each state placed outdates the scores, so the leader is scored afresh until it stays the leader.
        top, previous, earlier = NO_SCORE, top, previous
        goal = min(count + max(1, int(may_add)), plan.limit)
        key, placed = leader(work), 0
        while count < goal and key >> 16 > NO_SCORE:
            place = key & 65535
            context = listed_context(work, place, trit)
            found = best_state(work, context)
            gain, row = found >> 16, work.shortlist[place] & 65535
            work.shortlist[place] = NO_SCORE << 16
            key = leader(work)
            if gain < key >> 16:
                work.shortlist[place] = gain << 16 | row
                continue
            top = max(top, gain)
            bar = max(top, previous, earlier)
            if gain < bar - abs(bar) * _CUTOFF:  # another slice, or a fresh sweep, has far better
                break
            work.context[count], work.value[count] = context, found & 65535
            _cast_votes(work, table, context, found & 65535, 1)
            count, placed = count + 1, placed + 1
    return count, _count_wrong(work, 0) & 0xFFFFFFFF
