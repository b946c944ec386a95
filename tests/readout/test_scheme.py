"""Frames, checksums and the reader's message, through the calls that the stream makes."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.codec import QUBITS, encode_bits, frame_bits
from qstream.codec.message import read_message, sorted_order, write_message
from qstream.errors import InputError
from qstream.payload.frames import cut_spans
from qstream.readout.base import Answer
from qstream.readout.scheme import Scheme
from qstream.readout.vote import VoteReadout


def random_bits(count):
    return np.random.default_rng(count).integers(2, size=count, dtype=np.uint8)


def heard(scheme, states, bits, first_frame, value=None):
    """A reader that has had one noiseless shot of each state."""
    reader, count = scheme.reader(VoteReadout(1), states, bits, first_frame), len(states.value)
    outcomes = (states.value if value is None else value)[:, None]
    reader.hear([Answer(np.arange(count, dtype=np.int32), np.zeros(count, np.int16), outcomes)], None)
    return reader


@settings(deadline=None)
@given(st.sampled_from(QUBITS), st.lists(st.integers(0, 400), max_size=5), st.integers(0, 2**32), st.floats(0, 1))
def test_any_contexts_come_back_from_their_message(qubits, counts, seed, reach):
    counts = np.array(counts, np.int64)
    context = 2 * 3**qubits - np.random.default_rng(seed).integers(
        1, 2 + int(reach * (2 * 3**qubits - 1)), counts.sum()
    )
    ordered = context[sorted_order(context, counts)]
    assert ordered.tolist() == [one for part in np.split(context, counts.cumsum()) for one in sorted(part)]
    message = write_message(ordered, counts, qubits)
    assert np.array_equal(read_message(message, counts, qubits), ordered)
    for damaged in (message + b"\0", *[message[:-1]] * bool(message)):
        with pytest.raises(InputError, match="damaged"):
            read_message(damaged, counts, qubits)


def test_the_layout_of_the_message_is_pinned():
    # Divisor 28: the gaps 5, 0 and 95 have the quotients 0, 0 and 3, and the remainders 5, 0 and 11 are 9, 0 and 15.
    unary, planes, last_bits = "1" "1" "0001", "001" "001" "101" "000", "11"  # fmt: skip
    assert write_message(np.array([5, 5, 100]), np.array([3]), 4) == int(
        unary + planes + last_bits + "0000", 2
    ).to_bytes(3)


@pytest.mark.parametrize("effort", ["fast", "balanced"])
def test_the_reader_decodes_the_contexts_from_a_message_that_is_nearly_as_short_as_can_be(effort, monkeypatch):
    scheme, payload = Scheme(8, effort), random_bits(20 * 3248)
    states = scheme.encode(payload, 3)
    reader = heard(scheme, states, len(payload), 3)
    assert reader.exact.all() and np.array_equal(scheme.payload(reader), payload)
    told, least = scheme.told_bits(reader)["context_bits"], sum(math.log2(math.comb(13122, n)) for n in states.counts)
    assert least < told == 8 * len(scheme.message(states)) < min(1.03 * least, 0.97 * len(payload))

    other = scheme.message(replace(states, context=states.context // 2 * 2))
    monkeypatch.setattr(Scheme, "message", lambda *_: other)
    assert not heard(scheme, states, len(payload), 3).exact.any()


@pytest.mark.parametrize("contexts", ["chosen", "fixed"])
@pytest.mark.parametrize(("qubits", "extra"), [(4, 9), (6, 350), (8, 1)])
def test_a_wrong_state_loses_its_own_span_and_no_other(qubits, extra, contexts):
    scheme = Scheme(qubits, "fast", contexts)
    payload, step = random_bits(2 * scheme.capacity + extra), scheme.span_frames
    states = scheme.encode(payload, 7)
    assert len(states.counts) == scheme.frames_in(len(payload)) == len(scheme.frame_lengths(len(payload)))
    reader = heard(scheme, states, len(payload), 7)
    assert reader.exact.all() and np.array_equal(scheme.payload(reader), payload)
    assert (scheme.told_bits(reader)["context_bits"] == 0) == (contexts == "fixed")
    assert not heard(scheme, states, len(payload), 8).exact.any()

    ends, value = states.counts.cumsum(), states.value.copy()
    value[ends[2 * step - 2] : ends[2 * step - 1]] ^= 1
    reader = heard(scheme, states, len(payload), 7, value)
    assert np.flatnonzero(~reader.exact).tolist() == list(range(step, 2 * step))
    starts = np.array([0, scheme.capacity - 1, 2 * scheme.capacity - 1, 2 * scheme.capacity])
    assert scheme.lost_events(reader, starts, np.array([scheme.capacity, 2, 1, 1])).tolist() == [0, 1, 1, 0]

    alone = scheme.encode(payload[scheme.capacity :], 7 + step)
    assert np.array_equal(alone.value, states.value[ends[step - 1] :])


@pytest.mark.parametrize("qubits", QUBITS)
def test_checksums_cost_at_most_two_percent(qubits):
    scheme = Scheme(qubits)
    assert scheme.frame_lengths(scheme.task_bits + 1000).sum() <= 1.02 * (scheme.task_bits + 1000)


@pytest.mark.parametrize("qubits", [4, 8])
def test_earlier_formats_keep_their_frames_their_order_and_their_count(qubits):
    scheme, payload = Scheme(qubits, version=2), random_bits(frame_bits(qubits))
    states = scheme.encode(payload, 5)
    frames = [encode_bits(frame, qubits) for frame in cut_spans(payload, frame_bits(qubits) - 32, 5)]
    assert np.array_equal(states.context, np.concatenate([frame.context for frame in frames]))
    reader = heard(scheme, states, len(payload), 5)
    assert reader.exact.all()
    assert scheme.told_bits(reader)["context_bits"] == {4: 8, 8: 14}[qubits] * len(states.value)
