"""Outside clusters: real `dask scheduler` and `dask worker` processes that share no folder with the client."""

import asyncio
import logging
import os
import signal
import subprocess
from contextlib import ExitStack

import pytest
from distributed import Security

from qstream.cluster.client import Cluster
from qstream.cluster.options import quiet_dask
from qstream.settings import Settings
from tests.harness import OutsideCluster, call, rows, snapshot, start, stored

STREAM = ("run", "--selection=paper", "--effort=fast", "--batch-age=1", "--no-dashboard")


def ids(run):
    return [row["event_id"] for row in rows(run) if row["status"] == "ok"]


def test_workers_join_and_leave_over_tls_and_a_lost_cluster_stops_the_run_resumably(tmp_path, scheduler):
    made, pem, out = Security.temporary(), tmp_path / "all.pem", tmp_path / "run"
    pem.write_text(made.tls_client_cert + made.tls_client_key)
    tls = [f"--tls-{name}={pem}" for name in ("ca-file", "cert", "key")]
    command = (*STREAM, "--events=2000", "--out", out)
    with OutsideCluster(tmp_path, flags=[*tls, "--protocol=tls"]) as cluster:
        assert "--tls" in call(*command, "--scheduler", cluster.address, expect=2).err
        remote = (*command, "--scheduler", cluster.address, *tls, "--rate=30")
        with start(*remote, "--worker-timeout=2") as stream:
            stream.until(lambda: stored(out))
            second = cluster.add_worker()
            stream.until(lambda: snapshot(out)["workers"] == 2)
            cluster.workers[0].close()
            read = snapshot(out)["stages"][0]["done"]
            stream.until(lambda: stored(out) > read + 60)
            second.close()
            assert "no live worker for 2 s" in stream.wait(1).err and stream.err.count("has died or left") == 2
        with start(*remote, "--worker-timeout=86400") as stream:
            stream.until(lambda: snapshot(out)["state"] == "running")
            stream.signal(signal.SIGTERM)
            assert "the same call resumes" in stream.wait(130).err
        before = stored(out)
        cluster.add_worker()
        with start(*remote) as stream:
            stream.until(lambda: stored(out) > before)
            cluster.scheduler.close()
            assert "lost the Dask scheduler" in stream.wait(1).err and "Traceback" not in stream.err
    call(*command, "--scheduler", scheduler)
    assert ids(out) == list(range(2000))


def test_dask_logs_nothing_during_overlapping_runs_and_as_before_afterwards():
    # The client's logger has its own level, and prints a traceback when its attempts to reconnect are cancelled.
    logs = [logging.getLogger(name) for name in ("distributed.client", "distributed.core", "distributed.gc")]
    with ExitStack() as first:
        first.enter_context(quiet_dask())
        with quiet_dask():
            first.close()
            assert not any(log.isEnabledFor(logging.ERROR) for log in logs)
    assert all(log.isEnabledFor(logging.WARNING) for log in logs)


def test_a_task_of_many_megabytes_draws_no_warning(scheduler):
    async def send():
        cluster = Cluster(Settings(scheduler=scheduler))
        await cluster.start()
        try:
            return await cluster.compute("pack", len, bytes(20_000_000))
        finally:
            await cluster.close()

    assert asyncio.run(send()) == 20_000_000


@pytest.mark.parametrize(
    ("package", "message"),
    [("raise ImportError", "does not have qstream installed"), ("__version__ = '0.0.1'", "has qstream 0.0.1")],
)
def test_a_worker_with_another_qstream_or_none_is_named(tmp_path, package, message):
    (tmp_path / "qstream.py").write_text(package)
    with OutsideCluster(tmp_path, workers=0) as cluster:
        cluster.add_worker(env={"PYTHONPATH": str(tmp_path)})
        refused = call(*STREAM, "--scheduler", cluster.address, "--out", tmp_path / "run", expect=1)
    assert "the Dask worker at tcp://127.0.0.1" in refused.err and message in refused.err


@pytest.fixture
def two_hosts():
    """Two network namespaces joined by a cable. Neither has a route to anywhere else."""
    names = [f"qstream-{os.getpid()}-{side}" for side in "ab"]

    def ip(command):
        subprocess.run(["ip", *command.split()], check=True, capture_output=True)

    try:
        ip(f"netns add {names[0]}")
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("network namespaces need root and iproute2")
    try:
        ip(f"netns add {names[1]}")
        ip(f"-n {names[0]} link add cable type veth peer name cable netns {names[1]}")
        for number, name in enumerate(names, 1):
            ip(f"-n {name} address add 192.0.2.{number}/30 dev cable")
            ip(f"-n {name} link set cable up")
            ip(f"-n {name} link set lo up")
        yield [("ip", "netns", "exec", name) for name in names], lambda: ip(f"-n {names[1]} link set cable down")
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], check=False)


def test_a_worker_on_another_host_is_cut_off(tmp_path, two_hosts):
    (near, far), cut = two_hosts
    out = tmp_path / "run"
    with OutsideCluster(tmp_path, workers=0, host="192.0.2.1", inside=near) as cluster:
        cluster.add_worker("192.0.2.2", inside=far)
        with start(
            *STREAM, "--events=900", "--rate=60", "--scheduler", cluster.address, "--out", out, inside=near
        ) as run:
            run.until(lambda: stored(out))
            cluster.add_worker("192.0.2.1", inside=near)
            cut()
            assert stored(out) < 900
            run.wait(0)
    assert ids(out) == list(range(900))
