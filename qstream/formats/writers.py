"""Events to files and messages, in forms that the readers take back."""

import gzip
import json
import os
import shutil
import sqlite3
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from numpy.typing import NDArray

from qstream.errors import InputError, QstreamError
from qstream.events import limits
from qstream.events.batch import CASCADE, HIT_FIELDS, LABEL_NAMES, TRACK, UNLABELLED, EventBatch, offsets_of
from qstream.events.geometry import Geometry, icecube_like

LAYOUTS = ("prometheus", "flat")
FORMAT_VERSION = 1
_FORMATS = {".parquet": "parquet", ".pq": "parquet", ".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl"}

Truth = NDArray[np.void]  # with one row per event, as the simulator's `events_with_truth` gives it
Writable = EventBatch | tuple[EventBatch, Truth | None]


def write_events(
    batches: Iterable[Writable],
    path: str | PathLike[str],
    layout: str = "prometheus",
    *,
    geometry: Geometry | None = None,
    overwrite: bool = False,
) -> int:
    """Stream events into a file that appears only once it is whole.

    Args:
        batches: The events, each batch perhaps with the simulator's truth.
        path: Its suffix picks the format: .parquet, .csv (flat) or .jsonl; the last two may add .gz.
        layout: Of Parquet: "prometheus", with a row for each event, or "flat", with one for each hit.
        geometry: Gives the Prometheus layout its sensor numbers. By default the simulator's.
        overwrite: Whether an existing file may be replaced.

    Returns:
        The number of events.
    """
    path, count = Path(path), 0
    kind = format_of(path)
    check_layout(layout)

    def counted() -> Iterator[tuple[EventBatch, Truth | None]]:
        nonlocal count
        for batch, truth in map(with_truth, batches):
            count += len(batch)
            yield batch, truth

    if kind == "jsonl":
        with _new_file(path, overwrite) as file:
            file.writelines(line + b"\n" for batch, _ in counted() for line in json_lines(batch))
        return count

    def tables() -> Iterator[pa.Table]:
        shape = "flat" if kind == "csv" else layout
        yield from (arrow_table(*pair, shape, geometry) for pair in counted())
        if not count:
            yield arrow_table(EventBatch.build("", [], [], [], [], [], None, []), None, shape)

    write_tables(tables(), path, kind, overwrite, quoting="none")
    return count


def kind_of(path: Path) -> str | None:
    """What the name of `path` asks for: "parquet", "csv", "jsonl", or None."""
    name = path.name.lower()
    kind = _FORMATS.get(Path(name.removesuffix(".gz")).suffix)
    return None if kind == "parquet" and name.endswith(".gz") else kind


def format_of(path: Path) -> str:
    """As `kind_of` for this `path`, but it raises InputError in the place of None."""
    if (kind := kind_of(path)) is None:
        raise InputError(f"{path}: the name must end in .parquet, .csv or .jsonl (the last two may add .gz)")
    return kind


def check_layout(layout: str) -> None:
    """Raise InputError unless `layout` is one of LAYOUTS."""
    if layout not in LAYOUTS:
        raise InputError(f"unknown layout {layout!r}: choose {' or '.join(LAYOUTS)}")


def with_truth(item: Writable) -> tuple[EventBatch, Truth | None]:
    """The events of `item`, and their truth or None."""
    return (item, None) if isinstance(item, EventBatch) else item


def json_lines(batch: EventBatch) -> Iterator[bytes]:
    """A JSON object for each event of `batch`, without a line end."""
    for index in range(len(batch)):
        hits, label = slice(*batch.offsets[index : index + 2]), batch.label[index]
        event = {"event_id": int(batch.event_id[index]), "label": None if label == UNLABELLED else LABEL_NAMES[label]}
        event |= {} if batch.source_id[index] is None else {"source_id": batch.source_id[index]}
        lists = {name: getattr(batch, name)[hits].tolist() for name in HIT_FIELDS}
        yield json.dumps(event | lists, separators=(",", ":")).encode()


def arrow_table(batch: EventBatch, truth: Truth | None, layout: str, geometry: Geometry | None = None) -> pa.Table:
    """Events as a table that the readers take back.

    Args:
        batch: The events.
        truth: The simulator's, with a row for each event, or None to derive it from the labels.
        layout: One of LAYOUTS.
        geometry: Gives the Prometheus layout its sensor numbers. By default the simulator's.

    Returns:
        A row for each event, or in the flat layout for each hit.
    """
    columns = _flat(batch) if layout == "flat" else _prometheus(batch, truth, geometry or icecube_like())
    return pa.table(columns, metadata={"qstream_format_version": str(FORMAT_VERSION), "qstream_layout": layout})


def _flat(batch: EventBatch) -> dict[str, Any]:
    """A row for each hit. An event with none gets one row without values, so that it is not lost."""
    owner = np.repeat(np.arange(len(batch)), np.maximum(batch.sizes, 1))
    real = batch.sizes[owner] > 0
    hits, labels = pa.array(np.cumsum(real) - 1, mask=~real), batch.label[owner]
    return {
        "event_id": batch.event_id[owner],
        **{name: pa.array(getattr(batch, name)).take(hits) for name in ("x", "y", "z", "time", "charge")},
        "label": pa.array(LABEL_NAMES).take(pa.array(labels, mask=labels == UNLABELLED)),
    }


