"""An event and its most telling modules as numbers that do not change when it is moved or delayed."""

import math
from typing import NamedTuple

import numpy as np

from qstream.classify import fits, pulses
from qstream.classify.fits import DISTANCE, EMISSION, LOSS, POINT, RESIDUAL, STARTING, TIME, TRACK, WEIGHT, X, Y, Z
from qstream.classify.pulses import MOST_PULSES, Integers, Pulses, Singles, order_of
from qstream.classify.sensors import Floats
from qstream.jit import kernel

MOST_FITTED, MOST_SHOWN = 128, 64  # modules: in the fits, and given to the network
LEAST_CHANCE = 0.04  # of being light, for a module to count at all
DISTANCE_EDGES_M = (22.0, 50.0, 110.0, 220.0)
SLOWNESS_EDGES = (0.6, 1.05, 1.45, 2.2, 4.5)  # cΔt/d: 1 for a muon, 1.36 for direct light, more if it scatters
PAIR_ANCHORS = 16

# An event's columns come from `_summarise`, `_shape`, `_compare` for each medium, both media, and `_count_pairs`.
MODULES, BRIGHTEST, LIGHT, NOISE = range(4)
SHAPE, FITS, FITS_PER_MEDIUM = 8, 19, 16
RADIUS, DURATION = SHAPE, SHAPE + 1
LOSSES = [FITS + medium * FITS_PER_MEDIUM + kind for medium in range(2) for kind in range(3)]
BOTH = FITS + 2 * FITS_PER_MEDIUM
PAIRS = BOTH + 2
EVENT_COLUMNS = PAIRS + (len(DISTANCE_EDGES_M) + 1) * (len(SLOWNESS_EDGES) + 1)
# A module's columns: its own, then `_compare`'s for each medium.
OWN, OWN_PER_MEDIUM = 12, 10
MODULE_COLUMNS = OWN + 2 * OWN_PER_MEDIUM


class Features(NamedTuple):
    """Every value is the arcsinh of a ratio, and so is of order 1."""

    events: Singles
    modules: Singles  # event by event, at least one for each
    offsets: Integers


def features_of(found: Pulses, chances: Singles) -> Features:
    """`chances` gives each pulse's chance of being light."""
    sizes = np.diff(found.offsets)
    events, offsets = np.zeros((len(sizes), EVENT_COLUMNS), np.float32), np.zeros_like(found.offsets)
    modules = np.empty((np.minimum(sizes, MOST_SHOWN).sum(), MODULE_COLUMNS), np.float32)
    _describe(found.table, found.offsets, chances, events, modules, offsets)
    return Features(squashed(events), squashed(modules[: offsets[-1]]), offsets)


def squashed(values: Singles) -> Singles:
    """Bounded, so that no freak event upsets the network. A fit that failed gives 0."""
    return np.nan_to_num(np.arcsinh(np.clip(values, -1400, 1400)), copy=False)


@kernel(error_model="numpy")
def _clean(table: Singles, chances: Singles) -> Integers:
    """One pulse for each module: the earliest that is likely light, or else the likeliest. The best modules first."""
    keys = np.empty(len(table))
    for row in range(len(table)):
        later = table[row, pulses.SINCE_FIRST]
        worth = 1 + 1 / (1 + later) if chances[row] > 0.5 else chances[row]
        keys[row] = table[row, pulses.MODULE] * 4.0 - worth
    order, module, count = order_of(keys), -1.0, 0
    for row in order:
        if table[row, pulses.MODULE] != module:
            order[count], module = row, table[row, pulses.MODULE]
            keys[count] = -chances[row] * (2 + math.log(1 + table[row, pulses.MODULE_CHARGE]))
            count += 1
    best, kept = order_of(keys[:count]), 0
    for rank in range(count):
        if rank == 0 or chances[order[best[rank]]] > LEAST_CHANCE:
            best[kept] = order[best[rank]]
            kept += 1
    return best[:kept]


