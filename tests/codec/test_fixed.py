"""Contexts that do not depend on the data."""

import hashlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qstream.codec import decode_bits, encode_bits, encode_frames, fixed_contexts, frame_bits, typical_frame, votes
from qstream.codec.fixed import schedule
from qstream.codec.fixed.beliefs import undecided
from qstream.codec.fixed.search import attempt_frames
from qstream.codec.fixed.sweep import run_sweeps
from qstream.errors import QstreamError
from tests.codec.test_encode import random_bits, structured_bits


def digest(array):
    return hashlib.sha256(array.astype("<i4").tobytes()).hexdigest()[:12]


def by_the_manual(qubits, length, count, opening=()):
    """The rule as docs/explanation/fixed-contexts.md words it, with `votes` to say who votes on what."""
    active = next(m for m in range(3, 13) if 3**m >= 2 * length)
    served = np.arange(3 ** (active - 1) * (2 if length <= 3 ** (active - 1) else 3))
    sequence, draw = list(opening), 1
    cover = np.abs(votes(np.array(sequence, int)[:, None], 0, served, qubits)).sum(0, int)
    while len(sequence) < count:
        draws = [draw := draw * 48271 % (2**31 - 1) for _ in range(min(128, 2 ** (15 - active)))]
        s, beta = np.divmod(np.array(draws) % (2 * 3**active), 3**active)
        candidates = s * 3**qubits + 3**qubits - 3**active + beta
        reach = np.abs(votes(candidates[:, None], 0, served, qubits)).astype(int)
        need = np.where(cover == 0, 2**19, np.where(cover % 2, 2**16, 2**18) // (cover + 4))
        for best in [(reach @ need).argmax()] * (2 if len(opening) else 1):
            sequence.append(candidates[best])
            cover += reach[best]
    return sequence[:count]


@pytest.mark.parametrize(
    ("qubits", "length", "count"), [(4, 40, 30), (6, 364, 25), (8, 1, 9), (8, 60, 40), (12, 90, 30)]
)
def test_the_sequence_follows_the_rule_in_the_manual(qubits, length, count):
    assert fixed_contexts(qubits, length, count).tolist() == by_the_manual(qubits, length, count)


def test_the_opening_leaves_few_sums_that_can_tie_and_what_follows_keeps_it_so():
    sequence = fixed_contexts(8, 3280, 544)
    assert sequence.tolist() == by_the_manual(8, 3280, 544, sequence[:540])
    assert (np.abs(votes(sequence[:, None], 0, np.arange(0, 6561, 7), 8)).sum(0) % 2).mean() > 0.83


def test_the_format_pins_the_sequences():
    shapes = [(4, 40, 60), (6, 364, 200), (8, 2916, 700), (8, 2917, 900), (10, 29524, 4400), (12, 265720, 50)]
    assert (
        " ".join(digest(fixed_contexts(*shape)) for shape in shapes)
        == "229d5524cc21 72c6b6b749d7 25396364cd7e 76ab23ce5df4 2d58252bbfa2 98f8bfc478da"
    )
    assert all(
        np.array_equal(fixed_contexts(q, bits, n // 3), fixed_contexts(q, bits, n)[: n // 3]) for q, bits, n in shapes
    )


@pytest.mark.parametrize(("effort", "frames", "most"), [("fast", 8, 760), ("balanced", 8, 700), ("best", 1, 620)])
def test_full_random_frames_are_exact_with_few_states(effort, frames, most):
    bits = random_bits(frames * 3280)
    context, value, counts = encode_frames(bits, 8, effort, 0, contexts="fixed")
    assert np.median(counts) == pytest.approx(typical_frame(8, effort, "fixed")[0], rel=0.02) and max(counts) <= most
    assert np.array_equal(context, np.concatenate([fixed_contexts(8, 3280, count) for count in counts]))
    sums = votes(context[: counts[0], None], value[: counts[0], None], np.arange(6000, 6560), 8).sum(0, int)
    assert np.array_equal(np.sign(sums[::2] * sums[1::2]), 1 - 2 * bits[3000:3280].astype(int))


@settings(max_examples=30, deadline=None)
@given(structured_bits(), st.sampled_from([4, 6, 8, 10, 12]), st.integers(0, 3), st.integers(0, 9))
def test_regular_and_part_filled_frames_are_exact(bits, qubits, cuts, seed):
    bits = bits[: min(len(bits) // 5**cuts, frame_bits(qubits))]
    selection = encode_bits(bits, qubits, "fast", seed=seed, contexts="fixed")
    assert selection.exact and np.array_equal(decode_bits(selection), bits)
    assert np.array_equal(selection.context, fixed_contexts(qubits, len(bits), len(selection)))


def test_a_full_frame_of_ten_qubits():
    selection = encode_bits(random_bits(frame_bits(10)), 10, "fast", contexts="fixed")
    assert selection.exact and len(selection) == pytest.approx(typical_frame(10, "fast", "fixed")[0], rel=0.05)


def test_the_largest_states_begin_to_decide_in_the_first_sweep():
    """A whole frame takes minutes. If the mean votes round to zero here, it never becomes exact."""
    frames, attempt = random_bits(90_000)[None], next(schedule.attempts(12, 90_000, "fast", None))
    work = undecided(
        frames, fixed_contexts(12, 90_000, attempt.states), 12, 12, schedule.guide(attempt.hardening, 12, 0)
    )
    run_sweeps(work, schedule.schedule(attempt, 12)[:1], 90_000, np.ones(1, np.int64), np.zeros_like(work.values))
    assert (work.firmness > 0).mean() > 0.9


def test_a_frame_gets_the_same_values_whichever_frames_share_its_vector():
    frames = random_bits(11 * 364).reshape(11, -1)
    _, value, counts = encode_frames(frames.ravel(), 6, "balanced", 3, contexts="fixed")
    assert len(set(counts)) > 1, "some frames needed further attempts"
    assert np.array_equal(
        value, np.concatenate([encode_bits(one, 6, seed=3, contexts="fixed").value for one in frames])
    )
    attempt = next(schedule.attempts(6, 364, "fast", None))
    assert np.array_equal(attempt_frames(frames, 6, attempt, 0, lanes=1)[1], attempt_frames(frames, 6, attempt, 0)[1])


@pytest.mark.parametrize("budget", [0, 1, 300, 541])
def test_a_budget_is_kept_and_reported_truthfully(budget):
    bits = random_bits(3280)
    selection = encode_bits(bits, effort="fast", max_states=budget, contexts="fixed")
    assert budget - 1 <= len(selection) <= budget
    assert 0 < selection.wrong_bits == np.count_nonzero(decode_bits(selection) != bits)
    assert selection.accuracy >= {300: 0.65, 541: 0.95}.get(budget, 0)


def test_a_frame_that_stays_inexact_is_an_error(monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_ATTEMPTS", 1)
    with pytest.raises(QstreamError, match="No exact encoding"):
        encode_bits([1], contexts="fixed")
