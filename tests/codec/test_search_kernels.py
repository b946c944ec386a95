"""Each vector kernel beside a slow twin built on `votes`."""

import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest

from qstream.codec import decode_frames, frame_bits, votes
from qstream.codec.search import annealing, rows, states, sweep, tuning
from qstream.codec.search.backbone import AMPLITUDE, backbone, stiffness
from qstream.codec.search.greedy import REMOVED, SWAP_GAIN, break_symmetry, place_states
from qstream.codec.search.losses import reach
from qstream.codec.search.messages import ONE, Round, no_messages
from qstream.codec.search.pool import Goal, Progress, empty_pool, run_rounds
from qstream.codec.search.workspace import BASE_WEIGHT, clean_workspace
from qstream.lanes import emitted

sweep_slice, best_state, removal_gain = sweep.sweep, states.best_state, states.removal_gain


@emitted
def correlation(work, context, value):
    rows.copy_odd_to_rows(work)
    return rows.correlation(work, context, value)


@numba.njit(_nrt=False)
def score(work, context, trit):
    """Sweep a slice, and work on one context. All in one kernel, which compiles sooner than four."""
    sweep_slice(work, trit, 8)
    found = best_state(work, context)
    return found, correlation(work, context, found & 65535), removal_gain(work, context, found & 65535)


def random_bits(qubits):
    return np.random.default_rng(qubits).integers(2, size=frame_bits(qubits), dtype=np.int8)


def workspace_with_random_field(qubits, unit):
    work = clean_workspace(random_bits(qubits), qubits)
    field = work.field.reshape(-1, 2)[: 3**qubits]
    field[:] = unit * np.random.default_rng(1).integers(-1, 2, size=field.shape)
    return work, field[:, 0].astype(int), field[:, 1].astype(int)


def all_votes(context, qubits):
    """A context's observables, and every state's votes on them."""
    observables = np.flatnonzero(votes(context, 0, np.arange(3**qubits), qubits))
    return observables, votes(context, np.arange(2**qubits)[:, None], observables, qubits)


