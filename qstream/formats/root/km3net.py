"""KM3NeT's offline ROOT files, through uproot: the tree `E`, with an entry for each event."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.batch import EventBatch, offsets_of
from qstream.formats import columns
from qstream.formats.arrow.event_rows import EventRows
from qstream.formats.arrow.leaves import brief, leaves_of
from qstream.formats.hits import compare_detectors
from qstream.formats.interface import EventFile, Format, Source
from qstream.formats.kept import Column, Kept, per_event
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern

_KEYS = {"run_id": "run_id", "event_id": "id", "frame_index": "frame_index", "trigger_counter": "trigger_counter"}
_MEASURED = {"x": "pos.x", "y": "pos.y", "z": "pos.z", "time": "t", "charge": "a", "triggered": "trig"}
_SENSORS = {"hits": ("dom_id", "channel_id"), "mc_hits": ("pmt_id",)}  # by table
_CURRENT = 10  # its place in w2list
_W2LIST = {"bjorken_x": 7, "bjorken_y": 8, "interaction_channel": 9, "is_cc": _CURRENT}
_NUMBER = re.compile(r"(u?int\d+_t|float|double|bool)(\[\])?")
_NEUTRINOS = (12, 14, 16)
_ONLINE_TREES = ("KM3NET_EVENT", "KM3NET_TIMESLICE")
_ONLINE = (
    "this is an online ROOT file of KM3NeT, with its hits in KM3NET_EVENT or in timeslices. Convert it to the offline "
    "format with Jpp's JConvertEvt, or to HDF5 with km3pipe's h5extract"
)
_Branches = Mapping[str, Any]


def _open(path: Path, source: Source) -> EventFile:
    options = source.options
    with _opened(path) as file:
        branches, total = _branches(file)
        there = {name: _SENSORS[name] for name in _SENSORS if f"{name}.t" in branches}
        tables = columns.pick_tables(there, {}, options.tables) if options.tables else list(there)[:1]
        hits = sum(_most_hits(branches[f"{table}.t"]) for table in tables)
        is_bare = not total and any(name.startswith(_ONLINE_TREES) for name in file.keys(recursive=False))
        if is_bare or (_has_entries(file, "KM3NET_EVENT") and not (tables and _has_hits(branches[f"{tables[0]}.t"]))):
            raise InputError(_ONLINE)
        lists = {table: _hit_branches(table, branches, options) for table in tables}
        values = _value_branches(branches) if options.keep else {}
        kept = Kept(list(values), options).checked()
        wanted = {column: values[column] for column in (list(values)[place] for place in kept.roles.values())}
        schema = _rows(branches, lists, 0, 0).schema
    layout = EventRows(leaves_of(schema), replace(source, options=replace(options, table=tables, keep=())))
    options.heeded.add("table")
    step = int(np.clip(limits.BATCH_HITS * total // max(1, hits), 1, limits.BATCH_EVENTS))

    def batches(skipped: int = 0) -> Iterator[EventBatch]:
        faults = []
        with _opened(path) as file:
            branches = _branches(file)[0]
            for start in range(skipped, total, step):
                stop = min(start + step, total)
                try:
                    rows = _rows(branches, lists, start, stop)
                    cells = {
                        role: _values(branches, *own, start, stop) for role, own in zip(kept.roles, wanted.values())
                    }
                    if options.geometry and "det_id" in branches:
                        detectors = branches["det_id"].array(entry_start=start, entry_stop=stop, library="np")
                        compare_detectors(detectors, options.geometry, source.tally)
                except Exception as error:  # uproot and its codecs raise errors of many kinds
                    faults.append(f"entries {start} to {stop - 1} are damaged ({brief(error)})")
                    yield layout.lost(stop - start, start, faults[-1])
                else:
                    extra = kept.table({role: per_event(role, *own) for role, own in cells.items()}, source.tally)
                    yield replace(_with_charges(layout.events(rows, start), source), extra=extra)
        if faults:
            raise InputError(f"{faults[0]}; the events of {len(faults)} block(s) were rejected. Fetch the file again")

    return EventFile(batches, total, after=batches)


def _branches(file: Any) -> tuple[_Branches, int]:
    """By their last names, and the number of events."""
    names = file.keys(recursive=False, cycle=False)
    is_online = any(name.startswith((*_ONLINE_TREES, "KM3NET_SUMMARYSLICE")) for name in names)
    branches = {}
    if "E" in names and file.classname_of("E") == "TTree":
        branches = {branch.name.rpartition("/")[2]: branch for branch in file["E"].itervalues()}
    if branches.keys() & {"hits.t", "mc_trks.type"}:
        return branches, int(file["E"].num_entries)
    raise InputError(
        _ONLINE
        if is_online
        else f"this ROOT file has {columns.listed(names, 10)}, and not the tree E of KM3NeT's offline format. "
        "Convert its hits to Parquet, as with awkward.to_parquet(uproot.open('FILE:TREE').arrays(), 'NEW_FILE')"
    )


def _has_entries(file: Any, tree: str) -> bool:
    return tree in file and getattr(file[tree], "num_entries", 0) > 0


def _has_hits(time: Any) -> bool:
    return bool(_flat(time, 0, min(100, time.num_entries))[1].any())


def _most_hits(time: Any) -> int:
    return int(time.uncompressed_bytes) // 8


def _hit_branches(table: str, branches: _Branches, options: ReadOptions) -> dict[str, str]:
    """The branch for each column. The user may name any branch of the table, as in --column charge=tot."""
    wanted = _MEASURED | {name: name for name in (*_SENSORS[table], *options.columns.values())}
    if options.hits == "all":
        del wanted["triggered"]
    if options.geometry is None and not options.sensor_ids and f"{table}.pos.x" in branches:
        wanted = {name: own for name, own in wanted.items() if name not in _SENSORS[table]}
    return {name: f"{table}.{own}" for name, own in wanted.items() if f"{table}.{own}" in branches}


def _rows(branches: _Branches, lists: Mapping[str, Mapping[str, str]], start: int, stop: int) -> pa.RecordBatch:
    """Some entries, in the layout of a nested Parquet file."""
    found = {}
    for name, own in _KEYS.items():
        if own in branches:
            values = branches[own].array(entry_start=start, entry_stop=stop, library="np")
            found[name] = pa.array(values.astype(values.dtype.newbyteorder("=")))
    for table, chosen in lists.items():
        read = (_flat(branches[own], start, stop) for own in chosen.values())
        arrays = [pa.LargeListArray.from_arrays(offsets_of(sizes), values) for values, sizes in read]
        found[table] = pa.StructArray.from_arrays(arrays, list(chosen))
    pid, current = _truth(branches, start, stop)
    return pa.record_batch(found | {"mc_truth": pa.StructArray.from_arrays([pid, current], ["pid", "is_cc"])})


def _value_branches(branches: _Branches) -> dict[Column, tuple[str, int | None]]:
    """What `--keep` may name, with its branch and its place in that branch's list. A track is the first true one."""
    found: dict[Column, tuple[str, int | None]] = {}
    for name, branch in branches.items():
        if _NUMBER.fullmatch(branch.typename) and not name.endswith(("fUniqueID", "fBits")):
            if name.startswith("mc_trks.") and branch.typename.endswith("[]"):
                found["mc_trks", name.removeprefix("mc_trks.")] = name, 0
            elif not branch.typename.endswith("[]"):
                found[name,] = name, None
    found |= {(f"weight_w{place + 1}",): ("w", place) for place in range(4) if "w" in branches}
    found |= {(name,): ("w2list", place) for name, place in _W2LIST.items() if "w2list" in branches}
    return found


