"""An event and its most telling modules as numbers that do not change when it is moved or delayed.

Arrays here have a row for each quantity, and a column for each event or module. Every sum runs over one event's modules
in their order, so that no result depends on the rest of the batch.
"""

import math
from typing import NamedTuple

import numpy as np

from qstream.classify import pulses
from qstream.classify.fits import MOST_FITTED, fit_sources, length_of, unit
from qstream.classify.likelihood import DIRECTION, LOSS, T0, TRACK, VACUUM_NS_PER_M, VERTEX, Hits, explain
from qstream.classify.pulses import Pulses
from qstream.classify.runs import Runs
from qstream.classify.sensors import Floats, Integers, Singles
from qstream.events.batch import offsets_of
from qstream.jit import kernel

MOST_SHOWN = 64  # The network gets this many modules of an event.
LEAST_CHANCE = 0.04  # A module that is less likely to be light does not count at all.
DISTANCE_EDGES_M = (22.0, 50.0, 110.0, 220.0)
SLOWNESS_EDGES = (0.6, 1.05, 1.45, 2.2, 4.5)  # cΔt/d is 1 for a muon, 1.36 for direct light, and more if it scatters.
PAIR_ANCHORS, PAIR_CELLS = 16, (len(DISTANCE_EDGES_M) + 1) * (len(SLOWNESS_EDGES) + 1)
RESIDUAL_SCALES_NS = (4.0, 15.0)  # These are for water and for ice.

# An event's columns come from `_summarise`, `_shape`, `_compare` for each medium, both media, and `_count_pairs`.
MODULES, BRIGHTEST, LIGHT, NOISE = range(4)
SHAPE, FITS, FITS_PER_MEDIUM = 8, 19, 16
RADIUS, DURATION = SHAPE, SHAPE + 1
LOSSES = [FITS + medium * FITS_PER_MEDIUM + kind for medium in range(2) for kind in range(3)]
EVENT_COLUMNS = FITS + 2 * FITS_PER_MEDIUM + 2 + PAIR_CELLS
# A module has 8 columns from `_summarise`, 4 from `_shape`, and 10 from `_compare` for each medium.
MODULE_COLUMNS = 32

_BITS_OF_ROOT_HALF = int(np.float32(0.5**0.5).view(np.int32))

Rows = list[np.ndarray]


class Features(NamedTuple):
    """Every value is the arcsinh of a ratio, and so is of order 1."""

    events: Singles
    modules: Singles  # They come event by event, and each event has at least one.
    offsets: Integers


def features_of(found: Pulses, chances: Singles) -> Features:
    """The features of the events whose pulses were `found`. `chances` has each pulse's chance of being light."""
    every = Runs(found.offsets)
    chosen, runs = _clean(found.table, chances, every)
    table, chance = np.ascontiguousarray(found.table[chosen].T), chances[chosen]
    weight = np.maximum(chance, LEAST_CHANCE) * (runs.rank < MOST_FITTED)
    root_charge = np.sqrt(np.clip(table[pulses.MODULE_CHARGE], 1, 25))
    hits = Hits(np.array([*table[:4], weight, root_charge], np.float32), runs.offsets)
    light = every.total(np.maximum(chances, found.table[:, pulses.IS_REST]))

    with np.errstate(all="ignore"):  # A freak event's fit may fail, and `squashed` then gives 0.
        events, modules = _summarise(table, chance, light, runs)
        line, radius = _shape(hits, runs, events, modules)
        best = fit_sources(hits, runs, line, radius)
        explained = explain(hits, best)
        only_muon = sum(
            _compare(hits, runs, line, best[:, :, medium], explained[:, medium], scale_ns, events, modules)
            for medium, scale_ns in enumerate(RESIDUAL_SCALES_NS)
        )
        between = best[:, :, 0] - best[:, :, 1]
        events += [length_of(between[VERTEX, :, 0]) / 10, 4 * length_of(between[DIRECTION, :, TRACK])]
        cells = np.zeros((len(radius), PAIR_CELLS), np.float32)
        _count_pairs(hits.table, hits.offsets, cells)

        # The network sees the brightest modules, and those that only a muon explains.
        order = runs.order(-chance * np.sqrt(root_charge) - 3 * (chance + 0.15) * only_muon)
        shown = np.array(modules, np.float32).T[order[runs.rank < MOST_SHOWN]]
        described = np.hstack([np.array(events, np.float32).T, cells])
    return Features(squashed(described), squashed(shown), offsets_of(np.minimum(runs.sizes, MOST_SHOWN)))


