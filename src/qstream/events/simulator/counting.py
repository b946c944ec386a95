"""How many photons each sensor sees of each shining point."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qstream.events.simulator.detector import CEILING_STEP_M2, Detector
from qstream.events.simulator.emission import CASCADE_DEPTH, CASCADE_PHOTONS, MAX_POINTS, MUON_ENERGY, follow_muon
from qstream.events.simulator.optics import GROUP_INDEX, LIGHT_M_PER_NS, fluence
from qstream.jit import kernel

SATURATION = 10_000.0  # the most that a sensor is expected to see of one point
NOISE_BEFORE_NS, NOISE_WINDOW_NS = 2_000.0, 10_000.0  # about the first light, however long the event lasts

# A path is the light from one point to one sensor. These are its columns.
SENSOR, PHOTONS, ARRIVAL, SCATTERINGS, SCATTERING_PER_M = range(5)


class Trigger(NamedTuple):
    min_photons: int
    max_sensors: int
    noise_hits: float  # expected in one window, over the whole detector


@kernel(error_model="numpy")
def count_photons(
    rng: np.random.Generator,
    detector: Detector,
    trigger: Trigger,
    particles: NDArray[np.float64],
    exits: NDArray[np.float64],
    max_events: int,
    max_hits: int,
    path_counts: NDArray[np.int64],
    paths: NDArray[np.float64],
) -> tuple[int, int]:
    """Try particles until `max_events` have passed the trigger or `max_hits` is reached. Returns (tried, paths).

    A sensor sees Poisson(photons × area × fluence) of each point. Most expect next to nothing, so all the means are
    laid end to end under one Poisson process of unit rate, each in a slot as long as its ceiling. Only where a
    point of the process falls in a string's slot, then in a sensor's, is the mean worked out. That is exact.

    `path_counts` gets each particle's number of paths, 0 if it failed. If `paths` is too short, returns (-1, -1).
    """
    sensors, starts, boxes, ceiling = detector.sensors, detector.string_starts, detector.boxes, detector.ceiling
    points = np.empty((MAX_POINTS, 2))
    seen_in = np.empty(len(sensors), np.int64)
    for sensor in range(len(sensors)):
        seen_in[sensor] = -1
    last_slot = len(ceiling) - 1.0
    tried = events = hits = kept = 0
    while tried < len(particles) and events < max_events and hits < max_hits:
        particle = particles[tried]
        points[0, 0], points[0, 1] = particle[CASCADE_DEPTH], particle[CASCADE_PHOTONS]
        point_count = 1 + follow_muon(rng, particle[MUON_ENERGY], exits[tried], points[1:])
        end, photons, lit, first_light = kept, 0, 0, math.inf

        for point in range(point_count):
            if end + len(sensors) > len(paths):
                return -1, -1
            along, emitted = points[point, 0], points[point, 1]
            x = particle[0] + along * particle[3]
            y = particle[1] + along * particle[4]
            z = particle[2] + along * particle[5]
            height = (z - detector.bottom) / detector.layer_m
            layer = min(max(int(height), 0), len(detector.optical_depths) - 2)
            layer_depth = detector.optical_depths[layer + 1] - detector.optical_depths[layer]
            optical_depth = detector.optical_depths[layer] + (height - layer) * layer_depth

            gap = rng.standard_exponential()
            for string in range(len(starts) - 1):
                dx = max(abs(x - boxes[0, string]) - boxes[3, string], 0.0)
                dy = max(abs(y - boxes[1, string]) - boxes[4, string], 0.0)
                dz = max(abs(z - boxes[2, string]) - boxes[5, string], 0.0)
                slot = emitted * ceiling[np.uint32(min((dx * dx + dy * dy + dz * dz) / CEILING_STEP_M2, last_slot))]
                slot *= starts[string + 1] - starts[string]
                if gap >= slot:
                    gap -= slot
                    continue
                for sensor in range(starts[string], starts[string + 1]):
                    dx, dy, dz = sensors[sensor, 0] - x, sensors[sensor, 1] - y, sensors[sensor, 2] - z
                    squared = dx * dx + dy * dy + dz * dz
                    slot = emitted * ceiling[np.uint32(min(squared / CEILING_STEP_M2, last_slot))]
                    if gap >= slot:
                        gap -= slot
                        continue
                    distance = math.sqrt(squared) + 1e-9
                    scattering = layer_depth / detector.layer_m
                    if abs(dz) > 1e-3:
                        scattering = (sensors[sensor, 3] - optical_depth) / dz
                    cosine = (dx * particle[3] + dy * particle[4] + dz * particle[5]) / distance
                    share = fluence(distance, distance * scattering, detector.absorption_ratio, cosine)
                    mean = min(emitted * detector.area_m2 * share, SATURATION)
                    if gap < mean:
                        count = 1 + rng.poisson(mean - gap)
                        arrival = (along + distance * GROUP_INDEX) / LIGHT_M_PER_NS
                        paths[end, SENSOR], paths[end, PHOTONS], paths[end, ARRIVAL] = sensor, count, arrival
                        paths[end, SCATTERINGS], paths[end, SCATTERING_PER_M] = distance * scattering, scattering
                        end += 1
                        photons += count
                        lit += seen_in[sensor] != tried
                        seen_in[sensor] = tried
                        first_light = min(first_light, arrival)
                    gap = rng.standard_exponential()
                    if lit > trigger.max_sensors:
                        break
                if lit > trigger.max_sensors:
                    break
                gap = rng.standard_exponential()  # the old one may lie in the unused rest of the string's slot
            if lit > trigger.max_sensors:
                break

        for _ in range(rng.poisson(trigger.noise_hits) if photons else 0):
            if lit > trigger.max_sensors:
                break
            if end == len(paths):
                return -1, -1
            sensor = int(rng.random() * len(sensors))
            paths[end, SENSOR], paths[end, PHOTONS] = sensor, 1
            paths[end, ARRIVAL] = first_light - NOISE_BEFORE_NS + NOISE_WINDOW_NS * rng.random()
            paths[end, SCATTERINGS] = paths[end, SCATTERING_PER_M] = 0.0
            end += 1
            photons += 1
            lit += seen_in[sensor] != tried
            seen_in[sensor] = tried

        path_counts[tried] = 0
        if photons >= trigger.min_photons and lit <= trigger.max_sensors:
            path_counts[tried] = end - kept
            kept, events, hits = end, events + 1, hits + photons
        tried += 1
    return tried, kept
