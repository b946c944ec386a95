"""The coded readout on simulated chips, from real frames to their checksums."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from qstream.errors import QstreamError
from qstream.measure.offline import read_states
from qstream.pricing.forecast import forecast
from qstream.quantum.backend import Tariff
from qstream.readout.base import Answer, States
from qstream.readout.choice import open_readout
from qstream.readout.coded import CodedReadout, blocks
from qstream.readout.coded.reader import REPEATS
from tests.readout.groups import Chip, dead, group, lengths_of, misreading, read

FRAMES = 20


def answer(chip, sent, states, shots=1):
    job = chip.plan(sent.context[states], sent.value[states], np.full(len(states), -1), tag="", seed=1, shots=shots)
    return Answer(states.astype(np.int32), job.patch, chip.task(job)())


def started(chip, frames=FRAMES):
    readout = CodedReadout(chip)
    sent = readout.protect(group(frames)[0])
    return readout, sent, readout.reader_of(sent, lengths_of(frames), 0, 8)


@pytest.mark.parametrize("name, most", [("fake_fez", 1.36), ("fake_torino", 1.55), ("fake_cairo", 1.7)])
def test_one_round_suffices_and_the_forecast_holds(name, most):
    chip = Chip(name)
    readout = open_readout("coded", chip)
    expected = forecast(readout, chip, chip.tariff, len(group(FRAMES)[0].value))
    assert expected.shots == 1 and expected.trailing_jobs < 0.1
    for _ in range(4):
        cost = read(readout, chip, FRAMES)
        assert cost.rounds == 1 and cost.copies < most
        assert cost.copies == pytest.approx(expected.entries_per_state, abs=0.03)
    for patch in chip.chip()["patches"]:
        assert not patch["retired"] and patch["measured"] == pytest.approx(patch["expected"], abs=0.04)


@pytest.mark.parametrize("qubits, frames", [(4, 1), (4, 300), (6, 20), (8, 0.001), (8, 0.1), (10, 0.02)])
def test_any_size_of_state_and_group(qubits, frames):
    chip = Chip(qubits=qubits)
    readout = CodedReadout(chip)
    assert [read(readout, chip, frames).rounds for _ in range(5)] == [1] * 5


def test_a_group_without_frames_asks_nothing():
    readout = CodedReadout(Chip())
    reader = readout.reader_of(readout.protect(States.concat([])), np.empty(0, np.int64), 0, 8)
    assert reader.question is None and reader.histograms().offsets.tolist() == [0]


def test_a_chip_without_noise_gets_no_parity_and_given_shots_get_less():
    ideal, chip = Chip(noisy=False), Chip()
    assert read(CodedReadout(ideal), ideal, FRAMES).copies == 1
    assert 3 < read(CodedReadout(chip, shots=3), chip, FRAMES).copies < 3.25


def test_with_twice_the_errors_one_retry_settles_it_and_the_rate_follows_both_ways():
    chip = Chip()
    readout, chip.worse = CodedReadout(chip), 2
    costs = [read(readout, chip, FRAMES) for _ in range(4)]
    assert [cost.rounds for cost in costs] == [2, 1, 1, 1] and 1.5 < costs[-1].copies < 1.75
    chip.worse = 1
    assert [read(readout, chip, FRAMES) for _ in range(25)][-1].copies < 1.38 and not chip.retired()


def test_slow_drift_is_followed_with_hardly_a_retry():
    chip = Chip()
    readout, retries = CodedReadout(chip), 0
    for chip.worse in np.linspace(1, 1.5, 40):
        retries += read(readout, chip, FRAMES).rounds - 1
    assert retries <= 2


@pytest.mark.parametrize("noisy, worse", [(True, 8), (False, 1)])
def test_a_calibration_that_is_badly_overconfident_loses_nothing(noisy, worse):
    chip = Chip()
    readout, chip.worse = CodedReadout(Chip(noisy=noisy)), worse
    costs = [read(readout, chip, 5) for _ in range(6)]
    assert costs[0].rounds > 1 and costs[-1].rounds <= 2 and costs[-1].copies < costs[0].copies


BREAKS = {
    "dead": dead(1),
    "one qubit stuck": misreading(1, lambda reading: reading & ~8),
    "all stuck": misreading(1, lambda reading: reading * 0),
    "inverted": misreading(1, lambda reading: reading ^ 2),
}


@pytest.mark.parametrize("how", BREAKS)
@pytest.mark.parametrize("name, shots", [("fake_fez", None), ("fake_cairo", None), ("fake_cairo", 4)])
def test_a_patch_that_breaks_in_mid_run_is_retired(name, shots, how):
    chip = Chip(name)
    readout = CodedReadout(chip, shots)
    before = read(readout, chip, 5)
    chip.spoil = BREAKS[how]
    after = [read(readout, chip, 5) for _ in range(9)][-1]
    assert chip.retired() == [1] and after.rounds == 1 and after.copies < 1.1 * before.copies


def test_a_retired_patch_comes_back_when_the_last_one_dies():
    chip = Chip("fake_cairo")
    readout, chip.spoil = CodedReadout(chip), dead(1)
    read(readout, chip, 2)
    assert chip.retired() == [1]
    chip.spoil = dead(0)
    read(readout, chip, 2)
    assert chip.retired() == [0]


def test_on_a_dead_chip_it_gives_up_and_learns_nothing():
    chip = Chip()
    chip.spoil = dead(*range(20))
    readout, sent, _ = started(chip, 1)
    reader = read_states(readout, chip, sent, lengths_of(1), 8).reader
    assert not reader.exact.any() and reader.rounds.tolist() == [len(REPEATS) + 1] and not readout.faults.counts.any()


def test_only_outcomes_enter():
    """Two senders prepare different values, and both chips answer as the first one's did."""
    chip = Chip()
    chip.worse = 2
    readout, sent, _ = started(chip, 3)
    wiped = replace(sent, value=np.zeros_like(sent.value))
    ours, theirs = (readout.reader_of(states, lengths_of(3), 0, 8) for states in (sent, wiped))
    while ours.question:
        assert pickle.dumps(ours) == pickle.dumps(theirs)
        answers = [answer(chip, sent, ours.question.states)]
        assert np.array_equal(ours.hear(answers, readout).faults, theirs.hear(answers, readout).faults)
    assert theirs.rounds.max() > 1 and np.array_equal(theirs.bits, np.concatenate(group(3)[1]))
    other = readout.protect(replace(group(3)[0], value=group(3)[0].value ^ 1))
    assert other.code == sent.code and np.array_equal(other.context, sent.context)


