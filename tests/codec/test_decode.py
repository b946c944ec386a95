from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream.codec import Selection, decode_bits, decode_frames, frame_bits, votes
from qstream.errors import InputError


def slow_decode(context, value, length, qubits):
    sums = votes(context[:, None], value[:, None], np.arange(2 * length), qubits).sum(0)
    product = sums[::2] * sums[1::2]
    return np.where(product == 0, -1, product < 0)


def random_selection(states=30):
    rng = np.random.default_rng(0)
    return Selection(4, 40, *(rng.integers(limit, size=states) for limit in (2, 2, 8, 81)))


@given(st.sampled_from([4, 6, 8, 10]), st.lists(st.integers(0, 60), max_size=4), st.integers(0, 999))
def test_frames_decode_as_the_votes_say(qubits, counts, seed):
    rng, offsets = np.random.default_rng(seed), np.cumsum([0, *counts])
    context, value = rng.integers(2 * 3**qubits, size=offsets[-1]), rng.integers(2**qubits, size=offsets[-1])
    lengths = rng.integers(min(frame_bits(qubits), 1000) + 1, size=len(counts))
    frames = [slow_decode(context[a:b], value[a:b], n, qubits) for a, b, n in zip(offsets, offsets[1:], lengths)]
    assert decode_frames(context, value, offsets, lengths, qubits).tolist() == [bit for f in frames for bit in f]


def test_without_votes_a_bit_is_neither_zero_nor_one():
    assert decode_bits(random_selection(0)).tolist() == [-1] * 40


def test_decoding_follows_changes_to_the_arrays():
    selection = random_selection()
    before = decode_bits(selection)
    selection.alpha[:] ^= 5
    assert (decode_bits(selection) != before).any()
    assert (decode_bits(selection) == slow_decode(selection.context, selection.value, 40, 4)).all()
    assert (decode_bits(replace(selection, alpha=selection.alpha ^ 5)) == before).all()


@pytest.mark.parametrize(
    "change", [{"alpha": np.full(30, 8)}, {"beta": np.full(30, -1)}, {"z": np.zeros(29, int)}, {"length": 41}]
)
def test_impossible_states_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        decode_bits(replace(random_selection(), **change))


@pytest.mark.parametrize("offsets", [[0, 3], [0], [2, 1], [-1, 2]])
def test_bad_offsets_are_refused(offsets):
    with pytest.raises(InputError, match="state_offsets"):
        decode_frames([1, 2], [3, 4], offsets, [40], 4)
