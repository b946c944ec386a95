"""A sensor's charge and times, coded from its neighbours among the sensors that are coded already.

An event's sensors are rows of `SENSOR`. Its brightest, the anchor, is coded first.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qstream.payload import coder as kinds
from qstream.payload.coder import (
    ZERO,
    Contexts,
    Record,
    bucket,
    code_flags,
    code_number,
    inner_kernel,
    pair,
    record_type,
)

# A bucket is a number's size in half octaves. Brightness (the charge's bucket)
# and radius (cm from the anchor) are worked out by both sides, and never sent.
SENSOR = record_type("x y z charge first_time delay leaf brightness radius")
STEPS_PER_OCTAVE = 70  # A fractional charge on this grid is at most 0.497% off.

# What is known of the event so far. Means are running ones, of buckets × 256. `taken` counts for `code_step`.
_COUNTS = "anchor size fractional coded misses earliest latest mean_surprise mean_delay mean_brightness"
SCENE = np.dtype([*record_type(_COUNTS).descr, ("taken", np.int32, 4 * 256)])

# The four neighbours of least remoteness, distance² × dimness, in order. Each is remoteness × 2^20 + row.
Neighbours = tuple[int, int, int, int]
ROW_BITS = 20
ROW = (1 << ROW_BITS) - 1
NOBODY = np.int64(1 << 62)
_REACH = 1 << 17  # In cm. A greater distance counts as this one.
_DIMNESS = np.array([64, 64, 36, 26, 20, 15, 12, 9, 7, 6, 5, 4, 3, 3, 2, 2])  # by brightness

Sensors = NDArray[np.void]


@inner_kernel
def squared_length(x: int, y: int, z: int) -> Any:
    """The squared length of the step (x, y, z), in cm²."""
    x, y, z = min(abs(x), _REACH), min(abs(y), _REACH), min(abs(z), _REACH)
    return (x * x + y * y + z * z) & ((1 << 36) - 1)


@inner_kernel
def squared_distance(one: Record, other: Record) -> Any:
    """The squared distance between two sensors, in cm²."""
    return squared_length(one.x - other.x, one.y - other.y, one.z - other.z)


@inner_kernel
def with_neighbour(near: Neighbours, row: int, brightness: int, squared: int) -> Neighbours:
    """The neighbours, after the sensor in `row` has had its chance to be one."""
    new = (squared + 400) * _DIMNESS[brightness] << ROW_BITS | row
    a, b, c, d = near
    return min(a, new), min(b, max(a, new)), min(c, max(b, new)), min(d, max(c, new))


@inner_kernel
def glow(near: Neighbours) -> Any:
    """Σ 1 / remoteness over the neighbours, in half octaves from 0 to 62: how much light to expect."""
    total = 0
    for place in range(4):
        total += (1 << 42) // (near[place] >> ROW_BITS)
    return min(bucket(total), 62)


@inner_kernel
def _signed_bucket(value: int) -> Any:
    return 32 + min(bucket(value), 30) - min(bucket(-value), 31)


@inner_kernel
def code_step(coder: Record, scene: Record, octave: int, step: int) -> Any:
    """A charge's step within its octave. It learns which steps occur, since some detectors give only a few values."""
    node, octave, one, taken = 1, min(max(octave + 2, 0), 3), np.int64(1), scene.taken
    for shift in range(6, -1, -1):
        branch = 256 * octave + 2 * node
        history = 8 * min(bucket(np.int64(taken[branch])), 7) + min(bucket(np.int64(taken[branch + 1])), 7)
        contexts = (history + 64 * (shift >> 1), branch >> 1, history + 64 * shift, ZERO, ZERO, ZERO, ZERO, ZERO)
        flag = code_flags(coder, kinds.FRACTION, contexts, one, ZERO, step >> shift, one)
        taken[branch + flag] += 1
        node = 2 * node + flag
    return node - 128


@inner_kernel
def _time_from(neighbour: Record, anchor: Record, radius: int) -> Any:
    """t ± (r − rₙ) × 4.2 ns/m, for a neighbour at the time t and the radius rₙ. Minus if it lies upstream."""
    travel = (radius - neighbour.radius) * 43 >> 10
    upstream = anchor.first_time - neighbour.first_time > neighbour.radius >> 6
    return neighbour.first_time + (-travel if upstream else travel)