def _values(
    branches: _Branches, name: str, place: int | None, start: int, stop: int
) -> tuple[pa.Array, NDArray[np.int64]]:
    """The values of a branch, or those at one `place` of its lists, and how many belong to each entry."""
    if branches[name].typename.endswith(("[]", ">")):
        values, sizes = _flat(branches[name], start, stop)
    else:
        values, sizes = (
            branches[name].array(entry_start=start, entry_stop=stop, library="np"),
            np.ones(stop - start, np.int64),
        )
    if place is not None:
        values, sizes = values[offsets_of(sizes)[:-1][sizes > place] + place], (sizes > place).astype(np.int64)
    return pa.array(values.astype(values.dtype.newbyteorder("="))), sizes


def _flat(branch: Any, start: int, stop: int) -> tuple[np.ndarray, NDArray[np.int64]]:
    """The values of a branch of lists, and how many belong to each entry."""
    import awkward

    lists = branch.array(entry_start=start, entry_stop=stop, library="ak")
    values = awkward.to_numpy(awkward.flatten(lists))
    return values.astype(values.dtype.newbyteorder("="), copy=False), awkward.to_numpy(awkward.num(lists))


def _item(branches: _Branches, name: str, place: int, start: int, stop: int) -> NDArray[np.float64]:
    """For each entry, that item of its list, or NaN."""
    found = np.full(stop - start, np.nan)
    if name in branches and stop > start:
        values, sizes = _values(branches, name, place, start, stop)
        found[sizes > 0] = values.to_numpy()
    return found


def _truth(branches: _Branches, start: int, stop: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The first true track's PDG code, and the current: 2 for CC and 3 for NC."""
    pid, current = _item(branches, "mc_trks.type", 0, start, stop), _item(branches, "w2list", _CURRENT, start, stop)
    lacking = np.flatnonzero(np.isin(np.abs(pid), _NEUTRINOS) & ~np.isin(current, (2, 3)))
    if len(lacking) and {"mc_trks.usr", "mc_trks.usr_names"} <= branches.keys():  # genhen, and early gSeaGen
        names, values = (
            branches[name].array(entry_start=start, entry_stop=stop)[lacking][:, :1].tolist()
            for name in ("mc_trks.usr_names", "mc_trks.usr")
        )
        current[lacking] = [dict(zip(*own, *given)).get("cc", np.nan) for own, given in zip(names, values)]
    return pid, np.where(np.isin(current, (2, 3)), current, np.nan)


def _with_charges(batch: EventBatch, source: Source) -> EventBatch:
    """A charge of 0 for every hit of an event means that it was not set."""
    if batch.charge.all():
        return batch
    unset = (np.bincount(batch.owner, batch.charge != 0, len(batch)) == 0)[batch.owner]
    source.tally.add(Concern.NO_CHARGES, int(unset.sum()))
    return replace(batch, charge=np.where(unset, 1.0, batch.charge))


def _is_whole(path: Path, options: ReadOptions) -> bool:
    """ROOT writes the list of its contents last."""
    with _opened(path) as file:
        return bool(file.keys(recursive=False))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import uproot

    with path.open("rb") as raw:
        try:
            with uproot.open(raw, array_cache=None, use_threads=False) as file:
                if file.file.fEND > path.stat().st_size:
                    raise OSError(f"its header gives a size of {file.file.fEND:,} bytes")
                yield file
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"the ROOT file is truncated or damaged ({brief(error)}). Fetch it again") from error


FORMAT = Format(lambda head: head.startswith(b"root\0"), _open, _is_whole)
