"""A table with a row for each event, beside the table of hits."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import UNLABELLED, EventBatch, Status
from qstream.formats import columns, truth
from qstream.formats.interface import EventFile, Source
from qstream.formats.keys import event_keys, key_codes, with_positions
from qstream.formats.options import ReadOptions
from qstream.formats.tables.joining import INCOMPLETE, NO_HITS
from qstream.formats.tally import Concern

_FACTS = ("label", "pid", "interaction", "is_cc")
Block = Mapping[str, pa.Array]  # by role


def truth_table(tables: Mapping[str, Sequence[str]], options: ReadOptions) -> str | None:
    """The table that lists every event: the one named as truth, else one that has truth's columns."""
    ranked = []
    for name, names in tables.items():
        roles = truth_roles(names, options)
        labels = "label" in roles or ("pid" in roles and not {"interaction", "is_cc"}.isdisjoint(roles))
        merit = (name.lower() in ("truth", "mc_truth"), labels, "pid" in roles)
        if "event_id" in roles and any(merit) and not columns.looks_like_hits(names, options.columns):
            ranked.append((merit, name))
    return max(ranked)[1] if ranked else None


def truth_roles(names: Sequence[str], options: ReadOptions, hit_keys: Collection[str] = ()) -> dict[str, int]:
    """Its columns for truth, and for the hits' key if it has all of that, else for the event's own id."""
    keys = columns.key_roles(names, options.columns)
    shared = hit_keys if hit_keys and set(hit_keys) <= set(keys) else {"event_id"} & set(keys)
    return {role: keys[role] for role in shared} | columns.find_roles(names, options.columns, _FACTS)


def for_hits(source: Source, hit_names: Sequence[str]) -> Source:
    """Without the mappings that are meant for the truth table."""
    there = columns.roles_named(hit_names, source.options.columns)
    given = source.options.columns.items()
    kept = {role: name for role, name in given if role not in columns.TRUTH or role in there or not name}
    return replace(source, options=replace(source.options, columns=kept))


def listed_events(blocks: Iterable[Block], source: Source) -> EventBatch:
    """An event without hits for each row, with its key and its label."""
    batches = [EventBatch.build(source.name, [], [], [], [], [], None, [])]
    for block in blocks:
        count = len(next(iter(block.values())))
        keys = event_keys({role: column for role, column in block.items() if columns.is_key(role)}, count)
        labels = truth.labels_of(count, block, source.tally)
        events = EventBatch.build(source.name, keys.number, np.zeros(count), [], [], [], None, [], labels)
        batches.append(replace(events, source_id=keys.text))
    return EventBatch.concat(batches)


def with_truth(file: EventFile, source: Source, blocks: Callable[[], Iterable[Block]], whole_key: bool) -> EventFile:
    """Label the events of a `file` of this `source` from the `blocks` of a table with their `whole_key` or own id."""

    def batches() -> Iterator[EventBatch]:
        events = listed_events(blocks(), source)
        return matched(file.batches(), events, key_codes(events.event_id, events.source_id), source, whole_key)

    return replace(file, batches=batches, groups=lambda: None)


def matched(
    batches: Iterable[EventBatch],
    listed: EventBatch,
    codes: NDArray[np.int64],
    source: Source,
    whole_key: bool = True,
    rename: bool = False,
) -> Iterator[EventBatch]:
    """Give each event the label of the listed one with its code, and with `rename` its key too.

    Events that are only listed have no hits, and come last.
    """
    order = np.argsort(codes, kind="stable")
    codes, starts = np.unique(codes[order], return_index=True)
    labels, disagree = truth.joined_labels(listed.label[order], starts)
    source.tally.add(Concern.RIVAL_TRUTH, int(disagree.sum()))
    listed = replace(listed.take(order[starts]), label=np.where(disagree, np.int8(UNLABELLED), labels))
    seen, position = np.zeros(len(codes), bool), 0

    def unseen(status: Status, reason: str) -> EventBatch:
        rest = listed.take(~seen)
        return replace(rest, event_id=with_positions(rest.event_id, position)).mark(rest.ok, status, reason)

    try:
        for batch in batches:
            if len(codes):
                own = key_codes(batch.event_id, batch.source_id) if whole_key else batch.event_id
                places = np.minimum(np.searchsorted(codes, own), len(codes) - 1)
                known = codes[places] == own
                seen[places[known]] = True
                labels = np.where(known & (batch.label == UNLABELLED), listed.label[places], batch.label)
                batch = replace(batch, label=labels)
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
    yield unseen(Status.EMPTY, NO_HITS)
