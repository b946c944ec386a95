"""The part of a record that turns an event's sums into its pulses. As in `coder.py`, each kernel works both ways.

A whole record is the record of the sums, this part, and the length of the first as a plain binary number.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.events.batch import offsets_of
from qstream.payload import coder as kinds
from qstream.payload.coder import (
    ZERO,
    Coder,
    Record,
    begin_record,
    bucket,
    code_flags,
    code_number,
    code_raw,
    end_record,
    inner_kernel,
    pair,
    plain_kernel,
    record_type,
)
from qstream.payload.exact import RAW, REPEATED
from qstream.payload.light import SCENE, STEPS_PER_OCTAVE, code_step
from qstream.payload.records import Bits, Integers

# An event's header: its hits beyond the expected number, its clock, whether any position needs a correction, whether
# any ids are not the expected ones, and the length of the record of its sums.
SURPLUS, CLOCK, CORRECTED, NAMED, SUM_BITS = range(5)
# A sensor's pulses: as many of charge 1 as its sum says, one with the whole sum, any others, or plain floats.
UNITS, SINGLE, GENERAL, VERBATIM = range(4)
HITS_PER_BIT = 64  # A record is padded to this, which bounds the work that nonsense can cause.

# Both sides know the first five fields from the sums: the charge rounded to at least 1, whether it was whole, the steps
# from the first time to the mean time, and the sensor list's rows at this position. `mixed` pulses differ in their ids.
_FIELDS = record_type("expected whole delay first_known known shape count mixed")
SENSOR = np.dtype([*_FIELDS.descr, *((name, np.int64, 3) for name in ("ids", "forms", "corrections"))])
PULSE = record_type("time charge")
_MOST_CHOICES = 64
_REACH = 1 << 18  # of the times and weights that predict a gap, so that their sums cannot overflow
_WEIGHTS = np.rint(256 * 2 ** (np.arange(STEPS_PER_OCTAVE) / STEPS_PER_OCTAVE)).astype(np.int64)


@dataclass(frozen=True)
class PulseTables:
    """Some events as the integers that are coded."""

    headers: Integers
    sizes: Integers  # the number of sensors in each event
    hits: Integers  # the number of pulses in each event
    sensors: NDArray[np.void]
    order: Integers  # the order in which the sensors' positions and ids are sent
    pulses: NDArray[np.void]
    pulse_ids: Integers  # of shape (pulses, 3), and used only for `mixed` sensors


def write_pulses(
    tables: PulseTables, sum_bits: Bits, known_ids: Integers, priors: NDArray[np.int32], fitting_rate: float = 0.0
) -> tuple[Bits, Integers]:
    """The whole records end to end, and the length of each. `sum_bits` holds the records of the sums."""
    spans = np.zeros((len(tables.headers), 2), np.int64)
    room = len(sum_bits) + 24 * len(tables.pulses) + 256 * (len(tables.sensors) + len(spans))
    while True:  # This runs a second time if the room was too little.
        bits = np.zeros(room, np.uint8)
        _run(Coder(bits, priors, False, fitting_rate), bits, tables, spans, sum_bits, known_ids, False)
        room = int(spans.max(initial=0))
        if room <= len(bits):
            return bits[:room].copy(), spans[:, 1] - spans[:, 0]


def read_headers(coder: Coder, bits: Bits, spans: Integers) -> Integers:
    """The header of each record. `spans` has its first bit and its end."""
    headers, none = np.zeros((len(spans), 5), np.int64), np.zeros(len(spans), np.int64)
    tables = PulseTables(headers, none, none, np.empty(0, SENSOR), none, np.empty(0, PULSE), headers[:0])
    _run(coder, bits, tables, spans, bits, headers[:0], True)
    return headers


def read_pulses(
    coder: Coder, bits: Bits, spans: Integers, tables: PulseTables, known_ids: Integers
) -> NDArray[np.bool_]:
    """Fill the `tables`, and return which records are sound: they can be read, and end where their length says."""
    found = spans.copy()
    _run(coder, bits, tables, found, bits, known_ids, False)
    return found[:, 1] == spans[:, 1]


def _run(
    coder: Coder, bits: Bits, tables: PulseTables, spans: Integers, sums: Bits, known: Integers, only_headers: bool
) -> None:
    events = (tables.headers, spans, offsets_of(tables.sizes), offsets_of(tables.hits))
    rows = (tables.sensors, tables.order, tables.pulses, tables.pulse_ids, known)
    _code_records(coder.state, bits, sums, only_headers, *events, *rows, np.zeros(1, SCENE), np.zeros(3, np.int64))


@inner_kernel
def _code_ids(coder: Record, sensor: Record, ids: Integers, known: Integers, last: Integers) -> None:
    """One of the sensor list's rows at this position, or else the ids themselves, as steps from the `last` ones."""
    choice, choices = ZERO, min(sensor.known, _MOST_CHOICES)
    for place in range(choices):
        row = sensor.first_known + place
        if known[row, 0] == ids[0] and known[row, 1] == ids[1] and known[row, 2] == ids[2]:
            choice = place + 1
    if choices:
        choice = min(
            max(code_number(coder, kinds.SWITCH, pair(8 + min(choices, 2), 8 + min(choices, 2)), choice), 0), choices
        )
    moved = ZERO
    for field in range(3):
        if choice:
            ids[field] = known[sensor.first_known + choice - 1, field]
        else:
            base = last[field] if field < 2 else 0  # PMTs have few numbers, and those come in no order.
            contexts = pair(4 * field + 2 * moved + (last[field] != 0), 16 + field)
            ids[field] = base + code_number(coder, kinds.ALONG, contexts, ids[field] - base)
            moved = np.int64(ids[field] != last[field])
        last[field] = ids[field]


