"""From sensors to pulses: PMTs joined into modules, and what speaks for each pulse being light and no noise.

A sensor gives its first hit and, if the rest come much later, their mean time: in sea water the first is often noise.
Hits on one module within `COINCIDENCE_NS` make one pulse.
"""

import math
from typing import NamedTuple

import numpy as np

from qstream.classify.sensors import Floats, Integers, Sensors, Singles
from qstream.jit import kernel

MODULE_WIDTH_M = 0.5
COINCIDENCE_NS = 20.0
MOST_PULSES = 384  # the most pulses per event: only the best supported go on, which keeps the time linear
ANCHORS = 32
NEAR_M, FAR_M = 40.0, 170.0
LIGHT_NS_PER_M, MUON_NS_PER_M = 4.6, 3.4

# The columns of a pulse. Places and times count from the event's brightest sensor.
X, Y, Z, TIME, WEIGHT, MODULE, SENSOR = range(7)
# From here on they are the cleaner's inputs: the pulse's own, then `_support`'s sums, then the event's.
CHARGE, MODULE_CHARGE, LAG, IS_REST, PMTS, SINCE_FIRST, COINCIDENCE, SUPPORT = range(7, 15)
NEAR_ON_TIME, FAR_ON_TIME_BRIGHT = SUPPORT, SUPPORT + 6
EVENT = SUPPORT + 13
COLUMNS = EVENT + 6
CLUES = slice(CHARGE, COLUMNS)


class Pulses(NamedTuple):
    table: Singles  # a row for each pulse, event by event
    offsets: Integers


def find_pulses(sensors: Sensors) -> Pulses:
    """At least one pulse for each event. Every event needs a sensor."""
    table = np.empty((np.minimum(2 * sensors.sizes, MOST_PULSES).sum(), COLUMNS), np.float32)
    offsets = np.zeros_like(sensors.offsets)
    _find(sensors.offsets, sensors.spacetime, sensors.lag, sensors.charge, table, offsets)
    return Pulses(table[: offsets[-1]], offsets)


@kernel
def order_of(keys: Floats) -> Integers:
    """A stable argsort, by merging. Numba's own compiles slowly."""
    count = len(keys)
    order, spare = np.empty(count, np.int64), np.empty(count, np.int64)
    for index in range(count):
        order[index] = index
    width = 1
    while width < count:
        for start in range(0, count, 2 * width):
            middle, stop = min(start + width, count), min(start + 2 * width, count)
            left, right = start, middle
            for place in range(start, stop):
                from_left = right == stop or (left < middle and keys[order[left]] <= keys[order[right]])
                spare[place] = order[left if from_left else right]
                left, right = left + from_left, right + 1 - from_left
        order, spare, width = spare, order, 2 * width
    return order


@kernel
def join_modules(spacetime: Floats, start: int, stop: int) -> Integers:
    """For each sensor from `start` on, the first of its module. A sweep along a skew line finds the neighbours."""
    keys, modules, leaders = np.empty(stop - start), np.empty(stop - start, np.int64), np.empty(stop - start, np.int64)
    for own in range(stop - start):
        keys[own] = (
            0.41 * spacetime[0, start + own] + 0.57 * spacetime[1, start + own] + 0.71 * spacetime[2, start + own]
        )
    count = 0
    for own in order_of(keys):
        modules[own] = own
        for back in range(count - 1, max(count - 64, -1), -1):
            other, squared = leaders[back], 0.0
            if keys[own] - keys[other] > MODULE_WIDTH_M:
                break
            for axis in range(3):
                step = spacetime[axis, start + own] - spacetime[axis, start + other]
                squared += step * step
            if squared < MODULE_WIDTH_M * MODULE_WIDTH_M:
                modules[own] = other
        if modules[own] == own:
            leaders[count] = own
            count += 1
    return modules


