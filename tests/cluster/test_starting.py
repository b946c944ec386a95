"""How local workers start, and what a run loads."""

import json
import os
import re
import signal
import sys
import threading
from urllib.request import urlopen

import psutil
import pytest

from qstream.cluster.processes import WorkerProcess, forked_workers
from qstream.pipeline.warm_up import warm_up, warm_up_for
from qstream.settings import Settings
from tests.harness import call, start, stored, until


def test_the_command_forks_workers_that_end_with_it_and_dasks_dashboard_loads_when_visited(tmp_path):
    flags = ("--selection=paper", "--rate=20", "--batch-age=0.5", "--workers=2", "--dashboard-port=0")
    with start("run", *flags, "--out", tmp_path) as stream:
        stream.until(lambda: stored(tmp_path))
        workers = stream.children()
        assert [worker.cmdline() for worker in workers] == [psutil.Process(stream.popen.pid).cmdline()] * 2
        assert not [file for worker in workers for file in worker.open_files() if file.path.startswith(str(tmp_path))]
        with urlopen(re.search(r"Dask dashboard: (\S+)", stream.err)[1]) as page:
            assert page.url.endswith("/status") and b"Bokeh" in page.read()
        stream.signal(signal.SIGKILL)
    until(lambda: not any(each.is_running() and each.status() != psutil.STATUS_ZOMBIE for each in workers))


def test_a_process_with_another_thread_is_never_forked():
    done = threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()
    with forked_workers(1):
        worker = WorkerProcess.take()
    try:
        assert until(psutil.Process(worker.pid).cmdline)[-1] == "qstream.cluster.worker"
    finally:
        done.set()
        worker.close()


def test_a_warm_replay_loads_no_library_that_it_does_not_use_and_compiles_nothing(tmp_path):
    call("simulate", "--events=10", "--out", tmp_path / "ten.parquet")
    for out in "ab":
        command = ("replay", tmp_path / "ten.parquet", "--workers=1", "--dashboard-port=0", "--out", tmp_path / out)
        log = call(*command, env={"PYTHONPROFILEIMPORTTIME": "1"}).err
    loaded = set(re.findall(r"^import time:.*\| +(\S+)$", log, re.MULTILINE))
    unused = {"qiskit", "stim", "bokeh", "pandas.core", "awkward", "h5py", "uproot", "scipy.linalg", "scipy.special"}
    assert "distributed" in loaded and not loaded & unused and "Compiling" not in log


@pytest.mark.parametrize(
    ("settings", "measures", "steps"),
    [
        (Settings(), True, ["encoder", "decoder", "payload", "classifier"]),
        (Settings(payload="pulses"), False, ["encoder", "payload"]),
        (Settings(readout="vote", classifier="mine:Model", payload="paper"), True, ["encoder", "payload"]),
    ],
)
def test_a_worker_warms_up_only_what_the_call_uses(settings, measures, steps):
    _, *arguments = json.loads(json.dumps(warm_up_for(settings, True, measures)))
    assert arguments[0] == steps
    warm_up(1, *arguments)  # on a worker, a failure would pass unseen


def test_a_local_cluster_aims_no_socket_beyond_loopback(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, sys\n"
        "def guard(event, details):\n"
        "    if event == 'socket.connect' and not isinstance(details[1], str):\n"
        "        print('connects to', details[1][0], file=sys.stderr, flush=True)\n"
        "        if details[1][0] != '127.0.0.1':\n"
        "            os._exit(9)\n"
        "sys.addaudithook(guard)\n"
    )
    env = {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    flags = ("--events=1", "--selection=paper", "--workers=1", "--dashboard-port=0", "--out", tmp_path / "run")
    assert set(re.findall(r"connects to ([\d.]+)", call("run", *flags, env=env).err)) == {"127.0.0.1"}
