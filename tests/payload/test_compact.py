import io
import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.events.batch import HIT_FIELDS, SENSOR_FIELDS, EventBatch, Status
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.sensors import checked_sensors, merge_sensors
from qstream.events.simulator import Simulator
from qstream.formats import read_events, read_geometry
from qstream.legacy.payload import Format1Layout
from qstream.payload import CompactLayout, fitting, open_layout
from qstream.payload.coder import DELAY, ONE, PRIOR_SHAPE
from qstream.payload.event_records import PRIOR_UNIT, shipped_priors, write_events
from tests.payload.samples import batch_of, digest_of, fixed_events, multi_pmt_noise

finite = st.floats(allow_nan=False, allow_infinity=False)
crowded = st.integers(-6, 6).map(lambda steps: steps * 0.003)
place = st.floats(-3000, 3000) | finite
position = st.tuples(crowded, crowded, crowded) | st.tuples(place, place, place)
charge = st.integers(0, 10**6).map(float) | st.floats(0.01, 100) | st.floats(0, allow_infinity=False)
time = st.floats(-1e4, 1e4) | st.integers(-99, 99).map(lambda halves: halves / 2) | st.floats(1e12, 1e16) | finite
hit = st.tuples(position, charge, time).map(lambda parts: (*parts[0], *parts[1:]))
hit_lists = st.lists(st.lists(hit, max_size=10), min_size=1, max_size=4)
CROWD = Geometry([(0, 0, 0), (0, 0, 0), (0.004, 0.01, 0), (0.01, 0.01, -0.01), (-0.0151, 0, 0.0149), (5, 5, 1e13)])


def values(events):
    return np.stack([getattr(events, name) for name in SENSOR_FIELDS])


def round_trip(layout, events):
    _, bits, lengths = layout.pack(events)
    back = layout.unpack(events.without_entries(), bits, lengths)
    assert np.array_equal(back.status, events.status) and np.array_equal(back.offsets, events.offsets)
    assert np.all(np.hypot(np.hypot(back.x - events.x, back.y - events.y), back.z - events.z) < 0.01)
    assert np.all(np.abs(back.time - events.time) < 0.5) and np.all(np.abs(back.first_time - events.earliest) < 0.5)
    assert np.all(back.first_time <= back.time)
    assert np.all((back.first_time == back.time)[events.earliest == events.time])
    assert np.all(np.abs(back.charge - events.charge) <= np.where(events.charge % 1 == 0, 0, 0.005 * events.charge))
    assert len(np.unique(np.column_stack([back.owner, back.x, back.y, back.z]), axis=0)) == len(back.x)
    return back, lengths


@settings(max_examples=150)
@given(hit_lists)
def test_any_finite_event_returns_within_the_tolerances_whatever_is_known_of_the_sensors(hits):
    events = checked_sensors(batch_of(hits))
    plain, _ = round_trip(CompactLayout(), events)
    round_trip(CompactLayout(CROWD), events)
    assert np.array_equal(values(round_trip(CompactLayout(found=CROWD), events)[0]), values(plain))


@pytest.mark.parametrize(("known", "digest"), [(True, "cd83f309cc0b0421"), (False, "02fcd3f49a16026c")])
def test_the_bits_of_format_2_stay_as_they_are(known, digest):
    layout = open_layout("compact", icecube_like() if known else None)
    round_trip(layout, fixed_events())
    assert digest_of(*layout.pack(fixed_events())[1:]) == digest


def test_a_record_depends_on_no_other_event_nor_on_the_order_of_the_geometry():
    events, shuffled = fixed_events(), Geometry(np.random.default_rng(0).permutation(icecube_like().positions))
    layout = CompactLayout(icecube_like())
    _, bits, lengths = layout.pack(events)
    alone = [CompactLayout(shuffled).pack(events.slice(event, event + 1))[1] for event in range(len(events))]
    assert np.array_equal(np.concatenate(alone), bits)

    lost = np.arange(len(events)) % 2 == 0
    whole = layout.unpack(events, bits, lengths)
    bits[np.repeat(lost, lengths)] ^= 1
    rest = layout.unpack(events.mark(lost, Status.CORRUPT, "lost"), bits, lengths)
    assert np.array_equal(values(rest), values(whole.take(~lost)))


def test_decoded_events_pack_to_themselves_and_whole_first_times_are_exact():
    layout = CompactLayout()
    once, _ = round_trip(layout, fixed_events())
    assert np.array_equal(values(round_trip(layout, once)[0]), values(once))
    whole = np.repeat(np.arange(len(once)) % 2 == 1, once.sizes)
    assert np.array_equal(once.first_time[whole], fixed_events().first_time[whole])


