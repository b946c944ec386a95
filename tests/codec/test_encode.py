import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qstream.codec import EFFORTS, decode_bits, encode_bits, frame_bits
from qstream.errors import InputError


def random_bits(length=3280, seed=0):
    return np.random.default_rng(seed).integers(2, size=length)


FRAMES = {
    "random": random_bits(),
    "zeros": np.zeros(3280, int),
    "ones": np.ones(3280, int),
    "padded": np.pad(random_bits(820), (0, 2460)),
    "part-filled": random_bits(700),
    "one bit": [1],
    "empty": [],
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames_come_back_exact(name):
    selection = encode_bits(FRAMES[name])
    assert decode_bits(selection).tolist() == list(FRAMES[name])
    assert selection.exact and selection.accuracy == 1
    assert len(selection) <= 520


@given(st.sampled_from([4, 6]), st.sampled_from(EFFORTS), st.lists(st.booleans(), max_size=364), st.integers(0, 2**70))
def test_any_bits_come_back_exact(qubits, effort, bits, seed):
    bits = bits[: frame_bits(qubits)]
    assert decode_bits(encode_bits(bits, qubits, effort, seed=seed)).tolist() == bits


@pytest.mark.parametrize("budget", [0, 1, 156])
def test_a_budget_is_kept_and_reported_truthfully(budget):
    selection = encode_bits(FRAMES["random"], max_states=budget)
    assert len(selection) <= budget and not selection.exact
    assert selection.accuracy == pytest.approx(np.mean(decode_bits(selection) == FRAMES["random"]))


def test_the_same_seed_gives_the_same_states_on_any_thread():
    def states(seed):
        selection = encode_bits(FRAMES["random"], seed=seed)
        return selection.context.tolist(), selection.value.tolist()

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(states, [0, 1, 0, 1]))
    assert found == [states(0), states(1)] * 2
    assert found[0] != found[1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bits": [0, 2]}, "bit 1 is 2"),
        ({"bits": [0.5]}, "bit 0 is 0.5"),
        ({"bits": "0101"}, "flat sequence"),
        ({"bits": [[0, 1]]}, "flat sequence"),
        ({"bits": [0] * 3281}, "pieces of 3280"),
        ({"qubits": 7}, "even number"),
        ({"qubits": 2}, "at least 4"),
        ({"qubits": 14}, "work grows"),
        ({"qubits": 8.0}, "whole number"),
        ({"effort": "hard"}, "fast, balanced, best"),
        ({"max_states": -1}, "max_states"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_bad_calls_are_refused_with_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        encode_bits(**{"bits": [0, 1]} | arguments)


def test_sizes_are_checked_without_importing_numba():
    script = "import sys, qstream.codec as c; print(c.frame_bits(8), 'numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["3280", "False"]
