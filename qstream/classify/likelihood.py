"""How well a source of light explains the times of first hits, and the descent to a source that explains them better.

A source is (t₀, vertex v, direction u). Light that leaves it e metres along u, and then goes a distance d to a module
that sees q photons, is first expected at

    t₀ + e/c + nd/c + delay,   delay = a d² / √q.

A point has e = 0. For a track, e is where the Cherenkov cone meets the module. A starting track has e ≥ 0, and each
hit belongs to it or to the shower at its vertex, whichever fits better. A hit that is r late costs

    ln(1 + r²/σ²) + ln σ_late + PULL_PER_M √q d,

which is a Cauchy likelihood and a pull towards bright modules. σ is wider for late hits, and grows with the delay.
"""

import math
from typing import NamedTuple

import numpy as np

from qstream.classify.sensors import Integers, Singles
from qstream.jit import kernel

POINT, TRACK, STARTING = range(3)
WATER, ICE = range(2)
# By medium: a in ns/m², the timing error in ns, and how σ_late grows in ns/m.
OPTICS = np.array([[0.0005, 3.5, 0.2], [0.018, 6.0, 0.8]], np.float32)
VACUUM_NS_PER_M, MEDIUM_NS_PER_M, CONE_SLOPE = 1 / 0.299792458, 1.365 / 0.299792458, 1 / math.sqrt(1.365**2 - 1)
PULL_PER_M = 0.012
_CONE_WAY = math.hypot(1, CONE_SLOPE)  # Cherenkov light goes this far for each metre that a module lies aside.

# Sources are an array whose first axis has these rows, whose second runs over events, and whose others are free.
T0, VERTEX, DIRECTION, LOSS, KIND, MEDIUM, SOURCE_ROWS = 0, slice(1, 4), slice(4, 7), 7, 8, 9, 10

# The processor's vectors work on several sources of one event at once. Each source has a lane in one flat array, which
# has a stretch of `_LANES` for each of the numbers below. The compiler only vectorises if these strides are fixed.
# Places are unsigned, which spares a check for negative indices.
_VECTOR, _LANES = 8, 144
_PLACES = np.arange(0, 100 * _LANES, _LANES, dtype=np.uint64)
_T0, _X, _Y, _Z, _UX, _UY, _UZ, _LOSS, _KIND, _MEDIUM = _PLACES[:10]
_RESIDUAL, _DISTANCE, _EMISSION, _DELAY, _WIDENED, _LATE, _SPREAD = _PLACES[10:17]  # These are for one hit.
_FORCE_X, _FORCE_Y, _FORCE_Z, _TORQUE_X, _TORQUE_Y, _TORQUE_Z, _STIFFNESS, _LEVER, _TURNING = _PLACES[17:26]
_SYSTEM, _END = 26 * _LANES, (26 + 7 * 8) * _LANES  # The normal equations have seven rows of eight numbers.
_ROW = 8 * _LANES

f32 = np.float32


class Hits(NamedTuple):
    """The first light on the modules of several events. Each event's most telling module comes first."""

    table: Singles  # Its rows are x, y, z, the time, the weight in the fits, and the root of the charge.
    offsets: Integers