@kernel(error_model="numpy")
def _gather(spacetime: Floats, lags: Floats, charges: Floats, start: int, stop: int, found: Singles) -> int:
    """Fill `found`, by column, with one event's pulses up to `SUPPORT`. Returns how many there are.

    `COINCIDENCE` counts the hits beyond the first that are close in time, and `WEIGHT` is its root.
    """
    modules, firsts, brightest = join_modules(spacetime, start, stop), np.empty(stop - start), start
    latest, by_module = np.empty(stop - start, np.int64), np.empty((stop - start, 2))
    for sensor in range(start, stop):
        firsts[sensor - start] = spacetime[3, sensor] - lags[sensor]
        latest[sensor - start], by_module[sensor - start, 0] = -1, 0.0
        brightest = sensor if charges[sensor] > charges[brightest] else brightest
    count = 0
    for own in order_of(firsts):
        module, lag = modules[own], lags[start + own]
        charge = charges[start + own] if charges[start + own] > 0.01 else 1.0  # some files have no charges
        several = charge > 2.5 or lag > 0.3  # one photon's charge can well be 2
        further = max(charge - 1, 1.0) if several else 0.0
        rest_ns = lag * (1 + further) / further if several else 0.0
        apart = rest_ns > COINCIDENCE_NS
        if latest[module] < 0:
            by_module[module, 1] = firsts[own]
        by_module[module, 0] += charge
        for is_rest in range(1 + apart):
            time, pulse = firsts[own] + is_rest * rest_ns - spacetime[3, brightest], latest[module]
            coincident = (further - 1) / (2 if is_rest else 2 + lag / 75) if apart else further
            if is_rest or pulse < 0 or time - found[TIME, pulse] > COINCIDENCE_NS:
                pulse, count = count, count + 1
                for axis in range(3):
                    found[axis, pulse] = spacetime[axis, start + module] - spacetime[axis, brightest]
                found[TIME, pulse], found[MODULE, pulse], found[SENSOR, pulse] = time, module, own
                found[LAG, pulse], found[IS_REST, pulse] = lag / 4, is_rest
                found[SINCE_FIRST, pulse] = (firsts[own] + is_rest * rest_ns - by_module[module, 1]) / 50
                found[CHARGE, pulse] = found[PMTS, pulse] = 0.0
                found[COINCIDENCE, pulse] = -1.0
                if not is_rest:
                    latest[module] = pulse
            found[CHARGE, pulse] += further if is_rest else 1.0 if apart else charge
            found[PMTS, pulse] += 1
            found[COINCIDENCE, pulse] += 1 + coincident
    for pulse in range(count):
        found[MODULE_CHARGE, pulse] = by_module[int(found[MODULE, pulse]), 0]
        found[WEIGHT, pulse] = math.sqrt(min(max(found[COINCIDENCE, pulse], 0.0), 25.0))
    return count