def test_the_faults_that_it_counts_are_those_that_happened_for_either_s():
    chip = Chip(noisy=False)
    readout, chip.spoil = CodedReadout(Chip()), misreading(2, lambda reading: reading ^ 128 * (reading & 1))
    read(readout, chip, 3)
    assert np.count_nonzero(readout.faults.counts, axis=1).tolist() == [1, 1, 2] + [1] * 14


def test_it_takes_any_answers_and_counts_every_shot(monkeypatch):
    """As after a resume: in pieces, with other shots, on unknown patches, with states missing, over several blocks."""
    monkeypatch.setattr(blocks, "LONGEST_BLOCK", 1000)
    chip = Chip()
    readout, sent, _ = started(chip, 7)
    sent = replace(sent, code=json.loads(json.dumps(sent.code)))
    reader, everything = readout.reader_of(sent, lengths_of(7), 0, 8), np.arange(len(sent.value))
    unplaced = answer(chip, sent, everything[1400:][::-1], shots=2)
    heard = [answer(chip, sent, everything[:0]), answer(chip, sent, np.repeat(everything[:600], 2))]
    heard.append(replace(unplaced, patch=np.full_like(unplaced.patch, -1)))
    reader.hear(heard, readout)
    assert 0 < reader.exact.sum() < 7 and len(reader.question.states) < 1000
    reader = pickle.loads(pickle.dumps(reader))
    heard.append(answer(chip, sent, reader.question.states))
    reader.hear(heard[-1:], readout)
    assert reader.exact.all() and reader.question is None and set(reader.rounds) == {1, 2}

    counts, seen = reader.histograms(), np.zeros((len(everything), 256), int)
    for item in heard:
        np.add.at(seen, (item.states[:, None], item.outcomes), 1)
    assert np.array_equal(seen[np.repeat(everything, np.diff(counts.offsets)), counts.outcome], counts.count)
    assert counts.count.sum() == seen.sum()


@pytest.mark.parametrize("change, cause", [({"version": 2}, "code version 2"), ({"blocks": []}, "damaged")])
def test_a_code_that_it_cannot_read_is_refused(change, cause):
    readout, sent, _ = started(Chip(), 1)
    with pytest.raises(QstreamError, match=cause):
        readout.reader_of(replace(sent, code=sent.code | change), lengths_of(1), 0, 8)


@pytest.mark.parametrize("known_early", [True, False])
@pytest.mark.parametrize("shots_a_row", [3, 40, 1000])
def test_it_is_no_dearer_than_voting_where_rows_are_dear(shots_a_row, known_early):
    chip = Chip()
    tariff = Tariff(2.0, shots_a_row * chip.tariff.shot_s, chip.tariff.shot_s)
    coded, vote = open_readout("coded", chip), open_readout("vote", chip)
    if known_early:
        coded.follow(tariff)
    ours, theirs = read(coded, chip, FRAMES, tariff), read(vote, chip, FRAMES, tariff)
    if known_early:
        assert ours.seconds < 1.005 * theirs.seconds and ours.rounds == 1
    else:  # without its parity it does as voting does, give or take the luck of the retries
        assert ours.seconds < 1.02 * theirs.seconds and ours.rounds <= 3
    assert theirs.copies == pytest.approx(forecast(vote, chip, tariff, 10_000).entries_per_state * vote.shots, rel=0.02)


def test_parity_that_was_meant_for_many_shots_gets_them_though_rows_have_turned_out_cheap():
    chip = Chip()
    readout = CodedReadout(chip)
    readout.follow(Tariff(2.0, 0.1, chip.tariff.shot_s))
    cost = read(readout, chip, FRAMES, chip.tariff)
    assert cost.rounds == 1 and cost.copies > 4
    assert read(readout, chip, FRAMES).copies < 1.4
