"""The layout that sends every hit."""

import io
import pickle
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.errors import InputError
from qstream.events.batch import HIT_FIELDS, ID_FIELDS, EventBatch, Status
from qstream.events.geometry import Geometry, icecube_like
from qstream.events.selection import Cuts
from qstream.events.sensors import checked_sensors
from qstream.feeds import open_files
from qstream.formats import ReadOptions
from qstream.payload import CompactLayout, PulseLayout, SensorList, open_layout
from qstream.payload.search import find_named_sensors
from qstream.payload.sensor_list import rows_of
from qstream.write.detector import keep_layout, kept_layout
from tests.payload.samples import batch_of, digest_of, fixed_hits, multi_pmt_noise


def hits_of(events):
    """From a list of (x, y, z, charge, time, string, module, pmt) for each event."""
    ids = np.array([hit[5:] for event in events for hit in event], float).reshape(-1, 3).T
    return replace(batch_of([[hit[:5] for hit in event] for event in events]), **dict(zip(ID_FIELDS, ids.copy())))


def round_trip(layout, hits):
    """Check what comes back against the hits themselves, sorted here, and return it with the lengths."""
    sent, bits, lengths = layout.pack(checked_sensors(hits, pulses=True))
    decoded = pickle.loads(pickle.dumps(layout)).unpack(sent.without_entries(), bits, lengths)
    assert np.array_equal(decoded.status, sent.status) and lengths.sum() == len(bits)
    hits, pulses = hits.take(sent.ok), decoded.pulses
    order = np.lexsort((hits.time, hits.z, hits.y, hits.x, hits.owner))
    assert np.array_equal(pulses.sizes[sent.ok], hits.sizes)
    for axis in "xyz":
        assert np.array_equal(getattr(pulses, axis), getattr(hits, axis)[order])
        assert np.array_equal(getattr(decoded, axis), getattr(sent, axis))
    for name in ID_FIELDS:
        named = ~np.isnan(hits.ids(name)[order]) | (layout.geometry is None)
        assert np.array_equal(pulses.ids(name)[named], hits.ids(name)[order][named], equal_nan=True)
    for found, charge, time in ((pulses, hits.charge[order], hits.time[order]), (decoded, sent.charge, sent.time)):
        assert np.all(np.abs(found.time - time) < 0.5)
        assert np.all(np.abs(found.charge - charge) <= np.where(charge == np.rint(charge), 0, 0.005 * charge))
    return decoded, lengths


ANY = st.floats(allow_nan=False, allow_infinity=False)
PLACES = st.sampled_from([0.0, -0.0, 1.0, 1.004, 0.001, float(np.float32(57.2)), np.pi, 1e-300, 2e11, -1e300]) | ANY
CHARGES = st.sampled_from([1.0, 1.0, 0.0, 0.5, 3.0, 1e-320, 2.0**60]) | st.floats(0, 50)
TIMES = st.integers(-5, 5).map(float) | st.floats(0, 3000) | st.floats(2.0**45, 2.0**45 + 99) | st.floats(-1e300, 1e300)
IDS = st.sampled_from([np.nan, 0, 1, -1, 817_302_522, 10**15, -(10**15)])
SENSORS = st.lists(st.tuples(PLACES, PLACES, PLACES, IDS, IDS, IDS), min_size=1, max_size=5)


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.data(), SENSORS, st.integers(0, 5))
def test_any_hits_come_back(data, sensors, known):
    sensors += [(*sensors[0][:5], 7)]  # Two PMTs share a position.
    hit = st.builds(lambda at, *light: (*at[:3], *light, *at[3:]), st.sampled_from(sensors), CHARGES, TIMES)
    hits = hits_of(data.draw(st.lists(st.lists(hit, max_size=12), min_size=1, max_size=4)))
    round_trip(PulseLayout(None, SensorList(rows_of(checked_sensors(hits, pulses=True))[::2][:known])), hits)


def test_the_sums_are_those_of_the_compact_layout():
    hits, geometry = fixed_hits(), icecube_like()
    decoded, _ = round_trip(open_layout("pulses", geometry), hits)
    compact = CompactLayout(geometry)
    sums = compact.unpack(*compact.pack(checked_sensors(hits)))
    assert all(np.array_equal(getattr(decoded, name), getattr(sums, name)) for name in ("charge", "time", "first_time"))


def test_whole_nanoseconds_stay_whole():
    decoded, _ = round_trip(PulseLayout(), batch_of([[(0, 0, 0, 0.3, time) for time in (10_454, 9_932, 10_064)]]))
    assert decoded.pulses.time.tolist() == [9_932, 10_064, 10_454]