@pytest.mark.parametrize("geometry", [None, icecube_like(), CROWD, Geometry([(0, 0, 0)])])
def test_nonsense_gives_corrupt_or_finite_events_of_bounded_size(geometry):
    rng, layout = np.random.default_rng(0), CompactLayout(geometry)
    events = EventBatch.concat([fixed_events()] * 8)
    _, bits, lengths = layout.pack(events)
    for ones in (0, 0.002, 0.5, 0.98, 1):
        noise = (rng.random(len(bits)) < ones).astype(np.uint8)
        for wrong in (noise, bits ^ noise, noise[: len(bits) // 2]) if ones else (noise,):
            back = layout.unpack(events, wrong, lengths)
            assert np.all(back.sizes <= lengths) and np.isfinite(values(back)).all()
            assert np.all((back.sizes > 0) == back.ok) and np.count_nonzero(back.status == Status.CORRUPT) > 50


def test_a_users_geometry_gives_its_exact_positions_and_found_sensors_the_grid():
    geometry = Geometry([(1.2345, 0, 0), (7, 7, 7.001)])
    events = merge_sensors(batch_of([[(1.23, 0, 0, 1, 0), (3.333, 0, 0, 1, 0)]]))
    assert list(round_trip(open_layout("compact", geometry, found=CROWD), events)[0].x) == [1.2345, 3.33]
    assert list(round_trip(open_layout("compact", None, found=geometry), events)[0].x) == [1.23, 3.33]


@pytest.fixture(scope="module")
def simulated():
    return Simulator(7, selection="paper").sample(300)


def test_paper_selected_events_take_under_400_bits(simulated):
    assert round_trip(CompactLayout(icecube_like()), simulated)[1].mean() < 400


def test_an_unknown_sensor_costs_only_its_own_position(simulated):
    moved = simulated.x.copy()
    moved[simulated.offsets[1:] - 1] += 0.5
    layout = CompactLayout(found=icecube_like())
    extra = round_trip(layout, replace(simulated, x=moved))[1].mean() - round_trip(layout, simulated)[1].mean()
    assert 10 < extra < 60


def test_first_time_is_nearly_free_where_a_sensor_has_one_hit(simulated):
    layout, certain = CompactLayout(icecube_like()), shipped_priors().copy()
    certain[DELAY, :, ::64] = -8 * ONE  # a model that knows that no sensor has a delay
    tables = layout.tabulate(replace(simulated, charge=np.ones_like(simulated.time), first_time=simulated.time))[0]
    usual, least = (len(write_events(tables, layout.tree.nodes, priors)[0]) for priors in (shipped_priors(), certain))
    assert usual - least < 0.01 * len(simulated.time)


def test_noise_on_multi_pmt_modules_is_near_its_entropy():
    hits, positions = multi_pmt_noise(np.random.default_rng(2), modules=360, events=10, hits=400)
    events = merge_sensors(hits)
    entropy = np.log2(len(positions) / 400 * np.e) + 12  # which PMTs, and when in 4,096 ns
    assert round_trip(CompactLayout(Geometry(positions)), events)[1].sum() / len(events.x) < entropy + 1.5
    assert round_trip(CompactLayout(), events)[1].sum() / len(events.x) < 42


@pytest.mark.parametrize(
    ("name", "geometry", "most"),
    [
        ("prometheus/example_photons.parquet", "prometheus/icecube.geo", (24, 34)),
        ("ppc/icecube.parquet", "prometheus/icecube.geo", (21, 35)),
        ("ppc/arca.parquet", "ppc/arca_geometry.csv", (20, 34)),
    ],
)
def test_public_events_take_well_under_their_parquet(shared, name, geometry, most):
    events = checked_sensors(EventBatch.concat(list(read_events(shared / "data" / name))))
    back, known = round_trip(CompactLayout(read_geometry(shared / "data" / geometry)), events)
    unknown = round_trip(CompactLayout(), events)[1]
    assert known.sum() / len(events.x) < most[0] and unknown.sum() / len(events.x) < most[1]
    file = io.BytesIO()
    pq.write_table(pa.table({field: getattr(back, field) for field in HIT_FIELDS}), file, compression="zstd")
    assert known.sum() < 0.75 * 8 * file.tell()


def test_geometry_bits_count_every_digit_and_never_less_than_the_entropy():
    rng = np.random.default_rng(3)
    positions = rng.uniform(0, 1000, (500, 3))
    forms = (positions.round(2), positions.round(3), positions.astype(np.float32), positions)
    grid, finer, single, double = (CompactLayout(Geometry(form)).geometry_bits / 500 for form in forms)
    assert 3 * np.log2(1e5) - np.log2(500 / np.e) < grid < 55
    assert finer > grid + 3 * np.log2(10) and 96 < single < 97 and 192 < double < 193
    assert CompactLayout(found=Geometry(positions)).geometry_bits / 500 == grid
    assert open_layout("compact", None).geometry_bits == open_layout("paper", icecube_like()).geometry_bits == 0
    assert Format1Layout(icecube_like()).geometry_bits == CompactLayout(icecube_like()).geometry_bits > 0


def test_a_used_layout_pickles_to_its_positions_alone():
    layout = CompactLayout(icecube_like())
    bits = layout.pack(fixed_events())[1]
    assert len(pickle.dumps(layout)) < icecube_like().positions.nbytes + 1000
    assert np.array_equal(pickle.loads(pickle.dumps(layout)).pack(fixed_events())[1], bits)


def test_fitting_shortens_the_code_of_events_that_it_has_not_seen(simulated):
    layout = CompactLayout(icecube_like())
    fitted = fitting.fit(list(fitting.sum_examples(detectors=2))).astype(np.int32) * PRIOR_UNIT
    tables = layout.tabulate(simulated)[0]
    before, after = (len(write_events(tables, layout.tree.nodes, p)[0]) for p in (np.zeros(PRIOR_SHAPE), fitted))
    assert after < 0.8 * before
