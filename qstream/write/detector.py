"""The sensors that sender and reader both know: the user's geometry, or those that a replay finds."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qstream.atomic import write_whole, writing_to
from qstream.errors import InputError
from qstream.events.batch import ID_FIELDS, EventBatch
from qstream.events.evaluation import check_columns
from qstream.events.geometry import Geometry
from qstream.events.rows import id_array, number_array
from qstream.events.selection import Cuts
from qstream.feeds.base import Feed
from qstream.formats.pieces import Piece, Unseen
from qstream.payload import Layout, PulseLayout, SensorList, find_sensors, open_layout
from qstream.payload.search import MOST_EVENTS, MOST_HITS, find_named_sensors
from qstream.payload.sensor_list import COLUMNS, id_codes, ids_of
from qstream.settings import Settings

_FEW_HITS = 200_000  # Up to this many hits, the client finds the sensors sooner than a worker that is starting.
_FILE = "geometry.parquet"


def choose_layout(
    settings: Settings, geometry: Geometry | None, feed: Feed, on_worker: Callable[..., Layout] | None = None
) -> Layout:
    """The way in which a new run or archive turns events into bits.

    Args:
        settings: The call's checked settings.
        geometry: The sensors that the user has named, if any.
        feed: The open input. Unless it is live, its start is read once to find its sensors and to check `--select`.
        on_worker: Calls a function with its arguments on a worker. A long search for the sensors runs there.
    """
    layout, cuts = open_layout(settings.payload, geometry), Cuts(settings.selection, settings.select)
    if feed.live:
        return layout
    if settings.select and settings.keep:
        check_columns(settings.select, _batches(_first_parts(feed, settings)))
    if not (isinstance(layout, PulseLayout) or (geometry is None and settings.payload == "compact")):
        return layout
    parts = _first_parts(feed, settings)
    first, more = _unread_start(parts)
    if on_worker and all(isinstance(part, Piece) for part in first) and sum(part.hits for part in first) > _FEW_HITS:
        with suppress(Unseen):
            return on_worker(_with_found_sensors, layout, cuts, first + [None] * more)
    return _with_found_sensors(layout, cuts, chain(first, parts))


def keep_layout(folder: Path, layout: Layout) -> dict[str, Any]:
    """Write the sensors that the `layout` knows into the `folder`, and return the JSON that `kept_layout` takes."""
    if isinstance(layout, PulseLayout):
        digest = _keep_lists(folder, [layout.geometry, layout.found])
        return {"payload": layout.name, "sensors": digest, "given": layout.geometry is not None}
    if layout.sensors is not None:
        _write(folder, dict(zip("xyz", map(number_array, layout.sensors.positions.T))))
    digest = None if layout.sensors is None else Geometry(layout.sensors.positions).digest
    return {"payload": layout.name, "sensors": digest, "given": layout.given}


def kept_layout(folder: Path, kept: dict[str, Any]) -> Layout:
    """The layout that was kept in this `folder`, from what `keep_layout` returned as `kept`. It needs no other file."""
    if kept["payload"] == "pulses":
        return PulseLayout(*_kept_lists(folder, kept["sensors"])) if kept["sensors"] else PulseLayout()
    sensors = kept_geometry(folder, kept["sensors"]) if kept["sensors"] else None
    return open_layout(kept["payload"], sensors if kept["given"] else None, found=None if kept["given"] else sensors)


def kept_geometry(folder: Path, digest: str) -> Geometry:
    """The positions that were kept in this `folder`, which must have this `digest`."""
    with _reading(folder) as table:
        geometry = Geometry(np.column_stack([column.to_numpy() for column in table.columns]))
        if geometry.digest != digest:
            raise ValueError("it holds other sensors")
    return geometry


def _keep_lists(folder: Path, lists: list[SensorList | None]) -> str | None:
    """Write both `lists`, and return their digest. The column `found` is 0 for the user's sensors, and else 1."""
    parts = [np.insert(given.rows, len(COLUMNS), found, axis=1) for found, given in enumerate(lists) if given]
    if not parts:
        return None
    x, y, z, *codes, found = (rows := np.vstack(parts)).T
    arrays = [*map(number_array, (x, y, z)), *(id_array(ids_of(own)) for own in codes)]
    _write(folder, dict(zip(COLUMNS, arrays)) | {"found": number_array(found.astype(np.int8))})
    return _digest(rows)


def _kept_lists(folder: Path, digest: str) -> list[SensorList | None]:
    with _reading(folder) as table:
        columns = {name: np.array(table[name].to_pylist(), np.float64) for name in (*COLUMNS, "found")}
        rows = np.column_stack([id_codes(own) if name in ID_FIELDS else own for name, own in columns.items()])
        if _digest(rows) != digest:
            raise ValueError("it holds other sensors")
    return [SensorList(rows[rows[:, -1] == found, :-1]) or None for found in (0, 1)]


def _digest(rows: Any) -> str:
    return hashlib.sha256(rows.astype("<f8").tobytes()).hexdigest()[:32]


def _write(folder: Path, columns: dict[str, pa.Array]) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.Table.from_arrays(list(columns.values()), list(columns)), sink, compression="zstd")
    with writing_to(folder):
        write_whole(folder / _FILE, sink.getvalue())


@contextmanager
def _reading(folder: Path) -> Iterator[pa.Table]:
    try:
        with pq.ParquetFile(folder / _FILE) as file:
            yield file.read()
    except (OSError, ValueError, KeyError, pa.ArrowException) as error:
        raise InputError(
            f"{folder / _FILE} is not as the run left it: {error}. Restore it, or start again with another --out"
        ) from error


def _with_found_sensors(layout: Layout, cuts: Cuts, parts: Iterable[Any]) -> Layout:
    if isinstance(layout, PulseLayout):
        return PulseLayout(layout.geometry, find_named_sensors(_batches(parts), cuts, layout.geometry))
    return open_layout("compact", None, found=find_sensors(_batches(parts), cuts))


def _first_parts(feed: Feed, settings: Settings) -> Iterator[Any]:
    """The input up to the limit of `--events`, as parts that are each an `EventBatch` or a `Piece`."""
    most = settings.events or 2**62
    for chunk in filter(None, feed.pieces(None)):
        yield (part := chunk.events.slice(0, most))
        most -= len(part)
        if most <= 0:
            return


def _unread_start(parts: Iterator[Any]) -> tuple[list[Any], bool]:
    """The `parts` that a search may need, or those up to the first that has been read; and whether more may follow."""
    first, events, hits = [], 0, 0
    for part in parts:
        first.append(part)
        if not isinstance(part, Piece):
            return first, True
        events, hits = events + len(part), hits + part.hits
        if events >= MOST_EVENTS or hits >= MOST_HITS:
            return first, True
    return first, False


def _batches(parts: Iterable[Any]) -> Iterator[EventBatch]:
    for part in parts:
        if part is None:
            raise Unseen("the search needs more of the input than this worker was given")
        yield from (events for events, _ in part.batches()) if isinstance(part, Piece) else [part]