def test_the_bits_of_format_3_never_change():
    hits = fixed_hits()
    hits = replace(hits, x=hits.x.astype(np.float32).astype(float), pmt=np.arange(len(hits.x)) // 5 % 3.0)
    events = checked_sensors(hits, pulses=True)
    layouts = (PulseLayout(), open_layout("pulses", icecube_like()))
    assert [digest_of(*layout.pack(events)[1:]) for layout in layouts] == ["0c0fa82fc49a2ff0", "694ad9da4b66c12b"]


def test_the_geometry_gives_the_ids_that_hits_lack_and_never_guesses():
    geometry = Geometry([[0, 0, 0], [0, 0, 17.02], [0, 0, 17.02]], [1, 1, 1], [1, 2, 2], channel=[0, 0, 1])
    none = (np.nan,) * 3
    hits = [
        (0, 0, 0, 1, 0, *none),
        (0, 0, 0, 1, 1, np.nan, 99, np.nan),
        (0, 0, 17.021, 1, 2, *none),
        (5, 5, 5, 1, 3, *none),
    ]
    pulses = round_trip(open_layout("pulses", geometry), hits_of([hits]))[0].pulses
    found = np.nan_to_num(np.column_stack([pulses.ids(name) for name in ID_FIELDS]), nan=-1)
    assert found.tolist() == [[1, 1, 0], [1, 99, 0], [1, 2, -1], [-1, -1, -1]]


def test_an_id_that_is_no_whole_number_rejects_its_event():
    events = checked_sensors(hits_of([[(0, 0, 0, 1, 0, 1.5, 1, 1)], [(0, 0, 0, 1, 0, 1, 1, 1)]]), pulses=True)
    assert events.status.tolist() == [Status.REJECTED, Status.OK] and "string is 1.5" in events.reason[0]


def test_nonsense_is_corrupt_or_bounded_and_spares_the_other_events():
    layout, rng = open_layout("pulses", icecube_like()), np.random.default_rng(0)
    sent, bits, lengths = layout.pack(checked_sensors(fixed_hits(), pulses=True))
    whole, corrupt = layout.unpack(sent.without_entries(), bits, lengths), 0
    for event in rng.choice(np.flatnonzero(lengths), 90):
        damaged = bits.copy()
        damaged[lengths[:event].sum() + rng.integers(lengths[event], size=2)] ^= 1
        decoded, others = layout.unpack(sent.without_entries(), damaged, lengths), np.arange(len(sent)) != event
        assert np.array_equal(decoded.pulses.take(others).time, whole.pulses.take(others).time)
        assert decoded.pulses.sizes[event] <= 64 * lengths[event] and np.isfinite(decoded.pulses.time).all()
        corrupt += decoded.status[event] == Status.CORRUPT
    assert corrupt > 60


def test_a_million_hits_at_one_time_take_few_bits():
    size = 1_000_000
    hits = EventBatch.build("test", [0], [size], *np.zeros((3, size)), None, np.zeros(size))
    assert size / 64 <= round_trip(PulseLayout(), hits)[1][0] < size / 30


def test_found_sensors_are_kept_with_the_users_and_their_ids_are_counted(tmp_path):
    hits, positions = multi_pmt_noise(np.random.default_rng(0), modules=18, events=40, hits=100)
    geometry = SensorList.of(Geometry(positions + 0.001, string=np.arange(len(positions)) // 31))
    assert find_named_sensors([hits], Cuts(), SensorList.of(Geometry(positions))) is None
    hits = replace(hits, module=np.rint(hits.z * 1e3) ** 2 % 1_000_003)
    layout = PulseLayout(geometry, find_named_sensors([hits], Cuts(), geometry))
    assert layout.geometry_bits > open_layout("pulses", Geometry(positions)).geometry_bits + 18 * len(layout.found)

    description = keep_layout(tmp_path, layout)
    decoded, lengths = round_trip(kept_layout(tmp_path, description), hits)
    assert np.array_equal(lengths, round_trip(layout, hits)[1]) and not np.isnan(decoded.pulses.string).any()
    table = pq.read_table(tmp_path / "geometry.parquet")
    pq.write_table(table.set_column(3, "string", table["module"]), tmp_path / "geometry.parquet")
    with pytest.raises(InputError, match="holds other sensors"):
        kept_layout(tmp_path, description)


@pytest.mark.parametrize(
    "name", ["prometheus/example_photons.parquet", "km3net/orca115_nue_cc.root", "ppc/arca.parquet"]
)
def test_public_files_take_less_than_zstd_parquet_even_without_its_ids(shared, name):
    feed = open_files(shared / "data" / name, ReadOptions(sensor_ids=True))
    parts = [chunk.events for chunk in feed.read(None) if chunk]
    hits = EventBatch.concat([part if isinstance(part, EventBatch) else part.read()[0] for part in parts])
    layout = PulseLayout(None, find_named_sensors([hits], Cuts(), None))
    decoded, lengths = round_trip(layout, hits)
    file, pulses = io.BytesIO(), decoded.pulses
    lists = {field: pa.ListArray.from_arrays(pulses.offsets, getattr(pulses, field)) for field in HIT_FIELDS}
    pq.write_table(pa.table(lists), file, compression="zstd")
    assert lengths.sum() + layout.geometry_bits < 8 * file.tell()
