"""A first look at the keys of a table of hits: whether each event's rows are together, and if not, why not."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from qstream.formats.keys import NO_EVENT, NO_NUMBER, Keys

_SURELY_SHUFFLED = 1_000  # stretches in one block, if they are short and repeat
_MOST_UNMERGED = 2_000_000  # keys that are kept before their repeats are dropped


class Order(Enum):
    GROUPED = auto()  # each key comes in one stretch of rows
    SHUFFLED = auto()  # the rows of an event are plainly scattered
    SPLIT = auto()  # mostly in order, with pieces of some events elsewhere
    RESTARTED = auto()  # in order, but the keys start again


@dataclass(frozen=True)
class Survey:
    """Keys are given by their `key_codes`."""

    order: Order
    keys: NDArray[np.int64]  # distinct and sorted
    first: int = NO_NUMBER
    last: int = NO_NUMBER
    stretches: int = 0
    repeated: int = 0  # keys that have several stretches, if the table is not shuffled
    starts_counting: bool = False  # whether the first event's number is 0 or 1
    ascends: bool = False
    sections: int = 1  # one more than the times that the header comes again
    numbers_suffice: bool = True  # whether all own ids are distinct, and all numbers or all text
    roles: frozenset[str] = frozenset()  # of the key's columns
    owns: NDArray[np.int64] | None = None  # The events' own ids, distinct and sorted.
    starts: NDArray[np.int64] | None = None  # The place of each stretch's first row, if reading may begin there.
    in_order: bool = False  # Whether the keys are numbers that only rise.


def survey_of(
    blocks: Iterable[tuple[Keys, NDArray[np.intp], int, NDArray[np.int64] | None]], roles: Iterable[str]
) -> Survey:
    """From blocks of stretches: their keys, their numbers of rows, their section of the table, and their places.

    The places are None for a block whose keys were mended or that follows damage.
    """
    codes, sizes, owns = [np.empty(0, np.int64)], [np.empty(0, np.intp)], [np.empty(0, np.int64)]
    first = last = NO_NUMBER
    shuffled = counts_again = starts_counting = compound = False
    kinds, section, in_section, stretches, merge_at = set[bool](), None, 0, 0, _MOST_UNMERGED
    sections, places, is_clean, in_order = 0, [np.empty(0, np.int64)], True, False
    for keys, rows, number, begin in blocks:
        is_clean = is_clean and begin is not None
        block = keys.codes()
        if not stretches:
            first, starts_counting = int(block[0]), keys.number[0] in (0, 1)
        if number != section:  # tables of one event each, all called 0, may have been joined
            counts_again |= in_section == 1 and block[0] == last and keys.number[0] in (0, 1) and sections == stretches
            section, in_section, sections = number, 0, sections + 1
        new = int(np.count_nonzero(block[1:] != block[:-1]))
        in_section += new + int(not in_section or block[0] != last)
        stretches += new + int(not stretches or block[0] != last)
        last = int(block[-1])
        named = keys.number[keys.number != NO_EVENT] == NO_NUMBER
        kinds |= {bool(named.any()), bool(named.all())} if len(named) else set()
        compound |= not np.array_equal(block, keys.own)
        shuffled = shuffled or _is_surely_shuffled(block, rows)
        codes.append(block)
        owns.append(keys.own)
        sizes += [] if shuffled else [rows]
        places += [] if shuffled or begin is None else [begin]
        if shuffled and sum(map(len, codes)) > merge_at:
            codes, owns = [_distinct(np.concatenate(codes))], [_distinct(np.concatenate(owns))]
            merge_at = _MOST_UNMERGED + 2 * len(codes[0])
    every = np.concatenate(codes)
    distinct, order, repeated, ascends = _distinct(every), Order.SHUFFLED, 0, False
    if not shuffled:
        starts = np.flatnonzero(np.append(True, every[1:] != every[:-1]))[: len(every)]
        by_number = not compound and True not in kinds
        ascends = not by_number or bool((every[starts[1:]] > every[starts[:-1]]).all())
        in_order = by_number and ascends
        if len(starts) == len(distinct):
            order = Order.GROUPED
        else:
            order, repeated = _judge(every[starts], np.add.reduceat(np.concatenate(sizes), starts), by_number)
    if counts_again:
        order, repeated = Order.RESTARTED, max(1, repeated)
    own = _distinct(np.concatenate(owns)) if compound else distinct
    suffice = len(kinds) < 2 and len(own) == len(distinct)
    seekable = is_clean and not shuffled and len(kinds) < 2 and sections < 2
    facts = order, distinct, first, last, stretches, repeated, starts_counting, ascends, sections, suffice
    return Survey(*facts, frozenset(roles), own, np.concatenate(places)[starts] if seekable else None, in_order)


def _distinct(codes: NDArray[np.int64]) -> NDArray[np.int64]:
    """Sorted. Several times faster than `np.unique`, which hashes."""
    ordered = np.sort(codes)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]


def _is_surely_shuffled(codes: NDArray[np.int64], rows: NDArray[np.intp]) -> bool:
    if len(codes) < _SURELY_SHUFFLED or _are_long(rows):
        return False
    return int(np.count_nonzero(codes[1:] < codes[:-1])) > 8 and len(_distinct(codes)) < len(codes)


def _are_long(rows: NDArray[np.intp]) -> bool:
    """In a shuffled table at least half the stretches are single rows, even if one event has most of the hits."""
    return bool(rows.mean() >= 2.5 and (rows == 1).mean() <= 0.3)


def _judge(codes: NDArray[np.int64], rows: NDArray[np.intp], by_number: bool) -> tuple[Order, int]:
    """Why some keys have several stretches, and how many do. Keys that are no numbers rank as they first come."""
    keys, first, rank, times = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    repeated = int(np.count_nonzero((times > 1) & (keys != NO_EVENT)))
    if not by_number:
        rank = np.argsort(np.argsort(first))[rank]
    steps = np.diff(rank)
    falls = np.flatnonzero(steps < 0) + 1
    long_climbs = len(codes) >= (3 if len(falls) == 1 else 8) * (len(falls) + 1)
    if not repeated or not (long_climbs or _are_long(rows)):
        return Order.SHUFFLED, repeated
    # Pieces of an ordered table fit together: only one piece of an event follows the event before it, and so on.
    onwards = steps == 1
    fit = all(np.bincount(side[onwards], minlength=1).max() <= 1 for side in (rank[1:], rank[:-1]))
    fit = fit and int(np.count_nonzero(~onwards)) <= 3 * repeated
    climbs = 3 * len(falls) <= len(codes) or (rank[falls] == rank[0]).all()
    return Order.RESTARTED if climbs and not fit else Order.SPLIT, repeated
