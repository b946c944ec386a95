"""Tables with one row per event, beside the table of hits: the truth, and any others that `--keep` names."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import UNLABELLED, EventBatch, Status
from qstream.events.kept import TRUTH, TRUTH_COLUMNS, kept_sources
from qstream.formats import columns, truth
from qstream.formats.hits import without_hits
from qstream.formats.interface import EventFile, Source, dropped
from qstream.formats.kept import Column, Kept, places_named
from qstream.formats.keys import event_keys, key_codes, with_positions
from qstream.formats.options import ReadOptions
from qstream.formats.tables.joining import INCOMPLETE, NO_HITS
from qstream.formats.tables.lookup import KeptByKey
from qstream.formats.tally import Concern, Concerns

_TRUTH_TABLES = ("truth", "mc_truth")
Block = Mapping[str, pa.Array]  # Some rows, as columns by role.


def truth_table(tables: Mapping[str, Sequence[str]], options: ReadOptions) -> str | None:
    """The table that lists every event: the one named as truth, else one that has truth's columns."""
    ranked = []
    for name, names in tables.items():
        roles = truth_roles(names, options)
        labels = "label" in roles or ("pid" in roles and not {"interaction", "is_cc"}.isdisjoint(roles))
        merit = (name.lower() in _TRUTH_TABLES, labels, "pid" in roles)
        if "event_id" in roles and any(merit) and not columns.looks_like_hits(names, options.columns):
            ranked.append((merit, name))
    return max(ranked)[1] if ranked else None


def truth_roles(names: Sequence[str], options: ReadOptions, hit_keys: Collection[str] = ()) -> dict[str, int]:
    """Its columns for truth, and for the hits' key if it has all of that, else for the event's own id."""
    keys = columns.key_roles(names, options.columns)
    shared = hit_keys if hit_keys and set(hit_keys) <= set(keys) else {"event_id"} & set(keys)
    return {role: keys[role] for role in shared} | columns.find_roles(names, options.columns, columns.FACTS)


def for_hits(source: Source, hit_names: Sequence[str], keep: Iterable[str] = ()) -> Source:
    """The `source` as a table with these `hit_names` sees it: with only its own mappings, and only this to `keep`."""
    there = columns.roles_named(hit_names, source.options.columns)
    given = source.options.columns.items()
    mapping = {role: name for role, name in given if role not in columns.TRUTH or role in there or not name}
    return replace(source, options=replace(source.options, columns=mapping, keep=tuple(keep)))


