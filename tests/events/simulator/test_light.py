import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.simulator import Simulator, optics
from qstream.events.simulator.detector import CEILING_STEP_M2, LAYERS_A_BAND, build_detector
from qstream.events.simulator.emission import CASCADE_DEPTH, CASCADE_PHOTONS, ENTRY, EXIT, particles_of
from qstream.events.simulator.interactions import TRUTH
from qstream.events.simulator.muons import MAX_POINTS, follow_muon
from qstream.events.simulator.volume import Cylinder

DIRECTION = np.array([0.48, -0.6, 0.64])
AROUND = np.array([(x, y, z) for x in (-130, 0, 90, 260) for y in (-70, 40) for z in range(-2250, -1800, 30)], float)
AROUND[:, :2] += np.random.default_rng(0).uniform(-3, 3, (len(AROUND), 2))  # strings that are not straight


def slow_means(sensors, medium, place, emitted):
    """Each sensor's expected photons from one point, with the layers added up along the way."""
    offsets = sensors - place
    distances = np.linalg.norm(offsets, axis=1)
    scattering = medium.scattering_per_m(place[2] + offsets[:, 2:] * np.linspace(0.005, 0.995, 100)).mean(axis=1)
    paths = zip(distances, distances * scattering, offsets @ DIRECTION / distances)
    shares = [optics.fluence(distance, depth, medium.absorption_ratio, cosine) for distance, depth, cosine in paths]
    return emitted * optics.SENSOR_AREA_M2 * np.array(shares)


def counts_by_sensor(simulator, truth):
    batch = EventBatch.concat(list(simulator.observe(truth)))
    index = {place: number for number, place in enumerate(map(tuple, simulator.geometry.positions))}
    counts = np.zeros((len(truth), len(index)))
    np.add.at(counts, (batch.event_id[batch.owner], [index[place] for place in zip(batch.x, batch.y, batch.z)]), 1)
    return counts


@pytest.mark.parametrize("medium", [optics.SOUTH_POLE, optics.WATER])
def test_a_cascade_gives_each_sensor_a_poisson_count_of_the_right_mean(medium):
    simulator = Simulator(geometry=Geometry(AROUND), medium=medium)
    truth = np.array([(12, 1, 400, 0.3, (30, 10, -1960), DIRECTION)] * 2000, TRUTH)
    particle = particles_of(truth, simulator.volume)[0]
    means = slow_means(AROUND, medium, particle[:3] + particle[CASCADE_DEPTH] * DIRECTION, particle[CASCADE_PHOTONS])
    counts = counts_by_sensor(simulator, truth)
    pulls = (counts.mean(axis=0) - means) / np.sqrt((means + 1 / len(truth)) / len(truth))
    assert np.abs(pulls).max() < 4.5 and abs(pulls.mean()) < 0.3
    np.testing.assert_allclose(counts.var(axis=0)[means > 0.3], means[means > 0.3], rtol=0.2)


def test_a_track_gives_the_sum_of_its_points():
    simulator = Simulator(geometry=Geometry(AROUND))
    truth = np.array([(14, 1, 150, 0, (-120, 170, -2200), DIRECTION)] * 3000, TRUTH)
    particle, points, rng = (
        particles_of(truth, simulator.volume)[0],
        np.empty((MAX_POINTS, 2)),
        np.random.default_rng(1),
    )
    light, edges = 0, np.arange(0, 700, 2.0)
    for _ in truth:
        along, emitted = points[: follow_muon(rng, 150.0, particle[ENTRY], particle[EXIT], 9.0, points)].T
        light += np.histogram(along, edges, weights=emitted)[0] / len(truth)
    means = sum(
        slow_means(AROUND, simulator.medium, particle[:3] + (s + 1) * DIRECTION, n) for s, n in zip(edges, light)
    )
    counts = counts_by_sensor(simulator, truth)
    pulls = (counts.mean(axis=0) - means) / np.sqrt(
        (np.maximum(counts.var(axis=0), means) + 1 / len(truth)) / len(truth)
    )
    assert np.abs(pulls).max() < 4.5
    assert counts.sum(axis=1).mean() == pytest.approx(means.sum(), rel=0.04)


