import json
import signal
import sys
import time
from pathlib import Path

import pytest

from tests.harness import Process, assert_same_sensors, random_events, rows, snapshot, stored, summary, until
from tests.services.slurm_node import SlurmNode

LAUNCHER = Path(__file__).parents[2] / "deploy/slurm.py"
SIMULATED = ("run", "--selection=paper", "--events=20", "--no-dashboard", "--out=run")


@pytest.fixture(scope="module")
def slurm():
    with SlurmNode() as node:
        yield node


@pytest.fixture
def launch(slurm, tmp_path):
    """Starts the launcher, and checks afterwards that it has left nothing behind."""

    def launch(*flags, command=SIMULATED, env=None):
        arguments = (LAUNCHER, "--jobs=1", "--cores=1", *flags, "--", *command)
        return Process(sys.executable, *arguments, cwd=tmp_path, env=slurm.env | (env or {}))

    yield launch
    left = slurm.jobs("PENDING,RUNNING")
    slurm.cancel_all()
    assert not left and not list(tmp_path.glob(".qstream-tls-*"))


@pytest.mark.timeout(480)
def test_a_stream_outlives_walltimes_idle_spells_and_a_cancelled_job(slurm, launch, tmp_path):
    events, run, incoming = list(random_events(80)), tmp_path / "run", tmp_path / "incoming"
    incoming.mkdir()

    def deliver(start):
        (tmp_path / "part").write_text("".join(json.dumps(event) + "\n" for event in events[start : start + 20]))
        (tmp_path / "part").rename(incoming / f"{start}.jsonl")
        launcher.until(lambda: stored(run) == start + 20, f"{start + 20} rows")

    with launch(
        "--walltime=00:01:00", command=("run", incoming, "--events=80", "--no-dashboard", "--out=run")
    ) as launcher:
        deliver(0)
        for count in (1, 2):
            launcher.until(lambda count=count: time.sleep(1) or len(slurm.jobs("TIMEOUT")) >= count, "a walltime")
            deliver(20 * count)
        slurm.ask("scancel", *slurm.jobs())
        deliver(60)
        launcher.wait(0)
    for row, event in zip(rows(run), events, strict=True):
        assert_same_sensors(row, event)


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--queue=nowhere", "invalid partition"),
        ("--walltime=soon", "Invalid --time"),
        ("--interface=nosuch0", "'nosuch0' is not a valid network interface"),
    ],
)
def test_a_refusal_ends_at_once_with_its_cause(launch, tmp_path, flag, cause):
    with launch(flag) as launcher:
        launcher.wait(2)
    assert cause in launcher.err and "Traceback" not in launcher.err
    assert not (tmp_path / "run").exists()


def test_jobs_that_cannot_start_a_worker_are_not_submitted_for_ever(launch):
    with launch(env={"DASK_JOBQUEUE__SLURM__PYTHON": "/no/such/python"}) as launcher:
        launcher.wait(1)
    assert "3 jobs in a row" in launcher.err and "/no/such/python" in launcher.err


def test_sigterm_while_the_jobs_wait_stops_resumably(launch, tmp_path):
    with launch("--queue=closed") as launcher:
        launcher.until(lambda: snapshot(tmp_path / "run").get("state") == "running", "the stream")
        launcher.until(lambda: "PartitionDown" in launcher.err, "the reason for the wait")
        launcher.popen.terminate()
        launcher.wait(130)  # the stream would wait a day for workers
    with launch("--jobs=2") as launcher:
        launcher.wait(0)
    assert summary(tmp_path / "run")["events"]["ok"] == 20


def test_the_jobs_of_a_killed_launcher_end_by_themselves(slurm, tmp_path):
    command = (LAUNCHER, "--jobs=1", "--cores=1", "--", "run", "--rate=5", "--no-dashboard", "--out=run")
    with Process(sys.executable, *command, cwd=tmp_path, env=slurm.env) as launcher:
        launcher.until(lambda: snapshot(tmp_path / "run").get("workers"), "a worker")
        launcher.signal(signal.SIGKILL)
    until(lambda: time.sleep(0.5) or not slurm.jobs(), "the job to end")