class EventTables:
    """The tables of one input that do not hold its hits.

    Args:
        tables: The names of their columns.
        read: Gives the blocks of one of them, with the columns at these places by role.
        source: The input.
    """

    def __init__(
        self,
        tables: Mapping[str, Sequence[str]],
        read: Callable[[str, Mapping[str, int]], Iterable[Block]],
        source: Source,
    ) -> None:
        options = source.options
        self._tables, self._read, self._source = tables, read, source
        self.truth = truth_table(tables, options)
        source.names.update(name for names in tables.values() for name in names)
        keyed = [name for name, names in tables.items() if "event_id" in columns.key_roles(names, options.columns)]
        self._offered = [(table, name) for table in keyed for name in tables[table]] if options.keep else []
        self._wanted: dict[str | None, list[str]] = {}  # The entries of `--keep` for each table, and None for hits.
        for entry in options.keep:
            self._wanted.setdefault(self._home(entry.rpartition("=")[2].strip()), []).append(entry)

    def for_hits(self, names: Sequence[str]) -> Source:
        """The input as a table of hits with these `names` sees it."""
        keep, source = self._wanted.get(None, ()), self._source
        if self.truth:
            source = for_hits(source, names, keep)
        offered = sorted(self._offered, key=lambda column: column[0] != self.truth)
        elsewhere = [name if table == self.truth else f"{table}.{name}" for table, name in offered]
        return replace(source, options=replace(source.options, keep=keep), elsewhere=elsewhere)

    def joined(
        self, file: EventFile, keys: Collection[str], more: Callable[[], Iterable[Block]] | None = None
    ) -> EventFile:
        """The events of a `file`, whose key has the roles `keys`, with their labels and kept values.

        `more` lists further events, by their whole key.
        """
        whole_key = not self.truth or self._has_whole_key(self.truth, keys)
        options = self._source.options
        for name, names in self._tables.items() if not self.truth else ():
            facts = columns.roles_named(names, options.columns) & {"label", "pid"}
            is_unused = options.heeded.isdisjoint(("label", "pid")) and not columns.looks_like_hits(names, {})
            if (name.lower() in _TRUTH_TABLES and names) or (facts and is_unused):
                Concerns(options.notices, self._source.name).warn(Concern.TRUTH_WITHOUT_IDS, 1, name or "/")
        if self.truth:
            options.heeded.update(truth_roles(self._tables[self.truth], options))
        kept = {table: self._kept(table) for table in (self.truth, *self._wanted) if table is not None}
        more = more if whole_key else None
        if not kept and not more:
            return file

        def listed(table: str) -> EventBatch:
            roles = truth_roles(self._tables[table], self._source.options, keys)
            roles = {role: place for role, place in roles.items() if table == self.truth or columns.is_key(role)}
            return listed_events(self._read(table, roles | kept[table].roles), self._source, kept[table])

        def listing() -> tuple[EventBatch, NDArray[np.int64]]:
            lists = [listed(self.truth)] if self.truth else []
            every = EventBatch.concat(lists + ([listed_events(more(), self._source)] if more else []))
            return every, key_codes(every.event_id, every.source_id)

        whole = (
            with_listed(file, listing, self._source, whole_key, lists_all=bool(self.truth))
            if self.truth or more
            else file
        )

        def batches(skipped: int = 0) -> Iterator[EventBatch]:
            events = whole.after(skipped) if skipped and whole.after else dropped(whole.batches(), skipped)
            for table in kept.keys() - {self.truth}:
                events = _with_kept(events, listed(table), self._has_whole_key(table, keys), self._source)
            return events

        return replace(whole, batches=batches, after=batches, groups=lambda: None)

    def _home(self, name: str) -> str | None:
        """The table that has the value `name`. The truth table comes first."""
        places = places_named(name, self._offered)
        homes = list(dict.fromkeys(self._offered[place][0] for place in places))
        if self.truth in homes or name == TRUTH or (name in TRUTH_COLUMNS and not homes):
            return self.truth
        if len(homes) > 1:
            rivals = columns.listed(".".join(self._offered[place]) for place in places)
            raise InputError(f"--keep {name} could be any of {rivals}: give one of these names")
        return homes[0] if homes else None

    def _kept(self, table: str) -> Kept:
        options = replace(self._source.options, keep=self._wanted.get(table, ()))
        offered: list[Column] = [(table, name) for name in self._tables[table]]
        return Kept(offered, options, is_truth=table == self.truth).checked(self._source.stated)

    def _has_whole_key(self, table: str, keys: Collection[str]) -> bool:
        return set(keys) <= set(columns.key_roles(self._tables[table], self._source.options.columns))


def listed_events(blocks: Iterable[Block], source: Source, kept: Kept | None = None) -> EventBatch:
    """An event without hits for each row of the `blocks` of a `source`, with its key, its label and what is `kept`."""
    batches = [without_hits(source.name, [])]
    for block in blocks:
        count = len(next(iter(block.values())))
        keys = event_keys({role: column for role, column in block.items() if columns.is_key(role)}, count)
        labels = truth.labels_of(count, block, source.tally)
        events = without_hits(source.name, keys.number, labels)
        batches.append(replace(events, source_id=keys.text, extra=kept.table(block, source.tally) if kept else None))
    return EventBatch.concat(batches)


