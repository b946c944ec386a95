import numpy as np
import pytest
from scipy.stats import norm

from qstream.codec import encode_bits, votes
from qstream.codec.random_access import blind_success_rate, read_bit, voters
from qstream.errors import InputError

BITS = np.random.default_rng(0).integers(2, size=364)


@pytest.fixture(scope="module")
def selection():
    return encode_bits(BITS, qubits=6)


def test_every_bit_can_be_read_from_its_few_voters(selection):
    for bit, expected in enumerate(BITS):
        needed = voters(selection.context, bit, 6)
        assert 2 <= len(needed) < len(selection) / 3
        assert read_bit(selection.context[needed], selection.value[needed], bit, 6) == expected


def test_no_voters_leave_the_bit_undefined():
    assert read_bit([], [], 3, 6) == -1


@pytest.mark.parametrize("copies", [2, 20, 200, 2000])
def test_a_blind_reader_follows_the_central_limit(selection, copies):
    table = votes(selection.context[:, None], selection.value[:, None], np.arange(728), 6)
    sign_right = norm.cdf(abs(table.sum(0)) * np.sqrt(copies / 2 / (table == 0).sum(0)))
    first, second = sign_right.reshape(-1, 2).T
    expected = np.mean(first * second + (1 - first) * (1 - second))
    assert blind_success_rate(selection, copies, trials=1500) == pytest.approx(expected, abs=0.04)


def test_telling_the_states_apart_saves_copies(selection):
    assert blind_success_rate(selection, 40, told_apart=True, trials=300) == 1
    assert blind_success_rate(selection, 40, trials=300) < 0.8


def test_bad_calls_are_refused(selection):
    with pytest.raises(InputError, match="bit must lie from 0 to 363"):
        voters(selection.context, 364, 6)
    with pytest.raises(InputError, match="even"):
        blind_success_rate(selection, 3)
    with pytest.raises(InputError, match="Nothing to read"):
        blind_success_rate(encode_bits([], 6), 2)
