import numpy as np
import pytest

from qstream.pricing.cost import estimate_cost
from qstream.quantum.shots import wrong_vote_chance
from qstream.readout.tally import Tally
from qstream.readout.vote import VoteReadout
from tests.quantum.chips import measure_until_exact, random_job, simulator


@pytest.mark.parametrize(("name", "shots"), [("fake_fez", 5), ("fake_cairo", 8)])
def test_the_chance_of_a_wrong_vote_is_a_close_upper_bound(name, shots):
    backend = simulator(name, shots=shots)
    job = random_job(backend, 100_000)
    tally = Tally(100_000)
    tally.add(np.arange(100_000), job.patch, backend.task(job)())
    bound = np.mean([wrong_vote_chance(faults, shots) for faults in backend.faults])
    assert 0.6 * bound < (tally.leaders() != job.value).mean() < 1.1 * bound


def test_noisier_chips_and_larger_frames_get_more_shots():
    ideal, small, fez, cairo = simulator(noisy=False), simulator(qubits=4), simulator(), simulator("fake_cairo")
    assert 1 == ideal.shots < small.shots < fez.shots < cairo.shots


@pytest.mark.parametrize("shots", [None, 4])
def test_the_estimate_matches_a_simulated_run(shots):
    backend = simulator(shots=shots)
    jobs, tally = measure_until_exact(backend, frames=200)
    cost = estimate_cost(VoteReadout(backend.shots), backend, tally.states)
    assert cost.shots == pytest.approx(tally.shots, rel=0.04)
    assert abs(cost.jobs - 1 - len(jobs)) <= 2  # the small first job is hardware's alone
    seconds = sum(map(backend.modelled_seconds, jobs))
    assert cost.qpu_seconds - 2 * cost.jobs == pytest.approx(seconds - 2 * len(jobs), rel=0.05)


@pytest.mark.parametrize(
    ("states", "job_entries", "jobs"), [(0, None, 0), (2500, 1000, 3), (17_000, None, 1), (10**6, 10**6, 1 + 4)]
)
def test_an_ideal_chip_needs_no_retry_and_is_priced_in_the_jobs_that_the_device_takes(states, job_entries, jobs):
    cost = estimate_cost(VoteReadout(1), simulator(noisy=False), states, job_entries=job_entries)
    assert (cost.shots, cost.jobs) == (states, jobs)
    assert cost.qpu_seconds == pytest.approx(2 * jobs + states / 17 * 252.6e-6, rel=0.002)
