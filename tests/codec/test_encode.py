import itertools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.codec import (
    EFFORTS,
    decode_bits,
    decode_frames,
    encode,
    encode_bits,
    encode_frame,
    frame_bits,
    typical_frame,
)
from qstream.codec.search.strategy import search
from qstream.errors import InputError, QstreamError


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


@given(st.sampled_from([4, 6, 8]), st.sampled_from(EFFORTS[:2]), st.integers(0, 3280), st.integers(0, 99))
def test_contexts_with_s_zero_are_enough(qubits, effort, length, seed):
    bits = random_bits(length % (frame_bits(qubits) + 1), seed)
    selection = encode_frame(bits, qubits, effort, seed, only_s0=True)
    assert (decode_bits(selection) == bits).all() and not selection.s.any()


@pytest.mark.parametrize("qubits", [4, 8])
def test_every_tiny_frame_is_finished_at_the_first_attempt(qubits):
    """Here one state can vote on both observables of a pair, which can trap a greedy search in a cycle."""
    for length in range(1, 8):
        for seed, bits in enumerate(itertools.product((0, 1), repeat=length)):
            context, value = search(np.array(bits, np.int8), qubits, "fast", None, seed, 0)
            assert len(context) <= 2 * length + 4
            assert tuple(decode_frames(context, value, [0, len(context)], [length], qubits)) == bits


@st.composite
def structured_bits(draw):
    """Runs of a repeated pattern, a biased coin or padding, cut to any length."""
    rng, pieces = np.random.default_rng(draw(st.integers(0, 999))), []
    for _ in range(draw(st.integers(1, 4))):
        length, bias = draw(st.integers(1, 3280)), draw(st.sampled_from([0, 0.03, 0.3, 0.5, 1]))
        pieces.append(np.resize(rng.random(draw(st.sampled_from([1, 2, 3, 9, 32, 81, 3280]))) < bias, length))
    return np.concatenate(pieces)[:3280]


@settings(max_examples=200)
@given(structured_bits(), st.sampled_from(["fast", "balanced"]))
def test_structured_bits_of_any_length_come_back_exact(bits, effort):
    selection = encode_bits(bits, effort=effort)
    assert (decode_bits(selection) == bits).all()
    assert len(selection) <= 560


@pytest.mark.parametrize(("qubits", "effort"), list(itertools.product([4, 6, 8], EFFORTS)))
def test_the_typical_frame_is_what_the_encoder_finds(qubits, effort):
    frames = [
        random_bits(frame_bits(qubits), seed) for seed in range(15 if effort != "best" else 1 if qubits == 8 else 5)
    ]
    states = np.median([len(encode_bits(bits, qubits, effort)) for bits in frames])
    assert states == pytest.approx(typical_frame(qubits, effort)[0], rel=0.015, abs=2)


@pytest.mark.parametrize(("qubits", "length", "most"), [(10, 29524, 3800), (12, 3000, 520), (12, 265720, 28000)])
def test_large_states(qubits, length, most):
    bits = random_bits(length)
    selection = encode_bits(bits, qubits, "fast")
    assert (decode_bits(selection) == bits).all()
    assert len(selection) <= most


def test_the_best_effort_needs_less_than_a_qubit_a_bit():
    bits = random_bits(frame_bits(10))
    selection = encode_bits(bits, 10, "best")
    assert (decode_bits(selection) == bits).all() and len(selection) <= 2900


@pytest.mark.parametrize(
    ("name", "only_s0", "most"), [("zeros", False, 260), ("part-filled", False, 116), ("random", True, 443)]
)
def test_the_best_effort_also_gains_on_other_kinds_of_frame(name, only_s0, most):
    selection = encode_frame(FRAMES[name], 8, "best", 0, only_s0=only_s0)
    assert (decode_bits(selection) == FRAMES[name]).all() and len(selection) <= most


@pytest.mark.parametrize(("name", "least"), [("random", 0.73), ("zeros", 0.91)])
def test_the_best_effort_makes_the_most_of_156_states(name, least):
    selection = encode_bits(FRAMES[name], effort="best", max_states=156)
    assert len(selection) <= 156
    assert np.mean(decode_bits(selection) == FRAMES[name]) >= least


@given(st.sampled_from(EFFORTS), st.integers(0, 364), st.integers(0, 120))
def test_any_budget_is_kept(effort, length, budget):
    bits = random_bits(length)
    selection = encode_bits(bits, 6, effort, budget)
    assert len(selection) <= budget
    assert selection.wrong_bits == np.count_nonzero(decode_bits(selection) != bits)


def test_a_generous_budget_is_not_spent():
    selection = encode_bits(FRAMES["random"], max_states=10**30)
    assert selection.exact and len(selection) == len(encode_bits(FRAMES["random"]))


@pytest.mark.parametrize("failures", [encode.ATTEMPTS - 1, encode.ATTEMPTS])
def test_an_unfinished_frame_is_retried_and_then_reported(monkeypatch, failures):
    def cut_short(bits, qubits, effort, max_states, seed, attempt, only_s0):
        return search(bits, qubits, effort, 300 if attempt < failures else None, seed, attempt, only_s0)

    monkeypatch.setattr(encode, "search", cut_short)
    if failures < encode.ATTEMPTS:
        assert (decode_bits(encode_bits(FRAMES["random"])) == FRAMES["random"]).all()
    else:
        with pytest.raises(QstreamError, match="No exact encoding of a frame of 3280 bits"):
            encode_bits(FRAMES["random"])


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
        ({"method": "magic"}, "qstream, paper"),
        ({"bits": [[0], [0, 1]]}, "flat sequence"),
        ({"max_states": -1}, "max_states"),
        ({"seed": 0.5}, "seed"),
        ({"contexts": "public"}, "chosen, fixed"),
        ({"contexts": "fixed", "method": "paper"}, "chooses its contexts"),
    ],
)
def test_bad_calls_are_refused_with_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        encode_bits(**{"bits": [0, 1]} | arguments)


def test_sizes_are_checked_without_importing_numba():
    script = "import sys, qstream.codec as c; print(c.frame_bits(8), 'numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["3280", "False"]