@inner_kernel
def _code_position(coder: Record, sensor: Record, before: int) -> Any:
    """The three forms and numbers of `exact.py`. It returns the first form, to be given as `before` the next time."""
    for axis in range(3):
        contexts = pair(16 * axis + before, 48 + axis + 3 * min(sensor.known, 1))
        form = code_flags(coder, kinds.OCCUPIED, contexts, np.int64(16), np.int64(1), sensor.forms[axis], np.int64(4))
        sensor.forms[axis] = before = form
        if form == RAW:
            sensor.corrections[axis] = code_raw(coder, sensor.corrections[axis], np.int64(64))
        elif form > REPEATED:
            contexts = pair(form, 16 + 16 * axis + form)
            sensor.corrections[axis] = code_number(coder, kinds.ACROSS, contexts, sensor.corrections[axis])
    return sensor.forms[0]


@inner_kernel
def _code_charge(coder: Record, scene: Record, sensor: Record, place: int, code: int) -> Any:
    """A code of `grids.charge_codes`, for the pulse at this `place` among the sensor's."""
    one, share = np.int64(1), min(bucket(4 * sensor.expected // sensor.count), 31)
    contexts = pair(min(place, 1), 2 + share)
    if not code_flags(coder, kinds.SWITCH, pair(768 + sensor.whole, np.int64(768)), one, ZERO, code, one):
        return 2 * code_number(coder, kinds.CHARGE, contexts, code >> 1)
    octave = code_number(coder, kinds.OCTAVE, contexts, (code >> 1) // STEPS_PER_OCTAVE)
    return 2 * (octave * STEPS_PER_OCTAVE + code_step(coder, scene, octave, (code >> 1) % STEPS_PER_OCTAVE)) + 1


@inner_kernel
def _weight(code: int) -> Any:
    """About 256 times the charge that has this code."""
    if not code & 1:
        return max(256 * min(code >> 1, _REACH >> 8), 1)
    octave = min(max((code >> 1) // STEPS_PER_OCTAVE, -8), 9)
    return _WEIGHTS[(code >> 1) % STEPS_PER_OCTAVE] << (octave + 8) >> 8


@inner_kernel
def _code_times(coder: Record, sensor: Record, pulses: NDArray[np.void]) -> None:
    """The first pulse's steps from the sensor's first time, nearly always 0, and then the gap before each other one.

    The sensor's mean time tells how late the remaining pulses are on average, and so very nearly where the last is.
    """
    time = pulses[0].time = code_number(coder, kinds.HEADER, pair(np.int64(8), np.int64(8)), pulses[0].time)
    weight = gap = quick = slow = ZERO
    for place in range(len(pulses)):
        weight += _weight(pulses[place].charge)
    moment = weight * min(max(sensor.delay, 0), _REACH)
    for place in range(1, len(pulses)):
        passed, left, reached = _weight(pulses[place - 1].charge), len(pulses) - place, min(max(time, 0), _REACH)
        weight, moment = weight - passed, moment - passed * reached
        ahead = min(max(moment // weight - reached, 0), 4 * _REACH)
        gap = pulses[place].time - time
        if left == 1:
            rounded = np.int64(sensor.shape == GENERAL)  # Rounded charges shift the mean.
            contexts = pair(rounded, 32 * rounded + min(bucket(len(pulses) * (1 + rounded * (ahead >> 8))), 31))
            gap = ahead + code_number(coder, kinds.FIRST_TIME, contexts, gap - ahead)
        else:
            spacing, few = min(bucket(16 * ahead // left), 31), min(bucket(left - 2), 7)
            contexts = (
                np.int64(left < 4),
                min(bucket(quick >> 4), 31) + 32 * (place < 3),
                spacing + 32 * (left > 4),
                min(bucket(ahead), 31) if left < 4 else 32 + min(bucket(256 * ahead // (left * left)), 31),
                min(bucket(slow >> 4), 31) + 32 * (place < 12),
                8 * few + min(bucket(place - 1), 7),
                min(bucket(16 * reached // place), 31) + 32 * (place < 4),
                8 * min(spacing >> 2, 7) + min(bucket(quick >> 6) >> 1, 7) if place > 1 else 56 + few,
            )
            gap = code_number(coder, kinds.DELAY, contexts, gap)
        time = pulses[place].time = time + gap
        seen = 256 * min(max(gap, 0), _REACH)
        quick += (seen - quick) // min(place, 4)
        slow += (seen - slow) // min(place, 16)


@plain_kernel
def _code_records(  # type: ignore[no-untyped-def]
    state, bits, sums, only_headers, headers, spans, offsets, hit_offsets,
    sensors, order, pulses, ids, known, scenes, last
):  # fmt: skip
    """Write or read each record: the header, each sensor's position and ids, and then each sensor's pulses.

    `spans` gets each record's first bit and its end. A reader is given them, and gets an end of -1 for nonsense.
    """
    coder, scene, one, at, copied = state[0], scenes[0], np.int64(1), ZERO, ZERO
    for event in range(len(headers)):
        header, span, first, stop = headers[event], spans[event], offsets[event], offsets[event + 1]
        hit, end = hit_offsets[event], len(bits)
        if not coder.reading:
            span[0] = span[1] = at
        if first == stop and not only_headers:
            continue
        if coder.reading:
            end, length = span[1] - (bucket(span[1] - span[0]) >> 1) - 1, ZERO
            for place in range(end, span[1]):
                length = 2 * length + (bits[place] & 1)
            header[SUM_BITS] = min(length, end - span[0])
        else:
            for place in range(min(header[SUM_BITS], end - at)):
                bits[at + place] = sums[copied + place]
            copied += header[SUM_BITS]
        start = span[0] + header[SUM_BITS]
        begin_record(coder, start, end)
        for field in range(SUM_BITS):
            header[field] = code_number(coder, kinds.HEADER, pair(field, field), header[field])
        if only_headers:
            continue

        last[0] = last[1] = last[2] = form = scene.fractional = ZERO
        for place in range(first, stop if header[CORRECTED] or header[NAMED] else first):
            sensor = sensors[order[place]]
            if header[CORRECTED]:
                form = _code_position(coder, sensor, form)
            if header[NAMED]:
                contexts = pair(np.int64(770), np.int64(770))
                sensor.mixed = code_flags(coder, kinds.SWITCH, contexts, one, ZERO, sensor.mixed, one)
                if not sensor.mixed:
                    _code_ids(coder, sensor, sensor.ids, known, last)

        for row in range(first, stop):
            sensor = sensors[row]
            case = 2 * (sensor.whole + sensor.whole * (sensor.expected > 1)) + (sensor.delay > 0)
            shape = code_flags(coder, kinds.SWITCH, pair(case, case), np.int64(4), one, sensor.shape, np.int64(2))
            count = sensor.expected if shape == UNITS else 1
            if shape >= GENERAL:
                contexts = pair(np.int64(40), 41 + min(bucket(sensor.expected), 22))
                count = 1 + code_number(coder, kinds.CHARGE, contexts, sensor.count - 1)
            if not 0 < count <= hit_offsets[event + 1] - hit:
                hit = -1
                break
            sensor.shape, sensor.count, own = shape, count, pulses[hit : hit + count]
            if shape == GENERAL and not scene.fractional:
                scene.fractional = 1
                for branch in range(len(scene.taken)):
                    scene.taken[branch] = 0
            for place in range(count):
                pulse = own[place]
                if shape == VERBATIM:
                    pulse.time = code_raw(coder, pulse.time, np.int64(64))
                    pulse.charge = code_raw(coder, pulse.charge, np.int64(64))
                else:
                    pulse.charge = _code_charge(coder, scene, sensor, place, pulse.charge) if shape == GENERAL else 2
                if sensor.mixed:
                    _code_ids(coder, sensor, ids[hit + place], known, last)
            if shape != VERBATIM:
                _code_times(coder, sensor, own)
            hit += count

        at = max(end_record(coder), start + (hit_offsets[event + 1] - hit_offsets[event]) // HITS_PER_BIT)
        width = (bucket(at - span[0]) >> 1) + 1  # The length's field is as wide as the whole record's length.
        width = (bucket(at - span[0] + width) >> 1) + 1
        for place in range(0 if coder.reading else min(width, end - at)):
            bits[at + place] = header[SUM_BITS] >> (width - 1 - place) & 1
        at += width
        span[1] = at if hit == hit_offsets[event + 1] else -1