@pytest.mark.parametrize("medium", [optics.SOUTH_POLE, optics.ICE, optics.WATER])
def test_no_fluence_exceeds_its_ceiling(medium):
    positions, rng = icecube_like().positions, np.random.default_rng(0)
    detector = build_detector(positions, medium, Cylinder.around(positions, 300), 1.0)
    heights = detector.bottom + detector.layer_m * np.arange(len(detector.optical_depths))
    ends = rng.uniform(heights[0], heights[-1], (2, 20_000))
    ends[1] = np.clip(ends[0] + (ends[1] - heights.mean()) * rng.random(20_000) ** 2, heights[0], heights[-1])
    rise = np.diff(ends, axis=0)[0]
    scattering = np.diff(np.interp(ends, heights, detector.optical_depths), axis=0)[0] / rise
    distances = np.minimum(np.hypot(rise, rng.exponential(60, 20_000)), 799)
    keep = distances >= np.abs(rise)
    cosines = rng.choice([optics.CHERENKOV_COSINE, 1], 20_000)
    actual = [optics.fluence(d, d * s, medium.absorption_ratio, c) for d, s, c in zip(distances, scattering, cosines)]
    bands = ((ends[0] - detector.bottom) / detector.layer_m // LAYERS_A_BAND).astype(int)
    ratios = (actual / detector.ceilings[bands, (distances**2 // CEILING_STEP_M2).astype(int)])[keep]
    assert 0.7 < ratios.max() <= 1
    assert (np.diff(detector.ceilings) <= 0).all() and (detector.ceilings <= detector.ceilings[-1]).all()


@given(scattering=st.floats(30, 400), absorption=st.floats(60, 200))
def test_every_photon_is_absorbed_somewhere(scattering, absorption):
    cosines = np.linspace(-0.98, 0.98, 50)

    def absorbed(distance):
        mean = np.mean([optics.fluence(distance, distance / scattering, scattering / absorption, c) for c in cosines])
        return 4 * np.pi * (distance**2 + optics.SOURCE_SIZE_M**2) * mean / absorption

    assert quad(absorbed, 0, 4000, epsrel=1e-4)[0] == pytest.approx(1, abs=0.005)


def test_delays_are_pandels_with_the_fitted_shape():
    medium = optics.Medium(33.29, 98)  # the ice that Pandel's rate of 0.00405 a nanosecond stands for
    path = np.array([40_000]), np.array([100 / 33.29]), np.array([1 / 33.29])
    delays = optics.draw_delays(np.random.default_rng(0), *path, medium)
    assert delays.mean() / delays.var() == pytest.approx(0.00405, rel=0.04)
    assert delays.mean() ** 2 / delays.var() == pytest.approx(2 / 3 * 100 / 33.29, rel=0.04)


def test_no_photon_outruns_light():
    truth = np.array([(12, 1, 1e4, 0.3, (30, 10, -1960), DIRECTION)], TRUTH)
    batch = next(Simulator(medium=optics.WATER).observe(truth))
    direct = np.linalg.norm(np.column_stack([batch.x, batch.y, batch.z]) - truth["vertex"], axis=1) * 1.35634 / 0.2998
    assert -15 < (batch.time - direct).min() < 0  # jitter, and the shower itself runs a few metres at c


def test_layers_apply_only_at_icecubes_depths():
    assert optics.medium_of(icecube_like()) is optics.SOUTH_POLE
    assert optics.medium_of(Geometry(icecube_like().positions + np.array([0, 0, 1950]))) is optics.ICE
    assert optics.medium_of(Geometry(AROUND, medium="water")) is optics.WATER
