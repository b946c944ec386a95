"""Which layout named arrays have: km3pipe's, IceTray's and SeaTray's tables, or plain columns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qstream.errors import InputError
from qstream.events.batch import EventBatch
from qstream.formats import columns
from qstream.formats.arrays.hit_arrays import GROUP, add_groups, array_hits, existing, grouped, offsets_in
from qstream.formats.arrays.km3pipe import open_km3pipe
from qstream.formats.arrays.tables import Array, Table, tables_of
from qstream.formats.arrow.in_memory import arrow_events
from qstream.formats.hits import without_hits
from qstream.formats.interface import EventFile, Source
from qstream.formats.kept import Kept
from qstream.formats.keys import NO_NUMBER
from qstream.formats.tables.hit_table import joined_tables
from qstream.formats.tables.truth_table import Block, EventTables, listed_events, truth_roles
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import shown

_ICETRAY_INDEX = "__I3Index__/"


def open_arrays(arrays: Sequence[Array], source: Source, singles: Sequence[str]) -> EventFile:
    """The events in the `arrays` of a `source`. `singles` names the attributes and scalars that it holds besides."""
    options = source.options
    every = tables_of(arrays, options.columns)
    source = replace(source, stated={name: unit for array in arrays for name, unit in array.stated.items()})
    source.options.heeded.update(["table"] if list(every) != [""] else [])
    has_hits = any(
        columns.looks_like_hits(own.names, options.columns) and not _is_particles(own.names) for own in every.values()
    )
    if not has_hits and "hits" not in every and not options.tables:
        _refuse_without_hits(arrays)
    if "event_info" in every and (set(every) & {"hits", "mc_tracks", "group_info"}):
        return open_km3pipe(every, source)
    tables = {name: table for name, table in every.items() if not name.startswith(_ICETRAY_INDEX)}
    names = {name: table.names for name, table in tables.items()}
    if len(names) == 1 and names[next(iter(names))][:1] in (["0"], ["1"]) and not options.columns:
        raise InputError("the array's columns have no names. Name them by their numbers from 1, as in --column x=2")
    if len(plain := [array for array in arrays if array.shape[1:2] > (1,) and columns.is_known(array.name)]) > 2:
        raise InputError(
            f"{columns.listed(array.path for array in plain)} have a row for each event, and its padding cannot be "
            "told from hits. Save the hits as arrays of one dimension, with an event_id for each"
        )
    candidates = {name: own for name, own in names.items() if options.tables or not _is_particles(own)}
    chosen = columns.pick_tables(candidates, options.columns, [name.strip("/") for name in options.tables])
    first = tables[chosen[0]]
    source.names.update(name for own in names.values() for name in own)
    if first.has_lists:
        return _listed_hits(first, source)
    beside = [table for table in tables.values() if table is not first and table.group in (first.group, "")]
    if beside and not columns.key_roles(first.names, options.columns) and "event_id" not in options.columns:
        return _ragged([tables[name] for name in chosen], beside, source)
    others = {name: own for name, own in names.items() if name not in chosen}
    events = EventTables(others, lambda name, roles: existing(tables[name], roles), source)
    hits = [array_hits(tables[name], events.for_hits(names[name])) for name in chosen]
    _mind_strays(tables, [*chosen, events.truth], first, source)
    if not hits[0].layout.has_ids and "event_id" not in options.columns:
        hints = [name for name in singles if "event_id" in columns.roles_named([name.rpartition("/")[2]], {})]
        hints += filter(columns.NAMED_FOR_AN_EVENT.fullmatch, chosen)
        Concerns(options.notices, source.name).warn(Concern.IDS_IN_NAMES, bool(hints), columns.listed(hints, 2))
    keys, index = hits[0].layout.keys, every.get(_ICETRAY_INDEX + chosen[0])
    empty = partial(_listed_only, index, truth_roles(index.names, options, keys)) if index else None
    return events.joined(joined_tables(hits), keys, empty)


def _refuse_without_hits(arrays: Sequence[Array]) -> None:
    """Say what is wrong with the known kinds of file that have no table of hits."""
    if any(array.path.startswith(_ICETRAY_INDEX) for array in arrays):
        raise InputError(
            "these tables of IceTray have no pulse map. Book one, as with keys=['InIcePulses'] in I3HDFWriter"
        )
    if cubes := [array for array in arrays if len(array.shape) > 2]:
        raise InputError(
            f"{shown(cubes[0].path)} has the shape {cubes[0].shape}, as images and padded graphs have, and those are "
            "not read. Give the file that it was made from, or save its real hits as arrays of one dimension: "
            "event_id, x, y, z and time"
        )


def _listed_hits(table: Table, source: Source) -> EventFile:
    """A table with one row per event, whose cells hold lists."""

    def batches() -> Iterator[pa.RecordBatch]:
        return map(pa.record_batch, table.read({name: place for place, name in enumerate(table.names)}))

    if (first := next(batches(), None)) is None:
        return EventFile(lambda: iter(()), 0)
    return replace(arrow_events(first.schema, batches, source), total=table.length, counter=None)


def _listed_only(index: Table, roles: Mapping[str, int]) -> Iterator[Block]:
    """The events that IceTray's index lists with no rows."""
    if roles and {"start", "stop"} <= set(index.names):
        for block in index.read({**roles, **{name: index.names.index(name) for name in ("start", "stop")}}):
            empty = pc.equal(block.pop("start"), block.pop("stop"))
            yield {role: rows.filter(empty) for role, rows in block.items()}