def squashed(values: Singles) -> Singles:
    """The arcsinh, bounded so that no freak event upsets the network, and 0 for NaN. NumPy's own is much slower."""
    result = np.array(values, np.float32, order="C")
    _squash(result.reshape(-1))
    return result


@kernel(error_model="numpy", _nrt=False)
def _squash(values: Singles) -> None:
    """With |x| + √(x² + 1) = 2ᵏm and m near 1, the logarithm is k ln 2 + 2 artanh((m − 1) / (m + 1))."""
    f32 = np.float32
    for i in range(len(values)):
        size = min(abs(values[i]), f32(1400)) if values[i] == values[i] else f32(0)
        bits = f32(size + math.sqrt(size * size + f32(1))).view(np.int32)
        power = np.int32((bits - _BITS_OF_ROOT_HALF) >> 23)
        rest = np.int32(bits - (power << 23)).view(np.float32)
        ratio = (rest - f32(1)) / (rest + f32(1))
        square = ratio * ratio
        series = ratio * (f32(2) + square * (f32(2 / 3) + square * (f32(2 / 5) + square * f32(2 / 7))))
        values[i] = math.copysign(f32(power) * f32(math.log(2)) + series, values[i])


def _clean(table: Singles, chances: Singles, every: Runs) -> tuple[Integers, Runs]:
    """One pulse for each module: the earliest that is likely light, or else the likeliest. The best modules first."""
    module, later = table[:, pulses.MODULE], table[:, pulses.SINCE_FIRST]
    order = every.order(-np.where(chances > 0.5, 1 + 1 / (1 + later), chances))
    order = order[every.order(module[order])]
    is_first = (np.diff(module[order], prepend=-1) != 0) | (every.rank == 0)
    rows, runs = order[is_first], every.where(is_first)
    rows = rows[runs.order(-chances[rows] * (2 + np.log(1 + table[rows, pulses.MODULE_CHARGE])))]
    kept = (runs.rank == 0) | (chances[rows] > LEAST_CHANCE)
    return rows[kept], runs.where(kept)


def _summarise(table: Singles, chance: Singles, light: Floats, runs: Runs) -> tuple[Rows, Rows]:
    """The rows of events and of modules that need no fit. `light` is how many of an event's pulses are no noise."""
    charge = table[pulses.MODULE_CHARGE]
    events = [runs.total(chance), np.maximum.reduceat(chance * charge, runs.starts) / 10]
    events += [runs.total(chance * charge) / 10, (10 * table[pulses.EVENT, runs.starts] - light) / 3]
    shares = charge > 1.5, table[pulses.LAG] > 0.1, table[pulses.PMTS] > 1, 1 - chance
    events += [runs.total(chance * share) for share in shares]
    modules = [*table[pulses.CHARGE : pulses.PMTS], 3 * chance, table[pulses.SINCE_FIRST]]
    return events, [*modules, table[pulses.NEAR_ON_TIME], table[pulses.FAR_ON_TIME_BRIGHT]]