@kernel(error_model="numpy", fastmath=True, _nrt=False)
def _support(found: Singles, own: int, others: Singles, count: int, sums: Singles) -> None:
    """What the first `count` of `others` say of a pulse: sums over the pulses of other modules.

    A neighbour at distance d counts 1 − d²/R², for a near and a far R, and as bright by its weight. It is on time if
    light could join the two, |Δt| ≤ 4.6 ns/m × d + 20 ns. Noise is on time only by chance, and light is never early.
    """
    zero, one = np.float32(0), np.float32(1)
    near_on = near_all = far_on = far_all = near_on_bright = near_bright = far_on_bright = far_bright = zero
    far_early = any_on = any_early = quick = loose = zero
    for other in range(count):
        dx, dy, dz = (
            found[X, own] - others[X, other],
            found[Y, own] - others[Y, other],
            found[Z, own] - others[Z, other],
        )
        squared, delay = dx * dx + dy * dy + dz * dz, found[TIME, own] - others[TIME, other]
        distance, elsewhere = math.sqrt(squared), np.float32(squared > np.float32(0.1))
        near = elsewhere * max(one - squared * np.float32(NEAR_M**-2), zero)
        far = elsewhere * max(one - squared * np.float32(FAR_M**-2), zero)
        beyond, weight = abs(delay) - np.float32(LIGHT_NS_PER_M) * distance, elsewhere * others[WEIGHT, other]
        on = np.float32(beyond <= np.float32(COINCIDENCE_NS))
        early = (one - on) * np.float32(delay < zero)
        near_on, near_all, far_on, far_all = near_on + near * on, near_all + near, far_on + far * on, far_all + far
        near_on_bright, near_bright = near_on_bright + near * on * weight, near_bright + near * weight
        far_on_bright, far_bright = far_on_bright + far * on * weight, far_bright + far * weight
        far_early, any_on, any_early = (
            far_early + far * early * weight,
            any_on + on * weight,
            any_early + early * weight,
        )
        quick += near * np.float32(abs(delay) <= np.float32(MUON_NS_PER_M) * distance + np.float32(5))
        loose += far * np.float32(beyond <= np.float32(400))
    sums[0], sums[1], sums[2], sums[3] = near_on, near_all - near_on, far_on, far_all - far_on
    sums[4], sums[5], sums[6] = near_on_bright, near_bright - near_on_bright, far_on_bright
    sums[7], sums[8], sums[9], sums[10] = far_bright - far_on_bright, far_early, any_on, any_early
    sums[11], sums[12] = quick, far_all - loose


@kernel(error_model="numpy")
def _most_promising(found: Singles, count: int) -> Integers:
    """The pulses, those first that are coincident or on time with the most coincident ones."""
    keys, anchors, sums = np.empty(count), np.empty((WEIGHT + 1, ANCHORS), np.float32), np.empty(13, np.float32)
    for pulse in range(count):
        keys[pulse] = -found[COINCIDENCE, pulse]
    order = order_of(keys)
    if count <= MOST_PULSES:
        return order
    for column in range(WEIGHT + 1):
        for rank in range(ANCHORS):
            anchors[column, rank] = found[column, order[rank]]
    for pulse in range(count):
        _support(found, pulse, anchors, np.int64(ANCHORS), sums)
        share = (3 * sums[4] + sums[6] + 0.03 * sums[9]) / (3 * (sums[4] + sums[5]) + sums[6] + sums[7] + 3)
        keys[pulse] = -(share + 0.3 * found[WEIGHT, pulse]) * (0.7 if found[IS_REST, pulse] else 1.0)
    return order_of(keys)


@kernel(error_model="numpy")
def _find(offsets: Integers, spacetime: Floats, lags: Floats, charges: Floats, table: Singles, ends: Integers) -> None:
    for event in range(len(offsets) - 1):
        start, stop = offsets[event], offsets[event + 1]
        found = np.empty((SUPPORT, 2 * (stop - start)), np.float32)
        count = _gather(spacetime, lags, charges, start, stop, found)
        order, first = _most_promising(found, count), ends[event]
        ends[event + 1] = first + min(count, MOST_PULSES)
        far_on = far_off = early = lagging = weight = 0.0
        for row in range(first, ends[event + 1]):
            for column in range(SUPPORT):
                table[row, column] = found[column, order[row - first]]
            _support(found, order[row - first], found, count, table[row, SUPPORT:])
            far_on, far_off = far_on + table[row, SUPPORT + 2], far_off + table[row, SUPPORT + 12]
            early += table[row, SUPPORT + 10] / (table[row, SUPPORT + 9] + table[row, SUPPORT + 10] + 1)
            lagging, weight = lagging + (table[row, LAG] > 0.1), weight + table[row, WEIGHT]
        kept = ends[event + 1] - first
        for row in range(first, ends[event + 1]):
            table[row, EVENT], table[row, EVENT + 1], table[row, EVENT + 2] = count / 10, weight, far_on / kept
            table[row, EVENT + 3], table[row, EVENT + 4] = 5 * far_off / (far_on + 1), 10 * early / kept
            table[row, EVENT + 5] = 10 * lagging / kept