@inner_kernel
def code_light(coder: Record, scene: Record, sensors: Sensors, row: int, near: Neighbours) -> None:
    """The charge, first time and delay of the sensor in `row`, whose position is known.

    Each is a number with eight contexts: small classes of what the reader knows by then. The first time is sent as
    its distance from what the nearest neighbour suggests, and other suggestions serve as contexts.
    """
    own, anchor, is_anchor, one = sensors[row], sensors[scene.anchor], row == scene.anchor, np.int64(1)
    own.brightness = 0  # the anchor is its own neighbour
    nearest, second = sensors[near[0] & ROW], sensors[near[1] & ROW]
    radius = own.radius = np.int64(math.sqrt(squared_distance(own, anchor)))
    from_anchor = min(bucket(radius >> 7), 23)
    from_nearest = min(bucket(np.int64(math.sqrt(squared_distance(own, nearest))) >> 7), 15)
    size, settled = min(bucket(scene.size), 23), scene.coded > 24

    # Whole charges are the even codes, and the odd ones count steps of the logarithm.
    fractional = scene.fractional and code_flags(coder, kinds.SWITCH, pair(one, one), one, ZERO, own.charge, one)
    contexts: Contexts = (
        np.int64(is_anchor),
        24 + size if is_anchor else from_anchor,
        63 if is_anchor else glow(near),
        32 + size if is_anchor else min(anchor.brightness, 15) + 16 * (from_nearest > 6),
        8 * min(nearest.brightness, 7) + (from_nearest >> 1),
        8 * min(second.brightness, 7) + size // 3,
        63 if is_anchor else 8 * min(scene.mean_brightness >> 7, 7) + min(scene.misses, 6),
        8 * min(max(from_anchor - 6, 0) >> 1, 7) + (anchor.brightness >> 1),
    )
    if fractional:
        octave = code_number(coder, kinds.OCTAVE, contexts, (own.charge >> 1) // STEPS_PER_OCTAVE)
        step = code_step(coder, scene, octave, (own.charge >> 1) % STEPS_PER_OCTAVE)
        own.charge = 2 * (octave * STEPS_PER_OCTAVE + step) + 1
        own.brightness = min(max(2 * octave + (step >= 41) + (octave == 0), 1), 15)
    else:
        whole = code_number(coder, kinds.CHARGE, contexts, (own.charge >> 1) - 1) + 1
        own.charge, own.brightness = 2 * whole, min(bucket(whole), 15)
    several = min(max(own.brightness - 1, 0), 3)
    scene.mean_brightness += (256 * max(own.brightness - 1, 0) - scene.mean_brightness) >> 2

    if is_anchor:
        own.first_time = code_number(coder, kinds.HEADER, pair(ZERO, ZERO), own.first_time)
        scene.earliest = scene.latest = expected = own.first_time
    else:
        expected = _time_from(nearest, anchor, radius)
        contexts = (
            min(several, 1),
            16 * several + from_nearest,
            _signed_bucket(_time_from(second, anchor, radius) - expected),
            _signed_bucket(nearest.first_time - expected),
            _signed_bucket(anchor.first_time + (radius * 43 >> 10) - expected),
            min(bucket(expected - scene.earliest), 31) + 32 * (scene.earliest == 0),
            min(bucket(scene.latest - expected), 31) + 32 * settled,
            4 * min(max((scene.mean_surprise >> 8) - 3, 0), 15) + min(max(nearest.brightness - 1, 0), 3),
        )
        own.first_time = expected + code_number(coder, kinds.FIRST_TIME, contexts, own.first_time - expected)
        scene.earliest, scene.latest = min(scene.earliest, own.first_time), max(scene.latest, own.first_time)
        surprise = 256 * bucket(abs(own.first_time - expected))
        scene.mean_surprise += (surprise - scene.mean_surprise) >> (2 if scene.mean_surprise else 0)

    if own.charge == 2:  # a charge of exactly 1 is one hit, almost always
        single = np.int64(63)
        contexts = (single, single, single, single, single, single, single, single)
    else:
        contexts = (
            fractional + 2 * (own.brightness < 2),
            own.brightness + 16 * fractional,
            _signed_bucket(own.first_time - expected),
            from_anchor + 24 * (several >> 1),
            min(scene.mean_delay >> 8, 30) + 31 * (several >> 1),
            62 if is_anchor else min(bucket(nearest.delay), 30) + 31 * (nearest.brightness > 3),
            min(bucket(scene.latest - own.first_time), 30) + 31 * settled,
            min(bucket(own.first_time - scene.earliest), 30) + 31 * (several >> 1),
        )
    own.delay = code_number(coder, kinds.DELAY, contexts, own.delay)
    if own.delay:
        scene.mean_delay += (256 * bucket(own.delay) - scene.mean_delay) >> (2 if scene.mean_delay else 0)
    scene.misses, scene.coded = 0, scene.coded + 1