def _is_particles(names: Sequence[str]) -> bool:
    """A fitted or true track also has a position and a time."""
    has_sensors = not columns.roles_named(names, {}).isdisjoint((*columns.SENSOR_NUMBERS, "charge"))
    return not has_sensors and "energy" in names and not {"zenith", "dir_x"}.isdisjoint(names)


def _mind_strays(tables: Mapping[str, Table], used: Iterable[str | None], hits: Table, source: Source) -> None:
    """Refuse values of the hits that lie apart from them."""
    mapping = source.options.columns
    lacks_charge = "charge" not in columns.roles_named(hits.names, mapping) and "charge" not in mapping
    for name in set(tables) - set(used):
        roles = columns.roles_named(tables[name].names, mapping)
        if lacks_charge and "charge" in roles and "time" not in roles and tables[name].length == hits.length:
            raise InputError(
                f"a charge for each hit lies in {shown(name or '/')}, and the hits in {shown(hits.name or '/')}. Write "
                "them side by side, or add --column charge= to count each hit as 1"
            )
        if name.startswith(f"{hits.group}[") and (stray := roles.intersection((*columns.MEASURED, "label", "pid"))):
            raise InputError(
                f"{columns.listed(tables[name].names)} have {tables[name].length:,} rows, unlike the hits. Give "
                f"them a value for each hit, or ignore them with --column {min(stray)}="
            )


def _ragged(hits: Sequence[Table], beside: Sequence[Table], source: Source) -> EventFile:
    """Hits in one long run, with an array that says where each event's begin. The events' own arrays are beside it."""
    mapping, offsets = source.options.columns, None
    for table in beside:
        lengths = [other.length for other in beside if other is not table or len(table.names) > 1]
        offsets = offsets_in(table, hits[0].length, mapping, lengths) if offsets is None else offsets
    if offsets is None or len(hits) > 1:
        others = [name for table in beside for name in table.names]
        raise InputError(
            f"nothing says which event a hit is from. If one of {columns.listed(others)} has each event's number of "
            "hits, add --column n_hits=NAME; if it has the place of each event's first hit, counted from 0, add "
            "--column first_hit=NAME. Otherwise save an event_id for each hit"
            + ("" if columns.key_roles(others, {}) else ", or if the file is one event, add --column event_id=")
        )
    count = len(offsets) - 1
    of_events = [table for table in beside if table.length == count]
    facts = max(of_events, key=lambda table: columns.plain(table.names[0]) not in columns.OFFSETS, default=None)
    add_groups(hits[0], offsets)

    names = facts.names if facts else []
    kept = Kept([(name,) for name in names], source.options).checked(source.stated)
    roles = truth_roles(names, source.options, columns.key_roles(names, source.options.columns)) | kept.roles

    source.options.heeded.update(roles, ("n_hits", "first_hit"))

    def events() -> EventBatch:
        if facts and roles:
            return listed_events(facts.read(roles), source, kept)
        kept.table({}, source.tally)
        return without_hits(source.name, np.full(count, NO_NUMBER))

    return grouped(hits, GROUP, source, lambda: (events(), np.arange(count)))
