import numpy as np
import pytest
from scipy import stats

from qstream.events.batch import EventBatch
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.simulator import Simulator, optics, tracker, transport
from qstream.events.simulator.detector import CEILING_STEP_M2, LAYERS_PER_BAND, SOURCE_SIZE_M
from qstream.events.simulator.emission import CASCADE_DEPTH, CASCADE_LENGTH, CASCADE_PHOTONS, particles_of
from qstream.events.simulator.interactions import TRUTH
from qstream.events.simulator.muons import MAX_POINTS, follow_muon

DIRECTION = np.array([0.48, -0.6, 0.64])
AROUND = np.array([(x, y, z) for x in (-130, 0, 90, 260) for y in (-70, 40) for z in range(-2250, -1800, 30)], float)
AROUND[:, :2] += np.random.default_rng(0).uniform(-3, 3, (len(AROUND), 2))  # strings that are not straight


def slow_means(sensors, medium, place, emitted, bare_share=0.0, length=0.0):
    """Each sensor's expected photons from a line of light, cut into 20 points, with the layers added up on the way."""
    tables, means = transport.build_transport(medium.scatterers, medium.absorption_ratio), 0
    by_bin = np.tensordot([bare_share, 1 - bare_share], np.diff(tables.light), 1)
    for along in length * np.linspace(-0.475, 0.475, 20):
        start = place + along * DIRECTION
        offsets = sensors - start
        distances = np.linalg.norm(offsets, axis=1)
        scattering = medium.scattering_per_m(start[2] + offsets[:, 2:] * np.linspace(0.005, 0.995, 100)).mean(axis=1)
        rows = np.minimum(np.sqrt(distances * scattering) * tables.fine_rows_per_root, transport.FINE_ROWS).astype(int)
        light = by_bin[rows, ((offsets @ DIRECTION / distances + 1) / 2 * transport.COSINES).astype(int)]
        means += light * (1 + optics.FACING_DOWN * offsets[:, 2] / distances) / (4 * np.pi * distances**2)
    return emitted * optics.SENSOR_AREA_M2 * means / 20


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
    place = particle[:3] + particle[CASCADE_DEPTH] * DIRECTION
    means = slow_means(AROUND, medium, place, particle[CASCADE_PHOTONS], length=particle[CASCADE_LENGTH])
    counts = counts_by_sensor(simulator, truth)
    pulls = (counts.mean(axis=0) - means) / np.sqrt((means + 1 / len(truth)) / len(truth))
    assert np.abs(pulls).max() < 4.5 and abs(pulls.mean()) < 0.3
    np.testing.assert_allclose(counts.var(axis=0)[means > 0.3], means[means > 0.3], rtol=0.2)


@pytest.mark.parametrize("medium", [optics.SOUTH_POLE, optics.WATER])
def test_a_track_gives_the_sum_of_its_points(medium):
    simulator = Simulator(geometry=Geometry(AROUND), medium=medium)
    truth = np.array([(14, 1, 60, 0, (-90, 120, -2200), DIRECTION)] * 3000, TRUTH)
    points = np.empty((MAX_POINTS, 4))
    count = follow_muon(np.random.default_rng(1), 60.0, 0.0, np.inf, 20.0, points)
    means = sum(
        slow_means(AROUND, medium, truth["vertex"][0] + along * DIRECTION, emitted, bare_share, length)
        for along, emitted, length, bare_share in points[:count]
    )
    counts = counts_by_sensor(simulator, truth).mean(axis=0)
    assert counts.sum() == pytest.approx(means.sum(), rel=0.08)
    np.testing.assert_allclose(counts[means > 0.05], means[means > 0.05], rtol=0.3)


