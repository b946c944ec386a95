"""The paper's layout, and the compact one of format 1."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream.events.batch import Status
from qstream.events.geometry import icecube_like
from qstream.legacy.payload import Format1Layout
from qstream.legacy.payload_records import read_records, write_records
from qstream.payload import PaperLayout
from tests.payload.samples import batch_of, digest_of, fixed_events

finite = st.floats(allow_nan=False, allow_infinity=False)
place = st.floats(-3000, 3000) | finite
charge = st.integers(0, 10**6).map(float) | st.floats(0.01, 100) | st.floats(0, allow_infinity=False)
sensor = st.tuples(place, place, place, charge, st.floats(-1e4, 1e4) | st.floats(1e15, 1.1e15) | finite)
sensor_lists = st.lists(st.lists(sensor, max_size=6, unique_by=lambda s: s[:3]), min_size=1, max_size=5)


def round_trip(layout, events):
    kept, bits, lengths = layout.pack(events)
    back = layout.unpack(kept.without_entries(), bits, lengths)
    assert np.array_equal(back.offsets, kept.offsets)
    assert np.all(np.hypot(np.hypot(back.x - kept.x, back.y - kept.y), back.z - kept.z) <= 0.01)
    assert np.all(np.abs(back.time - kept.time) <= 0.5)
    assert np.all(np.abs(back.charge - kept.charge) <= np.where(kept.charge % 1 == 0, 0, 0.005 * kept.charge))
    return back, lengths


@given(sensor_lists)
def test_format_1_returns_any_finite_event_within_its_precision(events):
    back, _ = round_trip(Format1Layout(), batch_of(events))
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
    back, lengths = round_trip(Format1Layout(geometry), batch_of(events))
    assert list(back.sizes) == [1, 2, 2]
    assert lengths[0] < Format1Layout().pack(batch_of(events))[2][0]


@pytest.mark.parametrize(("known", "digest"), [(True, "111e9847cf22106d"), (False, "bb69f9a997176a63")])
def test_format_1_has_the_bits_of_the_released_version(known, digest):
    layout = pickle.loads(pickle.dumps(Format1Layout(icecube_like() if known else None)))
    assert digest_of(*layout.pack(fixed_events())[1:]) == digest
    assert round_trip(layout, fixed_events())[0].first_time is None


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
