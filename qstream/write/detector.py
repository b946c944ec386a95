"""The sensors that sender and reader both know: the user's geometry, or one that a replay finds."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from qstream.atomic import write_whole, writing_to
from qstream.errors import InputError
from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry
from qstream.feeds.base import Feed
from qstream.payload import Layout, find_sensors, open_layout
from qstream.settings import Settings

_FILE = "geometry.parquet"


def choose_layout(settings: Settings, geometry: Geometry | None, feed: Feed) -> Layout:
    """The way in which a new run or archive turns events into bits.

    Args:
        settings: Checked.
        geometry: The sensors that the user has named, if any.
        feed: Open. Without a `geometry`, the start of a feed that is not live is read once to find its sensors.
    """
    return open_layout(settings.payload, geometry, found=search_for_sensors(feed, geometry, settings))


def keep_layout(folder: Path, layout: Layout) -> dict[str, Any]:
    """Write the sensors that the `layout` knows into the `folder`, and return the JSON that `kept_layout` takes."""
    if layout.sensors is not None:
        keep_geometry(folder, layout.sensors)
    digest = None if layout.sensors is None else Geometry(layout.sensors.positions).digest
    return {"payload": layout.name, "sensors": digest, "given": layout.given}


def kept_layout(folder: Path, kept: dict[str, Any]) -> Layout:
    """The layout that was kept in this `folder`, from what `keep_layout` returned. It needs no other file."""
    sensors = kept_geometry(folder, kept["sensors"]) if kept["sensors"] else None
    return open_layout(kept["payload"], sensors if kept["given"] else None, found=None if kept["given"] else sensors)


def search_for_sensors(feed: Feed, geometry: Geometry | None, settings: Settings) -> Geometry | None:
    """The sensors that the start of an archive uses, where no `geometry` is given and numbering them pays."""
    if geometry is not None or feed.live or settings.payload != "compact":
        return None
    return find_sensors(_first_events(feed, settings.events or 2**62), settings.selection)


def keep_geometry(folder: Path, geometry: Geometry) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(dict(zip("xyz", geometry.positions.T.copy()))), sink, compression="zstd")
    with writing_to(folder):
        write_whole(folder / _FILE, sink.getvalue())


def kept_geometry(folder: Path, digest: str) -> Geometry:
    try:
        with pq.ParquetFile(folder / _FILE) as file:
            geometry = Geometry(np.column_stack([column.to_numpy() for column in file.read().columns]))
        if geometry.digest != digest:
            raise ValueError("it holds other sensors")
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{folder / _FILE} is not as the run left it: {error}. Restore it, or start again with another --out"
        ) from error
    return geometry


def _first_events(feed: Feed, most: int) -> Iterator[EventBatch]:
    for chunk in filter(None, feed.read(None)):
        events = chunk.events.slice(0, most)
        yield events if isinstance(events, EventBatch) else events.read()[0]
        most -= len(events)
        if most <= 0:
            return