def with_listed(
    file: EventFile,
    listing: Callable[[], tuple[EventBatch, NDArray[np.int64]]],
    source: Source,
    whole_key: bool = True,
    rename: bool = False,
    lists_all: bool = True,
) -> EventFile:
    """Give the events of a file the labels and the kept values of listed ones. Those only listed come last, empty.

    Args:
        file: The events with their hits.
        listing: Gives the listed events, and for each the code of its key as the hits have it.
        source: The input.
        whole_key: Whether the codes are of the whole key, or only of the event's own id.
        rename: Whether the events take the listed ones' keys too.
        lists_all: Whether the list should have the events that have hits too.
    """

    def with_hits() -> NDArray[np.int64] | None:
        survey = file.survey() if file.survey and file.after else None
        return None if survey is None else survey.keys if whole_key else survey.owns

    def batches(skipped: int = 0) -> Iterator[EventBatch]:
        known = with_hits() if skipped else None
        start = 0 if known is None else max(0, min(skipped, file.count() - 1))
        events = file.after(start) if start and file.after else file.batches()
        matches = _matched(events, *listing(), source, whole_key, rename, lists_all, known if start else None, start)
        return dropped(matches, skipped - start)

    def count() -> int:
        codes, known = np.unique(listing()[1]), with_hits()
        return max(file.count(), len(codes)) if known is None else file.count() + len(np.setdiff1d(codes, known))

    return replace(file, batches=batches, after=batches, counter=count)


def _matched(
    batches: Iterable[EventBatch],
    listed: EventBatch,
    codes: NDArray[np.int64],
    source: Source,
    whole_key: bool,
    rename: bool,
    lists_all: bool,
    with_hits: NDArray[np.int64] | None,
    position: int,
) -> Iterator[EventBatch]:
    """If the batches begin at a later `position`, `with_hits` has the codes of all the events that have hits."""
    kept = KeptByKey()
    if listed.extra is not None:
        kept.add(codes, listed.extra)
    order = np.argsort(codes, kind="stable")
    codes, starts = np.unique(codes[order], return_index=True)
    labels, disagree = truth.joined_labels(listed.label[order], starts)
    source.tally.add(Concern.RIVAL_TRUTH, int(disagree.sum()))
    listed = replace(listed.without_extra().take(order[starts]), label=np.where(disagree, np.int8(UNLABELLED), labels))
    seen = np.zeros(len(codes), bool) if with_hits is None else np.isin(codes, with_hits)

    unlisted = 0

    def unseen(status: Status, reason: str) -> EventBatch:
        rest = _added(listed.take(~seen), kept, codes[~seen], source)
        return replace(rest, event_id=with_positions(rest.event_id, position)).mark(rest.ok, status, reason)

    try:
        for batch in batches:
            if len(codes):
                own = key_codes(batch.event_id, batch.source_id) if whole_key else batch.event_id
                places = np.minimum(np.searchsorted(codes, own), len(codes) - 1)
                known = codes[places] == own
                seen[places[known]] = True
                unlisted += int(np.count_nonzero(~known & batch.ok))
                labels = np.where(known & (batch.label == UNLABELLED), listed.label[places], batch.label)
                batch = _added(replace(batch, label=labels), kept, own, source)
                if rename:
                    names = {name: getattr(listed, name)[places] for name in ("event_id", "source_id")}
                    batch = replace(
                        batch, **{name: np.where(known, names[name], getattr(batch, name)) for name in names}
                    )
            position += len(batch)
            yield batch
    except InputError:
        yield unseen(Status.REJECTED, INCOMPLETE)
        raise
    source.tally.add(Concern.UNMATCHED_TRUTH, unlisted * (lists_all and not seen.all()), f"{np.count_nonzero(~seen):,}")
    yield unseen(Status.EMPTY, NO_HITS)


def _with_kept(
    batches: Iterable[EventBatch], listed: EventBatch, whole_key: bool, source: Source
) -> Iterator[EventBatch]:
    kept = KeptByKey()
    if listed.extra is not None:
        kept.add(key_codes(listed.event_id, listed.source_id), listed.extra)
    for batch in batches:
        yield _added(batch, kept, key_codes(batch.event_id, batch.source_id) if whole_key else batch.event_id, source)


def _added(batch: EventBatch, kept: KeptByKey, codes: NDArray[np.int64], source: Source) -> EventBatch:
    """The `batch` with more kept columns, all in the order in which the user named them."""
    if not kept:
        return batch
    tables = [table for table in (batch.extra, kept.of(codes)) if table is not None]
    found = {name: table[name] for table in tables for name in table.column_names}
    return replace(
        batch, extra=pa.table({name: found[name] for name in kept_sources(source.options.keep) if name in found})
    )