def _shape(hits: Hits, runs: Runs, events: Rows, modules: Rows) -> tuple[Floats, Floats]:
    """Add the rows of the inertia tensor and of the line fit r = r₀ + vt, with v = cov(r, t) / var(t).

    Returns:
        The line as the first rows of a source, and the event's radius.
    """
    weight = (hits.table[4] * hits.table[5]).astype(np.float64)
    weight /= runs.spread(runs.total(weight) + 1e-9)
    mean = np.array([runs.total(weight * row) for row in hits.table[:4]])
    x, y, z, time = hits.table[:4] - runs.spread(mean)
    xx, yy, zz, duration = (runs.total(weight * row * row) + 1 for row in (x, y, z, time))
    xy, xz, yz = (runs.total(weight * one * other) for one, other in ((x, y), (x, z), (y, z)))
    size, duration, unequal = xx + yy + zz, duration + 25, np.sqrt((xx - yy) * (xx - yy) + 4 * xy * xy)
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    volume = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    velocity = np.array([runs.total(weight * time * row) for row in (x, y, z)]) / duration
    speed, direction, radius, lasting = length_of(velocity), unit(velocity), np.sqrt(size), np.sqrt(duration)
    events += [radius / 5, lasting / 20, np.sqrt(zz) / 5]
    events += [np.sqrt(np.maximum(xx + yy + sign * unequal, 0) / 2) / 5 for sign in (1, -1)]
    events += [9 * minors / (size * size), np.sqrt(np.maximum(volume / minors, 0)) / 3]
    events += [10 * speed, 3 * speed * lasting / radius, direction[2], lasting / radius / 3]
    east, north = np.abs(hits.table[:2] - runs.spread(hits.table[:2, runs.starts]))
    on_best_string = east + north < 4
    modules += [np.sqrt(x * x + y * y) / 10, z / 20, time / 60, on_best_string]
    return np.array([mean[3], *mean[:3], *direction]), radius


def _compare(
    hits: Hits, runs: Runs, line: Floats, best: Singles, light: Singles, scale_ns: float, events: Rows, modules: Rows
) -> Singles:
    """Add one medium's rows: how well each source explains the event, and each module's place and residual.

    Returns:
        For each module, how much better a muon explains it than the point does.
    """
    weight, (point, track, starting) = hits.table[4], np.moveaxis(best, -1, 0)
    late, distance, emission, total = light[0] / scale_ns, light[1] / 10, light[2], runs.total(weight) + 1e-9
    events += [source[LOSS] / total - 4 for source in (point, track, starting)]
    events += [4 * runs.total(weight / (1 + row * row / 2)) / total for row in late]
    events += [(point[LOSS] - track[LOSS]) / 2, (point[LOSS] - starting[LOSS]) / 2, track[6], starting[6]]
    events += [(point[3] - line[3]) / 20, length_of(point[VERTEX] - line[VERTEX]) / 10]
    events += [length_of(point[VERTEX] - starting[VERTEX]) / 3]
    events += [4 * length_of(track[DIRECTION] - other[DIRECTION]) for other in (starting, line)]
    events += [(line[T0] - point[T0]) / 100]

    middle = runs.spread((runs.total(weight * emission[TRACK]) / total).astype(np.float32))
    x, y, z = (hits.table[:3] - runs.spread(point[VERTEX])) * runs.spread(starting[DIRECTION])
    modules += [*late, *distance, (emission[TRACK] - middle) / 20, emission[2] / 20]
    modules += [(x + y + z) / (5 * distance[0]), late[0] - late[2]]
    by_muon = (late[0] < late[1:] - 2) / ((1 + late[1:] * late[1:] / 9) * (1 + distance[1:] / 4))
    return np.asarray(by_muon[0] + by_muon[1])


@kernel(error_model="numpy", _nrt=False)
def _count_pairs(hits: Singles, offsets: Integers, cells: Singles) -> None:
    """The roots of the shares of pairs with one of the best modules, by distance and slowness. A muon outruns light."""
    for event in range(len(cells)):
        start, total = offsets[event], 1.0
        stop = min(offsets[event + 1], start + MOST_SHOWN)
        for one in range(start, min(stop, start + PAIR_ANCHORS)):
            for other in range(one + 1, stop):
                x, y, z = hits[0, one] - hits[0, other], hits[1, one] - hits[1, other], hits[2, one] - hits[2, other]
                distance, delay = math.sqrt(x * x + y * y + z * z), abs(hits[3, one] - hits[3, other])
                row = column = 0
                for edge in DISTANCE_EDGES_M:
                    row += distance > edge
                for edge in SLOWNESS_EDGES:
                    column += delay > edge * distance * VACUUM_NS_PER_M
                weight = hits[4, one] * hits[4, other] * hits[5, other]
                cells[event, row * (len(SLOWNESS_EDGES) + 1) + column] += weight
                total += weight
        for cell in range(PAIR_CELLS):
            cells[event, cell] = 4 * math.sqrt(cells[event, cell] / total)