@pytest.mark.parametrize("medium", [optics.SOUTH_POLE, optics.ICE, optics.WATER])
def test_no_fluence_exceeds_its_ceiling(medium):
    simulator, rng = Simulator(medium=medium), np.random.default_rng(0)
    detector = simulator._detector
    heights = detector.bottom + detector.layer_m * np.arange(len(detector.optical_depths))
    ends = rng.uniform(heights[0], heights[-1], (2, 20_000))
    ends[1] = np.clip(ends[0] + (ends[1] - heights.mean()) * rng.random(20_000) ** 2, heights[0], heights[-1])
    rise = np.diff(ends, axis=0)[0]
    scattering = np.diff(np.interp(ends, heights, detector.optical_depths), axis=0)[0] / rise
    distances = np.minimum(np.hypot(rise, rng.exponential(60, 20_000)), 799)
    rows = np.minimum(np.sqrt(distances * scattering) * detector.fine_rows_per_root, transport.FINE_ROWS).astype(int)
    light = np.diff(detector.light).max(axis=(0, 2))[rows] * (1 + optics.FACING_DOWN * rise / distances)
    actual = optics.SENSOR_AREA_M2 * light / (4 * np.pi * (distances**2 + SOURCE_SIZE_M**2))
    bands = ((ends[0] - detector.bottom) / detector.layer_m // LAYERS_PER_BAND).astype(int)
    keep = (distances >= np.abs(rise)) & (actual > 0)
    ratios = actual[keep] / detector.ceilings[bands, (distances**2 // CEILING_STEP_M2).astype(int)][keep]
    assert 0.7 < ratios.max() <= 1
    assert (np.diff(detector.ceilings) <= 0).all() and (detector.ceilings <= detector.ceilings[-1]).all()


@pytest.mark.parametrize("scatterers", ["dust", "sea"])
@pytest.mark.parametrize("ratio", [0.005, 0.29, 1, 3.3, 20])
def test_every_photon_is_absorbed_somewhere(scatterers, ratio):
    tables = transport.build_transport(scatterers, ratio)
    widths = np.diff((np.arange(transport.FINE_ROWS + 1) / tables.fine_rows_per_root) ** 2)
    absorbed = ratio * tables.light[:, :-1, -1] @ widths / transport.COSINES
    np.testing.assert_allclose(absorbed, 1, atol=0.03)


def test_the_tracker_meets_diffusion_theory_and_the_shipped_table():
    """A few scattering lengths away, Paasschens' formula holds. It knows nothing of the tracker."""
    row = np.searchsorted(transport.DISTANCES, 3)
    survival = np.exp(-0.3 * transport.DISTANCES[row] * transport.DETOUR_EDGES[1:])
    tracked, shipped, theory = (
        table[row].mean(axis=0) * survival
        for table in (tracker.track("dust", 4000)[1], transport.unabsorbed("dust")[1], transport._diffused(0.65))
    )
    for other, tolerance in ((tracked, 0.05), (theory, 0.12)):
        assert other.sum() == pytest.approx(shipped.sum(), rel=tolerance)
        mean_detours = [np.average(transport.DETOUR_EDGES[1:], weights=light) for light in (other, shipped)]
        assert mean_detours[0] == pytest.approx(mean_detours[1], rel=tolerance)


def test_detours_are_drawn_from_their_table():
    shares, rng = transport.build_transport("dust", 0.29).detours[1, 30, 20], np.random.default_rng(0)
    drawn = [transport.draw_detour(rng, shares) for _ in range(3000)]
    assert stats.kstest(drawn, lambda x: np.interp(x, transport.DETOUR_EDGES, [0, *shares])).pvalue > 0.001


def test_a_muons_first_light_in_water_is_on_the_cherenkov_cone():
    truth = np.array([(14, 1, 150, 0, (-120, 170, -2200), DIRECTION)] * 200, TRUTH)
    hits = EventBatch.concat(list(Simulator(geometry=Geometry(AROUND), medium=optics.WATER).observe(truth)))
    offsets = np.column_stack([hits.x, hits.y, hits.z]) - truth["vertex"][0]
    along = offsets @ DIRECTION
    aside = np.sqrt((offsets**2).sum(axis=1) - along**2)
    late = (hits.time - (along + aside * np.sqrt(1.38**2 - 1)) / 0.2998)[(along > 2 * aside) & (aside < 40)]
    assert late.min() > -12 and abs(np.median(late)) < 3 and 0.05 < np.mean(late > 20) < 0.35


def test_no_photon_outruns_light():
    truth = np.array([(12, 1, 1e4, 0.3, (30, 10, -1960), DIRECTION)], TRUTH)
    batch = next(Simulator(medium=optics.WATER).observe(truth))
    direct = np.linalg.norm(np.column_stack([batch.x, batch.y, batch.z]) - truth["vertex"], axis=1) * 1.38 / 0.2998
    # Jitter and dispersion blur the front, and the shower itself runs a few metres at c.
    assert -15 < (batch.time - 0.98 * direct).min() < 5


def test_layers_apply_only_at_icecubes_depths():
    assert optics.medium_of(icecube_like()) is optics.SOUTH_POLE
    assert optics.medium_of(Geometry(icecube_like().positions + np.array([0, 0, 1950]))) is optics.ICE
    assert optics.medium_of(Geometry(AROUND, medium="water")) is optics.WATER
