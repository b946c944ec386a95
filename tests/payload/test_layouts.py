import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream.events.batch import EventBatch, Status
from qstream.events.geometry import icecube_like, read_geometry
from qstream.events.sensors import merge_sensors
from qstream.payload import CompactLayout, PaperLayout
from qstream.payload.records import read_records, write_records

finite = st.floats(allow_nan=False, allow_infinity=False)
place = st.floats(-3000, 3000) | finite
charge = st.integers(0, 10**6).map(float) | st.floats(0.01, 100) | st.floats(0, allow_infinity=False)
sensor = st.tuples(place, place, place, charge, st.floats(-1e4, 1e4) | st.floats(1e15, 1.1e15) | finite)
sensor_lists = st.lists(st.lists(sensor, max_size=6, unique_by=lambda s: s[:3]), min_size=1, max_size=5)


def batch_of(events):
    columns = np.array([s for event in events for s in event], float).reshape(-1, 5).T
    batch = EventBatch.build("test", range(len(events)), [len(e) for e in events], *columns)
    return batch.mark(batch.sizes == 0, Status.EMPTY, None)


def round_trip(layout, events):
    kept, bits, lengths = layout.pack(events)
    back = layout.unpack(kept.without_entries(), bits, lengths)
    assert np.array_equal(back.offsets, kept.offsets)
    assert np.all(np.hypot(np.hypot(back.x - kept.x, back.y - kept.y), back.z - kept.z) <= 0.01)
    assert np.all(np.abs(back.time - kept.time) <= 0.5)
    assert np.all(np.abs(back.charge - kept.charge) <= np.where(kept.charge % 1 == 0, 0, 0.005 * kept.charge))
    return back, lengths


@given(sensor_lists)
def test_compact_returns_any_finite_event_within_its_precision(events):
    back, _ = round_trip(CompactLayout(), batch_of(events))
    assert list(back.sizes) == [len(event) for event in events]


@given(sensor_lists)
def test_paper_returns_an_event_within_precision_or_rejects_it(events):
    back, lengths = round_trip(PaperLayout(), batch_of(events))
    for event, size, reason, length in zip(events, back.sizes, back.reason, lengths):
        assert (size, length) == (len(event), 3248 * bool(event)) or "--payload compact" in reason


def test_sensors_off_the_geometry_or_nearly_on_one_another_are_kept():
    geometry = icecube_like()
    known = geometry.positions[7]
    events = [[(*known, 1, 5)], [(*known, 1, 5), (*known + 3.3, 2, 6)], [(*known, 1, 5), (*known + 0.002, 2.5, 6)]]
    back, lengths = round_trip(CompactLayout(geometry), batch_of(events))
    assert list(back.sizes) == [1, 2, 2]
    assert lengths[0] < CompactLayout().pack(batch_of(events))[2][0]


@pytest.mark.parametrize(("known", "most"), [(True, 40), (False, 80)])
def test_bits_a_sensor_on_prometheus_events(shared, known, most):
    folder = shared / "data/prometheus"
    photons = pq.read_table(folder / "example_photons.parquet")["photons"].to_pylist()
    hits = [[(x, y, z, 1, t) for x, y, z, t in zip(*(p[f"sensor_pos_{a}"] for a in "xyz"), p["t"])] for p in photons]
    layout = CompactLayout(read_geometry(folder / "icecube.geo") if known else None)
    back, lengths = round_trip(layout, merge_sensors(batch_of(hits)))
    assert list(back.sizes) == [171, 1, 40, 147, 1059, 56, 274, 17, 267, 104]
    assert lengths.sum() / back.sizes.sum() <= most


def test_paper_holds_floats_about_the_charge_weighted_centre_then_zeros():
    _, bits, _ = PaperLayout().pack(batch_of([[(10, 20, -100, 3, 7), (10, 20, -96, 1, 9)]]))
    floats = np.packbits(bits[:3200]).view(">f4").reshape(20, 5)
    np.testing.assert_allclose(floats[:2], [[1, np.pi, 0, 3, 7], [3, 0, 0, 1, 9]], atol=1e-6)
    assert not floats[2:].any()


@pytest.mark.parametrize(
    ("event", "why"), [([(k, 0, 0, 1, 0) for k in range(21)], "more than 20"), ([(0, 0, 0, 1, 1e9 + 1)], "32-bit")]
)
def test_paper_names_what_does_not_fit(event, why):
    back, _ = round_trip(PaperLayout(), batch_of([event, [(1, 2, 3, 4, 5)]]))
    assert list(back.status) == [Status.REJECTED, Status.OK]
    assert why in back.reason[0] and "test, event 0" in back.reason[0]


def test_a_record_is_laid_out_as_documented():
    orders = np.array([[1]])
    bits, lengths = write_records(np.array([[5, 6, 5, 6]]), np.array([0, 4]), np.array([0]), orders)
    kind, count, base, scheme, order, rows = "000", "1011", "001100", "00", "000001", "0101"
    assert "".join(map(str, bits)) == kind + count + base + scheme + order + rows
    with pytest.raises(ValueError, match="does not end"):
        read_records(bits, np.array([0]), lengths - 1, orders)
