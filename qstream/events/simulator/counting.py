"""How many photons each sensor sees of an event."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.events.simulator.detector import BANDS, CEILING_STEP_M2, LAYERS_PER_BAND, SOURCE_SIZE_M, Detector
from qstream.events.simulator.draws import exponential, poisson
from qstream.events.simulator.emission import CASCADE_DEPTH, CASCADE_LENGTH, CASCADE_PHOTONS, ENTRY, EXIT, MUON_ENERGY
from qstream.events.simulator.muons import ALONG, BARE_SHARE, EMITTED, LENGTH, MAX_POINTS, follow_muon
from qstream.events.simulator.optics import FACING_DOWN, LIGHT_M_PER_NS
from qstream.events.simulator.transport import CHERENKOV_COSINE, FINE_ROWS, MUON, SHOWER, mean_light
from qstream.events.simulator.volume import Floats
from qstream.jit import kernel

SATURATION = 10_000.0  # the most photons that a module is expected to see from one point
CONE_SLOPE = CHERENKOV_COSINE / math.sqrt(1 - CHERENKOV_COSINE**2)
LONGEST_SHOWER_M = 8.0  # a muon's losses are showers, however long its step
NOISE = -1  # in the place of an emitter

# The further columns of a point that shines.
X, Y, Z, OPTICAL_DEPTH, LOCAL_SCATTERING, BAND = range(4, 10)
# The columns of a path: the light from one point to one module. The last three are the way from the one to the other.
SENSOR, PHOTONS, EMITTER, ARRIVAL, SCATTERINGS, COSINE, SHOWER_LENGTH, WAY = range(8)
PATH_COLUMNS = WAY + 3


class Trigger(NamedTuple):
    min_photons: int
    min_modules: int  # the fewest modules that the event's own light must reach
    max_modules: int
    # Noise: how many single hits and pairs the whole detector expects, in a window about the first light.
    singles: float
    pairs: float
    before_ns: float
    after_ns: float


@kernel(error_model="numpy")
def count_photons(
    rng: np.random.Generator,
    detector: Detector,
    trigger: Trigger,
    particles: Floats,
    max_events: int,
    max_hits: int,
    path_counts: NDArray[np.int64],
    paths: Floats,
) -> tuple[int, int]:
    """Try particles until `max_events` have passed the trigger or `max_hits` is reached. Returns (tried, paths).

    `path_counts` gets each particle's number of paths, 0 if it failed. If `paths` is too short, returns (-1, -1).
    """
    sensors = len(detector.sensors)
    points, lit_by = np.empty((MAX_POINTS, BAND + 1)), np.empty(sensors, np.int64)
    for sensor in range(sensors):
        lit_by[sensor] = -1
    tried = events = hits = kept = np.int64(0)  # With a plain 0, Numba would compile `_shine` twice.
    while tried < len(particles) and events < max_events and hits < max_hits:
        particle = particles[tried]
        points[0, ALONG], points[0, EMITTED] = particle[CASCADE_DEPTH], particle[CASCADE_PHOTONS]
        points[0, LENGTH], points[0, BARE_SHARE] = particle[CASCADE_LENGTH], 0.0
        count = int(particle[CASCADE_PHOTONS] > 0)
        count += follow_muon(
            rng, particle[MUON_ENERGY], particle[ENTRY], particle[EXIT], detector.step_m, points[count:]
        )
        end = lit = photons = 0
        if count:
            end, lit = _shine(rng, detector, particle, points[:count], paths[kept:], lit_by, tried, trigger.max_modules)
        seen = trigger.min_modules <= lit <= trigger.max_modules
        noise = poisson(rng, trigger.singles + trigger.pairs) if seen else 0
        if kept + end + noise >= len(paths):
            return -1, -1

        first_light = math.inf
        for path in range(kept, kept + end):
            photons += int(paths[path, PHOTONS])
            first_light = min(first_light, paths[path, ARRIVAL])
        for path in range(kept + end, kept + end + noise):
            sensor = int(rng.random() * sensors)
            hits_here = 1 + (rng.random() * (trigger.singles + trigger.pairs) < trigger.pairs)
            paths[path, SENSOR], paths[path, PHOTONS], paths[path, EMITTER] = sensor, hits_here, NOISE
            window = trigger.before_ns + trigger.after_ns
            paths[path, ARRIVAL] = first_light - trigger.before_ns + window * rng.random()
            photons += hits_here
            lit += lit_by[sensor] != tried
            lit_by[sensor] = tried

        path_counts[tried] = 0
        if seen and photons >= trigger.min_photons and lit <= trigger.max_modules:
            path_counts[tried] = end + noise
            kept, events, hits = kept + end + noise, events + 1, hits + photons
        tried += 1
    return tried, kept  # type: ignore[return-value]


@kernel(error_model="numpy", fastmath={"nnan", "nsz"}, _nrt=False)  # min and max become one instruction each
def _shine(
    rng: np.random.Generator,
    detector: Detector,
    particle: Floats,
    points: Floats,
    paths: Floats,
    lit_by: NDArray[np.int64],
    event: int,
    max_modules: int,
) -> tuple[int, int]:
    """Fill `paths` with the light of one event's points. Returns (paths, sensors lit), early if either is too many.

    A sensor sees Poisson(emitted × area × fluence) of a point. Most expect next to nothing, so all the means are
    laid end to end under one Poisson process of unit rate, in nested slots as long as their ceilings: by string,
    by point, by sensor. `gap` is the way to the process's next arrival, and only the mean in whose slot it falls
    is worked out. That is exact. The fluence is averaged over the angles under which the point's line is seen.
    """
    sensors, starts, strings, ceilings = detector.sensors, detector.string_starts, detector.strings, detector.ceilings
    table, depths, last_column = detector.light, detector.optical_depths, ceilings.shape[1] - 1.0
    light, first, last = 0.0, math.inf, -math.inf
    for point in range(len(points)):
        along = points[point, ALONG]
        light, first, last = light + points[point, EMITTED], min(first, along), max(last, along)
        for axis in range(3):
            points[point, X + axis] = particle[axis] + along * particle[3 + axis]
        height = (points[point, Z] - detector.bottom) / detector.layer_m
        layer = min(max(int(height), 0), len(depths) - 2)
        points[point, OPTICAL_DEPTH] = depths[layer] + (height - layer) * (depths[layer + 1] - depths[layer])
        points[point, LOCAL_SCATTERING] = (depths[layer + 1] - depths[layer]) / detector.layer_m
        points[point, BAND] = layer // LAYERS_PER_BAND
    ux, uy, uz = particle[3], particle[4], particle[5]
    middle_z, half_rise = particle[2] + uz * (first + last) / 2, abs(uz) * (last - first) / 2

    end = lit = 0
    gap = exponential(rng)
    for string in range(len(strings)):
        x, y, z = strings[string, 0], strings[string, 1], strings[string, 2]
        radius, half_height, stop = strings[string, 3], strings[string, 4], starts[string + 1]
        dx, dy = x - particle[0], y - particle[1]
        along = min(max((dx * ux + dy * uy) / (ux * ux + uy * uy + 1e-300), first), last)  # nearest in the plan
        dx, dy, dz = dx - along * ux, dy - along * uy, max(abs(z - middle_z) - half_rise - half_height, 0.0)
        aside = max(math.sqrt(dx * dx + dy * dy) - radius, 0.0)
        column = np.uint32(min((aside * aside + dz * dz) / CEILING_STEP_M2, last_column))
        slot = light * ceilings[BANDS, column] * (stop - starts[string])
        if gap >= slot:
            gap -= slot
            continue

        for point in range(len(points)):
            dx, dy = max(abs(x - points[point, X]) - radius, 0.0), max(abs(y - points[point, Y]) - radius, 0.0)
            dz = max(abs(z - points[point, Z]) - half_height, 0.0)
            squared = max(dx * dx + dy * dy, aside * aside) + dz * dz
            band, emitted, sensor = np.uint32(points[point, BAND]), points[point, EMITTED], starts[string]
            slot = emitted * ceilings[band, np.uint32(min(squared / CEILING_STEP_M2, last_column))]
            while gap < slot * (stop - sensor):
                skipped = min(int(gap / slot), stop - sensor - 1)
                sensor, gap = sensor + skipped, gap - skipped * slot
                dx, dy = sensors[sensor, 0] - points[point, X], sensors[sensor, 1] - points[point, Y]
                dz = sensors[sensor, 2] - points[point, Z]
                squared = dx * dx + dy * dy + dz * dz
                if gap < emitted * ceilings[band, np.uint32(min(squared / CEILING_STEP_M2, last_column))]:
                    distance, scattering = math.sqrt(squared) + 1e-9, points[point, LOCAL_SCATTERING]
                    if abs(dz) > 1e-3:
                        scattering = (sensors[sensor, 3] - points[point, OPTICAL_DEPTH]) / dz
                    cosine = (dx * ux + dy * uy + dz * uz) / distance
                    spread = max(points[point, LENGTH] * (1 - cosine * cosine) / (2 * distance), 0.01)
                    lowest, highest = max(cosine - spread, -1.0), min(cosine + spread, 1.0)
                    row = np.uint32(min(math.sqrt(distance * scattering) * detector.fine_rows_per_root, FINE_ROWS))
                    bare = points[point, BARE_SHARE] * mean_light(table, MUON, row, lowest, highest)
                    both = bare + (1 - points[point, BARE_SHARE]) * mean_light(table, SHOWER, row, lowest, highest)
                    area = sensors[sensor, 4] * (1 + FACING_DOWN * dz / distance)
                    mean = min(emitted * area * both / (4 * math.pi * (squared + SOURCE_SIZE_M**2)), SATURATION)
                    if gap < mean:
                        lit += lit_by[sensor] != event
                        lit_by[sensor] = event
                        if lit > max_modules or end == len(paths):
                            return end, lit
                        paths[end, SENSOR], paths[end, PHOTONS] = sensor, 1 + poisson(rng, mean - gap)
                        ahead, emitter, length = 0.0, SHOWER, min(points[point, LENGTH], LONGEST_SHOWER_M)
                        if rng.random() * both < bare:  # it comes from where the line is nearest to the cone
                            ahead = distance * (cosine - math.sqrt(max(1 - cosine * cosine, 0.0)) * CONE_SLOPE)
                            ahead = min(max(ahead, -points[point, LENGTH] / 2), points[point, LENGTH] / 2)
                            emitter, length = MUON, 0.0
                        way = math.sqrt(max(squared + ahead * (ahead - 2 * distance * cosine), 1e-12))
                        delay_m = points[point, ALONG] + ahead + way * detector.group_index
                        paths[end, EMITTER], paths[end, ARRIVAL] = emitter, delay_m / LIGHT_M_PER_NS
                        paths[end, SCATTERINGS], paths[end, SHOWER_LENGTH] = way * scattering, length
                        paths[end, COSINE] = (distance * cosine - ahead) / way
                        paths[end, WAY], paths[end, WAY + 1] = dx - ahead * ux, dy - ahead * uy
                        paths[end, WAY + 2] = dz - ahead * uz
                        end += 1
                sensor, gap = sensor + 1, exponential(rng)
            gap -= slot * (stop - sensor)
        gap = exponential(rng)  # the old one may lie in the unused rest of the string's slot
    return end, lit