@pytest.mark.parametrize("qubits", [4, 6, 8, 10])
def test_the_sweep_and_the_single_context_search_find_the_largest_gain(qubits):
    work, odd, even = workspace_with_random_field(qubits, unit=8)
    for context in np.random.default_rng(2).integers(2 * 3**qubits, size=60 if qubits < 10 else 6).tolist():
        observables, table = all_votes(context, qubits)
        gains = table @ odd[observables] + even[observables].sum()
        s, beta = divmod(context, 3**qubits)
        found, correlated, removed = score(work, context, beta // 27 % 3)
        gain, value = divmod(found, 2**16)
        assert gain == gains.max() == gains[value]
        assert removed == 2 * even[observables].sum() - gain

        members = observables != beta
        assert correlated == table[value, members] @ odd[observables[members]]
        expected = (table[:, members] @ odd[observables[members]]).max() + even[observables[members]].sum()
        assert work.scores.reshape(-1, 2, 32)[beta // 81, s, beta % 27] == expected


def test_the_shortlist_holds_each_lanes_best_context_that_is_not_barred():
    work, _, _ = workspace_with_random_field(8, unit=8)
    work.barred[: 2 * 3**8] = -np.random.default_rng(3).integers(2, size=2 * 3**8)
    score(work, 0, 1)
    barred = work.barred[: 2 * 3**8].reshape(2, 81, 3, 27)[:, :, 1].transpose(1, 0, 2)
    scores = np.where(barred, -(2**15), work.scores.reshape(81, 2, 32)[..., :27])
    listed, row = np.divmod(work.shortlist.reshape(2, 32)[:, :27], 2**16)
    assert (listed == scores.max(0)).all()
    assert (listed == np.take_along_axis(scores, row[None], 0)).all()


@pytest.mark.parametrize("qubits", [4, 6, 8, 10])
def test_placing_and_removing_states_keeps_the_sums_and_the_field_true(qubits):
    bits, count = random_bits(qubits), 2 * qubits
    plan = tuning.budget_plan(qubits, len(bits), "fast", count)
    tables = np.repeat(plan.tables[:1], len(plan.tables), 0)
    plan.stages[:, [REMOVED, SWAP_GAIN]] = 0.5, -99
    work = clean_workspace(bits, qubits)
    placed, wrong = place_states(work, len(bits), plan._replace(tables=tables), 0, 5)
    context, value = work.context[:placed], work.value[:placed]
    sums = votes(context[:, None], value[:, None], np.arange(2 * len(bits)), qubits).sum(0)
    assert placed == count and (work.sums[: len(sums)] == sums).all()
    assert wrong == np.count_nonzero(decode_frames(context, value, [0, count], [len(bits)], qubits) != bits)
    entries = tables[0, bits, sums[::2] + reach(qubits), sums[1::2] + reach(qubits)].astype(int)
    np.testing.assert_allclose(work.field.reshape(-1, 4)[: len(bits)], entries * BASE_WEIGHT / 2**15, atol=0.5)


def test_message_passing_follows_its_formula():
    bits, work, pool, messages = random_bits(6), clean_workspace(random_bits(6), 6), empty_pool(6), no_messages(6)
    schedule = annealing.schedule(len(bits), 70, annealing.BUDGET._replace(onsager=(0, 0, 1)), 40)[:20]
    last = Round(*schedule[-1])._replace(odd_damping=0, even_damping=0, odd_rate=1, even_rate=1)
    last = last._replace(contrast=1.5, steepness=0.05, variance_scale=0.8, backbone=0.1)
    schedule[-1] = last
    break_symmetry(work, len(bits), 1, False)
    goal, start = Goal(100, 1.0, sweep.overlap(6, len(bits)), 6), Progress(0, 0.0, 1 / ONE, 364.0, 0, False)
    progress = run_rounds(work, pool, messages, schedule, 0, goal, start)

    context, value, chance = (column[: progress.size] for column in pool[:3])
    table, chance = votes(context[:, None], value[:, None], np.arange(728), 6), chance / ONE
    assert np.flatnonzero(work.barred).tolist() == sorted(context)
    assert chance.sum() == pytest.approx(last.mass, abs=1.5)
    members = abs(table) * (context[:, None] % 729 != np.arange(728))
    mean, variance = chance @ table, chance * (1 - chance) @ members
    assert (work.sums[:728] == (chance > 0.5) @ table.astype(int)).all()
    np.testing.assert_allclose(messages.mean[:728] / ONE, mean)
    assert (abs(messages.variance[:728] - variance * ONE) <= members.sum(0) / 2).all()  # each term is rounded

    def positive(total):
        x = np.logaddexp(0, -1.6 * (total - last.margin) / np.sqrt(0.8 * variance + last.blur))
        return np.exp(-1.5 * (x + 0.05 * x**2))

    signed = mean * np.repeat(1 - 2 * bits, 2)
    with_up, with_down = positive(signed)[np.arange(728) ^ 1], positive(-signed)[np.arange(728) ^ 1]
    below, here, above = (
        np.log(np.exp(-3) + positive(mean + vote) * with_up + positive(-mean - vote) * with_down) / 1.5
        for vote in (-1, 0, 1)
    )
    pull = 0.1 * backbone(6)[:728] / AMPLITUDE
    expected = np.stack([(above - below) / 2 + pull, (above + below) / 2 - here], 1)
    np.testing.assert_allclose(work.field.reshape(-1, 2)[:728] * progress.unit, expected, atol=0.04)


def test_the_states_that_are_slowed_most_are_those_that_agree_with_the_backbone_or_its_twin():
    observables, wave = np.arange(729), backbone(6).astype(int)
    twin = wave * (-1) ** observables
    agreement, slowed = [], []
    for context in np.random.default_rng(4).integers(2 * 729, size=60).tolist():
        table = votes(context, np.arange(64)[:, None], observables, 6)
        agreement += np.maximum(abs(table @ wave), abs(table @ twin)).tolist()
        slowed += [stiffness(context, value, 6) for value in range(64)]
    agreement, stiff = np.array(agreement), np.array(slowed) >= 0.5
    assert stiff[agreement > 0.5 * agreement.max()].all()
    assert agreement[stiff].mean() > 3 * agreement[~stiff].mean()


REPORT = """
import json, numpy as np
from numba.core import event
from qstream.codec import encode_bits
from qstream.codec.search import annealing
annealing._ROUNDS[8] = 300
bits = np.random.default_rng(0).integers(2, size=3280)
with event.install_recorder("numba:compile") as compiles:
    found = [encode_bits(bits), encode_bits(bits, effort="best"), encode_bits(bits, contexts="fixed")]
print(json.dumps({"states": [[s.context.tolist(), s.value.tolist()] for s in found], "compiles": len(compiles.buffer)}))
"""


def report(**environment):
    return json.loads(subprocess.check_output([sys.executable, "-c", REPORT], env=os.environ | environment))


def test_a_processor_without_wide_vectors_finds_the_same_states_and_compiles_only_once(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "QSTREAM_CACHE": str(tmp_path)}
    cold, warm = report(**plain), report(**plain)
    assert cold["states"] == warm["states"] == report()["states"]
    assert cold["compiles"] > 0 and warm["compiles"] == 0