def _prometheus(batch: EventBatch, truth: Truth | None, geometry: Geometry) -> dict[str, Any]:
    """A row for each event and an entry for each photon: a hit of charge 3 is written three times."""
    whole = (batch.charge >= 1) & (batch.charge <= limits.MAX_HITS) & (batch.charge == np.floor(batch.charge))
    if not whole.all():
        raise InputError(
            f"the Prometheus layout counts whole photons, and event {batch.event_id[batch.owner[whole.argmin()]]} has "
            f"a charge of {batch.charge[whole.argmin()]:g}. Use the flat layout"
        )
    photons = batch.charge.astype(np.int64)
    offsets = offsets_of(photons)[batch.offsets]
    string, module = _sensor_numbers(batch, geometry)
    hits = {"sensor_pos_x": batch.x, "sensor_pos_y": batch.y, "sensor_pos_z": batch.z}
    hits |= {"string_id": string, "sensor_id": module, "t": batch.time}
    lists = [pa.LargeListArray.from_arrays(offsets, np.repeat(values, photons)) for values in hits.values()]
    facts = _truth_of_labels(batch.label) if truth is None else simulated_truth(truth)
    return {
        "event_id": batch.event_id,
        "mc_truth": pa.StructArray.from_arrays([np.ascontiguousarray(fact) for fact in facts.values()], list(facts)),
        "photons": pa.StructArray.from_arrays(lists, list(hits)),
    }


def _truth_of_labels(labels: NDArray[np.int8]) -> dict[str, Any]:
    """Where only the label is known, ν_μ CC stands for a track and ν_e CC for a cascade."""
    kind = np.select([labels == TRACK, labels == CASCADE], [14, 12], -1)
    return {"interaction": np.where(labels == UNLABELLED, -1, 1), "initial_state_type": kind}


def simulated_truth(truth: Truth) -> dict[str, Any]:
    """The simulator's `truth` under Prometheus' names. The angles say where the neutrino goes."""
    east, north, up = truth["direction"].T
    return {
        "interaction": truth["interaction"],
        "initial_state_energy": truth["energy"],
        "initial_state_type": truth["type"],
        "initial_state_zenith": np.arccos(up.clip(-1, 1)),
        "initial_state_azimuth": np.arctan2(north, east),
        **{f"initial_state_{axis}": truth["vertex"][:, place] for place, axis in enumerate("xyz")},
        "bjorken_y": truth["inelasticity"],
    }


def _sensor_numbers(batch: EventBatch, geometry: Geometry) -> list[Any]:
    """The string and module of each hit, or −1 where the geometry has no such position or no such numbers."""

    def key(x: Any, y: Any, z: Any) -> Any:
        with np.errstate(all="ignore"):
            return x + np.pi * 1e3 * y + np.sqrt(2) * 1e-3 * z

    keys = key(*geometry.positions.T)
    order = np.argsort(keys)
    rows = order[np.minimum(np.searchsorted(keys[order], key(batch.x, batch.y, batch.z)), len(keys) - 1)]
    known = (geometry.positions[rows] == np.column_stack([batch.x, batch.y, batch.z])).all(axis=1)
    numbers = (geometry.string, geometry.sensor_id if geometry.module is None else geometry.module)
    return [np.where(known, -1 if given is None else given[rows], -1) for given in numbers]


def write_tables(
    tables: Iterator[pa.Table], path: Path, kind: str, overwrite: bool = False, quoting: str = "needed"
) -> None:
    """Stream tables into a file that appears only once it is whole.

    Args:
        tables: At least one, all with the same columns.
        path: A name that ends in .gz gives a packed file.
        kind: "parquet" or "csv".
        overwrite: Whether an existing file may be replaced.
        quoting: Of text in CSV: "needed", or "none" for text that has no need.
    """
    with _new_file(path, overwrite) as file:
        first = next(tables)
        if kind == "csv":
            plain = all(name.isidentifier() for name in first.column_names)
            options = pyarrow.csv.WriteOptions(quoting_style=quoting, quoting_header="none" if plain else "needed")
            writer = pyarrow.csv.CSVWriter(file, first.schema, write_options=options)
        else:
            writer = pq.ParquetWriter(file, first.schema, compression="zstd", write_page_checksum=True)
        with writer:
            held, size = [], 0
            for table in chain([first], tables):
                held.append(table)
                size += table.nbytes
                if size >= 48 * limits.BATCH_HITS:  # This is one row group, of about as many hits as a reader takes.
                    writer.write_table(pa.concat_tables(held))
                    held, size = [], 0
            if any(map(len, held)):
                writer.write_table(pa.concat_tables(held))


@contextmanager
def drafted(path: Path, overwrite: bool = False) -> Iterator[Path]:
    """A hidden name under which to write a file or a folder. It becomes `path` if the block ends well.

    Only with `overwrite` may a file be there already.
    """

    def require_free() -> None:
        if path.is_dir() or (os.path.lexists(path) and not overwrite):
            raise InputError(f"{path} exists already: choose another name, or remove it first")

    require_free()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            require_free()  # One may have come while this one was written.
            draft.replace(path)
        finally:
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink(missing_ok=True)
    except (OSError, sqlite3.OperationalError) as error:
        cause = getattr(error, "strerror", None) or error
        raise QstreamError(f"cannot write {path}: {cause}. Name another place with --out") from error


@contextmanager
def _new_file(path: Path, overwrite: bool) -> Iterator[Any]:
    with drafted(path, overwrite) as draft, draft.open("xb") as raw:
        with gzip.GzipFile("", "wb", 6, raw, mtime=0) if path.suffix.lower() == ".gz" else nullcontext(raw) as file:
            yield file
        raw.flush()
        os.fsync(raw.fileno())