def descend(hits: Hits, sources: Singles, most_hits: int, steps: int = 0, blur_ns: float = 0.0) -> Singles:
    """The `sources` after some `steps` of reweighted least squares on each event's first hits, with their losses.

    `blur_ns` is added to every σ, and fades with each step. A blur above 100 ns says that t₀ is not known yet, and the
    first step finds that alone.
    """
    events, count = sources.shape[1], math.prod(sources.shape[2:])
    width = count + -count % _VECTOR
    padded = np.zeros((SOURCE_ROWS, events + -events % (_LANES // width), width), f32)
    padded[:, :events, :count] = sources.reshape(SOURCE_ROWS, events, count)
    blocks = np.ascontiguousarray(padded.reshape(SOURCE_ROWS, -1, _LANES).swapaxes(0, 1)).reshape(
        -1, SOURCE_ROWS * _LANES
    )
    _descend(hits.table, hits.offsets, most_hits, blocks, width, steps, blur_ns, np.empty(_END, f32))
    padded = blocks.reshape(-1, SOURCE_ROWS, _LANES).swapaxes(0, 1).reshape(padded.shape)
    return padded[:, :events, :count].reshape(sources.shape)


def explain(hits: Hits, sources: Singles) -> Singles:
    """The residual r, the distance d and the point of emission e, by source of an event and then by hit."""
    given = np.ascontiguousarray(sources.reshape(SOURCE_ROWS, sources.shape[1], -1), f32)
    light = np.empty((3, given.shape[2], hits.table.shape[1]), f32)
    _explain(hits.table, hits.offsets, given, light)
    return light.reshape(3, *sources.shape[2:], -1)


@kernel(error_model="numpy", fastmath=True, _nrt=False, forceinline=True)
def _light(along: f32, squared: f32, time: f32, growth: f32, kind: f32) -> tuple[f32, f32, f32]:
    """A hit's r, d and e, from its place along the source's direction and its squared distance from the vertex."""
    aside, straight = math.sqrt(max(squared - along * along, f32(1))), math.sqrt(squared)
    emission, distance = along - f32(CONE_SLOPE) * aside, f32(_CONE_WAY) * aside
    residual = time - f32(VACUUM_NS_PER_M) * emission - distance * (f32(MEDIUM_NS_PER_M) + growth * distance)
    from_vertex = time - straight * f32(MEDIUM_NS_PER_M) - growth * squared
    of_shower = (emission < f32(0)) | (abs(from_vertex) < abs(residual))
    if (kind == f32(POINT)) | ((kind == f32(STARTING)) & of_shower):
        residual, distance, emission = from_vertex, straight, f32(0)  # type: ignore[assignment]
    return residual, distance, emission


@kernel(error_model="numpy", fastmath=True, _nrt=False)
def _explain(hits: Singles, offsets: Integers, sources: Singles, light: Singles) -> None:
    for event in range(sources.shape[1]):
        for index in range(sources.shape[2]):
            source = sources[:, event, index]
            t0, vx, vy, vz, ux, uy, uz = source[0], source[1], source[2], source[3], source[4], source[5], source[6]
            growth, kind = OPTICS[int(source[MEDIUM]), 0], source[KIND]
            for i in range(np.uint64(offsets[event]), np.uint64(offsets[event + 1])):
                x, y, z = hits[0, i] - vx, hits[1, i] - vy, hits[2, i] - vz
                light[0, index, i], light[1, index, i], light[2, index, i] = _light(
                    x * ux + y * uy + z * uz, x * x + y * y + z * z + f32(1), hits[3, i] - t0, growth / hits[5, i], kind
                )


@kernel(error_model="numpy", fastmath=True, _nrt=False)
def _measure(hits: Singles, hit: int, lanes: Singles, width: int, blur_ns: f32) -> None:
    """Add one hit to the losses of the first `width` lanes, and note what `_add_up` needs."""
    hit_x, hit_y, hit_z, time, weight = hits[0, hit], hits[1, hit], hits[2, hit], hits[3, hit], hits[4, hit]
    faint, pull = f32(1) / hits[5, hit], f32(PULL_PER_M) * hits[5, hit]
    for i in range(np.uint64(width)):
        x, y, z, ice = hit_x - lanes[_X + i], hit_y - lanes[_Y + i], hit_z - lanes[_Z + i], lanes[_MEDIUM + i]
        growth = faint * (OPTICS[WATER, 0] + ice * (OPTICS[ICE, 0] - OPTICS[WATER, 0]))
        timing = blur_ns + OPTICS[WATER, 1] + ice * (OPTICS[ICE, 1] - OPTICS[WATER, 1])
        widening = faint * (OPTICS[WATER, 2] + ice * (OPTICS[ICE, 2] - OPTICS[WATER, 2]))
        along, squared = x * lanes[_UX + i] + y * lanes[_UY + i] + z * lanes[_UZ + i], x * x + y * y + z * z + f32(1)
        residual, distance, emission = _light(along, squared, time - lanes[_T0 + i], growth, lanes[_KIND + i])
        delay = growth * distance * distance
        widened = widening * distance + delay
        late = timing + widened
        sigma = late if residual > f32(0) else timing + f32(0.4) * delay
        spread = sigma * sigma + residual * residual
        # A float's bits, read as a whole number, are its logarithm to within 0.06, and cost nothing.
        bits = np.int32(f32(late * spread / (sigma * sigma)).view(np.int32) - (127 << 23))
        lanes[_LOSS + i] += weight * (f32(bits) * f32(math.log(2) / (1 << 23)) + pull * distance)
        lanes[_RESIDUAL + i], lanes[_DISTANCE + i], lanes[_EMISSION + i] = residual, distance, emission
        lanes[_DELAY + i], lanes[_WIDENED + i], lanes[_LATE + i], lanes[_SPREAD + i] = delay, widened, late, spread


@kernel(error_model="numpy", fastmath=True, _nrt=False, forceinline=True)
def _add_row(lanes: Singles, i: int, slopes: tuple[f32, ...], row: int) -> None:
    """The normal equations are symmetric, so only their upper half is kept."""
    for column in range(8):
        if column >= row:
            lanes[np.uint64(_SYSTEM + row * _ROW + column * _LANES) + i] += slopes[row] * slopes[column]


@kernel(error_model="numpy", fastmath=True, _nrt=False)
def _add_up(hits: Singles, hit: int, lanes: Singles, width: int) -> None:
    """Add the hit that was just measured to the normal equations. Its pull is a spring from e to its module."""
    hit_x, hit_y, hit_z, weight, root_charge = hits[0, hit], hits[1, hit], hits[2, hit], hits[4, hit], hits[5, hit]
    for i in range(np.uint64(width)):
        x, y, z, emission = hit_x - lanes[_X + i], hit_y - lanes[_Y + i], hit_z - lanes[_Z + i], lanes[_EMISSION + i]
        ux, uy, uz, inverse = lanes[_UX + i], lanes[_UY + i], lanes[_UZ + i], f32(1) / lanes[_DISTANCE + i]
        pull = f32(PULL_PER_M) * root_charge + f32(0.5) * inverse * lanes[_WIDENED + i] / lanes[_LATE + i]
        pull *= weight * inverse
        lever = pull * emission
        lanes[_FORCE_X + i] += pull * x
        lanes[_FORCE_Y + i] += pull * y
        lanes[_FORCE_Z + i] += pull * z
        lanes[_TORQUE_X + i] += lever * x
        lanes[_TORQUE_Y + i] += lever * y
        lanes[_TORQUE_Z + i] += lever * z
        lanes[_STIFFNESS + i] += pull
        lanes[_LEVER + i] += lever
        lanes[_TURNING + i] += lever * emission

        root, along = math.sqrt((f32(2) * weight + f32(1e-12)) / lanes[_SPREAD + i]), x * ux + y * uy + z * uz
        move = -root * (f32(MEDIUM_NS_PER_M) + f32(2) * lanes[_DELAY + i] * inverse) * inverse
        turn = move * emission
        slopes = (  # These are the seven derivatives and the residual, each times the root of the hit's weight.
            root, move * x - turn * ux, move * y - turn * uy, move * z - turn * uz,
            turn * (x - along * ux), turn * (y - along * uy), turn * (z - along * uz), root * lanes[_RESIDUAL + i],
        )  # fmt: skip
        # A loop over the rows would keep the compiler from vectorising the one over the lanes.
        _add_row(lanes, i, slopes, np.int64(0))
        _add_row(lanes, i, slopes, np.int64(1))
        _add_row(lanes, i, slopes, np.int64(2))
        _add_row(lanes, i, slopes, np.int64(3))
        _add_row(lanes, i, slopes, np.int64(4))
        _add_row(lanes, i, slopes, np.int64(5))
        _add_row(lanes, i, slopes, np.int64(6))


@kernel(error_model="numpy", _nrt=False)
def _step(lanes: Singles, count: int, free: int) -> None:
    """Solve the normal equations of `count` lanes for their first `free` numbers, and move their sources.

    Without fastmath a lane's result does not depend on its place, and so not on the other events of a batch.
    """
    system, factors = lanes[_SYSTEM:], lanes[_RESIDUAL:]
    for i in range(np.uint64(count)):
        along = lanes[_TORQUE_X + i] * lanes[_UX + i] + lanes[_TORQUE_Y + i] * lanes[_UY + i]
        along += lanes[_TORQUE_Z + i] * lanes[_UZ + i]
        system[i] = system[i] * f32(1.001) + f32(1e-9)
        for axis in range(3):
            at, move, turn = _PLACES[axis] + i, 1 + axis, 4 + axis
            system[_PLACES[8 * move + 7] + i] += lanes[_FORCE_X + at] - lanes[_LEVER + i] * lanes[_UX + at]
            system[_PLACES[8 * turn + 7] + i] += lanes[_TORQUE_X + at] - along * lanes[_UX + at]
            system[_PLACES[9 * move] + i] = (
                system[_PLACES[9 * move] + i] * f32(1.001) + lanes[_STIFFNESS + i] + f32(1e-5)
            )
            system[_PLACES[9 * turn] + i] = system[_PLACES[9 * turn] + i] * f32(1.001) + lanes[_TURNING + i] + f32(0.5)

    end = free * _LANES
    for pivot in range(0, end, _LANES):  # This is Gauss's elimination.
        for row in range(pivot + _LANES, end, _LANES):
            _divide(system[8 * pivot + row :], system[9 * pivot :], factors, count)
            for column in range(row, _ROW, _LANES):
                _subtract(system[8 * row + column :], factors, system[8 * pivot + column :], count)
    for row in range(end - _LANES, -1, -_LANES):
        change, source = system[8 * row + 7 * _LANES :], lanes[row:]
        for column in range(row + _LANES, end, _LANES):
            _subtract(change, system[8 * row + column :], system[8 * column + 7 * _LANES :], count)
        _divide(change, system[9 * row :], factors, count)
        for i in range(count):
            change[i] = min(max(factors[i], f32(-1e4)), f32(1e4))
            source[i] += change[i]
    for i in range(np.uint64(count)):
        x, y, z = lanes[_UX + i], lanes[_UY + i], lanes[_UZ + i]
        length = math.sqrt(x * x + y * y + z * z + f32(1e-18))
        lanes[_UX + i], lanes[_UY + i], lanes[_UZ + i] = x / length, y / length, z / length


@kernel(error_model="numpy", _nrt=False)
def _divide(values: Singles, divisors: Singles, quotients: Singles, count: int) -> None:
    for i in range(count):
        quotients[i] = values[i] / divisors[i]


@kernel(error_model="numpy", _nrt=False)
def _subtract(values: Singles, one: Singles, other: Singles, count: int) -> None:
    for i in range(count):
        values[i] -= one[i] * other[i]


@kernel(error_model="numpy", _nrt=False)
def _descend(
    hits: Singles, offsets: Integers, most_hits: int, blocks: Singles, width: int, steps: int, blur_ns: float,
    lanes: Singles,
) -> None:  # fmt: skip
    """A block holds the sources of as many events as fill the lanes, with `width` lanes for each."""
    together = _LANES // width
    for index in range(len(blocks)):
        block, blur, first = blocks[index], f32(blur_ns), index * together
        stop = min(first + together, len(offsets) - 1)
        for i in range(len(block)):
            lanes[i] = block[i]
        for step in range(steps + 1):
            lanes[_LOSS:_KIND] = 0
            lanes[_FORCE_X : _END if step < steps else 0] = 0
            for event in range(first, stop):
                own = lanes[(event - first) * width :]
                for hit in range(offsets[event], min(offsets[event + 1], offsets[event] + most_hits)):
                    _measure(hits, hit, own, width, blur if step < steps else f32(0))
                    if step < steps:
                        _add_up(hits, hit, own, width)
            if step < steps:
                _step(lanes, (stop - first) * width, 1 if blur > 100 else 7)
                blur = min(f32(0.5) * blur, f32(50))
        for i in range(len(block)):
            block[i] = lanes[i]
