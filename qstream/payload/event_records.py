"""Events as tables of integers, to range-coded records and back. Each record stands alone."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import offsets_of
from qstream.payload import coder as kinds
from qstream.payload.coder import (
    ONE,
    Coder,
    begin_record,
    bucket,
    code_number,
    code_raw,
    code_uniform,
    end_record,
    pair,
    plain_kernel,
)
from qstream.payload.light import ROW, SCENE, SENSOR
from qstream.payload.positions import LEVEL, code_known, code_places, code_unknown_light
from qstream.payload.records import Bits, Integers
from qstream.payload.tree import MOST_DEPTH, NODE

# An event's header. The first seven are sent. BRIGHTEST is the anchor's place among the event's rows.
SIZE, VERBATIM, UNKNOWN, CLOCK, FRACTIONAL, REORDERED, PITCH, BRIGHTEST = range(8)
COLUMNS = SENSOR.itemsize // 8
CHARGE, FIRST_TIME, DELAY, LEAF = range(3, 7)  # columns of the sensors, after x, y and z
PRIOR_UNIT = ONE // 16  # of the stored weights
_WHOLE, _SIZE_ONLY, _PLACES_ONLY = range(3)


@dataclass(frozen=True)
class Tables:
    """`headers` has a row for each event, and the others one for each sensor: known, unknown, then verbatim ones.

    `sensors` has the fields of `SENSOR` as columns. `swaps` restores the order of the input: see `compact.py`.
    """

    headers: Integers
    sensors: Integers
    swaps: Integers


@cache
def shipped_priors(name: str = "priors") -> NDArray[np.int32]:
    """The starting weights of the sums' model, or of "pulse_priors". They are part of the stored format."""
    with (files("qstream.payload") / f"{name}.npz").open("rb") as file:
        return np.asarray(np.load(file)["weights"], np.int32) * np.int32(PRIOR_UNIT)


def write_events(
    tables: Tables, nodes: Integers, priors: NDArray[np.int32], fitting_rate: float = 0.0
) -> tuple[Bits, Integers]:
    """The records end to end, and the length of each. An event without sensors has none."""
    return _write(tables, nodes, priors, fitting_rate, _WHOLE)


