"""Whether tables of hits that lie side by side share events, judged from their keys."""

from collections import Counter
from collections.abc import Sequence
from enum import Enum, auto
from itertools import pairwise
from pathlib import Path

import numpy as np

from qstream.events.batch import CASCADE, TRACK, EventBatch
from qstream.formats import columns
from qstream.formats.folders.names import family_of, is_part, partition_of
from qstream.formats.interface import EventFile
from qstream.formats.options import ReadOptions
from qstream.formats.tables.joining import continues
from qstream.formats.tables.survey import Order, Survey
from qstream.formats.tally import Concern, Concerns

# Keys of hive folders that name samples, each of which may count its events from 0.
_SAMPLES = (
    *("year", "season", "month", "day", "date", "hour", "dataset", "sample", "file", "source", "job", "seed", "batch"),
    *("flavor", "flavour", "particle", "type", "kind", "class", "energy", "detector", "geometry"),
)
_REMEMBERED = 1_000_000  # keys of earlier files


class Relation(Enum):
    APART = auto()  # no key is in two of them
    CHAINED = auto()  # only where one ends and the next begins
    CUT = auto()  # only where one ends and another begins
    SHUFFLED = auto()  # all over, and a table's own rows are scattered too
    OVERLAPPING = auto()  # all over, though each table is in order


def relation_of(surveys: Sequence[Survey]) -> tuple[Relation, int]:
    """How these tables share keys, and how many."""
    surveys = [survey for survey in surveys if survey.stretches]
    keys, tables = np.unique(
        np.concatenate([np.empty(0, np.int64), *(one.keys for one in surveys)]), return_counts=True
    )
    shared = dict(zip(keys[tables > 1][: len(surveys) + 1].tolist(), tables[tables > 1].tolist()))
    count = int(np.count_nonzero(tables > 1))
    if not count:
        return Relation.APART, 0
    if any(survey.order in (Order.SHUFFLED, Order.SPLIT) for survey in surveys):
        return Relation.SHUFFLED, count
    sole = Counter(survey.first for survey in surveys if survey.stretches == 1)
    firsts, lasts = (Counter(getattr(one, end) for one in surveys if one.stretches > 1) for end in ("first", "last"))
    if count > len(shared) or not all(
        max(firsts[key], lasts[key]) <= 1 and sole[key] + firsts[key] + lasts[key] == times
        for key, times in shared.items()
    ):
        return Relation.OVERLAPPING, count
    links = sum(one.last == other.first for one, other in pairwise(surveys))
    return Relation.CHAINED if links == sum(shared.values()) - len(shared) else Relation.CUT, count


def partition_kinds(paths: Sequence[Path], options: ReadOptions) -> set[str]:
    """What the hive keys that differ among these files tell apart: "hits", "samples" or "unknown"."""
    partitions, kinds = list(map(partition_of, paths)), set()
    for key in {key for partition in partitions for key in partition}:
        if len({partition.get(key) for partition in partitions}) > 1:
            roles = columns.roles_named([key], options.columns)
            if roles.intersection(columns.TRUTH) or (not roles and columns.plain(key).removesuffix("id") in _SAMPLES):
                kinds.add("samples")
            elif not any(map(columns.is_key, roles)):
                kinds.add("hits" if roles else "unknown")
    return kinds


class Neighbours:
    """Sees files one after another. It joins an event that goes on in the next file, and warns of other shared keys.

    Args:
        options: The user's. Its notices receive the warnings.
    """

    _family: object  # with the roles of the key, which its files must share
    _before: tuple[Path, Survey] | None
    _joined: bool  # whether the file before began within an event
    _firsts: set[int]  # the keys with which earlier files began
    _lasts: set[int]
    _keys: np.ndarray  # of earlier files that were parts or were shuffled

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._start(None)

    def forget(self) -> None:
        """Take note of a file whose events cannot go on in another."""
        self._start(None)

    def goes_on(self, held: EventBatch | None, path: Path, name: str, file: EventFile, first: EventBatch) -> bool:
        """Take note of the next file.

        Args:
            held: The last events of the file before, if they have not been given out yet.
            path: The next file.
            name: What warnings call it.
            file: The same, opened.
            first: Its first events.

        Returns:
            Whether the first of these is more of the last of `held`.
        """
        if file.survey is None or self._options.same_id == "separate":
            self._start(None)
            return False
        survey = file.survey()
        if self._family != (family_of(path), survey.roles):
            self._start((family_of(path), survey.roles))
        shared, before, was_joined, self._joined = 0, self._before, self._joined, False
        if before and before[1].last == survey.first and relation_of([before[1], survey])[0] is Relation.CHAINED:
            rival = held is not None and {held.label[-1], first.label[0]} == {TRACK, CASCADE}
            is_one, is_sure = (True, True) if was_joined else self._is_one_event(before, path, survey)
            self._joined = is_one and not rival and held is not None and continues(held, first)
            shared = int(not rival and not self._joined and (is_one or not is_sure))
            if self._joined and not is_sure:
                Concerns(self._options.notices, name).warn(Concern.IDS_JOINED, 1, "in this file and the one before")
        elif before and self._is_suspect(before[0], path, survey):
            shared = int(np.isin(survey.keys, self._keys).sum())
        elif before and survey.ascends and survey.stretches > 1:
            shared = int(survey.first in self._lasts) + int(survey.last in self._firsts)
        Concerns(self._options.notices, name).warn(Concern.IDS_IN_OTHER_FILES, shared)
        self._before = (path, survey)
        if survey.ascends and survey.stretches > 1 and len(self._lasts) < _REMEMBERED:
            self._firsts.add(survey.first)
            self._lasts.add(survey.last)
        if survey.order is not Order.GROUPED or is_part(path):
            self._keys = np.append(self._keys, survey.keys)[-_REMEMBERED:]
        return self._joined

    def _is_one_event(self, before: tuple[Path, Survey], path: Path, survey: Survey) -> tuple[bool, bool]:
        """Whether the key with which one file ends and the next begins is one event's, and whether that is sure."""
        if before[1].stretches > 1 or not before[1].starts_counting or self._options.same_id:
            return True, True
        # All of the file before is event 0 or 1, with which a separate file would also begin.
        kinds, has_more = partition_kinds([before[0], path], self._options), survey.stretches > 1
        if "samples" in kinds:
            return False, True
        if is_part(path):
            is_named = "event_id" in columns.roles_named(list(partition_of(path)), self._options.columns)
            return True, has_more or is_named or kinds == {"hits"}
        return has_more and survey.first != 0, not has_more

    def _is_suspect(self, before: Path, path: Path, survey: Survey) -> bool:
        """Whether any key that it shares with earlier files is more likely one event's than two events'."""
        is_scattered = survey.order in (Order.SHUFFLED, Order.SPLIT)
        return is_scattered or (is_part(path) and partition_kinds([before, path], self._options) != {"samples"})

    def _start(self, family: object) -> None:
        self._family, self._joined, self._before = family, False, None
        self._firsts, self._lasts, self._keys = set(), set(), np.empty(0, np.int64)
