import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from qstream.payload.frames import cut_spans, join_spans, touched_events, verify_spans


def framed(size, capacity, seed=0):
    payload = np.random.default_rng(seed).integers(2, size=size, dtype=np.uint8)
    spans = cut_spans(payload, capacity, 5, frames=3)
    return (
        payload,
        np.concatenate(spans).astype(np.int8),
        np.array(list(map(len, spans))),
        5 + 3 * np.arange(len(spans)),
    )


@given(st.integers(1, 2000), st.integers(8, 500), st.integers(0, 10**6))
def test_frames_return_their_payload_and_notice_any_changed_bit(size, capacity, spot):
    payload, bits, lengths, numbers = framed(size, capacity, spot)
    assert verify_spans(bits, lengths, numbers).all()
    assert np.array_equal(join_spans(bits, lengths), payload)
    spot %= len(bits)
    for wrong in (1 - bits[spot], -1):
        bits[spot] = wrong
        assert list(np.flatnonzero(~verify_spans(bits, lengths, numbers))) == [spot // (capacity + 32)]


def test_a_frame_in_another_place_or_of_all_zeros_fails():
    _, bits, lengths, _ = framed(200, 100)
    assert not verify_spans(bits, lengths, [8, 5]).any()
    assert not verify_spans(np.zeros_like(bits), lengths, [0, 1]).any()


@given(st.lists(st.integers(0, 30), min_size=1, max_size=12), st.integers(0, 2**32))
def test_only_events_with_a_bit_in_a_bad_frame_are_touched(lengths, seed):
    lengths = np.array(lengths)
    bad = np.random.default_rng(seed).random(-(-lengths.sum() // 10)) < 0.3
    owners = np.repeat(np.arange(len(lengths)), lengths)
    expected = {owner for bit, owner in enumerate(owners) if bad[bit // 10]}
    assert set(np.flatnonzero(touched_events(lengths, 10, bad))) == expected
