"""Geometry files: KM3NeT's `.detx`, Prometheus' `.geo`, and tables such as Kaggle's or GraphNeT's."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np
import pyarrow as pa

from qstream.errors import InputError
from qstream.events import limits
from qstream.events.geometry import MEDIA, Geometry
from qstream.formats import columns
from qstream.formats.arrow.leaves import ARROW_ERRORS, brief
from qstream.formats.arrow.parquet import PARQUET_MAGIC, parquet_file
from qstream.formats.foreign import foreign_kind
from qstream.formats.geometry.detx import is_detx, parse_detx
from qstream.formats.numbers import NumberReader, whole_number
from qstream.formats.options import ReadOptions
from qstream.formats.tally import Concern, Concerns
from qstream.formats.text.blocks import file_blocks, naming, read_whole, shown
from qstream.formats.text.delimited import read_table
from qstream.formats.units import Stated, check_units, refuse_suffixes, stated_in_schema, stated_in_text
from qstream.notices import Notices

_MODULES = re.compile(rb'^[ \t"]*#+[ \t]*modules[ \t]*#+.*$', re.IGNORECASE | re.MULTILINE)
_MEDIUM = re.compile(r"^[ \t\"]*medium\W*?:[^\w\n]*(\w*)", re.IGNORECASE | re.MULTILINE)
_GEO_ROLES = {"x": 0, "y": 1, "z": 2, "string": 3, "module": 4}
_NUMBERS = ("string", "module", "sensor_id", "dom_id", "channel")
_Rows = list[tuple[int, list[str]]]


def read_geometry(
    path: str | PathLike[str],
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    medium: str | None = None,
    notices: Notices | None = None,
) -> Geometry:
    """Read where a detector's sensors are.

    Args:
        path: A `.detx`, a `.geo`, or a table in text or Parquet with the columns x, y and z (m) and, if known,
            sensor_id, string, om, dom_id and channel_id.
        encoding: Of text with no byte-order mark.
        decimal: The decimal mark of text, where it cannot be told.
        medium: "ice" or "water". By default a `.detx` is in water, a table in ice, and a `.geo` as it says.
        notices: Receives a warning if the file may be cut short.

    Returns:
        The sensors in the file's order. Raises InputError, which names the file, if it holds no geometry.
    """
    with naming(path):
        with Path(path).open("rb") as file:
            is_parquet = file.read(4) == PARQUET_MAGIC
        if is_parquet:
            geometry = _from_parquet(Path(path))
        else:
            text = read_whole(file_blocks(Path(path), encoding), limits.MAX_SMALL_FILE_BYTES)
            geometry = _from_text(text, ReadOptions(encoding=encoding, decimal=decimal).decimal, medium)
            if notices and text.rpartition(b"\n")[2].strip():
                Concerns(notices, Path(path).name).warn(Concern.MAYBE_CUT, 1, "line, the last, has no line end")
        return replace(geometry, medium=medium) if medium else geometry


def _from_parquet(path: Path) -> Geometry:
    with parquet_file(path) as file:
        _check_size(file.metadata.num_rows)
        every = file.schema_arrow.names
        try:
            table = file.read([name for name in dict.fromkeys(every) if columns.is_known(name)], use_threads=False)
        except ARROW_ERRORS as error:
            raise InputError(f"the Parquet file is damaged ({brief(error)}). Fetch it again") from error
    if file.index:
        table = table.append_column(file.index.name, pa.array(file.index.values))
    names = table.column_names
    for axis in columns.AXES:  # GraphNeT's tables have their positions twice, as columns and as the index
        places = columns.places_of(axis, names, {})
        copies = [place for place in places[1:] if table.column(place).equals(table.column(places[0]))]
        names = ["" if place in copies else name for place, name in enumerate(names)]
    roles = _table_roles(names, every, stated_in_schema(file.stored_schema))
    if any(pa.types.is_nested(table.schema.types[place]) for place in roles.values()):
        raise InputError("not a geometry: its columns hold lists. `qstream geometry` makes one from event files")
    cells = zip(*(map(str, table.column(place).to_pylist()) for place in roles.values()))
    rows = [(row, list(values)) for row, values in enumerate(cells)]
    return _geometry(rows, {role: at for at, role in enumerate(roles)}, "ice", NumberReader(), True, "row")


def _from_text(text: bytes, decimal: str | None, medium: str | None) -> Geometry:
    if kind := foreign_kind(text):
        raise InputError(f"this is {kind}. A geometry is a .detx, a .geo, or a table in text or Parquet")
    if text.count(b"\n") > 2 * limits.MAX_SENSORS:
        raise InputError(f"the geometry has more lines than the limit of {limits.MAX_SENSORS:,} sensors allows")
    if is_detx(text):
        return parse_detx(text.decode(errors="replace"))
    if marker := _MODULES.search(text):
        above = text[: marker.start()].decode(errors="replace")
        rows = _geo_rows(text[marker.end() :].decode(errors="replace"), above.count("\n") + 1)
        return _geometry(
            rows, _GEO_ROLES, medium or _medium(above), NumberReader(decimal), point_is_usual=b";" not in text
        )

    header, body = read_table([text], {})
    roles = _table_roles(header.names, header.names, stated_in_text(header.above))
    rows = [row for number, lines in body for row in header.rows(lines, number)]
    if rows and header.is_units(rows[0][1], roles):
        del rows[0]
    for line, cells in rows:
        if fault := header.misfit(cells):
            raise InputError(f"line {line}: {fault}")
    return _geometry(rows, roles, "ice", NumberReader(decimal), point_is_usual=header.delimiter != ";")


def is_geometry(head: bytes) -> bool:
    return _MODULES.search(head) is not None or is_detx(head)


def _table_roles(names: Sequence[str], every: Sequence[str], stated: Stated) -> dict[str, int]:
    roles = columns.find_roles(names, {}, (*columns.AXES, *_NUMBERS))
    if not set(columns.AXES) <= set(roles):
        refuse_suffixes(every, columns.AXES)
        raise InputError(
            "not a geometry: expected a .detx, a line '### Modules ###' or the columns x, y and z, "
            f"found {columns.listed(every, 10)}"
        )
    check_units(names, roles, stated)
    return roles


def _check_size(sensors: int) -> None:
    if not 0 < sensors <= limits.MAX_SENSORS:
        raise InputError(f"the geometry has {sensors:,} sensors, expected 1 to {limits.MAX_SENSORS:,}")


def _geo_rows(text: str, first_line: int) -> _Rows:
    rows = []
    for number, line in enumerate(text.split("\n"), first_line):
        line = line.replace('"', "").strip()
        if line.strip(",; \t") and not line.startswith(("#", "```")):
            splits = (line.split(";"), line.split("\t"), re.split(r",?\s+", line), line.split(","))
            candidates = ([cell.strip() for cell in cells if cell.strip()] for cells in splits)
            if (cells := next((cells for cells in candidates if len(cells) >= len(_GEO_ROLES)), None)) is None:
                raise InputError(f"line {number} is {shown(line)}, expected x, y, z, string and module")
            rows.append((number, cells))
    return rows


def _medium(metadata: str) -> str:
    match = _MEDIUM.search(metadata)
    if match is None or match[1].lower() not in MEDIA:
        found = f"the medium is {shown(match[1])}" if match else "no medium is named"
        raise InputError(f"{found}: put 'Medium: ice' or 'Medium: water' above '### Modules ###', or add --medium")
    return match[1].lower()


def _geometry(
    rows: _Rows, roles: Mapping[str, int], medium: str, numbers: NumberReader, point_is_usual: bool, unit: str = "line"
) -> Geometry:
    _check_size(len(rows))
    if numbers.mark is None:
        numbers.learn(((line, cells[roles[axis]]) for line, cells in rows for axis in columns.AXES), point_is_usual)
    found = {}
    for role, place in roles.items():
        parse, expected = (numbers.one, "a finite number") if role in columns.AXES else (whole_number, "a whole number")
        values = [parse(cells[place]) for _, cells in rows]
        if None in values and role in ("dom_id", "channel"):  # of another meaning, and of no use then
            continue
        for (line, cells), value in zip(rows, values):
            if value is None or not math.isfinite(value):
                raise InputError(f"{unit} {line}: {role} is {shown(cells[place])}, expected {expected}")
        found[role] = np.array(values)
    positions = np.column_stack([found[axis] for axis in columns.AXES])
    if len(positions) > 1 and not positions.any():
        raise InputError("all its sensors are at (0, 0, 0), as before calibration: give one with their positions")
    string, module, sensor_id, dom_id, channel = map(found.get, _NUMBERS)
    return Geometry(positions, string, module, sensor_id, medium, dom_id, channel)