def write_places(tables: Tables, priors: NDArray[np.int32]) -> tuple[Bits, Integers]:
    """As `write_events`, for only the positions of the unknown sensors."""
    return _write(tables, np.empty((0, NODE.itemsize // 8), np.int64), priors, 0.0, _PLACES_ONLY)


def read_events(
    bits: Bits, starts: Integers, lengths: Integers, nodes: Integers, priors: NDArray[np.int32]
) -> tuple[Tables, NDArray[np.bool_]]:
    """The records at `starts`, and which are sound: those that can be read, and end where their length says."""
    coder = Coder(bits, priors, reading=True)
    ends = np.minimum(starts + lengths, len(bits))
    headers, spans = np.zeros((len(starts), 8), np.int64), np.column_stack([starts, ends])
    _run(coder, Tables(headers, np.empty((0, COLUMNS), np.int64), np.empty(0, np.int64)), spans, nodes, _SIZE_ONLY)
    sizes = headers[:, SIZE]
    sizes[(sizes < 0) | (sizes > np.minimum(ends - starts, ROW + 1))] = 0
    tables = Tables(headers, np.zeros((sizes.sum(), COLUMNS), np.int64), np.zeros(sizes.sum(), np.int64))
    _run(coder, tables, spans, nodes, _WHOLE)
    return tables, (sizes > 0) & (spans[:, 1] == starts + lengths)


def _write(tables: Tables, nodes: Integers, priors: NDArray[np.int32], rate: float, part: int) -> tuple[Bits, Integers]:
    if tables.headers[:, SIZE].max(initial=0) > ROW + 1:
        raise ValueError(f"a record holds at most {ROW + 1:,} sensors: check the events first")
    spans = np.zeros((len(tables.headers), 2), np.int64)
    room = 128 * (len(tables.sensors) + len(spans))
    while True:  # This runs a second time if the room was too little.
        bits = np.zeros(room, np.uint8)
        _run(Coder(bits, priors, False, rate), tables, spans, nodes, part)
        room = int(spans.max(initial=0))
        if room <= len(bits):
            return bits[:room].copy(), spans[:, 1] - spans[:, 0]


def _run(coder: Coder, tables: Tables, spans: Integers, nodes: Integers, part: int) -> None:
    columns = tables.sensors if coder.reading else tables.sensors.copy()
    given, sensors = (table.view(SENSOR)[:, 0] for table in (tables.sensors, columns))
    headers, scratch = tables.headers, (np.zeros(1, SCENE), np.zeros(MOST_DEPTH, LEVEL))
    event_arrays = (headers, offsets_of(headers[:, SIZE]), spans)
    tree = nodes.view(NODE)[:, 0]
    _code_records(coder.state, coder.room, part, *event_arrays, given, sensors, columns, tables.swaps, tree, *scratch)


@plain_kernel
def _code_records(state, room, part, headers, offsets, spans, given, table, columns, swaps, nodes, scenes, walk):  # type: ignore[no-untyped-def]
    """Write or read each record: header, known sensors, unknown ones, verbatim ones, swaps.

    `spans` gets each record's first bit and its end; a reader is given them, and gets an end of -1 for nonsense.
    A record is padded to one bit per sensor, which bounds the work that a damaged record can cause.
    """
    coder, scene, at = state[0], scenes[0], 0
    for event in range(len(headers)):
        start, stop = offsets[event], offsets[event + 1]
        size, header, span, sensors = stop - start, headers[event], spans[event], table[start:stop]
        if not coder.reading:
            span[0] = span[1] = at
        if size == 0 and part != _SIZE_ONLY:
            continue
        begin_record(coder, span[0], span[1] if coder.reading else room)
        for field in range(1 if part == _SIZE_ONLY else BRIGHTEST):
            if field == UNKNOWN and not len(nodes):
                header[field] = size - header[VERBATIM]
            elif field != PITCH or header[UNKNOWN] > 1:
                by_size = (field == UNKNOWN) * (1 + min(bucket(size), 23))
                header[field] = code_number(coder, kinds.HEADER, pair(1 + field, by_size), header[field])
        if part == _SIZE_ONLY:
            continue
        modelled = size - header[VERBATIM]
        known = modelled - header[UNKNOWN]
        sound = 0 <= known <= modelled <= size and 2 * known - 1 <= len(nodes) and header[PITCH] >= 0

        scene.anchor, scene.size, scene.fractional = header[BRIGHTEST], size, header[FRACTIONAL]
        scene.coded = scene.misses = scene.mean_surprise = scene.mean_delay = scene.mean_brightness = 0
        for branch in range(len(scene.taken) if scene.fractional else 0):
            scene.taken[branch] = 0
        if not sound or (known and not code_known(coder, scene, given[start:stop], sensors, known, nodes, walk)):
            span[1] = -1
            continue
        code_places(coder, sensors, known, modelled, header[PITCH])
        if modelled and part == _WHOLE:
            if not known:
                scene.anchor = code_uniform(coder, scene.anchor, modelled)
            code_unknown_light(coder, scene, sensors, known, modelled)
        for row in range(start + modelled, stop):
            for column in range(6):
                columns[row, column] = code_raw(coder, columns[row, column], np.int64(64))
        swap = kinds.ZERO
        for row in range(start, stop if header[REORDERED] else start):
            swap = code_number(coder, kinds.HEADER, pair(np.int64(8), 50 + min(bucket(swap), 13)), swaps[row])
            swaps[row] = min(max(swap, 0), stop - 1 - row)
        at = span[1] = max(end_record(coder), span[0] + (size if part == _WHOLE else 0))