@kernel(error_model="numpy")
def _summarise(
    table: Singles, chances: Singles, rows: Integers, hits: Singles, event: Singles, modules: Singles
) -> None:
    """Fill the fits' `hits`, and the columns that need no fit."""
    for i in range((len(rows) + fits.BLOCK - 1) // fits.BLOCK * fits.BLOCK):
        row = rows[min(i, len(rows) - 1)]
        chance, charge = chances[row], table[row, pulses.MODULE_CHARGE]
        for axis in range(4):
            hits[axis * MOST_PULSES + i] = table[row, axis]
        hits[WEIGHT + i] = max(chance, LEAST_CHANCE) * (i < min(len(rows), MOST_FITTED))
        hits[fits.ROOT_CHARGE + i] = math.sqrt(min(max(charge, 1.0), 25.0))
        if i >= len(rows):
            continue
        event[MODULES] += chance
        event[LIGHT] += chance * charge / 10
        event[BRIGHTEST] = max(event[BRIGHTEST], chance * charge / 10)
        event[4] += chance * (charge > 1.5)
        event[5] += chance * (table[row, pulses.LAG] > 0.1)
        event[6] += chance * (table[row, pulses.PMTS] > 1)
        event[7] += chance * (1 - chance)
        for column in range(pulses.COINCIDENCE - pulses.CHARGE):
            modules[i, column] = table[row, pulses.CHARGE + column]
        modules[i, 4], modules[i, 6] = 3 * chance, table[row, pulses.NEAR_ON_TIME]
        modules[i, 7] = table[row, pulses.FAR_ON_TIME_BRIGHT]
    event[NOISE] = 10 * table[0, pulses.EVENT]
    for row in range(len(table)):
        event[NOISE] -= max(chances[row], table[row, pulses.IS_REST])
    event[NOISE] /= 3


@kernel(error_model="numpy")
def _shape(hits: Singles, count: int, line: Floats, event: Singles, modules: Singles) -> float:
    """The inertia tensor, and the line fit r = r₀ + vt with v = cov(r, t) / var(t). Returns the radius."""
    mean, moments, total = np.empty(4), np.empty((4, 4)), 1e-9
    for i in range(count):
        total += hits[WEIGHT + i] * hits[fits.ROOT_CHARGE + i]
    for row in range(4):
        mean[row] = 0.0
        for i in range(count):
            mean[row] += hits[WEIGHT + i] * hits[fits.ROOT_CHARGE + i] * hits[row * MOST_PULSES + i] / total
        for column in range(row + 1):
            moment = 0.0
            for i in range(count):
                product = (hits[row * MOST_PULSES + i] - mean[row]) * (hits[column * MOST_PULSES + i] - mean[column])
                moment += hits[WEIGHT + i] * hits[fits.ROOT_CHARGE + i] * product
            moments[row, column] = moment / total + (row == column)
    xx, yy, zz, xy, xz, yz = moments[0, 0], moments[1, 1], moments[2, 2], moments[1, 0], moments[2, 0], moments[2, 1]
    size, duration, unequal = xx + yy + zz, moments[3, 3] + 25, math.sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    volume = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    vx, vy, vz = moments[3, 0] / duration, moments[3, 1] / duration, moments[3, 2] / duration
    speed, radius = math.sqrt(vx * vx + vy * vy + vz * vz), math.sqrt(size)
    line[fits.T0], line[1], line[2], line[3] = mean[3], mean[0], mean[1], mean[2]
    fits.aim(line, vx, vy, vz)
    values = (
        radius / 5, math.sqrt(duration) / 20, math.sqrt(zz) / 5,
        math.sqrt((xx + yy + unequal) / 2) / 5, math.sqrt(max(xx + yy - unequal, 0.0) / 2) / 5,
        9 * minors / (size * size), math.sqrt(max(volume / minors, 0.0)) / 3,
        10 * speed, 3 * speed * math.sqrt(duration) / radius, line[6], math.sqrt(duration) / radius / 3,
    )  # fmt: skip
    for column, value in enumerate(values):
        event[SHAPE + column] = value
    for i in range(count):
        dx, dy, dz = hits[X + i] - mean[0], hits[Y + i] - mean[1], hits[Z + i] - mean[2]
        modules[i, 8], modules[i, 9] = math.sqrt(dx * dx + dy * dy) / 10, dz / 20
        modules[i, 10] = (hits[TIME + i] - mean[3]) / 60
        modules[i, 11] = abs(hits[X + i] - hits[X]) + abs(hits[Y + i] - hits[Y]) < 4  # on the best module's string
    return radius


@kernel(error_model="numpy")
def _compare(
    hits: Singles, count: int, line: Floats, best: Floats, medium: int, event: Singles, modules: Singles
) -> None:
    """One medium's columns: how well each source explains the event, and each module's place and residual."""
    scale_ns, first, total = 4.0 if medium == fits.WATER else 15.0, OWN + medium * OWN_PER_MEDIUM, 1e-9
    for i in range(count):
        total += hits[WEIGHT + i]
    for kind in range(3):
        fits.measure(hits, count, best[kind], kind, medium, 0.0)
        middle = direct = 0.0
        for i in range(count):
            residual = hits[RESIDUAL + i] / scale_ns
            modules[i, first + kind], modules[i, first + 3 + kind] = residual, hits[DISTANCE + i] / 10
            middle += hits[WEIGHT + i] * hits[EMISSION + i] / total
            direct += hits[WEIGHT + i] / (1 + residual * residual / 2)
        for i in range(count * (kind != POINT)):
            modules[i, first + 5 + kind] = (hits[EMISSION + i] - middle * (kind == TRACK)) / 20
        event[kind], event[3 + kind] = best[kind, LOSS] / total - 4, 4 * direct / total
    point, track, starting = best[POINT], best[TRACK], best[STARTING]
    for i in range(count):
        along = (hits[X + i] - point[1]) * starting[4] + (hits[Y + i] - point[2]) * starting[5]
        along += (hits[Z + i] - point[3]) * starting[6]
        modules[i, first + 8] = along / (5 * modules[i, first + 3])
        modules[i, first + 9] = modules[i, first] - modules[i, first + STARTING]
    event[6], event[7] = (point[LOSS] - track[LOSS]) / 2, (point[LOSS] - starting[LOSS]) / 2
    event[8], event[9], event[10] = track[6], starting[6], (point[3] - line[3]) / 20
    event[11], event[12] = _apart(point, line, fits.VERTEX) / 10, _apart(point, starting, fits.VERTEX) / 3
    event[13], event[14] = 4 * _apart(track, starting, fits.DIRECTION), 4 * _apart(track, line, fits.DIRECTION)
    event[15] = (line[fits.T0] - point[fits.T0]) / 100


@kernel
def _apart(one: Floats, other: Floats, first: int) -> float:
    x, y, z = one[first] - other[first], one[first + 1] - other[first + 1], one[first + 2] - other[first + 2]
    return math.sqrt(x * x + y * y + z * z)


@kernel(error_model="numpy")
def _count_pairs(hits: Singles, count: int, cells: Singles) -> None:
    """Pairs with one of the best modules, by distance d and slowness cΔt/d: a muon outruns light. Roots of shares."""
    total = 1.0
    for one in range(min(count, PAIR_ANCHORS)):
        for other in range(one + 1, count):
            x, y, z = hits[X + one] - hits[X + other], hits[Y + one] - hits[Y + other], hits[Z + one] - hits[Z + other]
            distance, delay = math.sqrt(x * x + y * y + z * z), abs(hits[TIME + one] - hits[TIME + other])
            row = column = 0
            for edge in DISTANCE_EDGES_M:
                row += distance > edge
            for edge in SLOWNESS_EDGES:
                column += delay > edge * distance * fits.VACUUM_NS_PER_M
            weight = hits[WEIGHT + one] * hits[WEIGHT + other] * hits[fits.ROOT_CHARGE + other]
            cells[row * (len(SLOWNESS_EDGES) + 1) + column] += weight
            total += weight
    for cell in range(len(cells)):
        cells[cell] = 4 * math.sqrt(cells[cell] / total)


@kernel(error_model="numpy")
def _describe(
    table: Singles, offsets: Integers, chances: Singles, events: Singles, shown: Singles, ends: Integers
) -> None:
    hits, modules = np.empty(fits.HITS_SIZE, np.float32), np.empty((MOST_PULSES, MODULE_COLUMNS), np.float32)
    line, best = np.empty(LOSS + 1), np.empty((2, 3, LOSS + 1))
    for index in range(len(events)):
        start, stop, event = offsets[index], offsets[index + 1], events[index]
        rows = _clean(table[start:stop], chances[start:stop])
        count, fitted = len(rows), min(len(rows), MOST_FITTED)
        _summarise(table[start:stop], chances[start:stop], rows, hits, event, modules)
        radius = _shape(hits, count, line, event, modules)
        for medium in range(2):
            fits.fit_sources(hits, fitted, line, radius, medium, best[medium])
            _compare(hits, count, line, best[medium], medium, event[FITS + medium * FITS_PER_MEDIUM :], modules)
        event[BOTH] = _apart(best[0, POINT], best[1, POINT], fits.VERTEX) / 10
        event[BOTH + 1] = 4 * _apart(best[0, TRACK], best[1, TRACK], fits.DIRECTION)
        _count_pairs(hits, min(count, MOST_SHOWN), event[PAIRS:])

        # The network sees the brightest modules, and those that only a muon explains.
        keys = np.empty(count)
        for i in range(count):
            only_muon = 0.0
            for first in range(OWN, MODULE_COLUMNS, OWN_PER_MEDIUM):
                for kind in range(TRACK, STARTING + 1):
                    late = modules[i, first + kind]
                    only_muon += (modules[i, first] < late - 2) / (
                        (1 + late * late / 9) * (1 + modules[i, first + 3 + kind] / 4)
                    )
            chance = modules[i, 4] / 3
            keys[i] = -chance * math.sqrt(hits[fits.ROOT_CHARGE + i]) - 3 * (chance + 0.15) * only_muon
        order = order_of(keys)
        ends[index + 1] = ends[index] + min(count, MOST_SHOWN)
        for rank in range(min(count, MOST_SHOWN)):
            for column in range(MODULE_COLUMNS):
                shown[ends[index] + rank, column] = modules[order[rank], column]
