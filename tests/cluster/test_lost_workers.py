"""Workers that die or fall silent with results in their memory."""

import asyncio
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

import qstream
from qstream.cluster import client
from qstream.cluster.client import Cluster
from qstream.settings import Settings
from tests.harness import OutsideCluster, rows


def only_once(mark):
    if mark.exists():
        raise qstream.QstreamError("not again")
    mark.touch()
    return 9, os.getpid()


def die_if(pid, value):
    if pid == os.getpid():
        os.kill(pid, signal.SIGKILL)
    return value


def test_only_what_a_silent_or_dead_worker_held_is_made_again(tmp_path, monkeypatch):
    def counted(cluster, name, then=""):
        """A call that notes each time that it runs. Its value is 0, and its note is the worker's process id."""
        return cluster.hold(name, subprocess.getstatusoutput, f"echo {name} >> {tmp_path}/calls; echo $PPID; {then}")

    async def work(outside):
        cluster = Cluster(Settings(scheduler=outside.address))
        await cluster.start()
        watching = asyncio.create_task(cluster.watch())
        try:
            value, pid = await counted(cluster, "lost")
            derived, _ = await cluster.hold("derive", divmod, value, 7)
            (victim,) = [worker for worker in outside.workers if worker.popen.pid == int(pid)]
            busy = asyncio.create_task(cluster.compute("stuck", time.sleep, 0.5))
            victim.signal(signal.SIGSTOP)
            kept, other = await counted(cluster, "kept", "sleep 4")
            assert other != pid and await cluster.compute("add", sum, [derived, kept, 5]) == 5
            await busy
            assert sorted((tmp_path / "calls").read_text().split()) == ["kept", "lost", "lost"]
            victim.signal(signal.SIGCONT)
            while cluster.workers < 2:
                await asyncio.sleep(0.1)

            # Dask itself repeats the task of a lost argument, and its failure then reaches the task that waits.
            once, pid = await cluster.hold("once", only_once, tmp_path / "done")
            cluster.fall_back(once, lambda: asyncio.sleep(0, cluster.send(9)))
            assert await cluster.compute("wait", die_if, pid, once) == 9
            assert sum(worker.popen.poll() is None for worker in outside.workers) == 1
        finally:
            watching.cancel()
            await cluster.close()

    monkeypatch.setattr(client, "SILENT_AFTER_S", 3.0)
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))  # the workers call this module's functions
    with OutsideCluster(tmp_path, workers=2) as outside:
        asyncio.run(work(outside))


def test_a_worker_that_sees_the_input_dies_and_one_that_does_not_takes_over(tmp_path, scheduler):
    (hidden := tmp_path / "input").mkdir()
    blind = ("unshare", "--map-root-user", "--mount", "sh", "-c", f'mount -t tmpfs none {hidden} && exec "$@"', "-")
    if subprocess.run([*blind, "true"], check=False).returncode:
        pytest.skip("a worker that cannot see the input needs a mount namespace")
    qstream.simulate(200, out=hidden / "events.parquet", selection="paper")
    quick = {"effort": "fast", "backend": "sim:ideal"}
    with OutsideCluster(tmp_path) as outside:

        def swap(snapshot):
            if snapshot["progress"]["encoded_frames"] and len(outside.workers) == 1:
                assert not snapshot["totals"]["frames"]
                outside.workers[0].close()
                outside.workers.append(outside.add_worker(inside=blind))

        slowly = {"rate": 50, "batch_age": 10, "scheduler": outside.address}
        qstream.replay(hidden, out=tmp_path / "swapped", on_snapshot=swap, **slowly, **quick)
        assert len(outside.workers) == 2
    qstream.replay(hidden, out=tmp_path / "calm", scheduler=scheduler, **quick)
    assert rows(tmp_path / "swapped") == rows(tmp_path / "calm")
