"""km3pipe's HDF5 layout: `/hits`, `/event_info` and `/mc_tracks`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events.batch import CASCADE, UNLABELLED, EventBatch
from qstream.formats import columns, truth
from qstream.formats.arrays.hit_arrays import GROUP, add_groups, grouped, offsets_in, whole_column
from qstream.formats.arrays.tables import Table
from qstream.formats.hits import compare_detectors
from qstream.formats.interface import EventFile, Source
from qstream.formats.kept import Kept
from qstream.formats.numbers import floats, is_numeric
from qstream.formats.tables.truth_table import Block, listed_events
from qstream.formats.tally import Concern

_MUON = 13


def open_km3pipe(tables: Mapping[str, Table], source: Source) -> EventFile:
    """Rows belong together by `group_id`, or in old files by `event_id`. The event's key is in `event_info`."""
    options, info = source.options, tables["event_info"]
    link = GROUP if GROUP in info.names or "event_id" not in info.names else "event_id"

    tracks = tables.get("mc_tracks")
    of_track = [name for name in tracks.names if name not in info.names] if tracks and link in tracks.names else []
    offered = [*(("event_info", name) for name in info.names), *(("mc_tracks", name) for name in of_track)]
    kept, every = Kept(offered, options).checked(source.stated), [*info.names, *of_track]
    keys = columns.key_roles(info.names, options.columns)
    facts = {} if options.columns.get("label") == "" else columns.find_roles(every, options.columns, columns.FACTS)

    currents = columns.places_of("is_cc", every, options.columns) if "is_cc" in facts else []
    is_listed = bool(currents) and every[currents[0]].startswith("W2LIST")
    options.heeded.update(keys, facts)

    def events() -> tuple[EventBatch, NDArray[np.int64]]:
        if not keys:
            raise InputError(f"event_info has no event_id among {columns.listed(info.names)}")
        if "det_id" in info.names:
            compare_detectors(whole_column(info, "det_id"), options.geometry, source.tally)
        groups = whole_column(info, link) if link in info.names else np.arange(info.length)
        roles = keys | facts | kept.roles | dict(zip(["older"], currents[1:] if is_listed else ()))
        block = _whole(info.read({role: place for role, place in roles.items() if place < len(info.names)}))
        makes_muon = np.zeros(len(groups), bool)
        if tracks and (wanted := {role: every[place] for role, place in roles.items() if place >= len(info.names)}):
            primaries, makes_muon = _primaries(tracks, wanted, link, groups)
            block |= primaries
        if is_listed and info.length:  # That list has 2 for CC and 3 for NC, and older productions leave it unset.
            given = floats(block["is_cc"])
            older = floats(block["older"]) if "older" in block else np.nan
            block["is_cc"] = pa.array(np.where(np.isin(given, (2, 3)), given, older))
        listed = listed_events([block] if info.length else [], source, kept)
        # Some files leave is_cc at 0 although the neutrino's muon comes next.
        label = np.where(makes_muon & (listed.label == CASCADE), np.int8(UNLABELLED), listed.label)
        return replace(listed, label=label), groups

    names = {name: table.names for name, table in tables.items()}
    if not options.tables and "hits" not in tables:
        others = [
            name for name in names if name != "mc_tracks" and columns.looks_like_hits(names[name], options.columns)
        ]
        source.tally.remember(
            Concern.NO_HITS,
            ", since the file has no /hits"
            + (f" (to read {columns.listed(others)}, add --table NAME)" if others else ""),
        )
        return grouped([], link, source, events)
    chosen = columns.pick_tables(names, options.columns, [name.strip("/") for name in options.tables] or ["hits"])
    for name in chosen:
        if link not in tables[name].names:
            indices = tables.get(f"{name}/_indices")
            if indices is None or (offsets := offsets_in(indices, tables[name].length, {})) is None:
                raise InputError(
                    f"/{name} has neither {link} nor _indices that add up to its rows. Write the file again"
                )
            add_groups(tables[name], offsets)
    return grouped([tables[name] for name in chosen], link, source, events)


def _primaries(
    tracks: Table, wanted: Mapping[str, str], link: str, groups: NDArray[np.int64]
) -> tuple[Block, NDArray[np.bool_]]:
    """The `wanted` columns of each group's first track, which is its neutrino, and whether a muon follows a ν_μ."""
    blocks = []
    for block in tracks.read({role: tracks.names.index(name) for role, name in {**wanted, "link": link}.items()}):
        links = block["link"].to_numpy()
        pid = np.abs(floats(block["pid"])) if "pid" in block and is_numeric(block["pid"].type) else np.zeros(len(links))
        follows = (pid[:-1] == truth.MUON_NEUTRINO) & (pid[1:] == _MUON) & (np.diff(links) == 0)
        first = np.unique(links, return_index=True)[1]
        blocks.append(
            {role: rows.take(first) for role, rows in (block | {"muon": pa.array(np.append(follows, False))}).items()}
        )
    if not blocks:
        return dict.fromkeys(wanted, pa.nulls(len(groups))), np.zeros(len(groups), bool)
    every = _whole(blocks)
    known, first = np.unique(every.pop("link").to_numpy(), return_index=True)
    places = np.minimum(np.searchsorted(known, groups), len(known) - 1)
    found = {role: rows.take(pa.array(first[places], mask=known[places] != groups)) for role, rows in every.items()}
    return found, found.pop("muon").fill_null(False).to_numpy(zero_copy_only=False)


def _whole(blocks: Iterable[Block]) -> dict[str, pa.Array]:
    every = list(blocks)
    return {role: pa.concat_arrays([block[role] for block in every]) for role in every[0]} if every else {}
