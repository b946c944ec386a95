import dataclasses
import json

import numpy as np
import pytest

from qstream.quantum.layout import outcome_table
from tests.quantum.chips import measure_until_exact, random_job, random_states, simulator


def run(backend, spoil=None, jobs=3, entries=2000):
    for seed in range(jobs):
        job = random_job(backend, entries, seed)
        outcomes = backend.task(job)()
        if spoil:
            spoil(job, outcomes)
        backend.observe(dataclasses.replace(job, value=None), outcomes)  # the prepared values are not to be read
    return [number for number, patch in enumerate(backend.chip()["patches"]) if patch["retired"]]


def garbling(share, patches):
    chance = np.random.default_rng(0)

    def spoil(job, outcomes):
        hit = np.isin(job.patch, patches)[:, None] & (chance.random(outcomes.shape) < share)
        outcomes[hit] = chance.integers(256, size=hit.sum())

    return spoil


def test_healthy_patches_stay_and_measure_as_expected():
    backend = simulator()
    assert backend.chip()["patches"][0]["measured"] is None
    assert run(backend, jobs=100) == []
    for patch in backend.chip()["patches"]:
        assert patch["measured"] == pytest.approx(patch["expected"], abs=0.02)


def test_a_patch_that_goes_bad_late_is_retired_and_gets_no_more_entries():
    backend = simulator()
    assert run(backend, jobs=30) == []
    assert run(backend, garbling(0.6, [5]), jobs=15) == [5]
    job = random_job(backend, 1000)
    assert 5 not in job.patch and len(np.unique(job.patch)) == len(backend.device.patches) - 1


def test_a_chip_that_is_worse_all_over_is_kept_and_shown_as_worse():
    backend = simulator()
    assert run(backend, garbling(0.4, range(20))) == []
    for patch in backend.chip()["patches"]:
        assert patch["measured"] == pytest.approx(0.6 * patch["expected"], abs=0.05)


@pytest.mark.parametrize("shots", [1, 8])
def test_a_stuck_qubit_is_found_though_its_shots_agree(shots):
    backend = simulator(shots=shots)
    table = outcome_table(backend.device.patches[2].parents)

    def stick(job, outcomes):
        here, s = job.patch == 2, job.context[:, None] // 3**8
        outcomes[here] = table[s, np.argsort(table)[s, outcomes] & ~8][here]

    assert run(backend, stick) == [2]
    json.dumps(backend.chip(), allow_nan=False)


def test_a_patch_that_is_always_wrong_in_the_same_way_is_outvoted_and_retired():
    def invert(job, outcomes):
        outcomes[job.patch == 4] ^= 2

    backend = simulator()
    jobs, tally = measure_until_exact(backend, frames=30, spoil=invert)
    assert np.array_equal(tally.leaders(), jobs[0].value)
    assert np.flatnonzero(backend.health.retired).tolist() == [4]


@pytest.mark.parametrize("shots", [1, 3, 8])
def test_retries_on_a_healthy_chip_retire_nothing(shots):
    backend = simulator(shots=shots)
    measure_until_exact(backend, frames=100)
    assert not backend.health.retired.any()


@pytest.mark.parametrize("values", [np.zeros(8000), np.arange(8000) % 17, np.arange(8000) // 500])
def test_monotonous_data_retires_nothing(values):
    backend = simulator()
    job = backend.plan(random_states(8000)[0], values, np.full(8000, -1), tag="job", seed=0)
    backend.observe(job, backend.task(job)())
    assert not backend.health.retired.any()


def test_the_last_patch_is_never_retired():
    backend = simulator("fake_cairo")
    assert run(backend, garbling(1, [0])) == [0]
    assert run(backend, garbling(1, [1])) == [0]
